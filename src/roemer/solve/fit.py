"""Damped least squares for many trial orbits at once, and the evidence for each."""

import math
from dataclasses import dataclass, fields
from typing import Protocol

import numpy as np

from roemer.arrays import Bools, Floats, Ints
from roemer.orbit.epoch import Mjd
from roemer.solve import model
from roemer.solve.model import LINEAR, PARAMETERS, SHAPE, VALUE
from roemer.solve.scan import Velocities

_FIRST_DAMPING = 3.0
_SETTLED = 0.01  # in χ²
_RIDGE = 1e-13
_STIFF = 1e9
_BENT_X, _PROBED_SIGMAS, _MOST_WIDENED = 0.02, 2.5, 3.0


class Measurements(Protocol):
    """Arrival times or periods. Times are seconds from `epoch`, at the barycentre, in order."""

    @property
    def epoch(self) -> Mjd: ...
    @property
    def period_s(self) -> float: ...
    @property
    def times_s(self) -> Floats: ...
    @property
    def offset_rad(self) -> float:
        """The likely error of the position, along each axis."""

    @property
    def steps_per_weighing(self) -> int: ...

    def velocities(self) -> Velocities: ...

    def is_steady(self) -> bool:
        """Whether they need no orbit at all."""

    def design(self, orbits: Floats) -> Floats:
        """The model's derivatives, and then the residuals: (orbits, times, parameters + 1)."""

    def weigh(self, residuals: Floats | None) -> tuple[Floats, Floats]:
        """Each residual's weight, and each orbit's −2 ln L. None gives the first weights."""

    def information(self, residuals: Floats) -> Floats:
        """The inverse variance that each measurement counts with in the errors."""

    def fault(self, residuals: Floats, fitted: float) -> str | None:
        """Why these are not the residuals of a good fit, which had so many free parameters."""

    def temperature(self, residuals: Floats) -> float:
        """By how much the best orbit's residuals show that the variances are understated."""


@dataclass(frozen=True, eq=False)
class Trials:
    """Fitted orbits, along the first axis."""

    orbits: Floats
    kinds: Floats
    widths: Floats  # of the priors
    residuals: Floats
    costs: Floats  # −2 ln of likelihood × Gaussian priors

    def __len__(self) -> int:
        return len(self.orbits)

    def take(self, which: Ints | Bools | slice) -> "Trials":
        return Trials(*(getattr(self, one.name)[which] for one in fields(self)))

    @classmethod
    def joined(cls, *parts: "Trials") -> "Trials":
        names = (one.name for one in fields(cls))
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))


