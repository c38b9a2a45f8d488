"""The workflow under plain Snakemake."""

import re
import shutil
import subprocess
import sys

import pytest
from places import ROOT
from tiny_survey import (
    beam_folder,
    candidates,
    copy_survey,
    file_dates,
    run_here,
    write_beam,
    write_survey,
)

from roemer import survey_status
from roemer.installation import bundled
from roemer.jobs import STAGES

pytestmark = pytest.mark.slow

USED = {"bank", "mask", "dedisperse", "search", "sift", "fold"}  # where no search grows its peaks


def snakemake(folder, *arguments, status=0):
    command = [sys.executable, "-m", "snakemake", *arguments]
    run = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert run.returncode == status, run.stdout + run.stderr
    return run


def on_survey(config, *arguments, status=0):
    given = "-s", bundled("Snakefile"), "--configfile", config, "--cores", "1"
    return snakemake(config.parent, *given, *arguments, status=status)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("workflow")
    write_beam(folder / "a.fil")
    run_here(config := write_survey(folder, [("p", "1", "a.fil"), ("p", "2", "missing.fil")]))
    return config


@pytest.fixture
def config(finished, tmp_path):
    return copy_survey(finished, tmp_path / "it's {a} $(copy)")


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    root = tmp_path_factory.mktemp("clone")
    shutil.copy(bundled("Snakefile"), root)
    for folder in ("workflow", "config", "profiles"):
        shutil.copytree(bundled(folder), root / folder, ignore=shutil.ignore_patterns("results"))
    return root


def test_a_dry_run_lists_every_stage_without_any_data(clone):
    rules = set(re.findall(r"^rule (\w+):", snakemake(clone, "-n").stdout, re.MULTILINE))
    assert rules == USED | {"compare", "all"}


def test_the_workflow_passes_snakemakes_linter(config):
    """Jobs run in the environment that roemer is installed in, so no rule names another."""
    lints = re.findall(r"^ +\* (.*)", on_survey(config, "--lint", status=1).stderr, re.MULTILINE)
    assert set(lints) == {"Specify a conda environment or container for each rule.:"}


def test_the_graph_of_a_finished_survey_is_whole(config):
    dot = on_survey(config, "--dag").stdout
    names = dict(re.findall(r'(\d+)\[label = "([a-z]+)', dot))
    edges = {(names[a], names[b]) for a, b in re.findall(r"(\d+) -> (\d+)", dot)}
    ours = {(source.name, stage.name) for stage in STAGES for source in stage.reads}
    ours = {edge for edge in ours if USED.issuperset(edge)}
    assert edges == ours | {("fold", "compare"), ("compare", "all")}
    assert "solid" not in dot and dot.count("dashed") == len(names)


def test_the_report_holds_the_table_and_the_plots(config):
    on_survey(config, "--report", report := config.parent / "report.html")
    assert all(text in report.read_text() for text in ("candidates.csv", "0001.png", "dedisperse"))


def test_a_setting_on_the_command_line_is_refused(config):
    run = on_survey(config, "-n", "--config", "backend=gpu", status=1)
    assert "--config backend is not supported" in run.stdout + run.stderr


def test_plain_snakemake_runs_what_is_missing_and_then_nothing(config):
    listed = candidates(config)
    (beam_folder(config, "1") / "candidates.csv").unlink()
    (config.parent / "results/candidates.csv").unlink()
    assert re.findall(r"rule (\w+):", on_survey(config).stderr) == ["fold", "compare", "all"]
    assert candidates(config) == listed
    assert survey_status(config)["beams"][0]["state"] == "done"
    assert "Nothing to be done" in on_survey(config).stderr


def test_the_manuals_snakefile_adds_rules_and_a_deleted_output_is_made_again_alone(config):
    example = re.search(r"```python\n(.*?)```", (ROOT / "docs/running.md").read_text(), re.S)[1]
    more = 'rule series:\n    input: survey.outputs("dedisperse")\n    output: touch("seen")\n'
    (config.parent / "Snakefile").write_text(example + more)
    folder = beam_folder(config, "1")
    before = {path: date for path, date in file_dates(folder).items() if path.name != "beam.json"}
    snakemake(config.parent, "all", "series", "--cores", "1", "--force-use-threads")
    results = config.parent / "results"
    assert (results / "best.csv").read_text() == (results / "candidates.csv").read_text()
    assert 0 <= float(next(folder.glob("*.flagged.txt")).read_text()) < 0.1
    assert (results / "work/seen").exists()
    assert before.items() <= file_dates(folder).items()
