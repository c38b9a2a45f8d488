"""Improve the motion of an ephemeris on its fold, by turning the sub-integrations.

A template is the nearest of a bank, and leaves a slow error in phase. The directions in which the
model can change that phase are orthonormalised, which gives the bank's flat coordinates around
this one orbit. The harmonics' power is maximised there, and the model is then fitted to the phase.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import ndimage

from roemer.arrays import Bools, Complexes, Floats
from roemer.coherent.climb import climb, directions, nearest_steps
from roemer.coherent.pulse import gaussian_harmonics, phasors, significant_harmonics
from roemer.fold.arrivals import residuals
from roemer.fold.models import Keplerian, Model, Polynomial, model_of
from roemer.fold.profile import CLEAR_SNR, Pulse, best_snrs, match_pulse, turned, turned_powers
from roemer.formats.stores.sifted import Signal
from roemer.orbit import kepler
from roemer.orbit.ephemeris import Ephemeris

# In S/N², for a motion that the template lacks: an orbit; an acceleration or a jerk; a far one.
_ORBIT_EVIDENCE, _DRIFT_EVIDENCE, _FAR_DRIFT_EVIDENCE = 16.0, 14.0, 25.0
_JITTER_EVIDENCE = 30.0  # in χ²: what an orbit may take out of pulses that only jitter
_FAR_DRIFT_BINS, _MAX_DRIFT_BINS, _DRIFT_SNR = 4.0, 24.0, 6.0
_PRIOR_RAD = 0.4  # the typical error of a template in one direction, at the fundamental
_DRAWS, _STARTS, _WIDEST_DRAW = 512, 4, 1.8
_ROUNDS, _SHAPE_ROUNDS, _NEWTON_STEPS = 3, 4, 8
_LEAST_SPREAD = 1e-12  # of the phase, in rad², along a direction that nothing measures
_FIRST_DUTIES = 0.02, 0.3  # a narrower guess has too many maxima to search
_LOST_SIGMA = 5.0
_PULL = 0.03  # radians for each step of the model
_MAX_STEP = 8.0


@dataclass(frozen=True, eq=False)
class Subints:
    """A fold, as the signal's own ephemeris gives it."""

    harmonics: Complexes  # (sub-integrations, harmonics)
    exposures: Floats
    noise: Floats
    since_epoch_s: Floats
    pulses: dict[bytes, Pulse] = field(default_factory=dict)  # matched so far, by added phase

    @cached_property
    def pulse(self) -> Pulse:
        return match_pulse(self.harmonics.sum(axis=0), self.noise)

    def only(self, lit: Bools) -> "Subints":
        share = self.exposures[lit].sum()
        parts = self.harmonics * lit[:, None], self.exposures * lit / share, self.noise * share
        return Subints(*parts, self.since_epoch_s)


def refine_motion(signal: Signal, subints: Subints) -> Ephemeris:
    """A steady signal may gain a motion. A known pulsar, which has no `sigma`, keeps its model."""
    search = _Search(signal, subints, model_of(signal, subints.since_epoch_s))
    steps, is_searched = search.best(), not math.isnan(signal.sigma)
    if search.model.size > 1 or not is_searched:
        return search.model.at(steps)
    # A search knows a steady spin to a bin, so what lies two bins off is another signal's line.
    if abs(steps[0]) > 1:
        steps = np.zeros(1)
    ephemeris, merit = _with_drift(signal, subints, search, steps)
    if signal.envelope[kepler.X]:
        orbital = _Search(signal, subints, Keplerian(signal, subints.since_epoch_s))
        least = max(search.merit(steps) + _ORBIT_EVIDENCE, merit - orbital.model.size)
        if orbital.merit(found := orbital.best()) > least:
            return orbital.model.at(found)
    return ephemeris


def polish_motion(signal: Signal, subints: Subints) -> Ephemeris:
    """Only the last steps of `refine_motion`, which add no motion."""
    search = _Search(signal, subints, model_of(signal, subints.since_epoch_s))
    steps = np.zeros(search.model.size)
    return search.model.at(search.polish(steps) if search.is_determined else steps)


