"""The random and stochastic banks of Balakrishnan et al. (2022)."""

import logging
import math
from dataclasses import dataclass

import emcee
import numpy as np

from roemer.arrays import Floats
from roemer.bank.chart import FIRST_ORDER, Chart
from roemer.bank.metric import Metric
from roemer.bank.neighbours import thin
from roemer.progress import progress_bar

_MOST_WALKERS = 800
_AUTOCORRELATION_TIMES = 50  # the length of a converged chain
_STORED_EVERY = 10
_MOST_STEPS = 40_000

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class RandomBank:
    templates: Floats  # rows of the space's parameters
    steps: int
    autocorrelation_steps: float  # the mean over the parameters


def place_random(metric: Metric, count: int, seed: int) -> RandomBank:
    """Draw templates with a density of √det γ, from an emcee chain that has converged."""
    space, free = metric.space, metric.space.free
    rng = np.random.default_rng([seed, 3])
    low, span = space.limits[0], np.ptp(space.limits, axis=0)
    if not metric.dimensions:
        return RandomBank(low[None], 0, 0.0)

    def parameters(unit: Floats) -> Floats:
        rows = np.tile(low, (len(unit), 1))
        rows[:, free] += unit * span[free]
        return rows

    def log_density(unit: Floats) -> Floats:
        inside = np.all((unit >= 0) & (unit <= 1), axis=1)
        logs = np.full(len(unit), -np.inf)
        logs[inside] = np.log(metric.density(parameters(unit[inside])) + 1e-300)
        return logs

    walkers = int(np.clip(count // 10, 32, _MOST_WALKERS))
    # The best of many starts, by Gumbel's trick, are nearly a draw from the density already.
    starts = rng.random((20 * walkers, metric.dimensions))
    merit = np.concatenate([log_density(part) for part in np.split(starts, 20)])
    starts = starts[np.argsort(merit + rng.gumbel(size=len(starts)))[-walkers:]]
    sampler = emcee.EnsembleSampler(walkers, metric.dimensions, log_density, vectorize=True)
    state = emcee.State(starts, random_state=np.random.RandomState(rng.integers(2**32)).get_state())
    with progress_bar("Sampling the metric", None) as advance:
        while True:
            more = max(100, sampler.iteration // 4)
            state = sampler.run_mcmc(
                state, more, thin_by=_STORED_EVERY, skip_initial_state_check=True
            )
            advance(1)
            time = float(np.mean(sampler.get_autocorr_time(tol=0)))
            converged = sampler.iteration >= _AUTOCORRELATION_TIMES * time
            burn_in = min(sampler.iteration // 2, math.ceil(5 * time))
            enough = walkers * (sampler.iteration - burn_in) >= 2 * count
            if enough and (converged or sampler.iteration * _STORED_EVERY >= _MOST_STEPS):
                break
    if not converged:
        _log.warning(
            "The chain has not converged: it is %.0f autocorrelation times long, and %d are "
            "wanted. The templates may be unevenly spread.",
            sampler.iteration / time,
            _AUTOCORRELATION_TIMES,
        )
    chosen = rng.choice(sampler.get_chain(discard=burn_in, flat=True), count, replace=False)
    return RandomBank(parameters(chosen), sampler.iteration * _STORED_EVERY, time * _STORED_EVERY)


def prune(chart: Chart, templates: Floats, mismatch: float) -> Floats:
    """Drop each template whose metric mismatch to an earlier, kept one is below the nominal."""
    return templates[thin(chart.images(templates)[FIRST_ORDER], math.sqrt(mismatch))]
