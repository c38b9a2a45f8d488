"""Every orbit that fits, with its probability, and the verdict on them."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from roemer.arrays import Floats
from roemer.solve import model
from roemer.solve.fit import Measurements, Trials, fit, posterior, widened
from roemer.solve.model import ECCENTRIC, ROUND, SLIGHT, N
from roemer.solve.periods import day_numbers
from roemer.solve.scan import starting_orbits

Verdict = Literal["unique", "ambiguous", "no fit"]

SURE = 0.99
ONE_DAY = "It was seen on only one day, and an orbit needs two or more."
_STEADY = "Its period does not change. It is isolated, or its orbit is too wide to show yet."
_STARTS, _START_WORK = 1200, 1e5  # orbits, and orbits × measurements, at an effort of 1
_ROUNDS = ((1.0, 3), (0.3, 6), (0.1, 12), (0.04, 30))  # the share that goes on, and its steps
_TRIES = ((1.0, 1.0), (6.0, 1.0), (2.0, 20.0))  # effort and slack, until an orbit fits
_HOPS, _HOP_RANGE, _MAX_HOPS = 200, 0.3, 5
_BEHIND = 20.0  # in ln evidence
_FINALISTS = 80
_SAME_RAD = 1.0  # over the span
_LOOSE_X = 0.25
_LEAST_PERIODS = 4


@dataclass(frozen=True, eq=False)
class Alias:
    """One count of orbits between the days, fitted as each kind of orbit, the likeliest first."""

    probability: float
    trials: Trials
    covariances: Floats
    shares: Floats

    @property
    def orbit(self) -> Floats:
        return np.asarray(self.trials.orbits[0])


@dataclass(frozen=True, eq=False)
class Answer:
    verdict: Verdict
    reason: str  # empty if unique
    aliases: list[Alias]  # best first. With no fit, the one that came nearest.
    slack: float = 1.0
    temperature: float = 1.0


def solve_orbit(data: Measurements, known: Answer | None = None, thorough: bool = True) -> Answer:
    """With `known`, from data at the same epoch, its aliases are tried before all periods are."""
    if day_numbers(data.times_s).max() == 0:
        return Answer("no fit", ONE_DAY, [])
    if len((velocities := data.velocities()).times_s) < _LEAST_PERIODS:
        return Answer("no fit", "There are too few measurements for an orbit.", [])
    if data.is_steady():
        return Answer("no fit", _STEADY, [])
    if known and known.verdict != "no fit":
        old = Trials.joined(*(alias.trials for alias in known.aliases))
        found = fit(data, old.orbits, old.kinds, 20, known.slack)
        if (answer := _judged(data, found, 1.0, known.slack)).verdict == "unique":
            return answer
    answers: list[Answer] = []
    for effort, slack in _TRIES if thorough else _TRIES[:1]:
        count = int(effort * min(_STARTS, max(_START_WORK / len(data.times_s), 80)))
        circles, ellipses = starting_orbits(velocities, count, effort)
        found = Trials.joined(
            _funnel(data, circles, ROUND, slack), _funnel(data, ellipses, ECCENTRIC, slack)
        )
        for earlier in (known, *answers):
            for alias in earlier.aliases if earlier else ():
                again = fit(data, alias.trials.orbits, alias.trials.kinds, 20, slack)
                found = Trials.joined(found, again) if alias.probability > 0.01 else found
        answers.append(_judged(data, found, effort, slack))
        if answers[-1].verdict != "no fit":
            return answers[-1]
    return answers[len(answers) // 2]  # with no slack


def _funnel(data: Measurements, orbits: Floats, kind: float, slack: float) -> Trials:
    """More and more steps for fewer and fewer orbits."""
    count = len(orbits)
    trials = fit(data, orbits, np.full(count, kind), _ROUNDS[0][1], slack)
    for share, steps in _ROUNDS[1:]:
        trials = _distinct(data, trials, -trials.costs).take(slice(max(int(share * count), 12)))
        trials = fit(data, trials.orbits, trials.kinds, steps, slack)
    return trials


def _distinct(data: Measurements, trials: Trials, merits: Floats) -> Trials:
    """Best first, and without those that have met."""
    trials = trials.take(np.argsort(-merits))
    turned = trials.orbits[:, N] * np.ptp(data.times_s)
    turned += np.arcsinh(turned)
    places = [turned / 0.2, *trials.orbits[:, model.SHAPE].T / 0.05, np.log(trials.kinds)]
    return trials.take(np.sort(np.unique(np.rint(places), axis=1, return_index=True)[1]))


def _hops(data: Measurements, orbit: Floats, count: int) -> Floats:
    """Orbits of the same shape that are at nearly the same phase on each day."""
    days, span_s = day_numbers(data.times_s), float(np.ptp(data.times_s))
    middles_s = np.bincount(days, data.times_s) / np.bincount(days)
    step = 0.2 / span_s
    reach = int(min(_HOP_RANGE * orbit[N] / step, 2e6 / len(middles_s)))
    changes = step * np.arange(-reach - 1, reach + 2)
    window = np.exp(1j * np.outer(changes, middles_s)).mean(axis=1)
    height = np.abs(window)
    peaks = 1 + np.flatnonzero((height[1:-1] >= height[:-2]) & (height[1:-1] > height[2:]))
    far = np.abs(changes[peaks]) / orbit[N]
    nearest, highest = np.argsort(far), np.argsort(1 - height[peaks] + 0.1 * far)
    peaks = peaks[np.union1d(nearest[: count // 4], highest[: count - count // 4])]
    orbits = np.tile(orbit, (len(peaks), 1))
    orbits[:, N] += changes[peaks]
    back = window[peaks].conj() / height[peaks]
    size = complex(orbit[model.XCOS], orbit[model.XSIN]) * back * orbit[N] / orbits[:, N]
    shape = complex(orbit[model.ECOS], orbit[model.ESIN]) * back
    orbits[:, model.XCOS], orbits[:, model.XSIN] = size.real, size.imag
    orbits[:, model.ECOS], orbits[:, model.ESIN] = shape.real, shape.imag
    return model.bounded(orbits)


def _judged(data: Measurements, found: Trials, effort: float, slack: float) -> Answer:
    """Try the aliases of the best orbits until none is better, and then weigh them all."""
    count = int(math.sqrt(effort) * min(_HOPS, max(0.2 * _START_WORK / len(data.times_s), 24)))
    best = -math.inf
    for _ in range(_MAX_HOPS):
        evidence = posterior(data, found)[1]
        found = _distinct(data, found, evidence)
        if evidence.max() < best + 2:
            break
        best, seeds = float(evidence.max()), found.take(slice(int(effort > 1) * 3 + 1))
        for orbit, kind in zip(seeds.orbits, seeds.kinds, strict=True):
            if len(hops := _hops(data, orbit, count)):
                found = Trials.joined(found, _funnel(data, hops, kind, slack))

    evidence = posterior(data, found)[1]
    temperature = data.temperature(found.residuals[evidence.argmax()])
    close = evidence >= evidence.max() - _BEHIND * temperature
    found = _distinct(data, found.take(close), evidence[close]).take(slice(_FINALISTS))
    kinds = np.repeat([ROUND, SLIGHT, ECCENTRIC], len(found))
    found = fit(data, np.tile(found.orbits, (3, 1)), kinds, 30, slack)
    aliases = _grouped(data, found, temperature)

    top = aliases[0]
    variances = np.diag(top.covariances[0])
    fitted = float(np.sum(1 - variances / temperature / top.trials.widths[0] ** 2))
    if fault := data.fault(top.trials.residuals[0], fitted):
        reason = f"No orbit fits. One comes nearest, but {fault}."
        return Answer("no fit", reason, [top], slack, temperature)
    if top.trials.kinds[0] == ECCENTRIC:
        own = top.covariances[0] / temperature
        top.covariances[0] = widened(data, top.trials.take(slice(1)), own, slack) * temperature
        variances = np.diag(top.covariances[0])
    loose_n = math.sqrt(variances[N]) / min(_SAME_RAD / np.ptp(data.times_s), top.orbit[N] / 20)
    loose_x = math.sqrt(variances[model.XCOS] + variances[model.XSIN]) / model.x_lts(top.orbit)
    if top.probability < SURE:
        reason = f"Several orbits fit, and the best has a probability of {top.probability:.2g}."
    elif loose_n > 1 or loose_x > _LOOSE_X:
        reason = "The data cover too little of the orbit to fix its period and size."
    else:
        return Answer("unique", "", aliases, slack, temperature)
    return Answer("ambiguous", reason, aliases, slack, temperature)


def _grouped(data: Measurements, trials: Trials, temperature: float) -> list[Alias]:
    covariances, evidence = posterior(data, trials)
    order = np.argsort(-evidence)
    trials, covariances = trials.take(order), covariances[order] * temperature
    chances = special.softmax(evidence[order] / temperature)
    n, x_lts = trials.orbits[:, N], model.x_lts(trials.orbits)
    x_errors = np.sqrt(
        covariances[:, model.XCOS, model.XCOS] + covariances[:, model.XSIN, model.XSIN]
    )
    groups, left = [], chances >= math.exp(-_BEHIND) * chances[0]
    while left.any():
        first = int(left.argmax())
        same = left & (np.abs(n - n[first]) <= min(_SAME_RAD / np.ptp(data.times_s), n[first] / 5))
        same &= np.abs(x_lts - x_lts[first]) <= 0.03 * x_lts[first] + 4 * (
            x_errors + x_errors[first]
        )
        members = np.flatnonzero(same)
        groups.append(members[np.sort(np.unique(trials.kinds[members], return_index=True)[1])])
        left &= ~same
    sums = np.array([chances[group].sum() for group in groups])
    aliases = [
        Alias(float(part / sums.sum()), trials.take(at), covariances[at], chances[at] / part)
        for at, part in zip(groups, sums, strict=True)
    ]
    return sorted(aliases, key=lambda alias: -alias.probability)
