"""`known_pars` in a whole survey."""

import csv
from dataclasses import replace

import pytest
from tiny_survey import candidates, change_config, roemer, run_here, write_survey

from roemer.fold.known import fold_known
from roemer.formats.ancillary.par import read_par
from roemer.formats.observation.reader import open_observation
from roemer.rfi.cleaning import CleanBeam
from roemer.rfi.flagging import find_mask
from roemer.rfi.settings import RfiSettings
from roemer.simulate.beam import simulate_beam
from roemer.simulate.spec import BeamSpec
from roemer.survey.state import Survey

ORBIT = {"pb_s": 864.0, "x_lts": 0.12, "t0_mjd": 59999.9}
BRIGHT = {"period_s": 0.0115632, "dm": 30, "snr": 150, "orbit": ORBIT}
FAINT = {"period_s": 0.0471131, "dm": 30, "snr": 6.5}
NEW = {"period_s": 0.0297713, "dm": 30, "snr": 14}


def write_par(folder, name, period_s, dm, orbit=None, dec="-24:48:00", **_):
    lines = [f"PSR {name}", "RAJ 17:48:00", f"DECJ {dec}", f"P0 {period_s}", f"DM {dm}"]
    if orbit:
        lines += ["BINARY BT", f"PB {orbit['pb_s'] / 86400}", f"A1 {orbit['x_lts']}"]
        lines += [f"T0 {orbit['t0_mjd']}"]
    folder.mkdir(exist_ok=True)
    (path := folder / f"{name}.par").write_text("\n".join(lines))
    return path


def stages(jobs):
    return {(job.beam.split("_")[0], job.stage) for job in jobs.values() if job.beam}


@pytest.mark.slow
def test_each_beam_folds_its_own_and_is_searched_without_the_bright_one(tmp_path):
    spec = {"duration_s": 131.072, "tsamp_s": 1e-3, "nchans": 16, "foff_mhz": -12}
    simulate_beam(tmp_path / "a.fil", BeamSpec(**spec, pulsars=[BRIGHT, FAINT, NEW]))
    simulate_beam(tmp_path / "b.tim", BeamSpec(16.384, 1e-3, dec_deg=20))
    rows = [("near", "1", "a.fil"), ("far", "1", "b.tim")]
    more = {"fold": {"max_candidates": 5}, "sift": {"max_false_alarms": 0.01}}
    config = write_survey(tmp_path, rows, known_pars="pars", dm={"values": [30]}, **more)
    absent = {"period_s": 0.0831, "dm": 30}
    for name, pulsar in {
        "A": BRIGHT,
        "B": FAINT,
        "C": absent,
        "D": absent | {"period_s": 40},
    }.items():
        write_par(tmp_path / "pars", name, **pulsar)
    assert stages(run_here(config)) & {("near", "known"), ("far", "known")} == {("near", "known")}

    bright, new, *faint = candidates(config)
    assert {row["known_as"] for row in faint} <= {"B"}
    assert (bright["verdict"], bright["known_as"], bright["search"]) == ("known", "A", "known_pars")
    assert (config.parent / "results" / bright["plot"]).is_file()
    assert new["verdict"] == "candidate"
    assert float(new["period_s"]) == pytest.approx(NEW["period_s"], rel=1e-4)
    with (tmp_path / "results/known_pulsars.csv").open() as file:
        snrs = {row["name"]: row["snr_fold"] for row in csv.DictReader(file)}
    assert float(snrs["A"]) == pytest.approx(150, rel=0.15)
    assert float(snrs["B"]) == pytest.approx(6.5, abs=2)
    assert float(snrs["C"]) < 4.5 and not snrs["D"]
    assert "D of known_pars is not folded" in Survey.open(config).states()[0].warnings[-1]
    assert roemer("export", config, "par", "--out", tmp_path / "out").returncode == 0

    change_config(config, beam_width_arcmin=3)
    write_par(tmp_path / "pars", "E", **absent, dec="20:00:00")
    assert {beam for beam, _ in stages(run_here(config))} == {"far"}


def test_pulsar_far_from_the_beams_centre_is_folded_for_its_own_position(tmp_path):
    """Its pulses come 3 s earlier than they would from the centre, which matters to its orbit."""
    pulsar = {"period_s": 0.004, "dm": 0, "snr": 20, "orbit": ORBIT | {"x_lts": 1.0}}
    simulate_beam(tmp_path / "a.tim", BeamSpec(100, 4e-4, pulsars=[pulsar]))
    observation = open_observation([tmp_path / "a.tim"])
    beam = CleanBeam(observation, find_mask(observation, RfiSettings(), 1))
    beam.header = replace(beam.header, ra_deg=267.4)
    right = read_par(write_par(tmp_path, "A", **pulsar))
    snrs = fold_known(beam, {"right": right, "centre": replace(right, ra_deg=267.4)}).snrs
    assert snrs["right"] == pytest.approx(20, abs=2.5)
    assert snrs["centre"] < 10


def test_two_solutions_of_one_name_are_refused(tmp_path):
    path = write_par(tmp_path / "pars", "A", **FAINT)
    path.with_name("old.par").write_text(path.read_text())
    run = roemer("plan", write_survey(tmp_path, [], known_pars="pars"))
    assert run.returncode == 2 and "old.par are both solutions of A" in " ".join(run.stderr.split())
