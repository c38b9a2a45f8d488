"""Carry an orbit that fits a part of the time through the rest.

Near periastron such an orbit is off by many turns, which no local search mends. A cloud of the
orbits that fit the lit time is weighed on a little more of it, thinned and shaken, until it has
covered all (sequential Monte Carlo).
"""

import math

import numpy as np
from scipy import fft, ndimage, special

from roemer.arrays import Bools, Complexes, Floats, Floats32, Ints
from roemer.coherent import motion
from roemer.coherent.motion import ECOS, ESIN, NU2, PARAMETERS, RATE, VALUE
from roemer.fold.profile import match_pulse
from roemer.jit import kernel_using
from roemer.orbit.ephemeris import Ephemeris

_PATHS, _FIRST_MOVES, _MOVES = 512, 4, 2
_CELLS, _KNOTS_PER_CELL, _FITTED_KNOTS = 64, 2, 24
MIN_ROWS, MAX_ORBITS = 2 * _CELLS * _KNOTS_PER_CELL, _CELLS // 8  # that the knots can follow
_MAX_ECC, _MAX_SPEED = 0.95, 0.02
_REACH = np.array([np.inf] * NU2 + [0.6, 0.2, 0.2])  # of one move, in ln ν² and in e
_LEAST_GAIN = 9.0  # in the logarithm of the likelihood


def carried_through(
    start: Ephemeris,
    subints: Complexes,
    weights: Floats,
    noise: Floats,
    times_s: Floats,
    lit: Bools,
) -> Ephemeris | None:
    """An orbit that fits clearly more of the time. `subints` are as `start` folds them."""
    cloud = _Cloud(start, subints, weights, noise, times_s, lit)
    if not cloud.held.any():
        return None
    for _ in range(_FIRST_MOVES):
        cloud.move()
    while not cloud.held.all():
        cloud.extend()
        for _ in range(_MOVES):
            cloud.move()
    return cloud.best() if cloud.gain > _LEAST_GAIN else None


class _Cloud:
    """Paths of `motion`, and the logarithm of their likelihood in each cell of time."""

    def __init__(
        self,
        start: Ephemeris,
        subints: Complexes,
        weights: Floats,
        noise: Floats,
        times_s: Floats,
        lit: Bools,
    ) -> None:
        self._start, self._spin_hz, self._rng = start, 1 / start.period_s, np.random.default_rng(0)
        self._epoch_s = float(np.average(times_s, weights=weights * lit))
        self._times_s = times_s - self._epoch_s
        path = motion.path_of(start.motion(start.epoch), self._spin_hz, self._epoch_s)
        self._folded = motion.traced(path, self._spin_hz, self._times_s)[:, VALUE].copy()

        share, total = weights[lit].sum(), subints[lit].sum(axis=0)
        shape = match_pulse(total, noise * share).template(len(noise), 0.1)
        filters = shape.conj() / noise[: len(shape)]
        powers = (shape * filters).real
        height = (total[: len(shape)] @ filters).real / powers.sum() / share
        matched = np.pad(subints[:, : len(shape)] * filters * height, ((0, 0), (1, 0)))
        bins = max(64, 1 << (8 * len(shape)).bit_length())
        table = fft.irfft(matched.conj(), bins, norm="forward")
        self._table = (table - height**2 * powers.sum() * weights[:, None]).astype(np.float32)
        self._information = 8 * (np.pi * height) ** 2 * powers @ np.arange(1, len(shape) + 1) ** 2

        self._knots = np.linspace(0, len(lit) - 1, _CELLS * _KNOTS_PER_CELL + 1).astype(np.int64)
        edges = self._knots[::_KNOTS_PER_CELL]
        self._edges_s, self._shares = self._times_s[edges], np.add.reduceat(weights, edges[:-1])
        self.held: Bools = ndimage.binary_erosion(lit[edges[:-1]], border_value=1)
        self._order = np.argsort(ndimage.distance_transform_cdt(~self.held), kind="stable")
        self._best, self._most = path, -math.inf
        self._paths = np.tile(path, (_PATHS, 1))
        self._scores = np.repeat(self._scored(path[None]), _PATHS, axis=0)
        self._first = self._most
        if self.held.any():
            self._scatter()

    @property
    def gain(self) -> float:
        return self._most - self._first

    def best(self) -> Ephemeris:
        start = self._start
        row, spin_hz = motion.motion_of(self._best, self._spin_hz, self._epoch_s)
        return Ephemeris.from_motion(row, 1 / spin_hz, start.dm, start.epoch, 0.0)

    def extend(self) -> None:
        wider = ndimage.binary_dilation(self.held)
        below = np.cumsum(special.softmax(self._scores @ (wider & ~self.held)))
        chosen = np.searchsorted(below, (np.arange(_PATHS) + 0.5) / _PATHS * below[-1])
        self._paths, self._scores, self.held = self._paths[chosen], self._scores[chosen], wider

    def move(self) -> None:
        """By a part of each path's own errors, along the curved sheet of the paths that fit."""
        times_s, roots = self._fitted_knots()
        turns, slopes = self._traced(self._paths, times_s, roots)
        pushes = self._rng.normal(size=(_PATHS, len(roots) + PARAMETERS))
        pushes *= np.geomspace(0.15, 1, _PATHS)[self._rng.permutation(_PATHS), None]
        steps = _damped(slopes, pushes[:, PARAMETERS:], pushes[:, :PARAMETERS])
        wanted = turns + np.einsum("pkc,pc->pk", slopes, steps)
        self._offer(self._fitted(_stepped(self._paths, steps), wanted, 2))

    def _scatter(self) -> None:
        """To other families of orbits with the same phase in the lit time."""
        wanted, paths = self._traced(self._paths[:1], *self._fitted_knots())[0], self._paths.copy()
        paths[:, NU2] *= np.exp(self._rng.normal(0, 1.5, _PATHS))
        eccs = 0.9 * self._rng.random(_PATHS) ** 0.5 * np.exp(2j * np.pi * self._rng.random(_PATHS))
        paths[:, ECOS], paths[:, ESIN] = eccs.real, eccs.imag
        self._offer(self._fitted(paths, wanted, 6))

    def _offer(self, paths: Floats) -> None:
        scores = self._scored(paths)
        taken = (scores - self._scores) @ self.held > -self._rng.exponential(size=_PATHS)
        self._paths[taken], self._scores[taken] = paths[taken], scores[taken]

    def _fitted(self, paths: Floats, wanted: Floats, rounds: int) -> Floats:
        times_s, roots = self._fitted_knots()
        for _ in range(rounds):
            turns, slopes = self._traced(paths, times_s, roots)
            paths = _stepped(paths, _damped(slopes, wanted - turns, np.zeros(PARAMETERS)))
        return paths

    def _fitted_knots(self) -> tuple[Floats, Floats]:
        """Times that stand for the held cells, and the root of the information in each."""
        below = np.append(0, np.cumsum(self._shares * self.held + 1e-12))
        places = (1 - np.cos(np.linspace(0, np.pi, 2 * _FITTED_KNOTS + 1))) / 2 * below[-1]
        times_s = np.interp(places[1::2], below, self._edges_s)
        return times_s, np.sqrt(self._information * np.diff(places[::2]))

    def _traced(self, paths: Floats, times_s: Floats, roots: Floats) -> tuple[Floats, Floats]:
        """The phase and its slopes, in units of its errors."""
        traces = _traces(paths, self._spin_hz, times_s) * roots[:, None]
        traces[..., NU2] *= paths[:, None, NU2]
        return traces[..., VALUE], traces[..., :PARAMETERS]

    def _scored(self, paths: Floats) -> Floats:
        scores = _scores(
            paths, self._spin_hz, self._times_s, self._knots, self._folded, self._table
        )
        # A path counts for as far from the lit time as it fits.
        merits = np.cumsum(scores[:, self._order], axis=1).max(axis=1)
        if merits.max() > self._most:
            self._best, self._most = paths[merits.argmax()].copy(), float(merits.max())
        return scores


