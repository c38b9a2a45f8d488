import os

import pytest


@pytest.fixture(autouse=True, scope="module")
def _apart_from_this_machine(tmp_path_factory):
    """No rates that its user measured, and no call to its SLURM controller."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CONFIG_HOME", str(tmp_path_factory.mktemp("config")))
        patch.setenv("SLURM_CONF", os.devnull)
        yield
