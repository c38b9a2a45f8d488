"""Follow a pulsar's phase outwards from the stretch that its template fits.

An acceleration or a jerk fits a part of an orbit, and beyond it the phase runs off by many turns.
The phase is modelled as a Gaussian process whose draws are mixtures of orbits. A cloud of such
curves is scored on the stretch, the best are kept and shaken, and the stretch is lengthened.
"""

import math
from dataclasses import dataclass

import numpy as np

from roemer.arrays import Complexes, Floats
from roemer.coherent.pulse import gaussian_harmonics
from roemer.fold.profile import match_pulse, turned, turned_powers

_ARCS_RAD = (1.5, 4.0, 10.0)  # the most of an orbit that the segment holds, in one try each
_TERMS = 10
_SURVIVORS, _CHILDREN = 24, 32
_GROWTH = 0.06  # of the stretch, at each end and step
_ROWS = 48
_TERM_COST = 5.0  # in S/N²: what a freer curve must gain for each term that the data fix


@dataclass(frozen=True, eq=False)
class Track:
    phase_rad: Floats  # to add to the template's
    snr: float
    terms: float  # how many the data fix


def follow(subints: Complexes, exposures: Floats, noise: Floats, curvature_rad: float) -> Track:
    """`curvature_rad` is the likely size of d²phase/du², where u runs from −1 to 1."""
    rng, seed = np.random.default_rng(0), _best_stretch(subints, exposures, noise)
    tracks = [
        _grow(subints, exposures, noise, _basis(len(subints), curvature_rad, arc_rad), seed, rng)
        for arc_rad in _ARCS_RAD
    ]
    return max(tracks, key=lambda track: track.snr**2 - _TERM_COST * track.terms)


def merged(parts: Complexes | Floats, rows: int) -> tuple[Complexes, Floats]:
    """Sums of neighbouring parts, and the mean index of each sum."""
    edges = np.unique(np.linspace(0, len(parts), rows + 1).astype(int))
    return np.add.reduceat(parts, edges[:-1]), (edges[1:] + edges[:-1] - 1) / 2


def _basis(count: int, curvature_rad: float, arc_rad: float) -> Floats:
    """Curves whose coefficients have a unit prior: (sub-integrations, terms)."""
    u, rates = np.linspace(-1, 1, count)[:, None], arc_rad / 2 * np.geomspace(0.3, 1, 8)
    waves = (
        np.hstack([np.cos(rates * u) - 1, np.sin(rates * u) - rates * u]) / np.tile(rates, 2) ** 2
    )
    curves = curvature_rad * np.hstack([waves / math.sqrt(len(rates)), u])
    directions, sizes, _ = np.linalg.svd(curves - curves.mean(axis=0), full_matrices=False)
    return np.asarray((directions * sizes)[:, :_TERMS])


def _best_stretch(subints: Complexes, exposures: Floats, noise: Floats) -> tuple[int, int]:
    edges = np.unique(np.linspace(0, len(subints), 65).astype(int))
    sums = np.pad(np.cumsum(subints, axis=0), ((1, 0), (0, 0)))[edges]
    weights = np.append(0, np.cumsum(exposures))[edges]
    first, last = np.triu_indices(len(edges), min(3, len(edges) - 1))
    powers = np.abs(sums[last] - sums[first]) ** 2 @ (gaussian_harmonics(0.12, len(noise)) / noise)
    best = np.argmax(powers / (weights[last] - weights[first]).clip(0.02))
    return int(edges[first[best]]), int(edges[last[best]])


def _grow(
    subints: Complexes,
    exposures: Floats,
    noise: Floats,
    basis: Floats,
    stretch: tuple[int, int],
    rng: np.random.Generator,
) -> Track:
    (first, last), (count, terms) = stretch, basis.shape
    numbers, cloud = np.arange(1, len(noise) + 1), np.zeros((_SURVIVORS, terms))
    shakes = np.tile(np.geomspace(0.2, 2, _CHILDREN), _SURVIVORS)[:, None]
    # The ends are visited more than once, so that the cloud settles.
    stretches = [stretch] * 2
    while (first, last) != (0, count):
        step = math.ceil(_GROWTH * (last - first))
        first, last = max(first - step, 0), min(last + step, count)
        stretches.append((first, last))
    held = slice(*stretch)
    for first, last in [*stretches, (0, count), (0, count)]:
        weight = max(float(exposures[held].sum()), 1e-9)
        total = turned(subints[held], basis[held] @ cloud[0]).sum(axis=0)
        pulse = match_pulse(total, noise * weight, most=1)
        powers = gaussian_harmonics(pulse.duty, len(noise)) ** 2
        powers *= pulse.snr**2 / 2 / powers.sum()
        centred = basis[held] - exposures[held] @ basis[held] / weight
        fisher = 2 * (powers @ numbers**2) * (centred.T * exposures[held] @ centred) / weight
        sizes, axes = np.linalg.eigh(fisher)
        sizes = 1 + sizes.clip(0)
        steps = shakes * rng.normal(size=(len(shakes), terms)) / np.sqrt(sizes) @ axes.T
        trials = np.vstack([cloud, np.repeat(cloud, _CHILDREN, axis=0) + steps])

        held = slice(first, last)
        rows, middles = merged(turned(subints[held], basis[held] @ cloud[0]), _ROWS)
        at = first + np.floor(middles).astype(int), first + np.ceil(middles).astype(int)
        change = (trials - cloud[0]) @ (basis[at[0]] + basis[at[1]]).T / 2
        gains = powers / (1 + powers) / (noise * max(float(exposures[held].sum()), 1e-9))
        score = -np.sum(trials**2, axis=1) / 2
        for gain, power in zip(gains, turned_powers(rows, change), strict=True):
            score += gain * power
        cloud = trials[np.argsort(-score)[:_SURVIVORS]]
    phase_rad = basis @ cloud[0]
    snr = match_pulse(turned(subints, phase_rad).sum(axis=0), noise).snr
    return Track(phase_rad, snr, float(np.sum(1 - 1 / sizes)))
