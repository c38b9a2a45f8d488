"""The ways in which a template's motion may change, within the spread of its bank.

Motions are paths of `coherent.motion` about the segment's middle, for a spin of 1 Hz: their phase
is the time by which a pulse comes early.
"""

import numpy as np

from roemer.arrays import Floats
from roemer.coherent import motion
from roemer.coherent.climb import directions, nearest_steps
from roemer.coherent.motion import ACCELERATION, ECOS, JERK, NU2, PARAMETERS, VALUE
from roemer.jit import kernel_using
from roemer.orbit import kepler
from roemer.orbit.barycentre import Clock
from roemer.orbit.demodulation import emission_line, emission_s

_SAMPLED_TEMPLATES = 4096
_MAX_ECC, _MOST_STEP = 0.97, 8.0  # the latter in spreads
_FREE = slice(ACCELERATION, PARAMETERS)


def grid_times_s(motions: Floats, clock: Clock, duration_s: float, recorded_s: Floats) -> Floats:
    """The time in which a signal with each motion has a steady frequency: (motions, times)."""
    start_s, stretch = emission_line(motions, clock, duration_s)
    return np.asarray(
        (emission_s(motions, clock, recorded_s) - start_s[:, None]) / stretch[:, None]
    )


class BankSpread:
    """Delays are taken at `times_s`, and less the straight line that spin and phase absorb."""

    def __init__(self, bank: Floats, duration_s: float, times_s: Floats) -> None:
        self._middle_s, self._times_s = duration_s / 2, times_s - duration_s / 2
        centred_s = times_s - times_s.mean()
        self.slope_per_s = 1 / centred_s.std()
        self.line = np.stack([np.ones(len(times_s)), centred_s * self.slope_per_s])
        rates = bank[:, kepler.N]
        # A row with no orbit, among orbits, is the slowest of them with no size.
        self._least_n = float(rates[rates > 0].min()) if rates.any() else 0.0
        places = self._places(bank[:: -(-len(bank) // _SAMPLED_TEMPLATES)])[:, _FREE]
        scales = places.std(axis=0) + 1e-9 * np.abs(places).max(axis=0) + 1e-30
        mixes, sizes = directions((places - places.mean(axis=0)) / scales)
        steps = mixes * scales * sizes[:, None] / np.sqrt(len(places))
        self._steps = steps[sizes > 1e-3 * np.sqrt(len(places))]  # one spread along each axis

    def directions(self, motions: Floats) -> tuple[Floats, Floats]:
        """Curves of unit mean square, (motions, directions, times), and the spread along each."""
        return directions(self._delays_s(self._places(motions))[1])

    def fitted(self, row: Floats, change_s: Floats, tolerance_s: float) -> Floats:
        """The motion whose delay differs from this one's by `change_s`, as nearly as it can."""
        if not len(self._steps):
            return row
        start = self._places(row[None])

        def moved(steps: Floats) -> Floats:
            place = start.copy()
            place[:, _FREE] += steps @ self._steps
            place[:, ECOS:] /= max(float(np.hypot(*place[0, ECOS:])) / _MAX_ECC, 1)
            return place

        def model(steps: Floats) -> tuple[Floats, Floats]:
            delays_s, slopes = self._delays_s(moved(steps))
            return delays_s[0], slopes[0].T

        zero, pull = np.zeros(len(self._steps)), tolerance_s * np.sqrt(len(change_s))
        wanted_s = model(zero)[0] + self._bent(change_s)
        place = moved(nearest_steps(model, wanted_s, zero, pull, _MOST_STEP))
        fitted = row.copy()
        if self._least_n:
            orbit = motion.motion_of(_paths(place)[0], 1.0, self._middle_s)[0]
            fitted[: kepler.ACCELERATION] = orbit[: kepler.ACCELERATION]
        else:
            acceleration, jerk = (start - place)[0, [ACCELERATION, JERK]] * kepler.LIGHT_M_S
            fitted[kepler.ACCELERATION] += acceleration + jerk * (row[-1] - self._middle_s)
            fitted[kepler.JERK] += jerk
        return fitted

    def _places(self, motions: Floats) -> Floats:
        """Paths, with ln n² for ν²: a bank may fix the period and leave the eccentricity free."""
        if not self._least_n:
            acceleration, jerk, reference_s = motions[:, kepler.ACCELERATION :].T
            places = np.zeros((len(motions), PARAMETERS))
            places[:, ACCELERATION] = acceleration + jerk * (self._middle_s - reference_s)
            places[:, JERK] = jerk
            return places / -kepler.LIGHT_M_S
        rows = motions.copy()
        rows[:, kepler.N], rows[:, kepler.ACCELERATION :] = rows[:, kepler.N].clip(self._least_n), 0
        places = motion.path_of(rows, 1.0, self._middle_s)
        places[:, NU2] = np.log(places[:, NU2] * (1 - places[:, ECOS]) ** 2)
        return places

    def _delays_s(self, places: Floats) -> tuple[Floats, Floats]:
        """(places, times), and their slopes for each step: (places, steps, times)."""
        if self._least_n:
            paths = _paths(places)
            traces = _traces(paths, self._times_s)
            traces[..., NU2] *= paths[:, [NU2]]
            traces[..., ECOS] += traces[..., NU2] * 2 / (1 - paths[:, [ECOS]])
        else:
            traces = np.zeros((len(places), len(self._times_s), VALUE + 1))
            traces[..., ACCELERATION], traces[..., JERK] = (
                self._times_s**2 / 2,
                self._times_s**3 / 6,
            )
            traces[..., VALUE] = np.einsum("ptk,pk->pt", traces[..., :PARAMETERS], places)
        slopes = self._steps @ traces[..., _FREE].transpose(0, 2, 1)
        return self._bent(-traces[..., VALUE]), self._bent(-slopes)

    def _bent(self, delays_s: Floats) -> Floats:
        return np.asarray(delays_s - delays_s @ self.line.T @ self.line / len(self._times_s))


def _paths(places: Floats) -> Floats:
    paths = places.copy()
    paths[:, NU2] = np.exp(places[:, NU2]) / (1 - places[:, ECOS]) ** 2
    return paths


@kernel_using(motion)
def _traces(paths: Floats, times_s: Floats) -> Floats:
    traces = np.empty((len(paths), len(times_s), motion.RATE + 1))
    for index in range(len(paths)):
        motion.trace(paths[index], 1.0, times_s, 0.0, traces[index])
    return traces
