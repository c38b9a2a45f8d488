"""The ways in which a template's motion may change, within the spread of its bank."""

import numpy as np

from roemer.arrays import Floats
from roemer.orbit import kepler
from roemer.orbit.barycentre import Clock
from roemer.orbit.demodulation import emission_line, emission_s

_STEP = 1e-4  # of the spread, for derivatives
_SAMPLED_TEMPLATES = 4096
_MAX_ECC = 0.97
_FIT_ROUNDS = 40


def grid_times_s(motions: Floats, clock: Clock, duration_s: float, recorded_s: Floats) -> Floats:
    """The time in which a signal with each motion has a steady frequency: (motions, times)."""
    start_s, stretch = emission_line(motions, clock, duration_s)
    return np.asarray(
        (emission_s(motions, clock, recorded_s) - start_s[:, None]) / stretch[:, None]
    )


class Freedom:
    """Delays are taken at `times_s`, and less the straight line that spin and phase absorb."""

    def __init__(self, bank: Floats, duration_s: float, times_s: Floats) -> None:
        self._middle_s, self._times_s = duration_s / 2, times_s
        spreads = self._smooth(bank[:: -(-len(bank) // _SAMPLED_TEMPLATES)]).std(axis=0)
        self._steps = np.diag(spreads)[spreads > 1e-14]
        centred_s = times_s - times_s.mean()
        self.slope_per_s = 1 / centred_s.std()
        self.line = np.stack([np.ones(len(times_s)), centred_s * self.slope_per_s])

    def directions(self, motions: Floats) -> tuple[Floats, Floats]:
        """Curves of unit mean square, (motions, directions, times), and the spread along each."""
        if not len(self._steps):
            return np.zeros((len(motions), 0, len(self._times_s))), np.zeros((len(motions), 0))
        _, spreads_s, curves = np.linalg.svd(self._derivatives(motions), full_matrices=False)
        scale = np.sqrt(len(self._times_s))
        return curves * scale, spreads_s / scale

    def fitted(self, motion: Floats, change_s: Floats, tolerance_s: float) -> Floats:
        """The motion whose delay differs from this one's by `change_s`, as nearly as it can."""
        if not len(self._steps):
            return motion
        row = best = motion[None]
        left_s = self._bent(change_s)
        wanted_s, least_s = self._delays_s(row)[0] + left_s, left_s.std()
        # The valleys are curved, so a step may make things worse until the next one corrects it.
        for _ in range(_FIT_ROUNDS):
            if least_s < tolerance_s:
                break
            slopes = self._derivatives(row)[0]
            damping = len(left_s) * max(tolerance_s, left_s.std()) ** 2 * np.eye(len(slopes))
            step = np.linalg.solve(slopes @ slopes.T + damping, slopes @ left_s)
            row = self._moved(row, step[None] @ self._steps)
            left_s = wanted_s - self._delays_s(row)[0]
            if left_s.std() < least_s:
                best, least_s = row, left_s.std()
        return np.asarray(best[0])

    def _derivatives(self, motions: Floats) -> Floats:
        steps = np.vstack([np.zeros(self._steps.shape[1]), _STEP * self._steps])
        moved = self._moved(np.repeat(motions, len(steps), 0), np.tile(steps, (len(motions), 1)))
        delays_s = self._delays_s(moved).reshape(len(motions), len(steps), -1)
        return (delays_s[:, 1:] - delays_s[:, :1]) / _STEP

    def _delays_s(self, motions: Floats) -> Floats:
        return self._bent(kepler.delay_at_arrival_s(motions, self._times_s))

    def _bent(self, delays_s: Floats) -> Floats:
        return np.asarray(delays_s - delays_s @ self.line.T @ self.line / len(self._times_s))

    def _smooth(self, motions: Floats) -> Floats:
        """Radius and eccentricity as vectors, which stay smooth through zero."""
        n, x, phi, omega, ecc, acceleration, jerk, _ = motions.T
        radius, shape = (
            x * np.exp(1j * (n * self._middle_s - phi + omega)),
            ecc * np.exp(1j * omega),
        )
        return np.column_stack(
            [n, radius.real, radius.imag, shape.real, shape.imag, acceleration, jerk]
        )

    def _moved(self, motions: Floats, steps: Floats) -> Floats:
        n, along, across, ecc_cos, ecc_sin, acceleration, jerk = (self._smooth(motions) + steps).T
        n, omega = np.maximum(n, motions[:, kepler.N] / 2), np.arctan2(ecc_sin, ecc_cos)
        phi = (n * self._middle_s + omega - np.arctan2(across, along)) % (2 * np.pi)
        x = np.where(n > 0, np.hypot(along, across), 0)
        ecc = np.minimum(np.hypot(ecc_cos, ecc_sin), _MAX_ECC)
        reference_s = np.broadcast_to(motions[:, kepler.REFERENCE], n.shape)
        return np.column_stack(
            [n, x, phi, omega % (2 * np.pi), ecc, acceleration, jerk, reference_s]
        )
