"""An alias as astronomers state an orbit: BT elements with errors, and only the terms it needs."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from roemer.arrays import Floats
from roemer.solve import model
from roemer.solve.aliases import Alias, Answer
from roemer.solve.fit import Measurements, fit, posterior

_NEEDED_SIGMAS = 2.5
_NUDGE = 1e-3  # of an error, for derivatives


class Elements(NamedTuple):
    """Times count from the data's epoch. Pb and ω hold at T0, and Pb is between periastrons."""

    period_s: float
    pb_s: float
    x_lts: float
    ecc: float
    omega_rad: float
    t0_s: float
    advance_rad_s: float
    pb_dot: float
    f1_hz_s: float
    east_rad: float
    north_rad: float


@dataclass(frozen=True, eq=False)
class Solution:
    probability: float
    orbit: Floats
    is_round: bool
    needed: tuple[int, ...]  # of `model.EXTRAS`. The others are zero, but count in the errors.
    values: Elements
    errors: Elements
    residuals: Floats


def solution_of(data: Measurements, answer: Answer, alias: Alias) -> Solution:
    trials, chosen = alias.trials, 0
    of_shape = alias.covariances[:, model.SHAPE, model.SHAPE]
    ecc_errors = np.sqrt(np.trace(of_shape, axis1=1, axis2=2) / 2)
    if model.ecc(alias.orbit) < _NEEDED_SIGMAS * ecc_errors[0] and model.ROUND in trials.kinds:
        chosen = int(np.argmax(trials.kinds == model.ROUND))
    plain, covariance = trials.take(slice(chosen, chosen + 1)), alias.covariances[chosen]
    needed, is_round = list(model.EXTRAS), bool(plain.kinds[0] == model.ROUND)
    while needed:
        sigmas = np.abs(plain.orbits[0] / np.sqrt(np.diag(covariance)))[needed]
        if sigmas.min() > _NEEDED_SIGMAS:
            break
        del needed[sigmas.argmin()]
        held = tuple(index for index in model.EXTRAS if index not in needed)
        plain = fit(data, plain.orbits, plain.kinds, 12, answer.slack, held)
        covariance = posterior(data, plain)[0][0] * answer.temperature

    orbit = plain.orbits[0]
    values = _elements(orbit, orbit, data.period_s, is_round)
    variances = np.zeros((len(trials), len(values)))
    for variance, full, covariance in zip(variances, trials.orbits, alias.covariances, strict=True):
        nudged = np.vstack([full, full + _NUDGE * square_root(covariance).T])
        centre, *around = _elements(nudged, orbit, data.period_s, is_round)
        variance += (centre - values) ** 2 + np.sum((around - centre) ** 2, axis=0) / _NUDGE**2
    errors = Elements(*np.sqrt(alias.shares @ variances).tolist())
    if is_round:  # its e is a limit, from the freest fit
        freest = int(trials.kinds.argmax())
        errors = errors._replace(
            ecc=math.hypot(model.ecc(trials.orbits[freest]), ecc_errors[freest])
        )
    stated = Elements(*values.tolist())
    return Solution(
        alias.probability, orbit, is_round, tuple(needed), stated, errors, plain.residuals[0]
    )


def square_root(covariance: Floats) -> Floats:
    """L with L Lᵀ equal to it, though its variances span eighty decades."""
    scales = np.sqrt(np.diag(covariance))
    sizes, axes = np.linalg.eigh(covariance / np.outer(scales, scales))
    return np.asarray(scales[:, None] * axes * np.sqrt(sizes.clip(0)))


def _elements(orbits: Floats, near: Floats, period_s: float, is_round: bool) -> Floats:
    """Angles are kept within half a turn of those of `near`. A round orbit counts from its node."""

    def angle(cos: int, sin: int) -> Floats:
        own = complex(near[cos], near[sin]) or 1.0
        return np.asarray(
            np.angle(own) + np.angle((orbits[..., cos] + 1j * orbits[..., sin]) / own)
        )

    longitude, decay = angle(model.XCOS, model.XSIN), orbits[..., model.DECAY]
    mean = longitude if is_round else angle(model.ECOS, model.ESIN)
    advance = orbits[..., model.ADVANCE] * (not is_round)
    n = orbits[..., model.N] - advance
    t0_s = -mean / n * (1 + decay * mean / (2 * n**2))
    pb_s, spin_hz = 2 * math.pi / (n + decay * t0_s), (1 + orbits[..., model.SPIN]) / period_s
    columns = (
        1 / spin_hz,
        pb_s,
        model.x_lts(orbits),
        model.ecc(orbits) * (not is_round),
        longitude - mean + advance * t0_s,
        t0_s,
        advance,
        -decay * pb_s**2 / (2 * math.pi),
        orbits[..., model.SPIN_DOWN] * spin_hz,
        orbits[..., model.EAST],
        orbits[..., model.NORTH],
    )
    return np.stack(columns, axis=-1) + 0.0
