"""Improve an ephemeris on its fold, by turning the sub-integrations.

A template is the nearest of a bank, and leaves a slow error in phase. The directions in which the
model can change that phase are orthonormalised, which gives the bank's flat coordinates around
this one orbit. The harmonics' power is maximised there, and the model is then fitted to the phase.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy import ndimage, optimize

from roemer.arrays import Floats
from roemer.fold.arrivals import residuals
from roemer.fold.neighbourhood import Neighbourhood
from roemer.fold.profile import (
    Complexes,
    Pulse,
    gaussian_harmonics,
    match_pulse,
    significant_harmonics,
    turned,
)
from roemer.formats.stores.sifted import Signal
from roemer.orbit.ephemeris import Ephemeris

CLEAR_SNR = 9.0  # noise does not reach this, so it gets no further chances
_ORBIT_EVIDENCE = 16.0  # in S/N², for a pulsar whose best template has no orbit
_PRIOR_RAD = 0.4  # the typical error of a template in one direction, at the fundamental
_DRAWS, _STARTS, _WIDEST_DRAW = 512, 4, 1.8
_ROUNDS = 3
_FIRST_DUTIES = 0.02, 0.3  # a narrower guess has too many maxima to search
_LOST_SIGMA = 5.0
_PULL = 0.03  # radians for each step of the model

Turns = Callable[[Ephemeris], Floats]


def refine_motion(
    signal: Signal, turns: Turns, subints: Complexes, exposures: Floats, noise: Floats
) -> Ephemeris:
    """`turns` counts rotations up to each of the (sub-integrations, harmonics) in `subints`.

    The result never has a lower S/N than the signal's own ephemeris.
    """
    search = _Search(signal, turns, subints, exposures, noise)
    model, snr, steps = search.model, search.snr, np.zeros(search.model.size)
    if len(subints) <= 2 * model.size:
        return signal.ephemeris
    reached = snr(steps)
    if not signal.in_phase or reached > CLEAR_SNR:
        tracks = _tracked_phases(subints[:, 0] / np.sqrt(noise[0]))
        starts = [steps, *(_fit(search.phase_rad, track, steps) for track in tracks)]
        steps = max(map(search.climb, starts), key=snr)
    # A template may fit only a part of the time. Each fresh start then wins another part.
    while snr(steps) > max(CLEAR_SNR, 1.02 * reached):
        reached, end = snr(steps), max(1, len(subints) // 4)
        starts = [search.extended(steps, part) for part in (slice(end, None), slice(-end))]
        steps = max([search.climb(steps, 16 * _DRAWS), *map(search.climb, starts)], key=snr)
    if signal.in_phase or snr(steps) > CLEAR_SNR:
        steps = search.polish(steps)
    # A search knows a steady spin to a bin, so what lies two bins off is another signal's line.
    if model.size == 1 and abs(steps[0]) > 1 and not math.isnan(signal.sigma):
        return signal.ephemeris
    if model.adds_orbit:
        isolated = replace(signal, envelope=(0.0,) * len(signal.envelope))
        plain = refine_motion(isolated, turns, subints, exposures, noise)
        phase = 2 * np.pi * (turns(plain) - turns(signal.ephemeris))
        if snr(steps) ** 2 < search.pulse(phase).snr ** 2 + _ORBIT_EVIDENCE:
            return plain
    return model.at(steps)


def polish_motion(
    signal: Signal, turns: Turns, subints: Complexes, exposures: Floats, noise: Floats
) -> Ephemeris:
    """Only the last steps of `refine_motion`, which add no orbit."""
    if Neighbourhood(signal).adds_orbit:
        signal = replace(signal, envelope=(0.0,) * len(signal.envelope))
    search = _Search(signal, turns, subints, exposures, noise)
    if len(subints) <= 2 * search.model.size:
        return signal.ephemeris
    return search.model.at(search.polish(np.zeros(search.model.size)))


class _Search:
    """The S/N of one fold over the steps of its model."""

    def __init__(
        self, signal: Signal, turns: Turns, subints: Complexes, exposures: Floats, noise: Floats
    ) -> None:
        self.model, self._turns, self._folded = (
            Neighbourhood(signal),
            turns,
            turns(signal.ephemeris),
        )
        self._subints, self._exposures, self._noise = subints, exposures, noise
        self._first_duty = float(np.clip(0.4 / signal.harmonics, *_FIRST_DUTIES))
        self._pulses: dict[bytes, Pulse] = {}

    def phase_rad(self, steps: Floats) -> Floats:
        change = 2 * np.pi * (self._turns(self.model.at(steps)) - self._folded)
        return change - float(change.sum()) / len(change)

    def pulse(self, phase_rad: Floats) -> Pulse:
        if (key := phase_rad.tobytes()) not in self._pulses:
            total = turned(self._subints, phase_rad).sum(axis=0)
            self._pulses[key] = match_pulse(total, self._noise)
        return self._pulses[key]

    def snr(self, steps: Floats) -> float:
        return self.pulse(self.phase_rad(steps)).snr

    def climb(self, steps: Floats, draws: int = _DRAWS) -> Floats:
        """To the most power in the harmonics, whatever their phases."""
        duty = self._first_duty
        for attempt in range(_ROUNDS):
            phase = self.phase_rad(steps)
            count = significant_harmonics(duty, len(self._noise), 0.1)
            weights = gaussian_harmonics(duty, count) / np.sqrt(self._noise[:count])
            weighted = turned(self._subints[:, :count], phase) * weights
            change = _best_phase(weighted, self._basis(steps), draws if attempt == 0 else 0)
            fitted = _fit(self.phase_rad, phase + change, steps)
            if improved := self.snr(fitted) > self.snr(steps):
                steps = fitted
            tried, duty = duty, self.pulse(self.phase_rad(steps)).duty
            if duty == tried and not improved:
                break
        return steps

    def polish(self, steps: Floats) -> Floats:
        """By Newton's method, with all harmonics in phase."""
        for _ in range(2 * _ROUNDS):
            phase, basis = self.phase_rad(steps), self._basis(steps)
            pulse = self.pulse(phase)
            off = residuals(turned(self._subints, phase), self._exposures, self._noise, pulse)
            basis -= np.average(basis, axis=0, weights=off.weights + 1e-300)
            normal = basis.T * off.weights @ basis + np.eye(self.model.size)
            change = basis @ np.linalg.solve(normal, basis.T * off.weights @ off.phase_rad)
            pull = _PULL * min(1, pulse.duty / 0.1)
            fitted = _fit(self.phase_rad, phase + change - change.mean(), steps, pull)
            gain = self.snr(fitted) - pulse.snr
            steps = fitted if gain > 0 else steps
            if gain < 1e-3 * pulse.snr:
                break
        return steps

    def extended(self, steps: Floats, part: slice) -> Floats:
        """The nearest motion to the template that has the same phase in this part."""

        def within(trial: Floats) -> Floats:
            phase = self.phase_rad(trial)[part]
            return phase - float(phase.mean())

        return _fit(within, within(steps), np.zeros(self.model.size))

    def _basis(self, steps: Floats) -> Floats:
        """The orthogonal changes of phase that the model can make, each of a likely size."""
        phase = self.phase_rad(steps)
        slopes = [self.phase_rad(steps + 1e-5 * unit) - phase for unit in np.eye(self.model.size)]
        directions, sizes, _ = np.linalg.svd(np.transpose(slopes) / 1e-5, full_matrices=False)
        root = math.sqrt(len(phase))
        return np.asarray(directions * root * np.minimum(sizes / root, _PRIOR_RAD))


