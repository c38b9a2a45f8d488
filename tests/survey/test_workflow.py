import re
import shutil
import subprocess
import sys

import pytest

from roemer.installation import bundled


@pytest.fixture(scope="module")
def snakemake(tmp_path_factory):
    """Runs in a copy of what a fresh clone holds."""
    root = tmp_path_factory.mktemp("clone")
    shutil.copy(bundled("Snakefile"), root)
    for folder in ("workflow", "config", "profiles"):
        shutil.copytree(bundled(folder), root / folder, ignore=shutil.ignore_patterns("results"))
    return lambda *arguments: subprocess.run(
        [sys.executable, "-m", "snakemake", *arguments], cwd=root, capture_output=True, text=True
    )


def test_a_dry_run_lists_every_stage_without_any_data(snakemake):
    run = snakemake("-n")
    assert run.returncode == 0, run.stderr
    rules = set(re.findall(r"^rule (\w+):", run.stdout, re.MULTILINE))
    assert rules >= {"bank", "mask", "dedisperse", "search", "sift", "fold"}


def test_the_workflow_passes_snakemakes_linter(snakemake):
    """Jobs run in the environment that roemer is installed in, so no rule names another."""
    lints = set(re.findall(r"^ +\* (.*)", snakemake("--lint").stderr, re.MULTILINE))
    assert lints == {"Specify a conda environment or container for each rule.:"}
