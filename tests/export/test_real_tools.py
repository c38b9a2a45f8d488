"""The exports, given to PRESTO, TEMPO2 and PulsarX themselves."""

import csv
import os
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from export.folded_survey import BINARY, JERKED, LOCAL
from export.found import Found, each_pulsar
from oracles import PARKES_M

from roemer.export.polycos import usual_predictor_error_turns
from roemer.export.segment import Segment
from roemer.formats.ancillary.candidate_par import write_par
from roemer.orbit.ephemeris import Ephemeris, Orbit
from roemer.simulate.beam import beam_header
from roemer.simulate.spec import BeamSpec

pytestmark = pytest.mark.slow

TEMPO2 = "tempo2", "-npsr", "1", "-nobs", "1000"  # or it clears gigabytes


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"{program} is not on the PATH")


@pytest.fixture
def tempo2():
    if not (shutil.which("tempo2") and os.environ.get("TEMPO2")):
        stop = pytest.fail if os.environ.get("ROEMER_REQUIRE_TOOLS") else pytest.skip
        stop("tempo2 is not on the PATH, or TEMPO2 is not set")


def run(folder, *command):
    done = subprocess.run(
        command, cwd=folder, capture_output=True, text=True, errors="replace", timeout=300
    )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
    return done.stdout


each_kind_of_beam = pytest.mark.parametrize(
    "pulsar, kind",
    [
        (BINARY, "filterbank"),
        (JERKED, "filterbank"),
        (LOCAL, "filterbank"),
        (BINARY, "barycentred.dat"),
        (JERKED, "barycentred.dat"),
        (BINARY, "topocentric.tim"),
        (JERKED, "half"),
    ],
    ids=lambda value: value if isinstance(value, str) else f"{value.period_s}s",
)


def found_in(kind, config, pulsar, folder):
    """Also the S/N that our fold gives for that much of the beam."""
    found = Found(config, pulsar)
    snr = float(found.row["snr_fold"])
    if kind == "half":
        return found.as_second_half(folder), snr / np.sqrt(2)
    if kind != "filterbank":
        found = found.in_other_file(folder, kind, barycentric=kind.startswith("bary"))
    return found, snr


def prepfold_snr(folder, found):
    """The matched-filter S/N of its profile, at the best width and phase, as `snr_fold` is."""
    (best,) = folder.glob("*.bestprof")
    profile = np.loadtxt(best)[:, 1]
    count = float(re.search(r"Data Folded\s*=\s*(\d+)", best.read_text())[1])
    orders = np.arange(1, 17)
    # It spreads each sample over the bins that it covers, which smooths pulse and noise alike.
    sample_turns = found.spec.tsamp_s / float(found.row["period_s"])
    smoothing = np.sinc(orders * sample_turns) * np.sinc(orders / len(profile))
    harmonics = np.fft.rfft(profile)[orders] / smoothing / found.samples.std() / np.sqrt(count / 2)
    duties = np.linspace(0.08, 0.14, 7)[:, None]
    shapes = np.exp(-((np.pi * duties * orders) ** 2) / (4 * np.log(2)))
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True)
    phases = np.exp(2j * np.pi * np.outer(orders, np.arange(1024) / 1024))
    return (shapes * harmonics @ phases).real.max()


@needs("prepfold")
@each_kind_of_beam
def test_prepfolds_command_keeps_95_percent_of_our_snr(config, tmp_path, pulsar, kind):
    found, snr = found_in(kind, config, pulsar, tmp_path / "it's a copy")
    found.export("prepfold", out := tmp_path / "out")
    assert (" -par " in (out / "fold.sh").read_text()) == (kind == "barycentred.dat")
    run(tmp_path, "sh", out / "fold.sh")
    fraction = prepfold_snr(out, found) / snr
    assert fraction > 0.95


@needs("prepfold")
def test_prepfold_needs_the_refitted_orbit(config, tmp_path):
    found, snr = found_in("barycentred.dat", config, BINARY, tmp_path / "copy")
    (par,) = found.export("par", tmp_path / "out")
    run(tmp_path, "prepfold", "-noxwin", "-nosearch", "-o", "plain", "-par", par, found.path)
    fraction = prepfold_snr(tmp_path, found) / snr
    assert fraction < 0.8


@needs("accelsearch")
@pytest.mark.parametrize("form", ["dedispersed", "demodulated"])
@each_pulsar
def test_realfft_and_accelsearch_find_the_candidate(config, tmp_path, pulsar, form):
    found = Found(config, pulsar).in_other_file(tmp_path / "copy", "odd.dat")
    dat, _ = found.export(form, tmp_path / "out")
    run(dat.parent, "realfft", dat.name)
    moves = form == "dedispersed" and pulsar is not LOCAL
    reach = ["-zmax", "200", "-numharm", "2"] if moves else ["-zmax", "0"]
    run(dat.parent, "accelsearch", *reach, dat.with_suffix(".fft").name)
    listing = next(dat.parent.glob(f"*_ACCEL_{reach[1]}")).read_text().splitlines()
    period_ms = pytest.approx(1e3 * float(found.row["period_s"]), rel=0.02 if moves else 2e-4)
    rows = [line.split() for line in listing[3 : listing.index("", 3)]]
    sigmas = [float(row[1]) for row in rows if float(row[5].split("(")[0]) == period_ms]
    assert max(sigmas, default=0) > (6 if moves else 20)


