"""FITS event lists, written with astropy."""

import numpy as np
import pytest
import yaml
from formats.foreign_files import write_events
from tiny_survey import candidates, change_config, run_here

from roemer.config.discovery import discover_beams
from roemer.config.init import create_survey
from roemer.errors import InputError
from roemer.formats.observation.overrides import HeaderSettings
from roemer.formats.observation.reader import checked_header, open_observation
from roemer.orbit.epoch import Mjd

T0_S = 2e8
ORIGIN = Mjd(56658, 67.184)
SECONDS = HeaderSettings(bin_us=1e6)


def photons(rate_hz, *intervals, seed=0):
    rng = np.random.default_rng(seed)
    parts = [rng.uniform(*ends, rng.poisson(rate_hz * (ends[1] - ends[0]))) for ends in intervals]
    return np.concatenate(parts)


def counts(paths, settings=SECONDS):
    beam = open_observation(paths, settings)
    return beam.read(0, beam.header.nsamples)[:, 0]


@pytest.mark.parametrize(
    "unit_s, unit, cards",
    [
        (1, "s", {}),
        (1, "s", {"TIMEZERO": -1.0}),
        (1, None, {"MJDREFI": None, "MJDREFF": None, "MJDREF": 56658.000777592592}),
        (1e-3, "ms", {}),
        (86400, None, {"TIMEUNIT": "d", "TIMEDEL": None}),
        (1, "s", {"TIMEREF": None, "TREFPOS": "BARYCENTER"}),
    ],
)
def test_photons_in_any_order_are_counted_as_numpy_counts_them(tmp_path, unit_s, unit, cards):
    times_s, good_s = photons(30, (-2, 40)), np.array([(20.5, 30.01), (0, 7.5), (5, 10.2)])
    stored = [(T0_S + one - cards.get("TIMEZERO", 0)) / unit_s for one in (times_s, good_s)]
    path = write_events(tmp_path / "a.evt", stored[0], {"GTI": stored[1]}, unit=unit, **cards)
    expected = np.histogram(times_s, np.arange(31))[0].astype(float)
    expected[10:21] = np.nan
    beam = open_observation(path, SECONDS)
    np.testing.assert_array_equal(beam.read(0, 99)[:, 0], expected)
    np.testing.assert_array_equal(beam.read(12, 11)[:, 0], expected[12:23])
    header = beam.header
    assert header.tstart.seconds_since(ORIGIN) == pytest.approx(T0_S + 0.5, abs=2e-6)
    assert header.barycentric and header.position_deg == pytest.approx((272.115, -36.979))
    assert "36.7% of it lies between" in header.warnings[0] and "outside" in header.warnings[1]


@pytest.mark.parametrize(
    "cards, cause",
    [
        ({"TIMEREF": "LOCAL", "TIMESYS": "TT"}, "is not barycentred.*LOCAL.*barycorr"),
        ({"TIMEREF": "GEOCENTRIC", "TELESCOP": "XMM"}, "is not barycentred.*barycen,"),
        ({"TIMEREF": None, "TIMESYS": None}, "is not barycentred"),
        ({"TIMESYS": "TCB"}, "TCB"),
        ({"unit": "furlong"}, "furlong"),
        ({"intervals": {"GTI": []}}, "no good time"),
        ({"intervals": {"GTI": [(500, 600)]}}, "no event in its good-time"),
        ({"intervals": {"GTI": [(0, 1e300)]}}, "span"),
        ({"times": []}, "has 0 events"),
    ],
)
def test_a_list_that_cannot_be_searched_is_refused_with_its_cause(tmp_path, cards, cause):
    given = {"times": photons(5, (0, 9)), "intervals": {"GTI": [(0, 9)]}} | cards
    with pytest.raises(InputError, match=rf"a\.evt.*{cause}"):
        open_observation(write_events(tmp_path / "a.evt", **given))


def test_a_list_that_is_cut_short_is_refused(tmp_path):
    path = write_events(tmp_path / "a.evt", photons(500, (0, 9)), {"GTI": [(0, 9)]})
    path.write_bytes(path.read_bytes()[:20_000])
    with pytest.raises(InputError, match="ends before its GTI table"):
        open_observation(path)


def test_xmm_has_the_good_time_of_the_source_s_ccd_and_no_line_at_its_frame_rate(tmp_path):
    times_s = np.floor(photons(20, (0, 400)) / 0.0734) * 0.0734
    ccds = np.where(np.arange(len(times_s)) % 9, 4, 1)
    intervals = {"STDGTI01": [(0, 50)], "STDGTI04": [(0, 400)], "STDGTI06": []}
    cards = {"TELESCOP": "XMM", "TIMEDEL": None}
    path = write_events(tmp_path / "pn.ds", times_s, intervals, {"CCDNR": ccds}, **cards)
    assert 0.03 < checked_header(path).tsamp_s <= 0.0734
    series = counts(path, HeaderSettings(bin_us=10_000))
    assert len(series) == 40_000 and series.sum() == pytest.approx(len(times_s), abs=5)
    powers = np.abs(np.fft.rfft(series)[1:]) ** 2 / series.sum()
    assert powers.max() < 25  # the frames alone would give thousands


