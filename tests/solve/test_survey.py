"""`roemer solve` on a survey of raw files, as a user runs it."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from solve import sky
from tiny_survey import candidates, copy_survey, roemer, run_here, write_survey

from roemer.compare.aim import Aim
from roemer.formats.tables.candidates import Candidate, write_candidates
from roemer.solve.beams import Target
from roemer.survey.state import Survey

PULSAR = sky.Binary(0.0241, 700.0, 0.12, 0.2, 1.0, 300.0, position=(267.03, -24.77))
DURATION_S = 180
# Pointing, beam, start in seconds, S/N, and whether the search found it.
BEAMS = [
    ("first", "01", 70200, 30, True),
    ("second", "01", 244350, 30, True),
    ("second", "02", 244350, 9, False),
    ("third", "01", 502281, 30, True),
    ("faint", "01", 761400, 7.5, False),
    ("noise", "01", 850500, 0, False),
]


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    folder, rng, rows = tmp_path_factory.mktemp("days"), np.random.default_rng(1), []
    for pointing, beam, start_s, snr, is_found in BEAMS:
        sky.record(folder / f"{pointing}{beam}.fil", PULSAR, start_s, DURATION_S, snr, rng)
        if is_found:  # as by a jerk search, in a part of the beam
            row = sky.observe(PULSAR, start_s, DURATION_S, snr, rng, "jerk").row
            found = Candidate(pointing, beam, "jerk", 0, row.period_s, str(row.epoch), 30.0)
            motion = {"acceleration_ms2": row.acceleration_ms2, "jerk_ms3": row.jerk_ms3}
            rows.append(replace(found, **motion, snr_fold=20.0, false_alarms=1e-9, source="ours"))
    rows.append(replace(rows[1], period_s=0.0333, source="another"))
    (folder / "results").mkdir()
    write_candidates(folder / "results/candidates.csv", rows)
    return write_survey(folder, [(*row[:2], f"{row[0]}{row[1]}.fil") for row in BEAMS])


@pytest.fixture(scope="module")
def report(config):
    run = roemer("solve", config, "--source", "ours", "--at", 60020.25, "--json")
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


def test_three_days_give_the_orbit_within_its_errors(report):
    assert report["verdict"] == "unique"
    best = report["solutions"][0]
    for name in ("period_s", "pb_s", "x_lts", "ecc"):
        assert abs(best[name] - getattr(PULSAR, name)) < 4 * best[f"{name}_error"]
    assert best["pb_s_error"] < 0.1
    paths = [Path(one) for one in (best["par"], report["toas"], report["plot"])]
    assert all(path.is_absolute() and path.stat().st_size for path in paths)
    assert not list(Path(report["folder"]).glob(".*"))


def test_the_period_is_predicted_for_a_later_date(report):
    (then,) = report["solutions"][0]["predictions"]
    truth_s = PULSAR.periods_s(np.array([20.25 * 86400]))[0]
    assert abs(then["period_s"] - truth_s) < 4 * then["period_s_error"] < 2e-4 * truth_s  # of ±1e-3


def test_faint_beams_are_found_with_the_orbit_and_noise_is_not(report):
    beams = {(one["pointing"], one["beam"]): one for one in report["detections"]}
    for pointing, name, _, snr, is_found in BEAMS:
        beam = beams[pointing, name]
        assert beam["found_by"] == ("search" if is_found else "solution" if snr else None)
        assert beam["snr_fold"] == pytest.approx(snr, abs=3.5)
        assert (beam["false_alarms"] < 0.003) == bool(snr)
    assert report["stack"]["false_alarms"] < 1e-6


def test_beams_of_one_pointing_share_a_jump(report):
    assert Path(report["solutions"][0]["par"]).read_text().count("JUMP") == 3


def test_the_par_file_folds_a_day_that_the_search_missed(report, config, tmp_path):
    files = report["solutions"][0]["par"], config.parent / "faint01.fil"
    done = json.loads(roemer("fold", *files, "--out", tmp_path / "a.png", "--json").stdout)
    assert done["snr_given"] > done["snr_noise"] + 1


def test_a_bad_file_is_named_and_the_others_still_count(config, tmp_path):
    config = copy_survey(config, tmp_path / "copy")
    shutil.rmtree(config.parent / "results/solve", ignore_errors=True)
    for name in ("second02", "faint01", "noise01"):
        (config.parent / f"{name}.fil").unlink()
    (config.parent / "third01.fil").write_bytes(b"\x0c\0\0\0HEADER_START")
    run = roemer("solve", config, "--source", "ours")
    assert run.returncode == 1
    assert "left out third, beam 01" in run.stderr
    assert "Verdict: ambiguous" in run.stdout
    assert "To settle it, observe around MJD" in run.stdout


@pytest.mark.slow
def test_a_search_of_three_days_leads_to_the_orbit(config, tmp_path):
    beams = [(day, "01", config.parent / f"{day}01.fil") for day in ("first", "second", "third")]
    search = {"orbit": "acceleration", "max_acceleration_ms2": 4600, "segments": 4}
    settings = {
        "dm": {"values": [30]},
        "searches": {"quarters": search | {"min_spin_period_ms": 20}},
    }
    run_here(own := write_survey(tmp_path, beams, **settings))
    (name,) = {row["source"] for row in candidates(own)}
    report = json.loads(roemer("solve", own, "--source", name, "--json").stdout)
    assert report["verdict"] == "unique"
    assert report["solutions"][0]["pb_s"] == pytest.approx(PULSAR.pb_s, abs=0.1)
    assert min(beam["snr_fold"] for beam in report["detections"]) > 25


def test_a_source_lies_where_its_tied_beams_point_and_not_the_incoherent_one(config, monkeypatch):
    survey, tied = Survey.open(config), Aim((267.0, -24.78), 0.15, True)
    aims = {"first": Aim((267.0, -24.8), 60.0, True), "second": tied, "third": tied}
    monkeypatch.setattr(survey, "aim", lambda beam: aims[beam.pointing])
    assert Target.of(survey, "ours", ()).position == tied.position_deg


def test_one_day_is_no_fit(config, tmp_path):
    done = json.loads(roemer("solve", config, "--rank", 1, "--out", tmp_path, "--json").stdout)
    assert (done["verdict"], done["solutions"]) == ("no fit", [])
    assert "only one day" in done["reason"]


@pytest.mark.parametrize(
    "arguments, message",
    [
        (["--source", "our"], "Did you mean ours?"),
        (["--rank", 1, "--rank", 4], "different pulsars"),
        (["--rank", 9], "beyond the 4 rows"),
        (["--source", "ours", "--at", 2026], "need an MJD"),
        ([], "--source NAME or --rank N"),
    ],
)
def test_bad_usage_says_why(config, arguments, message):
    run = roemer("solve", config, *arguments)
    assert (run.returncode, run.stdout) == (2, "")
    assert message in run.stderr


def test_an_earlier_solution_is_never_replaced(config, report):
    run = roemer("solve", config, "--source", "ours", "--out", report["folder"])
    assert run.returncode == 2
    assert "holds an earlier solution" in run.stderr
