import json
from dataclasses import replace

import pytest
from export.folded_survey import BAND, BINARY, JERKED, LOCAL
from formats.foreign_files import noise, write_sigproc
from scipy.stats import norm
from tiny_survey import candidates, write_survey

from roemer.confirm.command import fold_with_par
from roemer.errors import InputError
from roemer.export.command import Choice, export_candidates
from roemer.formats.ancillary.candidate_par import write_par
from roemer.formats.observation.presto import create_presto
from roemer.formats.observation.reader import open_observation
from roemer.orbit.epoch import Mjd
from roemer.simulate.beam import simulate_beam
from roemer.simulate.spec import BeamSpec

# BINARY as a timing program would give it, 1,000 days earlier and spinning down.
F1 = -1e-9
SOLUTION = (
    f"PSRJ J1748-2448\nRAJ 17:48:00\nDECJ -24:48:00\nF0 {1 / BINARY.period_s - F1 * 864e5}\n"
    f"F1 {F1}\nPEPOCH 59100\nDM 30\nBINARY BT\nPB {300 / 86400}\nA1 0.6\nECC 0.2\nOM 200\n"
    f"T0 {BINARY.orbit.t0}\n"
)


@pytest.fixture(scope="module")
def later(tmp_path_factory):
    path = tmp_path_factory.mktemp("later") / "later.tim"
    simulate_beam(path, BeamSpec(**BAND, tstart_mjd=60100.0, seed=7, pulsars=(BINARY,)))
    return path


def fold_text(text, beam, folder):
    (folder / "given.par").write_text(text)
    return fold_with_par(folder / "given.par", [beam], folder / "plot.png")


@pytest.mark.slow
@pytest.mark.parametrize("pulsar, beam", [(BINARY, 0), (JERKED, 0), (LOCAL, 1)])
def test_exported_par_file_folds_its_own_beam_again(roemer, config, tmp_path, pulsar, beam):
    rows = dict(enumerate(candidates(config), 1))
    rank = min(rows, key=lambda rank: abs(float(rows[rank]["period_s"]) - pulsar.period_s))
    export_candidates(config, "par", Choice(ranks=[rank]), tmp_path)
    (par,), plot = tmp_path.iterdir(), tmp_path / "plot.png"
    path = config.parent / f"beam, {beam}.fil"
    status, out, _ = roemer("fold", par, path, "--out", plot, "--json")
    done = json.loads(out)
    assert (status, done["time_frame"]) == (0, rows[rank]["time_frame"])
    assert done["snr_given"] == pytest.approx(float(rows[rank]["snr_fold"]), rel=0.05)
    assert plot.read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_timing_solution_folds_another_day_and_a_wrong_orbit_does_not(later, tmp_path):
    done = fold_text(SOLUTION, later, tmp_path)
    assert done.snr_given == pytest.approx(BINARY.snr, rel=0.15)
    assert done.warnings == []
    assert fold_text(SOLUTION.replace("OM 200", "OM 20"), later, tmp_path).snr_given < 6


def test_a_surveys_header_section_gives_the_site_that_the_file_lacks(roemer, later, tmp_path):
    key, beam = b"telescope_id", tmp_path / "nowhere.tim"
    beam.write_bytes(later.read_bytes().replace(key + b"\4", key + b"\0", 1))
    assert "Earth's motion is not removed" in fold_text(SOLUTION, beam, tmp_path).warnings[0]
    config = write_survey(tmp_path, [], header={"telescope": "Parkes"})
    options = "--config", config, "--out", tmp_path / "plot.png", "--json"
    done = json.loads(roemer("fold", tmp_path / "given.par", beam, *options)[1])
    assert (done["time_frame"], done["warnings"]) == ("barycentric", [])
    assert done["snr_given"] == pytest.approx(BINARY.snr, rel=0.15)


@pytest.mark.parametrize("hz", [61, 331])
def test_the_noise_level_is_that_of_a_trial_at_each_sample_of_a_turn(later, tmp_path, hz):
    done = fold_text(f"F0 {hz}\nPEPOCH 60100\nDM 30\n", later, tmp_path)
    assert done.snr_given < done.snr_noise
    assert done.snr_noise == pytest.approx(norm.isf(0.01 * hz * BAND["tsamp_s"]), abs=0.5)


def test_several_files_are_said_to_be_one_observation(tmp_path):
    parts = [tmp_path / "a.fil", tmp_path / "b.fil"]
    for number, path in enumerate(parts):
        write_sigproc(path, noise((8640, 4), 8, number), tstart=60000.5 + number * 1e-4)
    (par := tmp_path / "given.par").write_text("F0 7\nPEPOCH 60000\nDM 1\n")
    done = fold_with_par(par, parts, tmp_path / "plot.png")
    assert any(
        "2 files are folded as parts of one observation, of 17.28 s" in text
        for text in done.warnings
    )


def test_refinement_wins_back_what_a_stale_period_loses(later, tmp_path):
    done = fold_text(SOLUTION.replace("PEPOCH 59100", "PEPOCH 59150"), later, tmp_path)
    assert done.snr_given < 0.8 * BINARY.snr < done.snr_refined


def test_acceleration_is_not_carried_to_another_day(later, tmp_path):
    done = fold_text("F0 50\nF1 -1e-5\nPEPOCH 60000\nDM 30\n", later, tmp_path)
    assert done.period_s == pytest.approx(0.02, rel=1e-3)
    assert "orbit's acceleration" in done.warnings[0]


def test_par_file_of_a_beam_with_no_date_folds_that_beam(tmp_path):
    spec = BeamSpec(**BAND, telescope=None, pulsars=(BINARY,))
    simulate_beam(tmp_path / "dated.tim", spec)
    dated = open_observation(tmp_path / "dated.tim")
    with create_presto(tmp_path / "beam.dat", replace(dated.header, tstart=None)) as append:
        append(dated.read(0, spec.nsamples))
    orbit = replace(BINARY.orbit, t0=Mjd(0, 100.0))
    ephemeris = replace(spec.ephemeris(BINARY), epoch=Mjd(0, 30.0), orbit=orbit)
    write_par(par := tmp_path / "beam.par", ephemeris, None, False, [])
    done = fold_with_par(par, [tmp_path / "beam.dat"], tmp_path / "plot.png")
    assert done.snr_given == pytest.approx(BINARY.snr, rel=0.15)


@pytest.mark.parametrize(
    "text, cause",
    [
        ("F0 5000", "under two samples"),
        ("F0 0.01", "fewer than 8 turns"),
        ("F0 5\nF2 x", "line 2: F2 has 'x', which is not a number"),
        ("F0 5\nF2 -1", "has stopped"),
        ("F0 5\nPB 0.001\nA1 50\nT0 60000", "speed of light"),
    ],
)
def test_par_file_that_cannot_fold_the_beam_says_why(later, tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        fold_text(f"{text}\nPEPOCH 60000\nDM 30\n", later, tmp_path)