def test_a_long_list_says_which_spins_its_bins_cost(tmp_path):
    path = write_events(tmp_path / "a.evt", photons(0.1, (0, 1e5)), {})
    header = checked_header(path)
    assert header.nsamples <= 2**26 and header.tsamp_s == 2**-9
    assert "no good-time intervals" in header.warnings[0]
    assert "under 7.81 ms" in header.warnings[1] and len(header.warnings) == 2


def test_init_merges_the_detectors_of_one_observation_and_no_copy(tmp_path):
    good = {1: [(0, 20)], 2: [(0, 8), (10, 20)], 3: [(0, 20)]}
    times = {unit: photons(9, *good[unit], seed=unit) for unit in good}
    paths = [
        write_events(tmp_path / f"det{n}.fits", times[n], {"GTI": good[n]}, DETNAM=f"DU{n}")
        for n in good
    ]
    (beam,) = discover_beams([tmp_path], tmp_path).beams
    expected = np.histogram(np.concatenate(list(times.values())), np.arange(21))[0].astype(float)
    expected[8:10] = np.nan
    np.testing.assert_array_equal(counts(beam.files()), expected)
    later = write_events(tmp_path / "later.evt", times[1] + 50, {"GTI": [(50, 70)]}, DETNAM="DU1")
    assert np.isnan(counts([later, paths[0]])).sum() == 30
    (tmp_path / "copy.evt").write_bytes(paths[0].read_bytes())
    assert len(discover_beams([paths[0], tmp_path / "copy.evt"], tmp_path).beams) == 2


def test_a_binary_between_long_gaps_is_found_at_its_orbit(tmp_path):
    good = [(0, 150), (420, 600), (1850, 2000)]
    times_s = photons(8, *good)
    turns = (times_s - 0.6 * np.sin(2 * np.pi * times_s / 12_000 + 1)) / 0.3117
    chances = (1 + 0.5 * np.cos(2 * np.pi * turns)) / 1.5
    times_s = times_s[np.random.default_rng(1).random(len(turns)) < chances]
    path = write_events(tmp_path / "a.evt", T0_S + times_s, {"GTI": T0_S + np.array(good)})
    create_survey(tmp_path / "survey", None, [path])
    config = tmp_path / "survey/config.yaml"
    assert "all" in yaml.safe_load(config.read_text())["searches"]
    orbit = {"orbit": "circular", "min_spin_period_ms": 200, "orbital_period_h": [3, 6]}
    change_config(
        config,
        searches={"tight": orbit | {"max_companion_mass": 0.5}},
        header={"bin_us": 8000},
        sift={"max_false_alarms": 0.01},
    )
    run_here(config)
    (row,) = candidates(config)
    assert float(row["period_s"]) == pytest.approx(0.3117, rel=5e-4)
    assert row["verdict"] == "candidate"
    assert float(row["snr_fold"]) == pytest.approx(0.5 * np.sqrt(len(times_s) / 2), rel=0.2)
    change_config(config, header={"bin_us": 16_000})
    assert "mask" in [job.stage for job in run_here(config).values()]


def test_dead_time_costs_a_pulsar_nothing_more_and_makes_no_row(tmp_path):
    times_s, seen_s = np.sort(photons(1000, (0, 100))), [-1.0]
    chances = (1 + 0.15 * np.cos(2 * np.pi * times_s / 0.0873)) / 1.15
    for time_s in times_s[np.random.default_rng(1).random(len(times_s)) < chances].tolist():
        if time_s - seen_s[-1] > 2.5e-3:  # NuSTAR's
            seen_s.append(time_s)
    times_s = np.array(seen_s[1:])
    path = write_events(tmp_path / "a.evt", T0_S + times_s, {"GTI": T0_S + np.array([(0, 100)])})
    create_survey(tmp_path / "survey", None, [path])
    config = tmp_path / "survey/config.yaml"
    searches = {"plain": {"orbit": "isolated"}}
    change_config(
        config, searches=searches, header={"bin_us": 500}, sift={"max_false_alarms": 0.01}
    )
    run_here(config)
    (row,) = candidates(config)
    # The line, against the Fourier bins beside it, where the noise is a tenth of Poisson's.
    tones_hz = 1 / 0.0873 + np.arange(-100, 101) / 100
    powers = np.array([abs(np.exp(2j * np.pi * hz * times_s).sum()) ** 2 for hz in tones_hz])
    ideal_snr = np.sqrt(2 * powers[100] / np.delete(powers, 100).mean())
    assert float(row["snr_fold"]) == pytest.approx(ideal_snr, rel=0.15)
