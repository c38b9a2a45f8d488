import re
import subprocess
import sys

import pytest
from tiny_survey import roemer, write_survey

from roemer import __version__
from roemer.cli.app import app


def test_the_version_is_printed():
    assert roemer("--version", LANG="C").stdout == f"roemer {__version__}\n"


@pytest.mark.parametrize(
    "command", [[], *([one.callback.__name__] for one in app.registered_commands)], ids=str
)
def test_every_command_has_help(command):
    run = roemer(*command, "--help")
    assert run.returncode == 0
    assert "Show this message" in run.stdout
    assert not re.search(r"--\S+ <(bool|list|float|int|path)", run.stdout), "it needs a metavar"
    assert not re.search(r"Usage:.*(\[\[|None|\.\.\.[]}])", run.stdout)


def test_starting_imports_nothing_heavy():
    code = "import sys, roemer.cli.app; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numba", "scipy", "pandas", "astropy", "snakemake", "h5py"} & set(modules)


@pytest.mark.parametrize(
    ("settings", "arguments", "message"),
    [
        ({"serches": 1}, [], "Did you mean `searches`?"),
        ({"rfi": {"zaplist": "beams.csv"}}, [], "beams.csv, line"),
        ({}, ["--profile", "pbs"], "give local, slurm or"),
        ({}, ["--pointing", "q"], "matches no beam"),
    ],
)
def test_bad_usage_exits_with_2_and_starts_nothing(tmp_path, settings, arguments, message):
    run = roemer("run", write_survey(tmp_path, [("p", "1", "a.fil")], **settings), *arguments)
    assert (run.returncode, run.stdout) == (2, "")
    assert message in run.stderr
    assert "Traceback" not in run.stderr
    assert not (tmp_path / "results").exists()


def test_status_shows_names_as_text_with_causes_and_totals(tmp_path):
    config = write_survey(tmp_path, [("[bold]p[/]", "01", "a.fil"), ("q", "02", "b.fil")])
    assert roemer("run", config, "--beam", "01").returncode == 1
    lines = roemer("status", config).stdout.splitlines()
    assert lines[0] == "failed  [bold]p[/], beam 01 (read)"
    assert "a.fil does not exist" in lines[1]
    assert lines[2:4] == ["pending q, beam 02", "2 beams: 0 done, 1 failed, 0 running, 1 pending."]
