"""Quick trials of growth for `growth.py`: one pulsar at a time, put straight into the spectra."""

import math
from contextlib import contextmanager
from functools import cache

import census_pulsars as sky
import numpy as np

from roemer.coherent import motion
from roemer.coherent.spectra import short_transforms
from roemer.formats.stores.series import DmPlan
from roemer.grow.budget import Market
from roemer.grow.grower import grow_strip
from roemer.grow.layout import Strip
from roemer.grow.vectors import BINS, SCANNED
from roemer.orbit.barycentre import Clock
from roemer.orbit.epoch import Mjd
from roemer.population.kinds import Limits, built_in

SAMPLES, TSAMP_S = 1 << 25, 128e-6
DURATION_S = SAMPLES * TSAMP_S
CLOCK = Clock.uncorrected(Mjd(60000, 0.0), True)
_STEPS, _BINS, _HARMONICS = 24, 32, 48  # in a chunk; around a harmonic; of a pulse


@cache
def layout_for(budget_s, samples=SAMPLES):
    plan = DmPlan(np.array([50.0]), np.array([1]), samples, TSAMP_S, 0.0, 0.0, 0.0)
    return Market(plan, 1, built_in(Limits()), Limits(), budget_s).layout(budget_s)


def noise_spectra(chunks, seed, samples=SAMPLES):
    noise = np.random.default_rng(seed).standard_normal(samples, dtype=np.float32)
    return short_transforms(noise, TSAMP_S, CLOCK, samples * TSAMP_S, chunks, aliased=True)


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
    for judge, verdicts, logs in grow_strip(spectra, strip, [log_trials], log_trials - 5):
        for path, epoch, log in zip(verdicts.parameters, verdicts.epochs, logs, strict=True):

            def turns(times_s, path=path, epoch=epoch, spin=judge.limits.spin):
                since = times_s / cell.chunk_s - 0.5 - epoch
                return (motion.traced(path, spin, since)[:, motion.VALUE] + spin * since) / BINS

            if log < best[0] and (kept := sky.kept_snr(pulsar, DURATION_S, TSAMP_S, turns)) > 0.25:
                best = log, kept
    return best
