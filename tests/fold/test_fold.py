import numpy as np
import pytest
from matplotlib.image import imread
from oracles import DM_CONSTANT, PARKES_M, barycentre_s, folded_snr, row_turns
from pipeline import ISOLATED, TIGHT, search_beam, tight_orbit

from roemer.formats.observation.reader import open_observation
from roemer.simulate.beam import simulate_beam
from roemer.simulate.spec import BeamSpec, Interference, Pulsar, RedNoise, Tone

SECOND = 21600.0  # of MJD 60000, at which the beams start


def simulate(path, *pulsars, **more):
    shape = {"duration_s": 131, "tsamp_s": 1e-3, "nchans": 1 if path.suffix == ".tim" else 32}
    simulate_beam(path, BeamSpec(tstart_mjd=60000.25, pulsars=pulsars, **shape | more))
    return path


def refold(beam, row, segments, duty):
    """The S/N by a row of candidates.csv, with astropy, PINT and NumPy alone."""
    observation = open_observation(beam)
    header = observation.header
    samples = observation.read(0, header.nsamples).astype(float)
    delays_s = DM_CONSTANT * row["dm"] / header.frequencies_mhz**2
    shifts = np.rint((delays_s - delays_s.min()) / header.tsamp_s).astype(int)
    series = sum(np.roll(channel, -shift) for channel, shift in zip(samples.T, shifts, strict=True))
    nodes_s = np.linspace(0, header.duration_s, 1000)
    arrival_s = barycentre_s(60000, SECOND + nodes_s, PARKES_M, header.ra_deg, header.dec_deg)
    turns = row_turns(row, 60000, arrival_s - delays_s.min())
    turns = np.interp(np.arange(len(series)) * header.tsamp_s, nodes_s, turns)
    part = np.array_split(np.arange(len(series)), segments)[row["segment"]]
    return folded_snr(series[part], turns[part], duty)


@pytest.mark.parametrize(
    "name, motion, search",
    [
        ("beam.fil", {"orbit": tight_orbit()}, TIGHT),
        ("beam.tim", {"orbit": tight_orbit(ecc=0.0)}, TIGHT | {"orbit": "circular"}),
        ("beam.tim", {}, {"orbit": "isolated"}),
        (
            "beam.tim",
            {"acceleration_ms2": -2500.0},
            {"orbit": "acceleration", "min_spin_period_ms": 20, "max_acceleration_ms2": 4000},
        ),
        (
            "beam.tim",
            {"acceleration_ms2": 900.0, "jerk_ms3": 70.0},
            {
                "orbit": "jerk",
                "min_spin_period_ms": 20,
                "max_acceleration_ms2": 2000,
                "max_jerk_ms3": 100,
            },
        ),
    ],
)
def test_reported_ephemeris_folds_its_pulsar_in_independent_code(tmp_path, name, motion, search):
    beam = simulate(tmp_path / name, Pulsar(0.0227, dm=35.0, snr=50, **motion))
    row = search_beam(beam, tmp_path, {"only": search}, dm={"min": 20, "max": 50}).iloc[0]
    assert row["time_frame"] == "barycentric"
    assert row["dm"] == pytest.approx(35, abs=1)
    assert row["snr_fold"] == pytest.approx(50, rel=0.07)
    assert refold(beam, row, 1, 0.11) > 0.92 * 50
    for column, value in motion.items():
        if column != "orbit":
            assert row[column] == pytest.approx(value, rel=0.1)


def test_candidate_from_a_later_segment_folds_at_its_own_epoch(tmp_path):
    beam = simulate(tmp_path / "beam.tim", Pulsar(0.0227, snr=50, orbit=tight_orbit(ecc=0.0)))
    silent = simulate(tmp_path / "noise.tim").read_bytes()
    with beam.open("r+b") as file:  # the first half holds noise alone
        file.seek(-4 * 131_000, 2)
        file.write(silent[-4 * 131_000 : -4 * 65_500])
    row = search_beam(
        beam, tmp_path, {"halves": TIGHT | {"orbit": "circular", "segments": 2}}
    ).iloc[0]
    assert row["segment"] == 1
    assert refold(beam, row, 2, 0.1) > 0.92 * 50 / np.sqrt(2)


def test_low_dm_pulsar_is_a_candidate_and_stronger_mains_is_interference_and_last(tmp_path):
    interference = Interference(tones=(Tone(50.02, snr=150, harmonics=3),))
    beam = simulate(
        tmp_path / "beam.fil",
        Pulsar(0.0313, dm=3.0, snr=30),
        foff_mhz=-12.0,
        interference=interference,
    )
    rows = search_beam(beam, tmp_path, dm={"max": 30})
    assert list(rows["verdict"]) == ["candidate", "rfi"]
    assert list(1 / rows["period_s"]) == pytest.approx([1 / 0.0313, 50.02], rel=2e-4)
    assert rows["snr_fold"][0] == pytest.approx(30, rel=0.1)


def test_interference_of_every_kind_hides_no_pulsar_and_floods_no_list(tmp_path):
    spoilt = {"interference": Interference.typical(131, 32), "red_noise": RedNoise(1.0)}
    beam = simulate(
        tmp_path / "beam.fil", Pulsar(0.0713, dm=60.0, snr=20), foff_mhz=-12.0, **spoilt
    )
    rows = search_beam(beam, tmp_path, ISOLATED, dm={"max": 100})
    assert rows["period_s"][0] == pytest.approx(0.0713, rel=1e-4)
    assert rows["snr_fold"][0] > 17
    assert len(rows) <= 4


def test_red_noise_does_not_inflate_the_snr_of_a_slow_pulsar(tmp_path):
    beam = simulate(tmp_path / "beam.tim", Pulsar(1.03, snr=120, duty=0.2), red_noise=RedNoise(4.0))
    row = search_beam(beam, tmp_path).iloc[0]
    assert row["period_s"] == pytest.approx(1.03, rel=1e-3)
    assert 0.7 < row["snr_fold"] / row["sigma"] < 1.5
    assert row["snr_fold"] < 60


def test_beam_without_position_says_that_it_is_topocentric_and_gets_its_plot(tmp_path):
    beam = simulate(tmp_path / "beam.fil", Pulsar(0.1, dm=20.0, snr=30), ra_deg=None, dec_deg=None)
    row = search_beam(beam, tmp_path, dm={"values": [20]}).iloc[0]
    assert (row["time_frame"], row["dm"]) == ("topocentric", 20)
    assert row["period_s"] == pytest.approx(0.1, rel=2e-5)
    assert imread(tmp_path / row["plot"]).std() > 0.1


@pytest.mark.parametrize(
    "nbits, period_s, dm, least_snr", [(2, 0.7145, 26.8, 200), (8, 2.3, 60.0, 850)]
)
def test_pulsar_with_bright_single_pulses_gives_one_row_at_its_dm(
    tmp_path, nbits, period_s, dm, least_snr
):
    pulsar = Pulsar(period_s, dm=dm, snr=1000, duty=0.02)
    beam = simulate(tmp_path / "beam.fil", pulsar, duration_s=60, nbits=nbits, foff_mhz=-10.0)
    rows = search_beam(beam, tmp_path).query("false_alarms < 1e-3 and verdict != 'harmonic'")
    assert list(rows["period_s"]) == pytest.approx([period_s], rel=1e-4)
    assert rows["dm"][0] == pytest.approx(dm, abs=1.5)
    assert rows["snr_fold"][0] > least_snr