def without_false_orbit(ephemeris: Ephemeris, subints: Subints, is_free: bool) -> Ephemeris:
    """A steady spin in place of an orbit that fits only the jitter of bright pulses.

    One that `is_free` to fit anything must also fit more than noise. `subints` are as `ephemeris`
    folds them.
    """
    off = residuals(subints.harmonics, subints.exposures, subints.noise, subints.pulse)
    if subints.pulse.snr < CLEAR_SNR or np.count_nonzero(off.weights) < 3:
        return ephemeris
    if off.excess == 1 and not is_free:
        return ephemeris
    since_s, turns = subints.since_epoch_s, ephemeris.turns(ephemeris.epoch, subints.since_epoch_s)
    line = np.polyfit(since_s, turns, 1, w=off.weights > 0)
    evidence = _ORBIT_EVIDENCE if off.excess == 1 else _JITTER_EVIDENCE
    if off.is_bent(2 * np.pi * (turns - np.polyval(line, since_s)), subints.pulse, evidence):
        return ephemeris
    return Ephemeris(float(1 / line[0]), ephemeris.epoch, ephemeris.dm)


def _with_drift(
    signal: Signal, subints: Subints, steady: "_Search", steps: Floats
) -> tuple[Ephemeris, float]:
    """A binary that is seen briefly is found as a steady spin. Its fold shows the acceleration."""
    ephemeris, merit = steady.model.at(steps), steady.merit(steps)
    if steady.snr(steps) < _DRIFT_SNR:
        return ephemeris, merit
    if (phase_rad := _best_drift_rad(signal, subints, steady.pulse(steps))) is None:
        return ephemeris, merit
    for size in (2, 3):
        search = _Search(signal, subints, Polynomial(signal, subints.since_epoch_s, size))
        if not search.is_determined:
            break
        starts = np.pad(steps, (0, size - 1)), _fit(search.phase_rad, phase_rad, np.zeros(size))
        found = max(starts, key=search.merit)
        if search.merit(found) + search.newton_step(found)[1] < merit + _DRIFT_EVIDENCE / 2:
            continue
        found = search.polish(found)
        phase_rad = search.phase_rad(found)[0]
        offset_bins, drift_bins = 2 * abs(found[0]), 32 * abs(found[1])
        evidence = _FAR_DRIFT_EVIDENCE if drift_bins > _FAR_DRIFT_BINS else _DRIFT_EVIDENCE
        gain = search.merit(found) - merit
        # Pulses that jitter, and lines that wander, bend the phase as well.
        if (
            search.snr(found) > CLEAR_SNR
            and gain > evidence
            and offset_bins < drift_bins / 2 + 2
            and search.needs_last_term(found)
        ):
            ephemeris, merit = search.model.at(found), search.merit(found)
    return ephemeris, merit


