"""Growth from a file to its rows, on beams a sixteenth as long as HTRU's."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from grown_beams import DURATION_S, TSAMP_S, binary, found, one_series, result_of, write_beam
from oracles import PARKES_M, barycentre_s, folded_snr, row_turns
from pydantic import ValidationError
from tiny_survey import run_here, write_survey

from roemer.bank.estimate import estimate_templates
from roemer.config.model import Config, SearchConfig
from roemer.cost.plan import plan_survey
from roemer.errors import UsageError
from roemer.export.command import Choice, export_candidates
from roemer.formats.observation.reader import open_observation
from roemer.formats.stores.peaks import PEAK, highest_per_cell
from roemer.grow.chance import false_alarm_curve
from roemer.jobs.grow import GROW
from roemer.jobs.growth_plan import lay_out
from roemer.jobs.parts import in_parts
from roemer.jobs.sift import SIFT
from roemer.jobs.stage import Task
from roemer.simulate.spec import Dropout, Interference, RedNoise, Tone

PARTS = {"orbit": "circular", "min_spin_period_ms": 6, "orbital_period_h": [0.12, 0.8]}
PARTS |= {"max_companion_mass": 1.6, "harmonics": 16}
GROWN = PARTS | {"grow_from_segments": 8, "growth_effort": 15}
NARROW = GROWN | {"min_spin_period_ms": 6.1, "max_spin_period_s": 0.0064, "growth_effort": 40}


def test_grown_row_folds_the_whole_beam_with_pint_and_astropy(tmp_path):
    beam = write_beam(tmp_path, binary())
    searches = {"grown": GROWN, "parts": PARTS | {"segments": 8}}
    config = write_survey(tmp_path, [("P", "01", "a.tim")], searches=searches, fold={})
    assert {job.stage for job in run_here(config).values()} >= {"bank", "grow", "search"}
    table = pd.read_csv(
        tmp_path / "results/candidates.csv", dtype={"epoch_mjd": str, "t0_mjd": str}
    )
    (row,) = table[table["false_alarms"] < 0.01].to_dict("records")
    assert (row["search"], row["segment"], row["segments"]) == ("grown", 0, 1)
    assert row["verdict"] == "candidate" and row["snr_fold"] > 11

    observation = open_observation(beam)
    header, samples = (
        observation.header,
        np.fromfile(beam, "<f4", offset=beam.stat().st_size % 2**21),
    )
    knots_s = np.linspace(0, DURATION_S, 513)
    day, second = header.tstart.day, header.tstart.second + knots_s
    turns = row_turns(row, day, barycentre_s(day, second, PARKES_M, header.ra_deg, header.dec_deg))
    turns = np.interp(np.arange(len(samples)) * TSAMP_S, knots_s, turns)
    assert (snr := folded_snr(samples, turns, 0.1)) > 0.93 * row["snr_fold"]

    exported = export_candidates(config, "demodulated", Choice(ranks=[1]), None)
    (series,) = (np.fromfile(path, "<f4") for path in exported.folder.rglob("*.dat"))
    steady = np.arange(len(series)) * TSAMP_S / row["period_s"]
    # Taking the nearest of samples as wide as the pulse costs it about 7%, give or take 3.
    assert folded_snr(series, steady, 0.1) > 0.87 * snr


def test_parts_alone_miss_what_growth_finds(tmp_path):
    beam = write_beam(tmp_path, binary())
    assert not result_of(SIFT, beam, PARTS | {"segments": 8})
    assert all(found(result_of(SIFT, beam, NARROW), binary()))


def test_plain_peaks_as_earlier_releases_grew_them_are_sifted(tmp_path):
    beam = write_beam(tmp_path, binary(snr=16))
    grown = result_of(GROW, beam, NARROW)
    plain = replace(grown, peaks=grown.peaks[list(PEAK.names)].astype(PEAK))
    config = Config(manifest="unused", searches={"s": NARROW})
    task = Task(config, open_observation(beam), results={(GROW.name, "s"): plain})
    with task.files:
        ((signal,),) = found(task.result(SIFT), binary())
    assert signal.ephemeris.orbit and signal.sigma > 12


def test_peaks_do_not_depend_on_chunks_or_threads(tmp_path):
    beam = write_beam(tmp_path, binary())
    whole = result_of(GROW, beam, GROWN | {"segments": 2}, max_false_alarms=50).peaks
    chunks = [
        result_of(GROW, beam, GROWN | {"segments": 2}, 2, 50, chunk=chunk, chunks=3).peaks
        for chunk in range(3)
    ]
    assert all(map(len, chunks)) and set(whole["segment"]) == {0, 1}
    assert highest_per_cell(chunks).tobytes() == whole.tobytes()


@pytest.mark.parametrize(
    ("search", "pulsar"),
    [
        ({"orbit": "elliptical"}, binary(snr=16, ecc=0.09)),
        ({"orbital_period_h": [0.025, 0.04], "max_companion_mass": 0.3, "growth_effort": 3000,
          "grow_from_segments": 32}, binary(snr=16, pb_s=100.0, x_lts=0.015)),
    ],
    ids=["eccentric", "over two orbits"],
)  # fmt: skip
def test_growth_keeps_the_snr_of_harder_orbits(tmp_path, search, pulsar):
    ((signal,),) = found(result_of(SIFT, write_beam(tmp_path, pulsar), NARROW | search), pulsar)
    assert signal.sigma > 0.85 * pulsar.snr and signal.duration_s == pytest.approx(DURATION_S)


def test_birdies_gaps_red_noise_and_a_bright_pulsar_starve_no_other_spin(tmp_path):
    weak, bright = binary(snr=16), binary(0.0071, 600, pb_s=700.0)
    tones = tuple(Tone(hz, 200, 3) for hz in (50.0, 81.3, 157.1))
    interference = Interference(tones, dropouts=(Dropout(100, 20),))
    beam = write_beam(tmp_path, weak, bright, interference=interference, red_noise=RedNoise(5.0))
    signals = [s for s in result_of(SIFT, beam, GROWN) if not s.harmonic_reason]
    (of_weak,), (of_bright,) = found(signals, weak, bright)
    assert of_weak.sigma > 12 and of_bright.duration_s == pytest.approx(DURATION_S)
    assert len(signals) <= 2 + len(tones)


def test_pulsars_whose_frequencies_cross_keep_their_snr(tmp_path):
    pulsars = binary(snr=16), binary(0.006252, 12, pb_s=560.0, x_lts=0.15)
    alone = [result_of(SIFT, write_beam(tmp_path, one), NARROW)[0].sigma for one in pulsars]
    together = [one.sigma for one in result_of(SIFT, write_beam(tmp_path, *pulsars), NARROW)]
    assert together == pytest.approx(alone, rel=0.15)


def grown_false_alarms(beam, max_false_alarms, search=NARROW):
    result = result_of(GROW, beam, search, max_false_alarms=max_false_alarms)
    return result.false_alarms.expected(result.peaks["surprise"])


@pytest.mark.parametrize("change", [{}, {"orbit": "elliptical"}, {"growth_effort": 2}])
def test_a_weaker_orbit_always_has_more_false_alarms(change):
    (schedule,) = lay_out(one_series(DURATION_S), SearchConfig(**NARROW | change), None).dm_indices
    assert np.all(np.diff(false_alarm_curve(schedule)) > 0)


@pytest.mark.parametrize("line_hz", [160.0, 320.0])
def test_a_line_that_keeps_no_phase_is_noise(tmp_path, line_hz):
    beam, count = write_beam(tmp_path), round(DURATION_S / TSAMP_S)
    samples = np.memmap(beam, "<f4", "r+", offset=beam.stat().st_size - 4 * count)
    hz = np.fft.rfftfreq(count, TSAMP_S)
    powers = 1 + 3 * np.exp(-(((hz - line_hz) / 0.6) ** 2) / 2)
    samples[:] = np.fft.irfft(np.fft.rfft(samples) * np.sqrt(powers))
    samples.flush()
    assert not len(grown_false_alarms(beam, 0.01))


def test_a_birdie_close_to_a_pulsars_track_is_not_taken_for_its_noise(tmp_path):
    pulsar = binary(snr=12, x_lts=0.02)
    alone = result_of(GROW, write_beam(tmp_path, pulsar), NARROW).peaks["power"].max()
    beam = write_beam(tmp_path, pulsar, interference=Interference((Tone(160.7, 60),)))
    peaks = result_of(GROW, beam, NARROW).peaks
    assert peaks["power"][np.abs(peaks["frequency_hz"] - 160) < 0.1].max() > 0.9 * alone


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flagged_s", "orbit"), [(0, "circular"), (4, "circular"), (0, "elliptical")]
)
def test_false_alarms_hold_on_noise(tmp_path, flagged_s, orbit):
    counts = np.zeros(2)
    gaps = Interference(
        dropouts=tuple(Dropout(at, flagged_s) for at in range(1, 258, 6) if flagged_s)
    )
    for seed in range(12):
        beam = write_beam(tmp_path, seed=seed, interference=gaps)
        false_alarms = grown_false_alarms(beam, 10, NARROW | {"orbit": orbit})
        counts += (false_alarms[:, None] < [2, 10]).sum(axis=0)
    assert np.all(np.abs(np.log2(counts / 12 / [2, 10])) < 1)


def planned(folder, **searches):
    expect = {"duration_s": 4295, "tsamp_us": 256, "nchans": 1, "fch1_mhz": 1400, "foff_mhz": -1}
    return plan_survey(write_survey(folder, [], searches=searches, expect=expect | {"dm": 30}))


def test_plan_chooses_eighths_for_htru_and_a_narrow_range_costs_by_its_width(tmp_path):
    htru = PARTS | {"min_spin_period_ms": 3, "orbital_period_h": [2, 12]}
    narrow = htru | {"grow_from_segments": 8, "growth_effort": 3000}
    searches = planned(
        tmp_path,
        auto=htru | {"grow_from_segments": "auto"},
        two=narrow | {"max_spin_period_s": 0.00306},
        four=narrow | {"max_spin_period_s": 0.00313},
    )["searches"]
    assert searches["auto"]["grow_from_segments"] == 8
    assert 9 < searches["auto"]["half_found_snr"] < 12
    assert searches["four"]["cpu_hours"] / searches["two"]["cpu_hours"] == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"orbit": "jerk", "grow_from_segments": 4}, "circular or elliptical"),
        ({"growth_effort": 5}, "needs `grow_from_segments`"),
        ({"grow_from_segments": 4, "max_spin_period_s": 0.001}, "below `min_spin_period_ms`"),
    ],
)
def test_growth_that_cannot_be_is_refused(keys, cause):
    with pytest.raises(ValidationError, match=cause):
        SearchConfig(**PARTS | keys)


def test_growth_goes_to_the_gpu_with_the_search_of_its_parts(tmp_path):
    write_beam(tmp_path)
    config = write_survey(tmp_path, [("P", "01", "a.tim")], searches={"s": GROWN}, backend="gpu")
    stages = plan_survey(config)["stages"]
    assert stages["grow"]["gpu_hours"] > 0 and stages["search"]["gpu_hours"] > 0


def test_the_parts_cost_what_they_do_alone(tmp_path):
    htru = PARTS | {"min_spin_period_ms": 3, "orbital_period_h": [2, 12]}
    alone = planned(tmp_path, s=htru | {"segments": 8})["stages"]
    grown = planned(tmp_path, s=htru | {"grow_from_segments": 8, "harmonics": "auto"})["stages"]
    assert grown["search"]["cpu_hours"] == alone["search"]["cpu_hours"]


def test_a_high_eccentricity_keeps_to_the_budget():
    keys = PARTS | {"min_spin_period_ms": 3, "orbital_period_h": [2, 12], "grow_from_segments": 8}
    searches = keys, keys | {"orbit": "elliptical", "max_eccentricity": 0.9}
    round_s, eccentric_s = (
        lay_out(one_series(4295, 256e-6), SearchConfig(**one), 200).seconds for one in searches
    )
    assert eccentric_s < 1.5 * round_s


def test_plan_gives_no_snr_for_a_hopeless_search_and_takes_any_spin(tmp_path):
    hopeless = PARTS | {"min_spin_period_ms": 3, "orbital_period_h": [0.2, 2]}
    searches = planned(
        tmp_path,
        hopeless=hopeless | {"grow_from_segments": 64},
        fast=PARTS
        | {"min_spin_period_ms": 0.1, "orbital_period_h": [8, 12], "grow_from_segments": 32},
    )["searches"]
    assert searches["hopeless"]["half_found_snr"] is None is searches["fast"]["half_found_snr"]


def test_auto_parts_are_a_small_part_of_the_shortest_orbit():
    keys = {"min_spin_period_ms": 5, "orbital_period_h": [0.005, 0.01], "max_companion_mass": 0.3}
    search = SearchConfig(orbit="circular", grow_from_segments="auto", **keys)
    parts = in_parts(search, 262)
    assert estimate_templates(parts, 262 / parts.segments) < 1000


def test_a_narrow_range_that_growth_cannot_reach_is_refused(tmp_path):
    with pytest.raises(UsageError, match="would try no spin"):
        planned(tmp_path, s=NARROW | {"min_spin_period_ms": 0.3, "max_spin_period_s": 0.0004})