def _tracked_phases(fundamental: Complexes) -> Iterator[Floats]:
    """Follow a bright pulsar from one sub-integration to the next.

    That finds its phase when the template is off by whole turns, which no local search does. Only
    power that the plain sum has lost calls for it, so noise is left alone.
    """
    count = len(fundamental)
    powers = np.abs(np.fft.fft(fundamental)) ** 2
    for reach in (count // 16, count // 6):  # in Fourier bins
        beside = np.r_[1 : reach + 1, -reach:0]
        if reach and powers[beside].sum() > 2 * reach + _LOST_SIGMA * math.sqrt(2 * reach):
            width = count / (4 * reach)
            phase_rad = np.unwrap(np.angle(ndimage.gaussian_filter1d(fundamental, width)))
            yield phase_rad - phase_rad.mean()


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
    guesses *= np.linspace(0, _WIDEST_DRAW, draws + 1)[:, None]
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


def _fit(
    phase_rad: Callable[[Floats], Floats], wanted_rad: Floats, steps: Floats, pull: float = _PULL
) -> Floats:
    """The model's nearest phase. A weak pull keeps unconstrained parameters near the template's."""

    def misfit(trial: Floats) -> Floats:
        trial = trial.clip(-8, 8)
        return np.concatenate([phase_rad(trial) - wanted_rad, pull * trial])

    def slopes(trial: Floats) -> Floats:
        base = misfit(trial)
        return (
            np.transpose([misfit(trial + 1e-6 * unit) - base for unit in np.eye(len(trial))]) / 1e-6
        )

    fit = optimize.least_squares(
        misfit, steps, slopes, method="lm", xtol=1e-6, ftol=1e-3, max_nfev=60
    )
    return np.asarray(fit.x.clip(-8, 8))
