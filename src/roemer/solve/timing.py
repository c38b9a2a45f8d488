"""Arrival times in one beam, from its fold along a path that is bent to follow the pulse."""

import math
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass

import numpy as np
from numpy.polynomial import Legendre
from scipy import fft
from scipy.interpolate import CubicSpline

from roemer.arrays import Bools, Complexes, Complexes32, Floats, Ints
from roemer.coherent.pulse import phasors
from roemer.coherent.shapes import match_shapes
from roemer.fold.tracking import follow
from roemer.solve.subints import MAX_HARMONICS, Path, Subints

_TOA_SNR, _FEWEST, _MOST, _PER_ORBIT = 5.0, 8, 24, 10
_ROWS = 96  # and the most arrival times
_STRETCH_SNR = 4.0  # the pulsar's brightness is measured in stretches of this S/N
_SEEN_SNR, _RUN_SNR, _LOST_SIGMAS = 2.0, 4.5, 2.5
_MAX_DEGREE, _TERM_COST = 8, 6.0  # of the bend, and in χ²
_FOLLOWED_HARMONICS, _FOLLOW_GAIN = 8, 25.0  # in S/N²
_LEAST_ERROR_TURNS = 1e-4
_PHASES = 4096


@dataclass(frozen=True, eq=False)
class Toas:
    recorded_s: Floats
    turns: Floats  # whole numbers
    errors_turns: Floats
    snrs: Floats
    runs: Ints  # between which the pulsar was lost, and perhaps the count of turns too

    def take(self, which: Bools) -> "Toas":
        return Toas(*(column[which] for column in astuple(self)))


@dataclass(frozen=True, eq=False)
class Tracked:
    """A fold, and the path that it holds."""

    subints: Subints
    path: Path

    def bent(self, bend: Path) -> "Tracked":
        path = self.path
        return Tracked(self.subints.turned(bend(self.subints.times_s)), lambda t: path(t) + bend(t))

    def aligned(self, template: Complexes) -> "Tracked":
        """With the pulse where the template has it."""
        shift = -np.argmax(responses(self.subints.profile * self.filter(template))) / _PHASES
        return self.bent(lambda times_s: np.full_like(times_s, shift))

    def filter(self, template: Complexes) -> Complexes:
        """The real part of its product with a profile is an S/N."""
        shape = template[: len(self.subints.gains)] * self.subints.gains
        return np.asarray(shape.conj() / np.linalg.norm(shape))

    def snr(self, template: Complexes) -> float:
        return float(responses(self.subints.profile * self.filter(template)).max())