def fit(
    data: Measurements,
    orbits: Floats,
    kinds: Floats,
    steps: int,
    slack: float = 1.0,
    held: tuple[int, ...] = (),
    keep_ecc: bool = False,
) -> Trials:
    """`slack` widens the priors of the extras, and those in `held` stay at zero.

    Orbits that have no size yet get their linear parameters first.
    """
    orbits = orbits.copy()
    orbits[kinds == model.ROUND, model.ECOS : model.ADVANCE + 1] = 0
    orbits[:, held] = 0
    if (new := model.x_lts(orbits) == 0).any():
        flat = np.full(orbits[new].shape, np.inf)
        normal = _normal(data.design(orbits[new]), data.weigh(None)[0], orbits[new], flat)
        orbits[new, :LINEAR] += _solved(normal, LINEAR)
    design, at_once = data.design(orbits), min(steps, data.steps_per_weighing)
    for _ in range(-(-steps // at_once)):
        widths = model.prior_widths(orbits, kinds, data.period_s, data.offset_rad)
        widths[:, model.EXTRAS] *= slack
        widths[:, held] = model.FIXED
        weights = data.weigh(design[..., VALUE])[0]
        orbits = _descend(data, orbits, design, weights, widths, at_once, keep_ecc)
        design = data.design(orbits)
    orbits[:, held] = 0
    residuals = design[..., VALUE].copy()
    costs = data.weigh(residuals)[1] + np.sum((orbits / widths) ** 2, axis=1)
    return Trials(orbits, kinds, widths, residuals, np.nan_to_num(costs, nan=np.inf))


def posterior(data: Measurements, trials: Trials) -> tuple[Floats, Floats]:
    """Each trial's covariance, and the logarithm of its evidence by Laplace's method."""
    orbits, information = trials.orbits, data.information(trials.residuals)
    curvature = _normal(data.design(orbits), information, orbits, trials.widths)[:, :VALUE, :VALUE]
    # Where the data say nothing, a prior that is even in the logarithm ends at about a factor of 2.
    sizes = model.x_lts(orbits).clip(1e-12)
    for index, size in (
        (model.XCOS, sizes),
        (model.XSIN, sizes),
        (model.N, orbits[:, model.N] / 2),
    ):
        curvature[:, index, index] += size**-2.0
    scaled, scales = _equilibrated(curvature)
    covariances = np.linalg.inv(scaled) * scales[:, None, :] * scales[:, :, None]
    volume = np.log(scales).sum(axis=1) - np.linalg.slogdet(scaled)[1] / 2
    volume -= np.log(trials.widths[:, model.ECOS :]).sum(axis=1)
    at = model.ADVANCE
    volume += model.log_relativity(orbits, covariances[:, at, at], trials.widths[:, at])
    return covariances, volume - trials.costs / 2 + model.log_prior(orbits, trials.kinds)


def widened(data: Measurements, trial: Trials, covariance: Floats, slack: float) -> Floats:
    """The covariance of one trial, stretched along e as far as χ² really stays low.

    Where no beam saw the periastron, x and e grow together along a valley that flattens.
    """
    orbit, along = trial.orbits[0], np.zeros(PARAMETERS)
    if math.sqrt(np.trace(covariance[1:LINEAR, 1:LINEAR])) < _BENT_X * model.x_lts(orbit):
        return covariance
    along[SHAPE] = orbit[SHAPE] / model.ecc(orbit)
    error = math.sqrt(along @ covariance @ along)
    valley, far = covariance @ along / error, trial
    for _ in range(2):
        start = model.bounded(far.orbits + _PROBED_SIGMAS / 2 * valley)
        far = fit(data, start, trial.kinds, 20, slack, keep_ecc=True)
    sigmas2 = max(float(far.costs[0] - trial.costs[0]), (_PROBED_SIGMAS / _MOST_WIDENED) ** 2)
    moved = (far.orbits[0] - orbit) / math.sqrt(sigmas2)
    if np.hypot(*moved[1:LINEAR]) < np.hypot(*valley[1:LINEAR]):
        return covariance
    return np.asarray(covariance - np.outer(valley, valley) + np.outer(moved, moved))


def _descend(
    data: Measurements,
    orbits: Floats,
    design: Floats,
    weights: Floats,
    widths: Floats,
    steps: int,
    keep_ecc: bool,
) -> Floats:
    """Levenberg and Marquardt's method. A step is judged as if c and Z were fitted after it."""
    orbits, weights = orbits.copy(), np.broadcast_to(weights, design.shape[:2])
    normal = _normal(design, weights, orbits, widths)
    costs, damping = _least_cost(normal), np.full(len(orbits), _FIRST_DAMPING)
    span_s, moving = float(np.ptp(data.times_s)), np.arange(len(orbits))
    reach = np.full(orbits.shape, np.inf)
    reach[:, model.N] = reach[:, model.ADVANCE] = np.minimum(2 / span_s, orbits[:, model.N] / 3)
    reach[:, model.ECOS] = reach[:, model.ESIN] = 0.3
    reach[:, model.DECAY] = 8 / span_s**2
    diagonal = np.arange(PARAMETERS)
    for _ in range(steps):
        damped = normal[moving]
        damped[:, diagonal, diagonal] += (damping * costs)[moving, None] / reach[moving] ** 2
        if keep_ecc:
            along = orbits[moving, SHAPE]
            damped[:, SHAPE, SHAPE] += _STIFF * along[:, :, None] * along[:, None, :]
        step = _solved(damped, PARAMETERS)
        hoped = np.sum(step * damped[:, :VALUE, VALUE], axis=1) - damped[:, VALUE, VALUE]
        useful = (hoped + costs[moving] > _SETTLED) | (damping[moving] > 1e-2)
        if not len(moving := moving[useful]):
            break
        tried = model.bounded(orbits[moving] + step[useful])
        new = _normal(data.design(tried), weights[moving], tried, widths[moving])
        new_costs = _least_cost(new)
        better = new_costs < costs[moving] + _SETTLED / 10
        taken = moving[better]
        orbits[taken], normal[taken], costs[taken] = tried[better], new[better], new_costs[better]
        damping[moving] *= np.where(better, 0.2, 8)
    orbits[:, :LINEAR] += _solved(normal, LINEAR)
    return orbits


def _normal(design: Floats, weights: Floats, orbits: Floats, widths: Floats) -> Floats:
    """The normal equations, with the gradient as a last column and the cost in the corner."""
    normal = (design * weights[..., None]).transpose(0, 2, 1) @ design
    diagonal, precision = np.arange(PARAMETERS), widths**-2.0
    normal[:, diagonal, diagonal] += precision
    normal[:, :VALUE, VALUE] -= precision * orbits
    normal[:, VALUE, VALUE] += np.sum(precision * orbits**2, axis=1)
    return np.asarray(normal)


def _equilibrated(matrices: Floats) -> tuple[Floats, Floats]:
    scales = 1 / np.sqrt(np.diagonal(matrices, axis1=1, axis2=2).clip(1e-200, math.inf))
    scaled = np.nan_to_num(matrices * scales[:, None, :] * scales[:, :, None])
    return scaled + _RIDGE * np.eye(scales.shape[1]), scales


def _solved(normal: Floats, count: int) -> Floats:
    """The step in the first `count` parameters."""
    scaled, scales = _equilibrated(normal[:, :count, :count])
    gradient = scales * normal[:, :count, VALUE]
    return np.asarray(scales * np.linalg.solve(scaled, gradient[..., None])[..., 0])


def _least_cost(normal: Floats) -> Floats:
    gain = np.sum(_solved(normal, LINEAR) * normal[:, :LINEAR, VALUE], axis=1)
    return np.asarray((normal[:, VALUE, VALUE] - gain).clip(1e-9))
