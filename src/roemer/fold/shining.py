"""When in its segment a pulsar shines: always, in one stretch, in all but one, or between eclipses.

Leaving out the dark sub-integrations leaves out their noise. The choice lifts noise too, so each
kind of choice is charged for its trials.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from roemer.arrays import Bools, Complexes, Floats
from roemer.coherent.shapes import match_shapes
from roemer.fold.noise import harmonic_noise
from roemer.fold.profile import Pulse, match_pulse
from roemer.orbit.ephemeris import Ephemeris
from roemer.orbit.kepler import conjunction_phase

_MIN_SHARE, _MIN_SUBINTS = 0.1, 4
# ln of each kind's independent trials, over its tenth of the false alarms
_STRETCH_CHARGE, _ECLIPSE_CHARGE = math.log(300 / 0.1), math.log(4 / 0.1)
_HINT = 2.5  # a charge that keeps only most steady pulsars whole
_MAX_EDGES = 65
_MIN_STEADY = 0.4  # of the signal, without its best quarter of the time. Less is a burst.


@dataclass(frozen=True, eq=False)
class Shining:
    lit: Bools  # for each sub-integration
    total: Complexes  # the harmonics of those
    noise: Floats
    charge: float  # in surprise
    pulse: Pulse  # its surprise is net of the charge

    @property
    def is_part_time(self) -> bool:
        return not self.lit.all()


def conjunction_distances(ephemeris: Ephemeris, since_epoch_s: Floats) -> Floats | None:
    """How far each time is from superior conjunction, in orbits."""
    if (orbit := ephemeris.orbit) is None:
        return None
    orbits = (since_epoch_s + ephemeris.epoch.seconds_since(orbit.t0)) / orbit.pb_s
    orbits -= conjunction_phase(orbit.ecc, math.radians(orbit.omega_deg))
    return np.asarray(np.abs(orbits - np.rint(orbits)))


def throughout(halves: Complexes, noise: Floats) -> Shining:
    total = halves[:, 1 : 2 * len(noise) : 2].sum(axis=0)
    return Shining(np.ones(len(halves), bool), total, noise, 0.0, match_pulse(total, noise))


def find_shining(
    halves: Complexes, exposures: Floats, noise: Floats, distances: Floats | None
) -> Shining:
    """`halves` are the harmonics ½, 1, 1½, … of each sub-integration."""
    subints, best = halves[:, 1 : 2 * len(noise) : 2], throughout(halves, noise)
    if len(halves) < 2 * _MIN_SUBINTS:
        return best
    template = _first_template(subints, exposures, noise, best.pulse)
    for _ in range(2):
        snrs = _snrs(subints, noise, template)
        choices = _choices(snrs, exposures, distances)
        score, charge, lit = max(choices, key=lambda choice: choice[0] - choice[1])
        if score - charge < max(snrs.sum(), 0) ** 2 / 2 or np.array_equal(lit, best.lit):
            break
        # Interference may have raised the noise in just this time.
        share, total = float(exposures[lit].sum()), subints[lit].sum(axis=0)
        own = harmonic_noise(halves[lit], exposures[lit] / share, len(noise))[: len(noise)]
        own = np.maximum(own, noise * share)
        pulse = match_pulse(total, own)
        pulse = replace(pulse, surprise=pulse.surprise - charge)
        kept = np.sort(snrs[lit])[: -(np.count_nonzero(lit) // 4)]
        if pulse.surprise <= best.pulse.surprise or kept.sum() < _MIN_STEADY * snrs[lit].sum():
            break
        best, template = Shining(lit, total, own, charge, pulse), pulse.harmonics(len(noise))
    return best


def likeliest_lit(subints: Complexes, exposures: Floats, noise: Floats, pulse: Pulse) -> Bools:
    """All of the time, unless a hint speaks for one stretch, or for all but one."""
    snrs = _snrs(subints, noise, pulse.harmonics(len(noise)))
    score, _, lit = max(_choices(snrs, exposures, None), key=lambda choice: choice[0])
    return lit | bool(score - _HINT < snrs.sum() ** 2 / 2)


def _snrs(subints: Complexes, noise: Floats, template: Complexes) -> Floats:
    """What each adds to the S/N of their sum."""
    weights = template.conj() / noise
    return np.asarray((subints @ weights).real / math.sqrt((template @ weights).real / 2 + 1e-300))


def _first_template(
    subints: Complexes, exposures: Floats, noise: Floats, whole: Pulse
) -> Complexes:
    """From the whole, unless a quarter of the time shows more."""
    edges = np.linspace(0, len(subints), 9).astype(int)[:-1]
    sums, shares = (np.add.reduceat(values, edges) for values in (subints, exposures))
    noises = np.outer((shares[1:] + shares[:-1]).clip(_MIN_SHARE), noise)
    quarters = match_shapes(sums[1:] + sums[:-1], noises, max_components=1)
    if quarters.surprise.max() > whole.surprise:
        return np.asarray(quarters.shape[quarters.surprise.argmax()])
    return whole.harmonics(len(noise))


def _choices(
    snrs: Floats, exposures: Floats, distances: Floats | None
) -> Iterator[tuple[float, float, Bools]]:
    """The best of each kind: S/N²/2, its charge, and the lit sub-integrations."""

    def best(sums: Floats) -> tuple[float, int]:
        snr, share, count = sums
        allowed = (share >= _MIN_SHARE) & (count >= _MIN_SUBINTS)
        scores = np.where(allowed, snr.clip(0) ** 2 / share.clip(_MIN_SHARE) / 2, 0)
        return float(scores.max()), int(scores.argmax())

    parts, indices = np.array([snrs, exposures, exposures > 0]), np.arange(len(snrs))
    edges = np.unique(np.linspace(0, len(snrs), _MAX_EDGES).astype(int))
    starts, ends = (edges[side] for side in np.triu_indices(len(edges), 1))
    running = np.pad(np.cumsum(parts, axis=1), ((0, 0), (1, 0)))
    within = running[:, ends] - running[:, starts]
    for is_lit, sums in ((True, within), (False, running[:, -1:] - within)):
        score, at = best(sums)
        yield score, _STRETCH_CHARGE, ((starts[at] <= indices) & (indices < ends[at])) == is_lit
    if distances is not None:
        order = np.argsort(-distances, kind="stable")
        score, at = best(np.cumsum(parts[:, order], axis=1))
        yield score, _ECLIPSE_CHARGE, np.isin(indices, order[: at + 1])
