"""Each format is folded by the rules of the tool that reads it, on the raw samples."""

import csv
import json
import shlex
import shutil
import warnings
from pathlib import Path
from xml.etree import ElementTree

import astropy.units as u
import astropy.utils.data
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from export.folded_survey import BINARY, JERKED, LOCAL, SCRIPT
from export.found import Found, each_pulsar
from formats.pint_oracle import load_model
from oracles import PARKES_M, barycentre_s
from pint.toa import get_TOAs_array
from scipy.interpolate import CubicSpline
from tiny_survey import candidates, change_config, copy_survey

from roemer.export.command import Choice, export_candidates
from roemer.export.recorded import as_recorded
from roemer.export.segment import Segment
from roemer.formats.observation.reader import open_observation
from roemer.formats.tables.candidates import Candidate
from roemer.orbit.ephemeris import Ephemeris, Orbit
from roemer.simulate.beam import beam_header
from roemer.simulate.spec import BeamSpec


def pint_turns(par, found):
    """PINT's phase for each sample. Astropy barycentres, since PINT would download its clocks."""
    spec, knots_s = found.spec, np.linspace(0, found.spec.duration_s, 100)
    seconds = spec.tstart_mjd % 1 * 86400 + knots_s
    if spec.telescope:
        seconds = barycentre_s(60000, seconds, PARKES_M, spec.ra_deg, spec.dec_deg)
    with astropy.utils.data.conf.set_temp("allow_internet", False), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        toas = get_TOAs_array(
            (np.full(100, 60000.0), seconds / 86400), "@", freqs=spec.fch1_mhz * u.MHz,
            ephem="builtin", include_bipm=False,
        )  # fmt: skip
        phase = load_model(par.read_text()).phase(toas, abs_phase=False)
    return CubicSpline(knots_s, np.asarray(phase.int + phase.frac, float))(found.times_s)


def pulsarx_turns(days, pepoch, f0, f1, f2, pb=0, a1=0, t0=0, omega=0, ecc=0):
    """The phase models of PulsarX, which takes the orbit's delay at the time of arrival."""
    since_s = np.asarray((days - pepoch) * 86400, float)
    if not pb:
        return since_s * (f0 + since_s * (f1 / 2 + since_s * f2 / 6))
    anomaly = mean = np.asarray(2 * np.pi * (days - t0) / pb, float)
    for _ in range(50):
        anomaly = mean + ecc * np.sin(anomaly)
    along, across = np.cos(anomaly) - ecc, np.sqrt(1 - ecc**2) * np.sin(anomaly)
    return f0 * (since_s - a1 * (along * np.sin(omega) + across * np.cos(omega)))


@each_pulsar
def test_pint_folds_a_par_file_at_95_percent_of_our_snr(config, tmp_path, pulsar):
    found = Found(config, pulsar)
    (par,) = found.export("par", tmp_path)
    assert float(found.row["snr_fold"]) > 20
    assert found.fraction_of_snr(pint_turns(par, found)) > 0.95
    assert ("NOT removed" in " ".join(par.read_text().replace("#", "").split())) == (
        pulsar is LOCAL
    )


@each_pulsar
def test_candfile_folds_by_pulsarx_models_and_its_command_keeps_paths_whole(
    config, tmp_path, pulsar
):
    found = Found(config, pulsar)
    (candfile,) = (path for path in found.export("pulsarx", tmp_path) if "candfile" in path.name)
    command, *_, line = candfile.read_text().splitlines()
    words = shlex.split(command[1:])
    assert words[words.index("-f") + 1] == str(found.path)
    pepoch = np.longdouble(words[words.index("--pepoch") + 1])
    rank, dm, acc, *model, _ = map(np.longdouble, line.split())
    assert (rank, float(dm), acc) == (found.rank, float(found.row["dm"]), 0)
    assert len(model) == (8 if pulsar.orbit else 3)
    assert found.fraction_of_snr(pulsarx_turns(found.days, pepoch, *model)) > 0.95


def test_candfile_lists_orbits_last_and_the_index_leads_back_to_their_ranks(config, tmp_path):
    export_candidates(config, "pulsarx", Choice(beams=["01"]), tmp_path)
    (candfile,) = tmp_path.glob("*.candfile")
    lines = [line for line in candfile.read_text().splitlines() if line[0].isdigit()]
    assert [len(line.split()) for line in lines] == [7, 12]
    with (tmp_path / "folds.csv").open() as file:
        index = [(row["rootname"], row["id"], row["rank"]) for row in csv.DictReader(file)]
    ranks = (str(Found(config, pulsar).rank) for pulsar in (JERKED, BINARY))
    assert index == [(candfile.stem, *pair) for pair in zip("12", ranks, strict=True)]


