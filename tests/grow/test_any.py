"""`orbit: any`, from a file to its rows, and how it spends its time."""

import re

import numpy as np
import pytest
from grown_beams import DURATION_S, binary, found, one_series, result_of, write_beam
from tiny_survey import candidates, run_here, write_survey

from roemer import search_series
from roemer.config.model import SearchConfig
from roemer.cost.plan import plan_survey
from roemer.errors import InputError
from roemer.formats.stores.peaks import highest_per_cell
from roemer.grow.menu import needed_turns
from roemer.jobs.grow import GROW
from roemer.jobs.growth_plan import isolated_s, lay_out, limits_of, market_of
from roemer.jobs.sift import SIFT
from roemer.population.kinds import SURPRISE_WEIGHT, Limits, built_in
from roemer.simulate.beam import simulate_beam
from roemer.simulate.spec import BeamSpec, Pulsar

HTRU_SERIES = one_series(4295, 128e-6)


def any_orbit(seconds, **keys):
    return {"orbit": "any", "cpu_hours": seconds / 3600, **keys}


def changed(pulsar, **keys):
    return Pulsar(**vars(pulsar) | keys)


def test_one_search_gives_each_kind_of_pulsar_one_row(tmp_path):
    peaks = [{"phase": 0.0, "duty": 0.05}, {"phase": 0.28, "duty": 0.05}]
    binaries = [
        binary(0.00431, 16, pb_s=900, x_lts=0.02),
        binary(0.0293, 16, ecc=0.5, pb_s=2400, x_lts=1.0),
        changed(binary(0.0171, 17, pb_s=1500, x_lts=0.3), components=peaks),
        changed(binary(0.0107, 18, pb_s=1800, x_lts=0.15), shines_s=(30, 140)),
    ]
    pulsars = [*binaries, Pulsar(0.7315, 30, 11, duty=0.01)]
    write_beam(tmp_path, *pulsars)
    settings = {"searches": {"all": any_orbit(3)}, "sift": {"max_false_alarms": 0.01}, "fold": {}}
    run_here(config := write_survey(tmp_path, [("P", "01", "a.tim")], **settings))
    rows = [row for row in candidates(config) if row["verdict"] == "candidate"]
    rows.sort(key=lambda row: float(row["period_s"]))
    pulsars.sort(key=lambda pulsar: pulsar.period_s)
    periods_s = [pulsar.period_s for pulsar in pulsars]
    assert [float(row["period_s"]) for row in rows] == pytest.approx(periods_s, rel=0.01)
    assert [bool(row["pb_s"]) for row in rows] == [pulsar in binaries for pulsar in pulsars]
    assert all(float(r["snr_fold"]) > 0.75 * p.snr for r, p in zip(rows, pulsars, strict=True))


def test_its_peaks_do_not_depend_on_chunks_or_threads(tmp_path):
    beam, search = write_beam(tmp_path, binary(0.0293, 16, pb_s=2400, x_lts=1.0)), any_orbit(1)
    whole = result_of(GROW, beam, search, max_false_alarms=50).peaks
    chunks = [
        result_of(GROW, beam, search, 2, 50, chunk=chunk, chunks=2).peaks for chunk in range(2)
    ]
    assert all(map(len, chunks))
    assert highest_per_cell(chunks).tobytes() == whole.tobytes()


def test_an_eclipsed_pulsar_is_summed_only_while_it_shines(tmp_path):
    pulsar = changed(binary(0.0061, 15, pb_s=700, x_lts=0.01), eclipse=1 / 3)
    simulate_beam(tmp_path / "a.tim", BeamSpec(4 * DURATION_S, 1e-3, pulsars=(pulsar,)))
    limits = {"orbital_period_h": (0.18, 0.4), "max_companion_mass": 0.05}
    search = any_orbit(1.5, min_spin_period_ms=5, max_spin_period_s=0.007, **limits)
    peaks = result_of(GROW, tmp_path / "a.tim", search).peaks
    lit = peaks["lit"][peaks["surprise"].argmax()]
    assert lit[20:42].all() and lit[-3:].all() and not (lit[4:14].any() or lit[47:57].any())
    assert all(found(result_of(SIFT, tmp_path / "a.tim", search), pulsar))


def test_noise_in_a_short_series_grows_no_orbit_near_the_speed_of_light(tmp_path):
    simulate_beam(tmp_path / "a.tim", BeamSpec(DURATION_S, 8e-3))
    peaks = result_of(GROW, tmp_path / "a.tim", any_orbit(1), max_false_alarms=1000).peaks
    speeds = peaks["motion"][:, 0] * peaks["motion"][:, 1]
    assert np.all(peaks["power"] > 0)
    assert len(speeds) > 100 and speeds.min() >= 0 and speeds.max() < 0.1