def _best_drift_rad(signal: Signal, subints: Subints, pulse: Pulse) -> Floats | None:
    """Of the drifts that pass through the signal's frequency. None beside a brighter line."""
    along = subints.since_epoch_s / signal.duration_s
    drifts = np.arange(-_MAX_DRIFT_BINS, _MAX_DRIFT_BINS + 0.1, 0.5)[:, None]
    offsets = np.arange(-_MAX_DRIFT_BINS / 2 - 1, _MAX_DRIFT_BINS / 2 + 1.1, 0.125)[:, None]
    weights = np.abs(pulse.harmonics(len(subints.noise))[:4]) / subints.noise[:4]
    bends = phasors(-np.pi * drifts * along**2, len(weights)) * subints.harmonics[:, :4]
    slopes = phasors(-2 * np.pi * offsets * along, len(weights))
    powers = np.abs(bends.transpose(2, 0, 1) @ slopes.transpose(2, 1, 0)) ** 2
    anywhere = np.tensordot(weights, powers, 1)
    power = anywhere * (np.abs(offsets.T) <= np.abs(drifts) / 2 + 1)
    if anywhere[len(drifts) // 2].max() > power.max():
        return None
    drift, offset = np.unravel_index(power.argmax(), power.shape)
    phase_rad = np.pi * drifts[drift] * along**2 + 2 * np.pi * offsets[offset] * along
    return np.asarray(phase_rad - phase_rad.mean())


class _Search:
    """The S/N of one fold over the steps of a model."""

    def __init__(self, signal: Signal, subints: Subints, model: Model) -> None:
        self.model, self._in_phase = model, signal.in_phase
        self.is_determined = np.count_nonzero(subints.exposures) > 2 * model.size
        self._subints, self._exposures = subints.harmonics, subints.exposures
        self._noise = subints.noise
        self._first_duty = float(np.clip(0.4 / signal.harmonics, *_FIRST_DUTIES))
        first, self._pulses = subints.pulse, subints.pulses
        self._pulses[np.zeros(len(self._subints)).tobytes()] = first
        self._components = first.components + (first.snr > CLEAR_SNR)

    def phase_rad(self, steps: Floats) -> tuple[Floats, Floats]:
        return _centred(*self.model.phase_rad(steps))

    def pulse(self, steps: Floats) -> Pulse:
        if (key := (self.phase_rad(steps)[0].round(6) + 0.0).tobytes()) not in self._pulses:
            self._pulses[key] = match_pulse(
                self._turned(steps).sum(axis=0), self._noise, self._components
            )
        return self._pulses[key]

    def snr(self, steps: Floats) -> float:
        return self.pulse(steps).snr

    def merit(self, steps: Floats) -> float:
        """S/N², less the charge for the shape."""
        return 2 * self.pulse(steps).surprise

    def best(self) -> Floats:
        steps = np.zeros(self.model.size)
        if not self.is_determined:
            return steps
        reached = self.snr(steps)
        if not self._in_phase or reached > CLEAR_SNR:
            tracks = _tracked_phases(self._subints[:, 0] / np.sqrt(self._noise[0]))
            starts = [steps, *(_fit(self.phase_rad, track, steps) for track in tracks)]
            steps = max(map(self.climb, starts), key=self.merit)
        # A template may fit only a part of the time. Each fresh start then wins another part.
        while self.model.size > 1 and self.snr(steps) > max(CLEAR_SNR, 1.02 * reached):
            reached, end = self.snr(steps), max(1, len(self._subints) // 4)
            starts = [self.extended(steps, part) for part in (slice(end, None), slice(-end))]
            steps = max([self.climb(steps, 16 * _DRAWS), *map(self.climb, starts)], key=self.merit)
        if self._in_phase or self.snr(steps) > CLEAR_SNR:
            steps = self.polish(steps)
        return steps

    def climb(self, steps: Floats, draws: int = _DRAWS) -> Floats:
        """To the most power in the harmonics, whatever their phases."""
        duty = self._first_duty
        shape = gaussian_harmonics(duty, significant_harmonics(duty, len(self._noise), 0.1))
        for attempt in range(_ROUNDS):
            weighted = (
                self._turned(steps)[:, : len(shape)] * shape / self._noise[: len(shape)] ** 0.5
            )
            change = _best_phase(
                weighted, self._exposures, self._basis(steps), 0 if attempt else draws
            )
            fitted = _fit(self.phase_rad, self.phase_rad(steps)[0] + change, steps)
            gain = self.merit(fitted) - self.merit(steps)
            steps = fitted if gain > 0 else steps
            tried, duty = duty, self.pulse(steps).duty
            if abs(duty / tried - 1) < 0.2 and gain < 1:
                break
            shape = np.abs(self.pulse(steps).template(len(self._noise), 0.1))
        return steps

    def newton_step(self, steps: Floats) -> tuple[Floats, float]:
        """The change of phase, and the S/N² that it should gain."""
        off = residuals(self._turned(steps), self._exposures, self._noise, self.pulse(steps))
        basis = self._basis(steps)
        basis -= np.average(basis, axis=0, weights=off.weights + 1e-300)
        pushes = basis.T * off.weights @ off.phase_rad
        mix = np.linalg.solve(basis.T * off.weights @ basis + np.eye(self.model.size), pushes)
        return basis @ mix, float(mix @ pushes)

    def polish(self, steps: Floats) -> Floats:
        """By Newton's method, with all harmonics in phase."""
        for _ in range(2 * _ROUNDS):
            pulse, parts = self.pulse(steps), self._turned(steps)
            wanted = self.phase_rad(steps)[0] + self.newton_step(steps)[0]
            fitted = _fit(
                self.phase_rad, wanted - wanted.mean(), steps, _PULL * min(1, pulse.duty / 0.1)
            )
            # The shape is held: its own grid would hide the last gains of a bright pulsar.
            template = pulse.template(len(self._noise))
            totals = np.array([parts.sum(axis=0), self._turned(fitted).sum(axis=0)])
            before, after = best_snrs(totals, self._noise, template)
            steps = fitted if after > before else steps
            if after**2 - before**2 < 0.5:
                break
        return steps

    def extended(self, steps: Floats, part: slice) -> Floats:
        """The nearest motion to the template that has the same phase in this part."""

        def within(trial: Floats) -> tuple[Floats, Floats]:
            phase_rad, slopes = self.model.phase_rad(trial)
            return _centred(phase_rad[part], slopes[part])

        return _fit(within, within(steps)[0], np.zeros(self.model.size))

    def needs_last_term(self, steps: Floats) -> bool:
        slopes = self.phase_rad(steps)[1]
        own = slopes[:, -1] - slopes[:, :-1] @ np.linalg.lstsq(slopes[:, :-1], slopes[:, -1])[0]
        off = residuals(self._turned(steps), self._exposures, self._noise, self.pulse(steps))
        return off.is_bent(own * steps[-1], self.pulse(steps), _DRIFT_EVIDENCE)

    def _turned(self, steps: Floats) -> Complexes:
        return turned(self._subints, self.phase_rad(steps)[0])

    def _basis(self, steps: Floats) -> Floats:
        """The orthogonal changes of phase that the model can make, each of a likely size."""
        curves, sizes = directions(self.phase_rad(steps)[1].T)
        return np.asarray(curves.T * np.minimum(sizes, _PRIOR_RAD))


def _centred(phase_rad: Floats, slopes: Floats) -> tuple[Floats, Floats]:
    count = len(phase_rad)
    return phase_rad - phase_rad.sum() / count, slopes - slopes.sum(axis=0) / count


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


def _best_phase(weighted: Complexes, exposures: Floats, basis: Floats, draws: int) -> Floats:
    """The mix of `basis` columns, each with a unit prior, that brings out the most power."""
    # High harmonics make many local maxima, so start from the best of many guesses.
    guesses = np.random.default_rng(0).normal(size=(draws + 1, basis.shape[1]))
    guesses *= np.linspace(0, _WIDEST_DRAW, draws + 1)[:, None]
    power = sum(turned_powers(weighted, guesses @ basis.T), -np.sum(guesses**2, axis=1) / 2)
    centred = basis - exposures @ basis
    spreads, axes = np.linalg.eigh(centred.T * exposures @ centred)
    spreads = spreads.clip(_LEAST_SPREAD)
    curves = np.ascontiguousarray((centred @ axes / np.sqrt(spreads)).T)
    blocks = np.ascontiguousarray(weighted, dtype=np.complex64)

    def climbed(mix: Floats) -> tuple[float, Floats]:
        steps_rad, score = -mix @ axes * np.sqrt(spreads), -math.inf
        for _ in range(_SHAPE_ROUNDS):  # a profile is matched to itself, so its shape is free
            own, before = turned(weighted, -steps_rad @ curves).sum(axis=0), score
            snr, cost = climb(blocks, own, curves, 1 / spreads, steps_rad, _NEWTON_STEPS)
            if (score := snr**2 / 2 - cost) < before + 0.05:
                break
        return score, -steps_rad @ curves

    phase_rad = max(map(climbed, guesses[np.argsort(-power)[:_STARTS]]), key=lambda one: one[0])[1]
    return np.asarray(phase_rad - phase_rad.mean())


def _fit(
    phase_rad: Callable[[Floats], tuple[Floats, Floats]],
    wanted_rad: Floats,
    steps: Floats,
    pull: float = _PULL,
) -> Floats:
    """The model's nearest phase. A weak pull keeps unconstrained parameters near the template's."""
    return nearest_steps(phase_rad, wanted_rad, steps, pull, _MAX_STEP)