@needs("psrfold_fil2")
@each_kind_of_beam
def test_pulsarx_command_works_as_printed_and_leads_back_to_the_row(config, tmp_path, pulsar, kind):
    found, snr = found_in(kind, config, pulsar, tmp_path / "it's a copy")
    found.export("pulsarx", out := tmp_path / "out")
    (candfile,) = out.glob("*.candfile")
    run(out, "sh", "-c", candfile.read_text().splitlines()[0][1:] + " --nosearch")
    with (out / "folds.csv").open() as file:
        (entry,) = csv.DictReader(file)
    (listing,) = out.glob(f"{entry['rootname']}_*.cands")
    number, *_, their_snr = listing.read_text().split("S/N_new")[1].split()
    assert (number, int(entry["rank"])) == (entry["id"], found.rank)
    assert float(their_snr) > 0.85 * snr  # it fits a boxcar, which is worth 0.93 of our filter
    (archive,) = out.glob(f"{entry['rootname']}_*_00001.ar")
    assert fits.getdata(archive, "SUBINT")["DATA"].any()


def hour_of(tmp_path, **motion):
    """A 3 ms pulsar at Parkes, its .par file, and times along the beam."""
    spec = BeamSpec(duration_s=4295, tstart_mjd=58000.3)
    segment = Segment(replace(beam_header(tmp_path / "a.fil", spec), site_itrf_m=PARKES_M), 0, 1)
    epoch = segment.clock.origin.plus(2147)
    if orbit := motion.pop("orbit", None):
        motion["orbit"] = Orbit(*orbit, 70, epoch.plus(-900))
    ephemeris = Ephemeris(0.003, epoch, 100, **motion)
    write_par(tmp_path / "a.par", ephemeris, (spec.ra_deg, spec.dec_deg), True, ["A note."])
    return spec, segment, ephemeris, np.linspace(0, spec.duration_s, 200)


def rms_of_phase(turns):
    """About the mean, for turns that are known only to a whole number."""
    phasors = np.exp(2j * np.pi * np.asarray(turns, float))
    return np.angle(phasors / phasors.mean()).std() / (2 * np.pi)


MOTIONS = {
    "isolated": {},
    "jerk": {"acceleration_ms2": 200.0, "jerk_ms3": -0.05},
    "circular": {"orbit": (21600, 2.0, 0.0)},
    "eccentric": {"orbit": (21600, 8.0, 0.6)},
    "tightest": {"orbit": (5400, 3.0, 0.3)},
}


@pytest.mark.parametrize("motion", MOTIONS)
def test_tempo2_gives_our_phases(tempo2, tmp_path, motion):
    spec, segment, ephemeris, times_s = hour_of(tmp_path, **MOTIONS[motion])
    start = segment.header.tstart
    toas = [f" t {spec.fch1_mhz} {start.plus(time_s)} 1.0 pks" for time_s in times_s]
    (tmp_path / "a.tim").write_text("\n".join(["FORMAT 1", *toas, ""]))
    said = run(tmp_path, *TEMPO2, "-nofit", "-f", "a.par", "a.tim", "-output", "general2", "-s",
               r"phase {pre_phase}\n")  # fmt: skip
    theirs = np.array(re.findall(r"^phase (\S+)", said, re.M), float)
    error = rms_of_phase(theirs - segment.turns(ephemeris, times_s))
    # The BT model inverts the orbit's delay only to first order in v/c.
    assert error < (0.005 if ephemeris.orbit else 0.001)


@pytest.mark.parametrize("motion, fails", [("circular", False), ("eccentric", True)])
def test_we_know_where_tempo2s_predictors_fail(tempo2, tmp_path, motion, fails):
    spec, segment, ephemeris, times_s = hour_of(tmp_path, **MOTIONS[motion])
    mhz, first = spec.fch1_mhz, spec.tstart_mjd - 0.001
    request = f"pks {first} {first + 0.06} {mhz - 1} {mhz + 1} 12 2 3600"
    run(tmp_path, *TEMPO2, "-f", "a.par", "-pred", request)
    days = np.longdouble(spec.tstart_mjd) + np.longdouble(times_s) / 86400
    theirs = np.zeros_like(days)
    for text in (tmp_path / "t2pred.dat").read_text().split("ChebyModel BEGIN")[1:]:
        low, high = map(np.longdouble, re.search(r"TIME_RANGE (\S+) (\S+)", text).groups())
        terms = np.array([row.split() for row in re.findall("COEFFS (.*)", text)], np.longdouble)
        terms[0] /= 2
        inside = (low <= days) & (days <= high)
        place = 2 * (days[inside] - low) / (high - low) - 1
        theirs[inside] = np.polynomial.chebyshev.chebval(place, terms[:, 0] / 2)
    error = rms_of_phase((theirs - segment.turns(ephemeris, times_s)) % 1)
    assert (error > 0.02) == (usual_predictor_error_turns(ephemeris) > 0.02) == fails