def _damped(slopes: Floats, misses: Floats, pushes: Floats) -> Floats:
    """The steps that make up the misses. `pushes` move the prior, in units of `_REACH`."""
    across = np.ascontiguousarray(slopes.swapaxes(1, 2))
    normal = across @ slopes
    normal = normal * (1 + 1e-13 * np.eye(PARAMETERS)) + np.diag(_REACH**-2.0)
    wanted = across @ misses[..., None] + (pushes / _REACH)[..., None]
    return np.asarray(np.linalg.solve(normal, wanted)[..., 0])


def _stepped(paths: Floats, steps: Floats) -> Floats:
    moved = paths + steps
    moved[:, NU2] = paths[:, NU2] * np.exp(steps[:, NU2].clip(-2, 2))
    moved[:, ECOS:] /= np.maximum(np.hypot(*moved[:, ECOS:].T) / _MAX_ECC, 1)[:, None]
    return moved


@kernel_using(motion)
def _traces(paths: Floats, spin_hz: float, times_s: Floats) -> Floats:
    traces = np.empty((len(paths), len(times_s), RATE + 1))
    for index in range(len(paths)):
        motion.trace(paths[index], spin_hz, times_s, 0.0, traces[index])
    return traces


@kernel_using(motion)
def _scores(
    paths: Floats, spin_hz: float, times_s: Floats, knots: Ints, folded: Floats, table: Floats32
) -> Floats:
    """The sum in each cell of `table`, whose bins are turns added to those `folded`."""
    scores, bins = np.full((len(paths), _CELLS), -1e9), table.shape[1]
    knots_s, trace = np.empty(len(knots)), np.empty((len(knots), RATE + 1))
    for knot in range(len(knots)):
        knots_s[knot] = times_s[knots[knot]]
    for index in range(len(paths)):
        p, q = motion.amplitudes(paths[index])
        if not (p * p + q * q) * motion.mean_motion2(paths[index]) < (_MAX_SPEED * spin_hz) ** 2:
            continue
        motion.trace(paths[index], spin_hz, knots_s, 0.0, trace)
        for knot in range(len(knots) - 1):
            per_s = 1 / max(knots_s[knot + 1] - knots_s[knot], 1e-9)
            first, rate, last_rate = trace[knot, VALUE], trace[knot, RATE], trace[knot + 1, RATE]
            mean_rate = (trace[knot + 1, VALUE] - first) * per_s
            square = (3 * mean_rate - 2 * rate - last_rate) * per_s
            cube, total = (rate + last_rate - 2 * mean_rate) * per_s**2, 0.0
            for row in range(knots[knot], knots[knot + 1]):
                since_s = times_s[row] - knots_s[knot]
                turns = first + since_s * (rate + since_s * (square + since_s * cube)) - folded[row]
                total += table[row, math.floor(turns * bins + 0.5) & (bins - 1)]
            cell = knot // _KNOTS_PER_CELL
            scores[index, cell] = total + (scores[index, cell] if knot % _KNOTS_PER_CELL else 0.0)
    return scores
