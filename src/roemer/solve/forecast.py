"""What the orbits predict: the period at a date, and when they would differ most."""

import math
from collections.abc import Callable

import numpy as np
from scipy import ndimage, special

from roemer.arrays import Bools, Floats
from roemer.orbit.epoch import DAY_S
from roemer.solve import model
from roemer.solve.aliases import SURE, Alias
from roemer.solve.solution import square_root

_RIVALS = 12
_FIRST_WAIT_S, _HORIZON_S, _TIMES = 0.3 * DAY_S, 10 * DAY_S, 6000
_MEASURED = 0.03  # of the velocity's amplitude: what one more look can surely tell apart
_LEEWAY_S = 1200.0  # or a tenth of an orbit: the advice must hold for a whole observation


def predicted_rates(alias: Alias, times_s: Floats) -> tuple[Floats, Floats]:
    """The reference period over the one at the barycentre, less 1, and its error."""
    table = model.evaluate(alias.orbit, times_s, is_rate=True)[0]
    spread = table[:, : model.VALUE] @ square_root(alias.covariances[0])
    return table[:, model.VALUE], np.linalg.norm(spread, axis=1)


def best_time_s(
    aliases: list[Alias], after_s: float, is_up: Callable[[Floats], Bools] | None = None
) -> float:
    """The first time that tells the aliases apart about as well as any, or narrows the only one."""
    rivals = [alias for alias in aliases[:_RIVALS] if alias.probability > (1 - SURE) / 10]
    pb_s = np.array([2 * math.pi / alias.orbit[model.N] for alias in rivals or aliases[:1]])
    horizon_s = max(_HORIZON_S, min(2 * pb_s.max(), model.LONGEST_PB_S))
    times_s, step_s = np.linspace(0, horizon_s, _TIMES, retstep=True)
    times_s += after_s + _FIRST_WAIT_S
    best = aliases[0].orbit
    measured = _MEASURED * best[model.N] * model.x_lts(best)
    if len(rivals) < 2:
        confusion = measured / (measured + predicted_rates(aliases[0], times_s)[1])
    else:
        rates, errors = np.array([predicted_rates(one, times_s) for one in rivals]).swapaxes(0, 1)
        first, second = np.triu_indices(len(rivals), 1)
        chances = np.array([alias.probability for alias in rivals])
        width = np.sqrt(errors[first] ** 2 + errors[second] ** 2 + measured**2)
        overlap = special.erfc(np.abs(rates[first] - rates[second]) / (2 * width))
        confusion = np.average(overlap, axis=0, weights=chances[first] * chances[second])
    leeway = 1 + 2 * round(min(_LEEWAY_S, pb_s[0] / 10) / step_s)
    confusion = ndimage.maximum_filter1d(confusion, leeway)
    if is_up and (up := is_up(times_s)).any():
        confusion[~up] = math.inf
    return float(times_s[np.argmax(confusion <= 1.2 * confusion.min() + 0.005)])
