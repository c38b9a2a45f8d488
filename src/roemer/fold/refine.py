"""Improve an ephemeris on its fold, by turning the sub-integrations.

A template is the nearest of a bank, and leaves a slow error in phase. The directions in which the
model can change that phase are orthonormalised, which gives the bank's flat coordinates around
this one orbit. The harmonics' power is maximised there, and the model is then fitted to the phase.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import optimize

from roemer.arrays import Floats
from roemer.fold.profile import Complexes, gaussian_harmonics, match_pulse
from roemer.orbit.ephemeris import Ephemeris, Orbit
from roemer.orbit.kepler import LIGHT_M_S

_PRIOR_RAD = 0.4  # the typical error of a template in one direction, at the fundamental
_DRAWS, _STARTS = 512, 4
_ROUNDS = 3
_MAX_ECC = 0.97


class Model:
    """The ephemerides near a first one. A step of 1 is a large change in any parameter."""

    def __init__(self, start: Ephemeris, duration_s: float) -> None:
        self._start, self._duration_s = start, duration_s
        if start.orbit:
            self.size = 6 if start.orbit.ecc else 4
        else:
            self.size = 1 + (start.acceleration_ms2 is not None) + (start.jerk_ms3 is not None)

    def at(self, steps: Floats) -> Ephemeris:
        start = self._start
        if start.orbit:
            # A part of an orbit trades its mean speed against the spin period.
            speed = 2 * math.pi * start.orbit.x_lts / start.orbit.pb_s
            scale = speed + start.period_s / self._duration_s
            period_s = start.period_s * (1 + steps[0] * scale)
            return replace(start, period_s=period_s, orbit=self._orbit(start.orbit, steps[1:]))
        turn_s, half_s = start.period_s, self._duration_s / 2
        changes = {"period_s": start.period_s * (1 + steps[0] * turn_s / half_s)}
        if start.acceleration_ms2 is not None:
            unit = 8 * turn_s * LIGHT_M_S / half_s**2
            changes["acceleration_ms2"] = start.acceleration_ms2 + steps[1] * unit
        if start.jerk_ms3 is not None:
            changes["jerk_ms3"] = start.jerk_ms3 + steps[2] * 48 * turn_s * LIGHT_M_S / half_s**3
        return replace(start, **changes)

    def _orbit(self, orbit: Orbit, steps: Floats) -> Orbit:
        """Steps hold the angle from the node at the epoch, which stays smooth through e = 0."""
        epoch, omega = self._start.epoch, math.radians(orbit.omega_deg)
        longitude = (
            2 * math.pi * epoch.seconds_since(orbit.t0) / orbit.pb_s + omega + 0.5 * steps[2]
        )
        ecc = orbit.ecc
        if ecc:
            reach = 0.05 + 0.3 * min(ecc, 1 - ecc)
            along, across = ecc + reach * steps[3], reach * steps[4]
            ecc, omega = min(math.hypot(along, across), _MAX_ECC), omega + math.atan2(across, along)
        pb_s = orbit.pb_s * math.exp(0.25 * steps[0])
        t0 = epoch.plus(-math.remainder(longitude - omega, 2 * math.pi) / (2 * math.pi) * pb_s)
        return Orbit(
            pb_s, orbit.x_lts * math.exp(0.4 * steps[1]), ecc, math.degrees(omega) % 360, t0
        )


def refine_motion(
    start: Ephemeris,
    duration_s: float,
    turns: Callable[[Ephemeris], Floats],
    subints: Complexes,
    noise: Floats,
    harmonics: int,
) -> Ephemeris:
    """`turns` counts rotations up to each of the (sub-integrations, harmonics) in `subints`."""
    model, folded = Model(start, duration_s), turns(start)

    def phase_rad(steps: Floats) -> Floats:
        change = 2 * np.pi * (turns(model.at(steps)) - folded)
        return change - float(change.mean())

    def snr(steps: Floats) -> float:
        return match_pulse(turned(subints, phase_rad(steps)).sum(axis=0), noise).snr

    if len(subints) <= 2 * model.size:
        return start
    steps, duty = np.zeros(model.size), min(0.3, 0.4 / harmonics)
    for attempt in range(_ROUNDS):
        phase = phase_rad(steps)
        shape = gaussian_harmonics(duty, subints.shape[1])
        count = int(np.count_nonzero(shape > 0.1 * shape[0]))
        weighted = (turned(subints, phase) * shape / np.sqrt(noise))[:, :count]
        slopes = np.transpose(
            [phase_rad(steps + 1e-5 * unit) - phase for unit in np.eye(model.size)]
        )
        directions, sizes, _ = np.linalg.svd(slopes / 1e-5, full_matrices=False)
        root = math.sqrt(len(phase))
        basis = directions * root * np.minimum(sizes / root, _PRIOR_RAD)
        wanted = phase + _best_phase(weighted, basis, _DRAWS if attempt == 0 else 0)
        fitted = _fit(phase_rad, wanted, steps)
        if snr(fitted) > snr(steps):
            steps = fitted
        duty = match_pulse(turned(subints, phase_rad(steps)).sum(axis=0), noise).duty
    return model.at(steps)


def turned(parts: Complexes, phase_rad: Floats) -> Complexes:
    """The (parts, harmonics) of a fold, had each part been folded at so much more phase."""
    return np.asarray(parts * np.exp(-1j * np.outer(phase_rad, np.arange(1, parts.shape[1] + 1))))


def _best_phase(weighted: Complexes, basis: Floats, draws: int) -> Floats:
    """The mix of `basis` columns, each with a unit prior, that brings out the most power."""
    numbers = np.arange(1, weighted.shape[1] + 1)

    def cost(mix: Floats) -> tuple[float, Floats]:
        parts = turned(weighted, basis @ mix)
        total = parts.sum(axis=0)
        slope = 2 * (parts @ (numbers * total.conj())).imag
        return float(mix @ mix / 2 - np.sum(np.abs(total) ** 2)), mix - slope @ basis

    # High harmonics make many local maxima, so start from the best of many guesses.
    guesses = np.random.default_rng(0).normal(size=(draws + 1, basis.shape[1]))
    guesses *= np.linspace(0, 1.2, draws + 1)[:, None]
    rotation = np.exp(-1j * guesses @ basis.T)
    power, turn = -np.sum(guesses**2, axis=1) / 2, np.ones_like(rotation)
    for harmonic in weighted.T:
        turn *= rotation
        power += np.abs(turn @ harmonic) ** 2
    fits = [
        optimize.minimize(cost, guess, jac=True, method="L-BFGS-B")
        for guess in guesses[np.argsort(-power)[:_STARTS]]
    ]
    return np.asarray(basis @ min(fits, key=lambda fit: fit.fun).x)


def _fit(phase_rad: Callable[[Floats], Floats], wanted_rad: Floats, steps: Floats) -> Floats:
    """The model's nearest phase. A weak pull keeps unconstrained parameters near the template's."""

    def residuals(trial: Floats) -> Floats:
        trial = trial.clip(-8, 8)
        return np.concatenate([phase_rad(trial) - wanted_rad, 0.03 * trial])

    def slopes(trial: Floats) -> Floats:
        base = residuals(trial)
        return (
            np.transpose([residuals(trial + 1e-6 * unit) - base for unit in np.eye(len(trial))])
            / 1e-6
        )

    fit = optimize.least_squares(
        residuals, steps, slopes, method="lm", xtol=1e-6, ftol=1e-3, max_nfev=60
    )
    return np.asarray(fit.x.clip(-8, 8))
