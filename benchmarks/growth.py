"""Fit the constants of growth's model, in `roemer.grow.chance` and `roemer.grow.schedule`.

survival: to single pulsars in the cells of `orbit: any`.
noise:    to the orbits that those cells grow from noise. It also compares real and nominal time.
limits:   fits nothing, and measures the search of the preset `htru-fast`.

Pulsars are put straight into the spectra, one at a time, and only the spins near them are grown.
"""

import argparse
import math
import pickle
import time
from contextlib import contextmanager
from functools import cache
from itertools import groupby
from pathlib import Path

import common as sky
import numpy as np
from scipy import optimize, special

from roemer.coherent import motion
from roemer.coherent.spectra import Transforms, spectra_of
from roemer.config.model import SearchConfig
from roemer.formats.stores.series import DmPlan
from roemer.grow import chance
from roemer.grow.budget import Market
from roemer.grow.grower import Grower
from roemer.grow.layout import Strip
from roemer.grow.menu import Band, Shapes, needed_snr, needed_turns
from roemer.grow.vectors import BINS, SCANNED
from roemer.jobs.growth_plan import lay_out
from roemer.jobs.parts import rough_templates
from roemer.orbit.barycentre import Clock
from roemer.orbit.epoch import Mjd
from roemer.population.kinds import Limits, built_in
from roemer.population.profiles import draw_components, harmonics_of

SAMPLES, TSAMP_S = 1 << 25, 128e-6
DURATION_S = SAMPLES * TSAMP_S
CLOCK = Clock.uncorrected(Mjd(60000, 0.0), True)
_STEPS, _BINS, _HARMONICS = 24, 32, 48  # in a chunk; around a harmonic; of a pulse
BUDGETS_S = (12.0, 39.0, 160.0)
SCORE = 12.5
SURVIVAL = ("followed", "cut_margin", "eccentric_margin", "scale")
NOISE = ("log_peaks", "log_eccentric_peaks", "noise_margin", "noise_spread")


def one_series(samples):
    return DmPlan(np.array([50.0]), np.array([1]), samples, TSAMP_S, 0.0, 0.0, 0.0)


@cache
def layout_for(budget_s, samples=SAMPLES):
    return Market(one_series(samples), 1, built_in(Limits()), Limits(), budget_s).layout(budget_s)


def holds(orbits, pulsars, duration_s):
    return needed_turns(orbits, pulsars, duration_s) <= orbits.turns


def noise_spectra(chunks, seed, samples=SAMPLES):
    noise = np.random.default_rng(seed).standard_normal(samples, dtype=np.float32)
    return spectra_of(Transforms(noise), TSAMP_S, CLOCK, samples * TSAMP_S, chunks, aliased=True)


@contextmanager
def injected(spectra, pulsar):
    chunks, bins = spectra.values.shape
    _, turns, lit = sky.course(pulsar, DURATION_S, 2 * chunks * 4)
    within = (np.arange(_STEPS) + 0.5) / _STEPS - 0.5
    # A parabola through nine points follows a chunk's phase closely enough.
    nine = np.lib.stride_tricks.sliding_window_view(turns, 9)[::8]
    terms = np.polynomial.polynomial.polyfit(np.linspace(-0.5, 0.5, 9), (nine - nine[:, 4:5]).T, 3)
    count = min(_HARMONICS, int(0.98 * pulsar.period_s / TSAMP_S))
    numbers, per_turn = np.arange(1, count + 1)[:, None], spectra.bins_per_turn
    centres = np.rint(numbers * terms[1] * per_turn).astype(int)
    phases = nine[:, 4:5] % 1 + np.polynomial.polynomial.polyval(within, terms)
    phases = numbers[..., None] * phases - (centres / per_turn)[..., None] * within
    offsets = np.arange(_BINS) - _BINS // 2
    waves = np.exp(-2j * np.pi * np.outer(within, offsets) / per_turn[0]) / _STEPS
    lit = lit[4::8] * pulsar.snr / math.sqrt(2 * lit[4::8].sum())
    added = np.exp(2j * np.pi * (phases % 1)) @ waves
    added *= (sky.sampled(pulsar, TSAMP_S)[:count, None] * lit)[..., None]
    places = centres[..., None] + offsets
    is_aliased = places >= bins
    added = np.where(is_aliased, (added / spectra.mirrors[:, None]).conj(), added)
    places = np.where(is_aliased, 2 * (bins - 1) - places, places).clip(0)
    at = np.broadcast_to(np.arange(chunks)[:, None], places.shape), places
    before = spectra.values[at]
    np.add.at(spectra.values, at, added.astype(np.complex64))
    yield
    spectra.values[at] = before


