from functools import partial

import pytest
from export.folded_survey import folded_survey, run_command


@pytest.fixture(scope="session")
def config(tmp_path_factory):
    return folded_survey(tmp_path_factory)


@pytest.fixture
def roemer(monkeypatch, capsys):
    return partial(run_command, monkeypatch, capsys)
