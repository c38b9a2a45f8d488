"""The public Python interface, and the manual's page on it."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import roemer
from roemer.formats.tables.candidates import Candidate, write_candidates

PAGE = (Path(__file__).parents[1] / "docs/python.md").read_text(encoding="utf-8")


def test_the_manuals_examples_run(tmp_path):
    examples = re.findall(r"```python\n(.*?)```", PAGE, re.S)
    assert len(examples) == 3
    command = [sys.executable, "-c", "\n".join(examples)]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_manual_gives_every_function_with_its_arguments():
    def call(name):
        signature = inspect.signature(getattr(roemer, name))
        bare = [
            p.replace(annotation=p.empty, default=p.empty) for p in signature.parameters.values()
        ]
        return f"{name}{inspect.Signature(bare)}"

    functions = set(roemer.__all__) - {"RoemerError"}
    assert set(re.findall(r"^\| `(\w+\(.*?\))`", PAGE, re.M)) == set(map(call, functions))


def test_importing_roemer_loads_nothing_slow():
    check = "import sys, roemer; sys.exit(bool({'numpy', 'pydantic'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0


def test_a_row_keeps_its_names_and_digits_and_gives_its_phase(tmp_path):
    row = Candidate(
        "=A1", "01", "NA", 0, 0.1 + 1e-16, "60000.500000000000001", 5.0, 1000.0, 0.02, 0.0, 0.0,
        "60000.5", None, None, 9.0, 1e-9, 10.0, "candidate", "p.png", "", "barycentric",
    )  # fmt: skip
    write_candidates(tmp_path / "one.csv", [row])
    ((_, found),) = roemer.read_candidates(tmp_path / "one.csv").iterrows()
    for name in ("pointing", "beam", "search", "period_s", "epoch_mjd", "segment"):
        assert found[name] == getattr(row, name)
    # A quarter of an orbit after the ascending node, the pulsar is farthest away.
    assert roemer.spin_phase(found, 250.02) == pytest.approx(2500, abs=1e-6)
    assert roemer.spin_phase(dict(found), np.zeros((2, 3))).shape == (2, 3)
    write_candidates(tmp_path / "none.csv", [])
    assert list(roemer.read_candidates(tmp_path / "none.csv")) == list(found.index)


@pytest.mark.parametrize(
    "call, cause",
    [
        (lambda: roemer.simulate_beam("x.fil", nchan=3), "nchan"),
        (lambda: roemer.simulate_beam(__file__), "exists"),
        (lambda: roemer.bank_templates(100, orbit="circular"), "min_spin_period_ms"),
        (lambda: roemer.read_samples("x.fil", -1, 5), "negative"),
        (lambda: roemer.describe_file("x.fil"), "x.fil"),
        (lambda: roemer.read_candidates("x.csv"), "x.csv"),
        (lambda: roemer.spin_phase({"dm": 3}, 0), "no row"),
        (lambda: roemer.run_survey("x.yaml", cores=0), "cores"),
    ],
)
def test_a_fault_is_a_roemer_error_with_its_cause(call, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(roemer.RoemerError, match=cause):
        call()