def grown(spectra, schedule, pulsar, log_trials=0.0, bins=12):
    """The logarithm of the fewest false alarms of the pulsar's orbits, and the S/N kept."""
    cell, best = schedule.cell, (math.inf, 0.0)
    bins = min(
        max(bins, math.ceil(2.2 * cell.orbits.swing_hz * cell.chunk_s / SCANNED) + 2),
        len(cell.bins),
    )
    place = (cell.chunk_s / pulsar.period_s - cell.bins[0]) / SCANNED - bins / 2 + 0.5
    first = cell.bins[int(np.clip(place, 0, len(cell.bins) - bins))]
    strip = Strip((schedule,), first + bins * SCANNED // 2, bins)
    for judge, verdicts, logs in Grower({schedule: log_trials}, log_trials - 5).grow(
        spectra, [strip]
    ):
        for path, epoch, log in zip(verdicts.parameters, verdicts.epochs, logs, strict=True):

            def turns(times_s, path=path, epoch=epoch, spin=judge.limits.spin):
                since = times_s / cell.chunk_s - 0.5 - epoch
                return (motion.traced(path, spin, since)[:, motion.VALUE] + spin * since) / BINS

            if log < best[0] and (kept := sky.kept_snr(pulsar, DURATION_S, TSAMP_S, turns)) > 0.25:
                best = log, kept
    return best


def by_chunks(schedules, seed, samples=SAMPLES):
    for chunks, own in groupby(sorted(schedules, key=chunks_of), chunks_of):
        spectra = noise_spectra(chunks, seed, samples)
        yield from ((spectra, one) for one in own)


def chunks_of(one):
    return one.cell.chunks


def draw_pulsar(cell, rng):
    """From the population, among those that a cell of a third the size would not hold."""
    everyone = built_in(Limits())
    near = everyone.at(np.abs(np.log(everyone.period_s * np.mean(cell.spin_hz))) < 1)
    scale = 1 / near.period_s / rng.uniform(1.01 * cell.spin_hz[0], 0.99 * cell.spin_hz[1])
    near = type(near)(**vars(near) | {"period_s": near.period_s * scale})
    small = type(cell.orbits)(**vars(cell.orbits) | {"turns": cell.orbits.turns / 3})
    weights = near.weight * holds(cell.orbits, near, cell.duration_s) * (near.x_lts > 0)
    weights *= 0.01 + ~holds(small, near, cell.duration_s)
    if not weights.any():
        return None
    at = rng.choice(len(near), p=weights / weights.sum())
    shape = harmonics_of(draw_components(rng, near.period_s[at]), sky.HARMONICS)
    orbit = near.pb_s[at], near.x_lts[at], near.ecc[at], *rng.random(2) * [7, near.pb_s[at]]
    return sky.Pulsar("", near.period_s[at], *orbit, "", shape)


def model_snr(schedule, table, verdict, constants):
    surviving = chance.surviving_snr(schedule.cell, schedule.spending, constants)
    return needed_snr(surviving, chance.scoring_snr(schedule.cell, SCORE), table, verdict).item()


def try_pulsars(count, seed):
    rng = np.random.default_rng(seed)
    schedules = [one for budget_s in BUDGETS_S for one in layout_for(budget_s).dm_indices]
    shares = np.sqrt([one.share for one in schedules])
    for spectra, one in by_chunks(rng.choice(schedules, count, p=shares / shares.sum()), seed):
        if not (pulsar := draw_pulsar(one.cell, rng)):
            continue
        shapes = Shapes(Band((1 / pulsar.period_s,) * 2, DURATION_S, TSAMP_S, 0, 0))
        vars(shapes)["harmonics"] = sky.sampled(pulsar, TSAMP_S)[None, :128]
        kept = shapes.in_table(one.cell.template), shapes.in_verdict
        snr = model_snr(one, *kept, chance.CONSTANTS) * rng.uniform(0.8, 1.25)
        with injected(spectra, pulsar := pulsar._replace(snr=snr)):
            log_false_alarms, kept_snr = grown(spectra, one, pulsar, bins=4)
        yield one, kept, snr, log_false_alarms < -SCORE and kept_snr > 0.7


def fit_survival(rows):
    found, snrs = np.array([row[3] for row in rows]), np.array([row[2] for row in rows])

    def chances(values):
        constants = chance.CONSTANTS._replace(**dict(zip(SURVIVAL, values, strict=False)))
        needed = np.array([model_snr(row[0], *row[1], constants) for row in rows])
        return special.expit(np.log(snrs / needed) / values[-1])

    def cost(values):
        return -np.log(np.abs(chances(values) - ~found) + 1e-3).sum()

    start = [*(getattr(chance.CONSTANTS, name) for name in SURVIVAL), 0.08]
    bounds = [(0.3, 1), (-1, 2), (-2, 4), (0.7, 1.6), (0.03, 0.3)]
    best = optimize.minimize(cost, start, bounds=bounds, tol=1e-4).x
    print(dict(zip((*SURVIVAL, "width"), best.round(2).tolist(), strict=True)))
    groups = {
        "e": lambda cell: cell.orbits.max_ecc,
        "duty": lambda cell: cell.duty,
        "shortest orbit (s)": lambda cell: cell.orbits.period_s[0],
        "spin (Hz)": lambda cell: 10 ** math.floor(math.log10(cell.spin_hz[1])),
    }
    expected = chances(best)
    for name, key in groups.items():
        keys = np.array([key(row[0].cell) for row in rows])
        counts = (
            f"{k:g}: {found[keys == k].sum()}/{expected[keys == k].sum():.0f}"
            for k in np.unique(keys)
        )
        print(f"found/expected by {name}:", ", ".join(counts))


def grow_noise(budget_s, samples, seed, most=20):
    """Each schedule, the least score that it lists, and the scores. Then real over nominal time."""
    layout, rows, real_s = layout_for(budget_s, samples), [], 0.0
    scores = {one: [] for one in layout.dm_indices}
    strips = layout.pieces[0].workload.strips
    for spectra, strip in by_chunks(strips, seed, samples):
        real_s -= time.thread_time()
        found = Grower(layout.log_trials, math.log(most)).grow(spectra, [strip])
        real_s += time.thread_time()
        for judge, verdicts, _ in found:
            for one in strip.schedules:
                scores[one] += verdicts.scores.tolist() * (one.cell == judge.cell)
    for one, own in scores.items():
        floor = np.interp(
            layout.log_trials[one] - math.log(most), *chance.false_alarm_curve(one)[::-1]
        )
        rows.append((one, floor, np.array(own)))
    print(
        f"{real_s / sum(strip.seconds for strip in strips):.2f} times the nominal time", flush=True
    )
    return rows


def fit_noise(rows):
    def logs(values):
        constants = chance.CONSTANTS._replace(**dict(zip(NOISE, values, strict=True)))
        for one, floor, own in rows:
            yield chance.log_false_alarms(one, np.r_[floor, own - 0.25, own + 0.25], constants)

    def cost(values):
        """Of a Poisson process."""
        total = 0.0
        for own in logs(values):
            below, above = np.exp(own[1:]).reshape(2, -1)
            total += math.exp(own[0]) - np.log((below - above).clip(0) + 1e-9).sum()
        return total

    start = [getattr(chance.CONSTANTS, name) for name in NOISE]
    best = optimize.minimize(cost, start, bounds=[(-6, 4), (-8, 8), (-4, 4), (0.4, 3)], tol=1e-4).x
    print(dict(zip(NOISE, best.round(2).tolist(), strict=True)))
    fitted = list(logs(best))
    expected, found = np.exp([own[0] for own in fitted]), np.array([len(row[2]) for row in rows])
    for name, key in (
        ("e", lambda c: c.orbits.max_ecc),
        ("duty", lambda c: c.duty),
        ("chunks", lambda c: c.chunks),
        ("spin (Hz)", lambda c: 10 ** math.floor(math.log10(c.spin_hz[1]))),
    ):
        keys = np.array([key(row[0].cell) for row in rows])
        counts = (
            f"{k:g}: {found[keys == k].sum()}/{expected[keys == k].sum():.0f}"
            for k in np.unique(keys)
        )
        print(f"found/expected by {name}:", ", ".join(counts))
    depths = np.concatenate([own[0] - own[1:].reshape(2, -1).mean(axis=0) for own in fitted])
    for depth in range(0, 8, 2):
        print(f"e^{depth} rarer: {np.sum(depths > depth)}, of {expected.sum() / math.e**depth:.1f}")


def within_limits(count, seed):
    """Pulsars of 3 to 3.5 ms and 10% duty in 2 to 3 h, at half to all of the largest x."""
    rng, shape = np.random.default_rng(5 + seed), sky.gaussians([0], [0.1], [1])
    keys = {"min_spin_period_ms": 3, "orbital_period_h": (2, 12), "max_companion_mass": 1.6}
    for orbit, ecc in (("circular", 0.0), ("elliptical", 0.1)):
        search, snrs, found = SearchConfig(orbit=orbit, grow_from_segments=8, **keys), [], []
        layout = lay_out(one_series(SAMPLES), search, int(rough_templates(search, 4295 / 8)))
        (one,) = (s for s in layout.dm_indices if s.cell.spin_hz[0] < 300 < s.cell.spin_hz[1])
        spectra = noise_spectra(one.cell.chunks, 1 + seed)
        for _ in range(count):
            pb_s = 3600 * rng.uniform(2, 3)
            x_lts = np.cbrt(sky.SUN_S * 1.6**3 / 9 * (pb_s / 2 / np.pi) ** 2) * rng.uniform(0.5, 1)
            period_s, angles = rng.uniform(3e-3, 3.5e-3), rng.random(3) * [ecc, 7, pb_s]
            pulsar = sky.Pulsar("", period_s, pb_s, x_lts, *angles, "", shape, rng.uniform(8, 14))
            with injected(spectra, pulsar):
                log_false_alarms, kept = grown(spectra, one, pulsar, layout.log_trials[one], 8)
            snrs.append(pulsar.snr)
            found.append(log_false_alarms < math.log(0.05 / 1288) and kept > 0.7)
        print(f"{orbit}: half are found at S/N {sky.half_found_snr(np.array(snrs), found):.1f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "what", choices=["survival", "noise", "limits"], nargs="?", default="survival"
    )
    parser.add_argument("--count", type=int, help="1,000 pulsars, or 2 series of each kind")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="a file for the trials, from which to fit again")
    given = parser.parse_args()
    if given.what == "limits":
        return within_limits(given.count or 70, given.seed)
    if given.keep and given.keep.exists():
        rows = pickle.loads(given.keep.read_bytes())
    elif given.what == "survival":
        rows = list(try_pulsars(given.count or 1000, given.seed))
    else:
        kinds = (39.0, 1 << 25), (4.0, 1 << 20), (12.0, 1 << 22)
        seeds = range(given.seed, given.seed + (given.count or 2))
        rows = [row for seed in seeds for kind in kinds for row in grow_noise(*kind, seed, 300)]
    if given.keep:
        given.keep.write_bytes(pickle.dumps(rows))
    return (fit_survival if given.what == "survival" else fit_noise)(rows)


if __name__ == "__main__":
    main()