@pytest.mark.parametrize("ecc", [0.0, 0.1, 0.6])
def test_fit_follows_an_hour_of_a_fast_pulsar_in_a_heavy_orbit(config, tmp_path, ecc):
    spec = BeamSpec(duration_s=8590)
    segment = Segment(beam_header(tmp_path / "unwritten.fil", spec), 1, 2)
    epoch = segment.clock.origin.plus(6442)
    ephemeris = Ephemeris(0.003, epoch, 100, Orbit(21600, 8.0, ecc, 70, epoch.plus(900)))
    orbit = 21600, 8.0, ecc, 70, str(ephemeris.orbit.t0)
    row = Candidate("P", "01", "plain", 0, 0.003, str(epoch), 100, *orbit)
    fit, times_s = as_recorded(row, segment), np.linspace(4295, 8590, 999)
    orbit, start = fit.orbit, segment.header.tstart
    turns = pulsarx_turns(
        times_s / 86400, 0, fit.f0_hz, 0, 0, orbit.pb_s / 86400, orbit.x_lts,
        orbit.t0.seconds_since(start) / 86400, np.radians(orbit.omega_deg), orbit.ecc,
    )  # fmt: skip
    error = np.std(turns - segment.turns(ephemeris, times_s))
    assert error == pytest.approx(fit.error_turns, abs=1e-3)
    assert error < 0.02


@each_pulsar
def test_overview_folds_as_scripts_for_peasoup_do_it(config, tmp_path, pulsar):
    found = Found(config, pulsar)
    (overview,) = found.export("peasoup", tmp_path)
    root = ElementTree.parse(overview).getroot()
    assert root[2].findtext("infilename") == str(found.path)
    value = {entry.tag: np.longdouble(entry.text) for entry in root[7][0]}
    f0, pepoch = 1 / value["period"], np.longdouble(root[3].findtext("segment_pepoch"))
    spin = f0, -f0 * value["acc"] / 299792458, -f0 * value["jerk"] / 299792458
    orbit = value["pb"], value["a1"], value["t0"], np.radians(value["omega"]), value["ecc"]
    assert found.fraction_of_snr(pulsarx_turns(found.days, pepoch, *spin, *orbit)) > 0.95
    if pulsar.orbit:
        since_start = value["t0"] - np.longdouble(root[1].findtext("tstart"))
        assert float(360 * since_start / value["pb"]) == pytest.approx(float(value["phi"]))


def test_overview_has_the_elements_of_peasoups_own_in_their_order(config, tmp_path, public_data):
    (overview,) = Found(config, BINARY).export("peasoup", tmp_path)
    files = overview, public_data / "peers/peasoup_elliptical_search.xml"
    ours, theirs = (
        [[child.tag for child in part] for part in (root, root[1], root[3], root[7][0])]
        for root in (ElementTree.parse(file).getroot() for file in files)
    )
    assert ours == theirs


def test_candyjar_table_splits_at_commas_and_names_files_that_exist(config, tmp_path):
    export_candidates(config, "candyjar", Choice(), tmp_path)
    names, *lines = (line.split(",") for line in (tmp_path / "candidates.csv").read_text().split())
    rows = [dict(zip(names, line, strict=True)) for line in lines]
    assert len(rows) == 3
    for row, ours in zip(rows, candidates(config), strict=True):
        plot = config.parent / "results" / ours["plot"]
        assert (tmp_path / row["png_path"]).read_bytes() == plot.read_bytes()
        meta = json.loads((tmp_path / row["metafile_path"]).read_text())
        assert meta["beams"][row["beam_name"]].split(",")[2:] == [row["ra"], row["dec"]]
        assert float(row["f0_opt"]) * float(ours["period_s"]) == pytest.approx(1, rel=0.02)
        assert row["source_name"][0].isalnum()
    placed = next(row for row in rows if row["beam_name"] == "01")
    galactic = SkyCoord(placed["ra"], placed["dec"], unit=("hourangle", "deg")).galactic
    expected = pytest.approx([galactic.l.deg, galactic.b.deg], abs=1e-3)
    assert [float(placed["gl"]), float(placed["gb"])] == expected
    assert placed["utc_start"] == "2023-02-25T02:24:00"
    shape = json.loads(json.loads((tmp_path / placed["metafile_path"]).read_text())["beamshape"])
    assert 120 * shape["x"] == pytest.approx(13.1)  # Parkes at 1,470 MHz


@each_pulsar
def test_demodulated_series_folds_at_a_constant_period(config, tmp_path, pulsar):
    found = Found(config, pulsar)
    dat, _ = found.export("demodulated", tmp_path)
    samples, header = np.fromfile(dat, "<f4"), open_observation(dat).header
    turns = np.arange(len(samples)) * header.tsamp_s / float(found.row["period_s"])
    assert found.fraction_of_snr(turns, samples) > 0.95
    assert header.barycentric == (pulsar is not LOCAL)