def responses(matched: Complexes | Complexes32, phases: int = _PHASES) -> Floats:
    """Re Σ matched · exp(2πi k φ), at even phases along the last axis."""
    padded = np.zeros((*matched.shape[:-1], phases // 2 + 1), dtype=matched.dtype)
    padded[..., 1 : matched.shape[-1] + 1] = matched / 2
    return np.asarray(fft.irfft(padded, norm="forward"))


def stacked(folds: Sequence[Tracked], template: Complexes) -> tuple[Complexes, Floats]:
    """The mean profile of these aligned folds, each weighted by its S/N, and its noise powers."""
    count = max(len(fold.subints.gains) for fold in folds)
    total, weights = np.zeros(count, dtype=np.complex128), np.zeros(count)
    for fold in folds:
        gains = max(fold.snr(template), 0.1) * fold.subints.gains
        total[: len(gains)] += gains * fold.subints.profile
        weights[: len(gains)] += gains**2
    return total / weights, 2 / weights


def template_of(profile: Complexes, noise: Floats) -> Complexes:
    """A smooth pulse with its peak at phase 0, which holds next to none of the profile's noise."""
    shape = match_shapes(profile, noise, max_components=4).shape[0]
    shape = shape * phasors(2 * np.pi * responses(shape).argmax() / _PHASES, len(shape))
    return np.pad(shape, (0, MAX_HARMONICS - len(shape)))


def count_harmonics(shape: Complexes, least: float) -> int:
    """Up to the last that has `least` of the amplitude of the strongest."""
    return int(np.flatnonzero(np.abs(shape) >= least * np.abs(shape).max())[-1]) + 1


def own_template(fold: Tracked) -> Complexes:
    gains = fold.subints.gains
    return template_of(fold.subints.profile / gains, 2 / gains**2)


def followed(fold: Tracked, refold: Callable[[Path], Subints], curvature_rad: float) -> Tracked:
    """Follow the pulse out of the stretch that the path fits, for as long as that gains S/N."""
    for _ in range(3):
        few = fold.subints.cut(_FOLLOWED_HARMONICS)
        before = float(match_shapes(few.profile, 2.0).snr[0])
        noise = np.full(len(few.gains), 2.0)
        turns = follow(few.amplitudes, few.exposures, noise, curvature_rad).phase_rad / (2 * np.pi)
        if match_shapes(few.turned(turns).profile, 2.0).snr[0] ** 2 < before**2 + _FOLLOW_GAIN:
            break
        # `follow` takes the parts to be evenly spaced, which the first and last are not.
        path = fold.bent(CubicSpline(few.times_s[1:-1], turns[1:-1])).path
        fold = Tracked(refold(path), path)
        if np.abs(np.diff(turns)).max() < 0.02:  # no part was smeared
            break
    return fold


def is_steady(fold: Tracked, template: Complexes) -> bool:
    """Whether the pulse is equally bright throughout."""
    rows = fold.aligned(template).subints.merged(_ROWS)
    return _levels(rows, fold.filter(template))[1] is None


def straightened(fold: Tracked, template: Complexes) -> Tracked:
    """Bent by the simplest polynomial that fits the pulse's phases, and aligned."""
    fold = fold.aligned(template)
    for _ in range(4):
        rows = fold.subints.merged(_ROWS)
        late, weights, _ = _phases(rows, fold.filter(template))
        times_s, late, weights = (part[weights > 0] for part in (rows.times_s, late, weights))
        degrees = range(min(_MAX_DEGREE, len(late) // 3) + 1)
        bends = [Legendre.fit(times_s, -late, degree, w=np.sqrt(weights)) for degree in degrees]
        costs = [weights @ (late + bend(times_s)) ** 2 + _TERM_COST * len(bend) for bend in bends]
        bend, first_s, last_s = bends[int(np.argmin(costs))], times_s[0], times_s[-1]
        margin_s = (last_s - first_s) / len(times_s)
        fold = fold.bent(_held(bend, first_s - margin_s, last_s + margin_s))
        if weights @ bend(times_s) ** 2 < 1:
            break
    return fold


def _held(bend: Legendre, first_s: float, last_s: float) -> Path:
    return lambda times_s: np.asarray(bend(times_s.clip(first_s, last_s)))


def arrival_times(fold: Tracked, template: Complexes, orbits: float) -> Toas:
    """Of a straightened fold, which holds about so many orbits.

    Each is one Newton step of template matching (Taylor 1992) from the path. That is linear in the
    noise, so its error is Gaussian even where its S/N is only 2.
    """
    rows, matched = fold.subints.merged(_ROWS), fold.filter(template)
    late, weights, runs = _phases(rows, matched)
    count = np.clip((fold.snr(template) / _TOA_SNR) ** 2, _FEWEST, _MOST)
    count = min(max(count, _PER_ORBIT * orbits), _ROWS)
    seen = weights > 0
    place = ((np.cumsum(seen) - 0.5) * count / seen.sum()).astype(int)
    group = np.unique((runs * (_ROWS + 1) + place)[seen], return_inverse=True)[1]

    def summed(values: Floats) -> Floats:
        return np.bincount(group, values[seen]).astype(np.float64)

    total = summed(weights)
    middles_s, mean_late = summed(weights * rows.times_s) / total, summed(weights * late) / total
    # Jitter and interference show as scatter from one row to the next, which no orbit can cause.
    steps = np.diff(late[seen]) ** 2 / (1 / weights[seen][1:] + 1 / weights[seen][:-1])
    excess = float(steps.mean()) if len(steps) else 1.0
    excess = excess if excess > 1 + 2 * math.sqrt(3 / max(len(steps), 1)) else 1.0
    turns = np.rint(fold.path(middles_s) - mean_late)
    rate_hz = fold.path(middles_s + 0.5) - fold.path(middles_s - 0.5)
    recorded_s = middles_s
    for _ in range(2):
        recorded_s = recorded_s + (turns + mean_late - fold.path(recorded_s)) / rate_hz
    snrs = summed((rows.amplitudes @ matched).real) / np.sqrt(summed(rows.exposures))
    errors = np.sqrt(excess / total + _LEAST_ERROR_TURNS**2)
    first_rows = np.unique(group, return_index=True)[1]
    expected = np.sqrt(total) * (snrs @ np.sqrt(total)) / total.sum()
    is_lost = snrs < np.minimum(expected / 2, expected - _LOST_SIGMAS)  # it would be the path's own
    return Toas(recorded_s, turns, errors, snrs, runs[seen][first_rows]).take(~is_lost)


def _phases(rows: Subints, matched: Complexes) -> tuple[Floats, Floats, Ints]:
    """How many turns late each row's pulse is, its inverse variance, and its unbroken run."""
    numbers = 2 * np.pi * np.arange(1, len(matched) + 1)
    levels, seen = _levels(rows, matched)
    sharpness2 = float(numbers**2 @ np.abs(matched) ** 2)
    curvature = sharpness2 * levels * rows.exposures
    present = (rows.exposures > 1e-3 * rows.exposures.max()) & (curvature > 0)
    present &= True if seen is None else seen
    late = -((rows.amplitudes * matched).imag @ numbers) / np.where(present, curvature, np.inf)
    weights = present * curvature**2 / (sharpness2 * rows.exposures)
    return late, weights, np.cumsum(~present)


def _levels(rows: Subints, matched: Complexes) -> tuple[Floats, Bools | None]:
    """The S/N of a whole beam as bright as each row. Unless that is steady, where it is seen."""
    signal = (rows.amplitudes @ matched).real
    snr = max(float(signal.sum()), 1.0)
    count = int(np.clip((snr / _STRETCH_SNR) ** 2, 4, len(signal)))
    before = np.cumsum(rows.exposures) - rows.exposures / 2
    stretch = np.unique((before * count).astype(int), return_inverse=True)[1]
    exposures = np.bincount(stretch, rows.exposures)
    levels = np.bincount(stretch, signal) / exposures
    if exposures @ (levels - snr) ** 2 < count + 3 * math.sqrt(2 * count):
        return np.full(len(signal), snr), None
    snrs = levels * np.sqrt(exposures)
    runs = np.where(snrs > _SEEN_SNR, 1 + np.cumsum(snrs <= _SEEN_SNR), 0)
    run_snrs = np.sqrt(np.bincount(runs, snrs**2))
    seen = (runs > 0) & (run_snrs[runs] >= min(_RUN_SNR, run_snrs[runs[snrs.argmax()]]))
    seen[snrs.argmax()] = True
    return levels.clip(1e-3)[stretch], seen[stretch]
