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
from roemer.fold.neighbourhood import Neighbourhood
from roemer.fold.profile import Complexes, gaussian_harmonics, match_pulse
from roemer.formats.stores.sifted import Signal
from roemer.orbit.ephemeris import Ephemeris

_PRIOR_RAD = 0.4  # the typical error of a template in one direction, at the fundamental
_DRAWS, _STARTS, _WIDEST_DRAW = 512, 4, 1.8
_ROUNDS = 3
_LOST_SIGMA = 5.0
_CLEAR_SNR = 9.0  # noise does not reach this, so it gets no further chances
_ORBIT_EVIDENCE = 16.0  # in S/N², for a pulsar whose best template has no orbit


def refine_motion(
    signal: Signal,
    turns: Callable[[Ephemeris], Floats],
    subints: Complexes,
    noise: Floats,
) -> Ephemeris:
    """`turns` counts rotations up to each of the (sub-integrations, harmonics) in `subints`."""
    start, model = signal.ephemeris, Neighbourhood(signal)
    folded = turns(start)

    def phase_rad(steps: Floats) -> Floats:
        change = 2 * np.pi * (turns(model.at(steps)) - folded)
        return change - float(change.mean())

    def snr(steps: Floats) -> float:
        return _snr(subints, phase_rad(steps), noise)

    def climb(steps: Floats, draws: int = _DRAWS) -> Floats:
        duty = min(0.3, 0.4 / signal.harmonics)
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
            wanted = phase + _best_phase(weighted, basis, draws if attempt == 0 else 0)
            fitted = _fit(phase_rad, wanted, steps)
            if snr(fitted) > snr(steps):
                steps = fitted
            duty = match_pulse(turned(subints, phase_rad(steps)).sum(axis=0), noise).duty
        return steps

    def extended(steps: Floats, part: slice) -> Floats:
        """The nearest motion to the template that has the same phase in this part."""

        def within(trial: Floats) -> Floats:
            phase = phase_rad(trial)[part]
            return phase - float(phase.mean())

        return _fit(within, within(steps), np.zeros(model.size))

    if len(subints) <= 2 * model.size:
        return start
    template = np.zeros(model.size)
    tracks = _tracked_phases(subints[:, 0] / np.sqrt(noise[0]))
    starts = [template, *(_fit(phase_rad, track, template) for track in tracks)]
    steps = max(map(climb, starts), key=snr)
    # A template may fit only a part of the time. Each fresh start then wins another part.
    reached = snr(template)
    while snr(steps) > max(_CLEAR_SNR, 1.02 * reached):
        reached, end = snr(steps), max(1, len(subints) // 4)
        starts = [extended(steps, part) for part in (slice(end, None), slice(-end))]
        steps = max([climb(steps, 16 * _DRAWS), *map(climb, starts)], key=snr)
    if model.adds_orbit:
        plain = refine_motion(
            replace(signal, envelope=(0.0,) * len(signal.envelope)), turns, subints, noise
        )
        phase = 2 * np.pi * (turns(plain) - folded)
        if snr(steps) ** 2 < _snr(subints, phase, noise) ** 2 + _ORBIT_EVIDENCE:
            return plain
    return model.at(steps)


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


def _snr(subints: Complexes, phase_rad: Floats, noise: Floats) -> float:
    return match_pulse(turned(subints, phase_rad).sum(axis=0), noise).snr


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
