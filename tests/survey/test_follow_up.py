"""A search with a `par` keeps near its spin and DM."""

import json

import pytest
from pipeline import sift_beam
from tiny_survey import roemer, write_survey

from roemer.formats.stores.peaks import read_peaks
from roemer.orbit.ephemeris import Orbit
from roemer.orbit.epoch import Mjd
from roemer.simulate.beam import simulate_beam
from roemer.simulate.spec import BeamSpec, Pulsar

PERIOD_S, ORBIT = 0.0213, Orbit(400.0, 0.3, 0.0, 0.0, Mjd(60000, 0.0))
SPIN = f"PSRJ J1\nF0 {1 / PERIOD_S * 1.0003}\nDM 41\nPEPOCH 60000\n"
BINARY = "BINARY BT\nPB 0.00462962963 {}\nA1 0.3 {}\nT0 60000 {}\n"
DMS = {"min": 0, "max": 150}


def write_beam(path, snr, orbit=None):
    pulsars = Pulsar(PERIOD_S, 40, snr, 0.08, orbit), Pulsar(0.00593, 40, 25), Pulsar(0.31, 120, 25)
    simulate_beam(path, BeamSpec(65.536, 1e-3, nchans=32, pulsars=pulsars, seed=4))
    return path


@pytest.mark.parametrize(
    "orbit, errors", [(None, ()), (ORBIT, ("", "", "")), (ORBIT, ("1 1e-9", "1 0.02", "1 1e-4"))]
)
def test_pulsar_too_weak_for_a_blind_search_is_sure_in_its_follow_up(tmp_path, orbit, errors):
    (tmp_path / "a.par").write_text(SPIN + (BINARY.format(*errors) if orbit else ""))
    searches = {"near": {"orbit": "circular" if orbit else "isolated", "par": tmp_path / "a.par"}}
    beam = write_beam(tmp_path / "beam.fil", 7.5, orbit)
    sure = [one for one in sift_beam(beam, tmp_path, searches, dm=DMS) if one.false_alarms < 0.01]
    assert [one.ephemeris.period_s for one in sure] == pytest.approx([PERIOD_S], rel=1e-3)
    result = read_peaks([tmp_path / "near.0.h5"])
    assert result.false_alarms.expected(20) < 1e-4
    for found in result.peaks, result.pulses:
        assert abs(found["frequency_hz"] * PERIOD_S - 1).max() < 0.015


def test_a_blind_search_beside_it_does_not_drown_the_follow_up(tmp_path):
    near = {"orbit": "isolated", "spin_period_ms": (21.28, 21.32), "dm_range": (35, 45)}
    beam, chances = write_beam(tmp_path / "beam.fil", 6), []
    for name, searches in enumerate([{"near": near}, {"near": near, "all": {"orbit": "isolated"}}]):
        (folder := tmp_path / str(name)).mkdir()
        signals = sift_beam(beam, folder, searches, dm={"values": (40, 120)})
        own = [one for one in signals if abs(one.ephemeris.period_s / PERIOD_S - 1) < 1e-3]
        chances.append(own[0].false_alarms)
    assert chances[1] == pytest.approx(2 * chances[0], rel=0.5)


def test_plan_gives_the_ranges_and_promises_nothing_for_one_template(tmp_path):
    (tmp_path / "a.par").write_text(SPIN + BINARY.format("", "", ""))
    write_beam(tmp_path / "beam.fil", 7)
    searches = {"near": {"orbit": "circular", "par": "a.par"}}
    config = write_survey(tmp_path, [("P", "1", "beam.fil")], searches=searches, dm=DMS)
    plan = json.loads(roemer("plan", config, "--json").stdout)
    assert plan["searches"]["near"]["half_found_snr"] is None
    assert plan["searches"]["near"]["dm_trials"] < 10
    notes = " ".join(plan["notes"])
    assert "has one template" in notes and "keeps to 21.07" in notes and "keeps to DM" in notes
