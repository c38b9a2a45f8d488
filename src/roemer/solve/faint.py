"""Look for the pulsar in a beam, along all the paths that its solution still allows.

The statistic is the likelihood ratio B, averaged over those paths, the pulse's phase and its S/N u.
Noise passes b as often as 1/B averages under a signal, which for an even prior on u is
1 / (b u √2π) at the best u. That needs no count of trials, and holds for any shape of the region.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from roemer.arrays import Complexes, Floats
from roemer.coherent.pulse import rms_harmonic
from roemer.solve.subints import Path, Subints
from roemer.solve.timing import Tracked, count_harmonics, responses

_ROWS = 64
_FEWEST_PATHS, _MOST_PATHS, _PATHS_PER_CELL = 64, 20_000, 12
_LEVELS = 0.05  # in S/N, to which the responses are rounded
_WIDENED = 1.2
_NOISE_FLOOR = 4.0  # of B u: what noise gives at low S/N, with no peak. See benchmarks/solving.py.


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """One alias, as this beam would show it."""

    probability: float
    path: Path
    spread: Callable[[Floats], Floats]  # turns at these times, for 1σ in each direction


@dataclass(frozen=True, eq=False)
class Look:
    fold: Tracked  # along the best path
    snr: float
    snrs: Floats  # of all the paths and phases, in classes
    chances: Floats  # the prior probability of each class

    def log_ratio(self, snrs: Floats) -> Floats:
        """ln B, for a pulsar of each of these S/N."""
        return np.asarray(
            special.logsumexp(np.outer(snrs, self.snrs), 1, self.chances) - snrs**2 / 2
        )


def look(
    refold: Callable[[Path], Subints], hypotheses: Sequence[Hypothesis], template: Complexes
) -> Look:
    rng, total = np.random.default_rng(0), sum(one.probability for one in hypotheses)
    levels, chances, bests = [], [], []
    for one in hypotheses:
        fold = Tracked(refold(one.path), one.path)
        snrs, bend = _search(fold, one, template, rng)
        classes, counts = np.unique(np.rint(snrs / _LEVELS), return_counts=True)
        levels.append(classes * _LEVELS)
        chances.append(counts / snrs.size * one.probability / total)
        bests.append((snrs.max() ** 2 / 2 + math.log(one.probability), fold.bent(bend)))
    fold = max(bests, key=lambda best: best[0])[1].aligned(template)
    return Look(fold, fold.snr(template), np.concatenate(levels), np.concatenate(chances))


def _search(
    fold: Tracked, hypothesis: Hypothesis, template: Complexes, rng: np.random.Generator
) -> tuple[Floats, Path]:
    """The S/N at each of many paths and every phase, and the bend that gives the best."""
    matched = fold.filter(template)
    count = count_harmonics(matched, 0.03)
    matched = matched[:count] / np.linalg.norm(matched[:count])
    rows = fold.subints.cut(count).merged(_ROWS)
    spread = _WIDENED * hypothesis.spread(rows.times_s)
    spread -= rows.exposures @ spread
    sharpness = 2 * math.pi * float(rms_harmonic(np.abs(matched) ** 2))
    sizes = np.linalg.svd(np.sqrt(rows.exposures)[:, None] * spread, compute_uv=False)
    cells = float(np.prod(np.hypot(1, 6 * sharpness * sizes)))
    paths = int(np.clip(_PATHS_PER_CELL * cells, _FEWEST_PATHS, _MOST_PATHS))
    bends = rng.normal(size=(paths, spread.shape[1])) @ spread.T
    bends[0] = 0
    angles = (-2 * np.pi * (bends % 1)).astype(np.float32)
    rotation = np.cos(angles) + 1j * np.sin(angles)
    profiles, turn = np.zeros((paths, count), dtype=np.complex64), np.ones_like(rotation)
    for index, harmonic in enumerate((rows.amplitudes * matched).T.astype(np.complex64)):
        turn *= rotation
        profiles[:, index] = turn @ harmonic
    snrs = responses(profiles, 1 << max(2 * count, int(5 * sharpness)).bit_length())
    return snrs, CubicSpline(rows.times_s, bends[snrs.max(axis=1).argmax()])


def false_alarms(looks: Sequence[Look], durations_s: Sequence[float]) -> tuple[float, float]:
    """Of one beam, or of several in which the pulsar has one flux. Also its likeliest S/N."""
    highest = math.sqrt(sum(one.snr**2 for one in looks)) + 6
    step = max(0.1, highest / 2000)
    snrs, shares = np.arange(0, highest, step), np.sqrt(np.divide(durations_s, sum(durations_s)))
    ratios = np.sum(
        [one.log_ratio(snrs * part) for one, part in zip(looks, shares, strict=True)], 0
    )
    snr = float(snrs[ratios.argmax()])
    # In a stack ln B rises more slowly than u²/2, since each beam picks a path of its own.
    slope = max(snr, 1.0) if len(looks) == 1 else math.sqrt(max(2 * ratios.max(), 1))
    surprise = float(special.logsumexp(ratios)) + math.log(step * slope)
    return 1 / max(math.exp(min(surprise, 690)) - _NOISE_FLOOR, 1), snr