def test_the_budget_is_a_cap_and_more_of_it_finds_more():
    plan, search = one_series(1074), SearchConfig(**any_orbit(20))
    market = market_of(plan, search)
    budgets_s = [1.0, 4.0, 16.0]
    used_s = np.array([market.layout(budget_s).seconds for budget_s in budgets_s])
    assert np.all(used_s <= budgets_s) and np.all(used_s > 0.8 * np.array(budgets_s))
    assert np.all(np.diff([market.found(budget_s) for budget_s in [0.0, *budgets_s]]) > 0)
    assert lay_out(plan, search, None).seconds + isolated_s(plan, search) <= 20


def test_too_little_time_is_refused_with_the_least_that_would_do():
    with pytest.raises(InputError, match="too little even for isolated") as refusal:
        lay_out(HTRU_SERIES, SearchConfig(**any_orbit(0.1)), None)
    least_h = float(re.search(r"at least (.*)\.$", str(refusal.value))[1])
    lay_out(HTRU_SERIES, SearchConfig(orbit="any", cpu_hours=least_h), None)
    with pytest.raises(InputError):
        lay_out(HTRU_SERIES, SearchConfig(orbit="any", cpu_hours=0.85 * least_h), None)


def test_auto_stops_where_twice_the_time_would_find_little_more():
    search = SearchConfig(orbit="any")
    used_s, market = lay_out(HTRU_SERIES, search, None).seconds, market_of(HTRU_SERIES, search)
    assert used_s + isolated_s(HTRU_SERIES, search) < 1e-6 * HTRU_SERIES.nsamples
    assert market.found(used_s) - market.found(used_s / 2) > 0.015
    assert used_s > 0.9 * market.most_s or market.found(2 * used_s) - market.found(used_s) < 0.02


def test_limits_narrow_the_population_and_the_cells():
    keys = {"min_spin_period_ms": 10, "max_spin_period_s": 0.1, "orbital_period_h": (2, 6)}
    search = SearchConfig(**any_orbit(15, max_eccentricity=0.1, max_companion_mass=2, **keys))
    pulsars = built_in(limits_of(search))
    assert pulsars.weight.sum() == pytest.approx(1) and pulsars.ecc.max() <= 0.1
    cells = [schedule.cell for schedule in lay_out(HTRU_SERIES, search, None).dm_indices]
    assert all(9.9 < hz < 101 for cell in cells for hz in cell.spin_hz)
    assert all(cell.orbits.period_s[0] >= 7200 and cell.orbits.max_ecc < 0.2 for cell in cells)
    held = [
        (needed_turns(cell.orbits, pulsars, cell.duration_s) <= cell.orbits.turns)
        & (np.digitize(1 / pulsars.period_s, cell.spin_hz) == 1)
        for cell in cells
    ]
    assert pulsars.weight @ np.any(held, axis=0) > 0.97


def test_a_tenth_of_the_population_may_be_anything():
    pulsars = built_in(Limits())
    rest = pulsars.at(pulsars.kind == "surprise")
    assert rest.weight.sum() == pytest.approx(SURPRISE_WEIGHT)
    assert rest.period_s.min() < 1.4e-3 and rest.period_s.max() > 18
    assert rest.pb_s.min() < 660 and rest.ecc.max() > 0.85


@pytest.mark.parametrize("ends", [(40, 60), (50, 50), (0, 0), (19, 20.5)])
def test_a_range_of_dm_may_end_anywhere(tmp_path, ends):
    expect = {"duration_s": 60, "tsamp_us": 1000, "nchans": 64, "fch1_mhz": 1500, "foff_mhz": -4}
    settings = {"dm": dict(zip(("min", "max"), ends, strict=True)), "expect": expect}
    config = write_survey(tmp_path, [], searches={"all": {"orbit": "any"}}, **settings)
    assert 5 < plan_survey(config)["searches"]["all"]["half_found_snr"] < 12


@pytest.mark.parametrize(
    ("period_s", "duty", "snr"), [(0.1707, 0.03, 300), (0.0753, 0.1, 1000), (0.4958, 0.1, 100)]
)
def test_a_bright_isolated_pulsar_gains_no_orbit_and_hides_no_weak_binary(period_s, duty, snr):
    times_s = np.arange(2**17) * 5e-4
    samples = np.random.default_rng(0).normal(size=len(times_s))
    weak_turns = (times_s - 0.02 * np.sin(2 * np.pi * times_s / 700 + 1)) / 0.00613
    for turns, width, own_snr in (times_s / period_s, duty, snr), (weak_turns, 0.15, 15):
        pulses = np.exp(-4 * np.log(2) * ((turns % 1 - 0.5) / width) ** 2)
        samples += own_snr * (pulses - pulses.mean()) / np.linalg.norm(pulses - pulses.mean())
    rows = search_series(samples, 5e-4, max_false_alarms=0.01, cores=1, **any_orbit(1)).candidates
    assert list(rows["period_s"]) == pytest.approx([period_s, 0.00613], rel=1e-3)
    assert np.isnan(rows["pb_s"][0]) and rows["pb_s"][1] > 0
