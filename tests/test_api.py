"""The public Python interface, and the manual's page on it."""

import inspect
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest

import roemer
from roemer.formats.tables.candidates import Candidate, write_candidates

PAGE = (Path(__file__).parents[1] / "docs/python.md").read_text(encoding="utf-8")


EXAMPLES = re.findall(r"```python\n(.*?)```", PAGE, re.S)


def test_the_manuals_search_of_an_array_finds_the_binary_and_writes_only_its_plot(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    exec(EXAMPLES[0], names := {})
    assert [path.name for path in tmp_path.iterdir()] == ["candidate.png"]
    best, t = names["found"].candidates.iloc[0], names["t"]
    turns = roemer.spin_phase(best, t - float(best["epoch_mjd"]) * 86400)
    assert np.std(turns - names["turns"]) < 0.02
    assert best["snr_fold"] == pytest.approx(0.3 * np.sqrt(0.09 * t.size), rel=0.15)
    with pytest.raises(roemer.RoemerError, match="no candidate 99"):
        names["found"].plot(99)


def test_an_array_may_be_masked_and_far_from_zero_and_is_left_as_it_was():
    t = np.arange(2**15) * 1e-3
    noise = np.random.default_rng(1).normal(size=t.size)
    samples = np.ma.array(1e9 + noise + 0.4 * (t / 0.0713 % 1 < 0.1), mask=(t > 10) & (t < 14))
    samples.data[samples.mask] = 1e30
    before = samples.data.copy()
    given = {"tstart_mjd": "60000.25", "dm": 12.5, "max_false_alarms": 0.01, "cores": 1}
    ((_, best),) = roemer.search_series(samples, 1e-3, **given).candidates.iterrows()
    assert best["period_s"] == pytest.approx(0.0713, rel=1e-4)
    assert (best["dm"], best["epoch_mjd"][:8], best["time_frame"]) == (
        12.5,
        "60000.25",
        "barycentric",
    )
    assert np.array_equal(samples.data, before)
    assert roemer.search_series(noise, 1e-3, **given).candidates.empty


@pytest.mark.slow
def test_the_manuals_other_examples_run(tmp_path, monkeypatch):
    assert len(EXAMPLES) == 4
    monkeypatch.chdir(tmp_path)
    exec("\n".join(EXAMPLES[1:]), {})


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
        (lambda: roemer.search_series(np.ones((9, 2)), 1e-3), "one row of real"),
        (lambda: roemer.search_series(np.ones(999), 0), "tsamp_s"),
        (lambda: roemer.search_series(np.ones(999), 1, tstart_mjd="today"), "tstart_mjd"),
        (lambda: roemer.search_series(np.ones(999), 1, harmonic=4), "harmonic"),
        (lambda: roemer.search_series(np.ones(999), 1), "no signal"),
        (lambda: roemer.search_series(np.full(999, np.nan), 1), "no signal"),
        (lambda: roemer.search_series([], 1), "samples"),
        (lambda: roemer.search_series([1, 2, 5], 1), "samples"),
        (lambda: roemer.run_survey("x.yaml", cores=0), "cores"),
    ],
)
def test_a_fault_is_a_roemer_error_with_its_cause(call, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(roemer.RoemerError, match=cause):
        call()