def test_dedispersed_series_is_the_sum_of_the_shifted_channels(config, tmp_path):
    found = Found(config, BINARY)
    dat, _ = found.export("dedispersed", tmp_path)
    header = open_observation(dat).header
    assert np.corrcoef(np.fromfile(dat, "<f4"), found.samples)[0, 1] > 0.95
    assert (header.dm, header.barycentric) == (float(found.row["dm"]), False)
    assert (header.tstart.days, *header.frequencies_mhz) == (60000.1, 1500)


def test_series_of_odd_length_loses_its_last_sample(config, tmp_path):
    found = Found(config, BINARY).in_other_file(tmp_path / "survey", "odd.dat")
    dat, _ = found.export("dedispersed", tmp_path / "out")
    assert (len(found.samples) % 2, len(np.fromfile(dat, "<f4"))) == (1, len(found.samples) - 1)


def test_par_export_warns_only_where_the_usual_predictors_fail(roemer, config, tmp_path):
    said = roemer("export", config, "par", "--out", tmp_path)[2]
    assert said.count("cannot follow") == 1
    assert f"rank {Found(config, BINARY).rank}: TEMPO2" in said


def test_names_reach_no_file_name_and_no_line_of_a_par_file_but_comments(config, tmp_path):
    export_candidates(config, "par", Choice(), tmp_path)
    for par in (pars := list(tmp_path.iterdir())):
        assert shlex.quote(par.name) == par.name
        entries = [line for line in par.read_text().splitlines() if not line.startswith("#")]
        assert {len(line.split()) for line in entries} == {2}
    assert sum("a; rm b" in par.read_text() for par in pars) == 1


def test_export_replaces_nothing(roemer, config, tmp_path):
    config = copy_survey(config, tmp_path / "copy")
    results = config.parent / "results"
    for _ in range(2):
        assert roemer("export", config, "par", "--top", 1, "--pointing", SCRIPT)[0] == 0
    assert sorted(path.parent.name for path in results.glob("export/*/*")) == ["par", "par-2"]
    status, _, message = roemer("export", config, "candyjar", "--out", results)
    assert status == 2
    assert "not an empty folder" in message


def test_lost_beam_is_named_and_the_others_are_exported(roemer, config, tmp_path):
    config = copy_survey(config, tmp_path / "copy")
    (config.parent / "beam, 1.fil").unlink()
    status, _, message = roemer("export", config, "pulsarx", "--out", tmp_path / "out")
    assert (status, len(list(tmp_path.glob("out/*.candfile")))) == (1, 1)
    assert "=1+1, beam a; rm b" in message


def test_par_files_need_the_beam_only_if_the_table_has_no_position(config, tmp_path):
    config = copy_survey(config, tmp_path / "copy")
    table = config.parent / "results/candidates.csv"
    table.write_text((whole := table.read_text()).replace("ra_deg", "other"))
    export_candidates(config, "par", Choice(), tmp_path / "a")
    table.write_text(whole)
    (config.parent / "beam, 0.fil").unlink()
    export_candidates(config, "par", Choice(), tmp_path / "b")
    from_beam, from_table = (sorted(map(Path.read_text, tmp_path.glob(f"{k}/*"))) for k in "ab")
    assert from_beam == from_table
    assert "".join(from_table).count("17:48:00.0") == 2


def test_table_of_other_settings_or_another_file_is_refused(roemer, config, tmp_path):
    config = copy_survey(config, tmp_path / "copy")
    shutil.copyfile(config.parent / "beam, 0.fil", config.parent / "beam, 1.fil")
    change_config(config, searches={"plain": {"orbit": "isolated", "segments": 4}})
    status, _, message = roemer("export", config, "peasoup", "--out", tmp_path / "out")
    assert (status, message.count("brings the table up to date")) == (2, 2)
    assert list(tmp_path.iterdir()) == [config.parent]


@pytest.mark.parametrize(
    "arguments, cause",
    [
        (["par", "--rank", 4], "beyond the 3 rows"),
        (["par", "--label", "nice"], "not one of pulsar"),
        (["par", "--label", "pulsar"], "roemer report --labels"),
        (["par", "--pointing", "later"], "No row"),
        (["dedispersed"], "Choose some"),
    ],
)
def test_choice_of_nothing_says_why(roemer, config, tmp_path, arguments, cause):
    status, _, message = roemer("export", config, *arguments, "--out", tmp_path / "out")
    assert (status, (tmp_path / "out").exists()) == (2, False)
    assert cause in message
