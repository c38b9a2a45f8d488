"""Benchmarks are too slow to run here, so these see that they still fit the code that they call."""

import ast
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from places import ROOT

SCRIPTS = sorted(ROOT.glob("benchmarks/*.py"))
HELPERS = [ROOT / "benchmarks", ROOT / "tests"]

pytestmark = pytest.mark.slow


def test_every_benchmark_loads():
    imports = "; ".join(f"import {script.stem}" for script in SCRIPTS)
    subprocess.run([sys.executable, "-c", imports], cwd=HELPERS[0], check=True)


def stale_uses(paths):
    """It shares `make lint`'s settings, and so its cache."""
    done = subprocess.run(
        [sys.executable, "-m", "mypy", "--output", "json", *paths],
        cwd=ROOT,
        env=os.environ | {"MYPYPATH": os.pathsep.join(map(str, [ROOT / "src", *HELPERS]))},
        capture_output=True,
        text=True,
    )
    assert done.returncode in (0, 1), done.stdout + done.stderr
    errors = [json.loads(line) for line in done.stdout.splitlines() if line]
    own = [error for error in errors if ROOT / error["file"] in paths]
    return ["{file}:{line}: {message}".format(**error) for error in own if is_stale(error)]


def is_stale(error):
    """Scripts have no annotations, so most of what mypy says of them is no fault."""
    if error["code"] == "call-arg":
        return not (error["message"].startswith("Too many") and unpacks(error))
    if error["code"] == "attr-defined":
        return not error["message"].startswith('"object"') and "explicitly" not in error["message"]
    return error["code"].startswith("import-") and '"roemer' in error["message"]


def unpacks(error):
    """mypy cannot count the arguments of such a call."""
    return any(
        isinstance(node, ast.Call)
        and node.lineno == error["line"]
        and any(isinstance(argument, ast.Starred) for argument in node.args)
        for node in ast.walk(ast.parse(Path(ROOT, error["file"]).read_text(encoding="utf-8")))
    )


def test_benchmarks_use_only_the_names_and_arguments_that_exist(tmp_path):
    (stale := tmp_path / "stale.py").write_text(
        f"# {tmp_path}\n"  # or mypy's cache would name an earlier run's file
        "from roemer.orbit.epoch import Mjd\n"
        "def main():\n"
        "    from roemer.gone import thing\n"
        "    Mjd(60000, 0.0, 1, 2).gone\n"
    )
    found = stale_uses([*SCRIPTS, stale])
    assert [text for text in found if "stale.py" not in text] == []
    assert len(found) == 3
