"""The matched filter for profiles of unknown shape, and the chance that noise matches as well.

A profile is fitted with one, two, three… components, each a Gaussian of any width and phase, with
or without a scattering tail. Freedom lifts noise too. By Hotelling's tube formula, noise gives m
components of r.m.s. harmonics k₁ … kₘ an S/N above u with the chance

    k₁ ⋯ kₘ / m! · Q(m, u²/2),

where Q is the tail of the gamma distribution. For m = 1 that is Rice's formula. Each width and
each m has a share of the false alarms, and the fit that is least likely in noise wins.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from roemer.arrays import Complexes, Floats, Floats32, Ints
from roemer.coherent.pulse import gaussian_harmonics, phasors, rms_harmonic, scattering_harmonics
from roemer.significance import surprise_of_power

_WIDEST_DUTY, _WIDTH_STEP = 0.42, math.sqrt(2)  # a width between two steps loses under 1%
_NARROWEST = 0.25  # duty × harmonics. Narrower pulses all look alike.
_TAILS, _TAILED_SHARE = (1.5, 5.0), 0.2  # in widths
_SINGLE_SHARE = 0.6  # and each further component has this much of what is left
_DISTINCT = 0.4  # of neighbouring widths, which noise lifts together; tests/coherent measures it
_PHASES_PER_HARMONIC = 8
_HOPEFUL = 6.0  # in surprise: a fit this far behind the best may yet gain by moving its components
_MIN_OWN_POWER = 0.05  # of a component, that the others cannot make
_CELLS = 1 << 18  # of (profiles, components, phases) at a time


class Matches(NamedTuple):
    """One entry for each profile."""

    snr: Floats  # of the fitted shape, with no charge
    surprise: Floats  # −ln of the chance that noise matches so well, at any phase and shape
    shape: Complexes  # (profiles, harmonics): the fit, in the units of the amplitudes
    components: Ints
    duty: Floats  # of the strongest component, at half maximum, in turns
    phase: Floats  # of its peak, in turns
    sharpness: Floats  # the fit's `rms_harmonic`


def match_shapes(
    amplitudes: ArrayLike, noise: ArrayLike, *, max_components: int = 3, dimensions: float = 0.0
) -> Matches:
    """Fit (profiles, harmonics), in which noise alone has the mean power `noise`.

    `noise` is broadcast, and is infinite for a harmonic that is missing. A search that also fits
    spin or motion has more trials for a sharper pulse: each of its `dimensions` costs a further
    ln `sharpness` of surprise.
    """
    given = np.array(amplitudes, dtype=np.complex128, ndmin=2, order="C")
    gains = np.sqrt(2 / np.broadcast_to(noise, given.shape).astype(np.float64, order="C"))
    menu = _menu(given.shape[1])
    size = max(1, _CELLS // (len(menu.shapes) * menu.phases))
    batches = [slice(start, start + size) for start in range(0, max(len(given), 1), size)]
    parts = [_match(given[at], gains[at], max_components, dimensions) for at in batches]
    return Matches(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))


class _Menu(NamedTuple):
    """The components to choose from. Each peaks at phase 0."""

    shapes: Complexes
    duties: Floats
    shares: Floats
    phases: int


@cache
def _menu(count: int) -> _Menu:
    steps = max(math.ceil(math.log(_WIDEST_DUTY * count / _NARROWEST, _WIDTH_STEP)), 1)
    plain = _WIDEST_DUTY / _WIDTH_STEP ** np.arange(steps)
    tailed = [(duty, tail * duty) for tail in _TAILS for duty in plain[::-2] if tail * duty < 0.4]
    duties, tails = np.array([*((duty, 0.0) for duty in plain), *tailed]).T
    shapes = gaussian_harmonics(duties, count) * scattering_harmonics(tails, count)
    shares = np.where(tails > 0, _TAILED_SHARE / max(len(tailed), 1), (1 - _TAILED_SHARE) / steps)
    drawn = fft.irfft(np.pad(shapes, ((0, 0), (1, 0))), 64 * count)
    shapes *= phasors(2 * np.pi * drawn.argmax(axis=1) / drawn.shape[1], count)
    above = np.mean(drawn > (drawn.max(axis=1) + drawn.min(axis=1))[:, None] / 2, axis=1)
    phases = fft.next_fast_len(max(_PHASES_PER_HARMONIC * count, 64), real=True)
    duties[tails > 0] = above[tails > 0]
    return _Menu(shapes, duties, shares / shares.sum(), phases)


class _Fit:
    """Components on a grid of phases. All is whitened, so that Re Σ a·b* is an S/N."""

    def __init__(self, data: Complexes, gains: Floats, dimensions: float, most: int) -> None:
        self.data, self.menu, self._dimensions = data, _menu(data.shape[1]), dimensions
        shapes = self.menu.shapes * gains[:, None]
        powers = shapes.real**2 + shapes.imag**2
        self._units = shapes / np.sqrt(powers.sum(axis=2, keepdims=True)).clip(1e-150)
        self._filters = (self._units.conj() / 2).astype(np.complex64)
        self._sharpness = rms_harmonic(powers)
        self._costs = np.log(_DISTINCT * self._sharpness / self.menu.shares)
        self.kinds, self.places = np.zeros((2, len(data), most), dtype=np.int64)
        self.vectors = np.zeros((len(data), most, data.shape[1]), dtype=np.complex128)

    def choose(self, rows: Ints, slot: int, count: int) -> None:
        """Put in `slot` the component that adds most to the others of the first `count`."""
        rest = self.data[rows]
        basis: list[Complexes] = []
        for other in (index for index in range(count) if index != slot):
            vector = self.vectors[rows, other]
            for earlier in basis:
                vector = vector - _dot(vector, earlier)[:, None] * earlier
            basis.append(vector / np.sqrt(_dot(vector, vector).clip(1e-12))[:, None])
            rest = rest - _dot(rest, basis[-1])[:, None] * basis[-1]
        snrs = self._responses(rows, rest)
        if basis:
            own = 1 - sum(self._responses(rows, vector) ** 2 for vector in basis)
            snrs /= np.sqrt(np.maximum(own, _MIN_OWN_POWER))
        costs = self._costs[rows] + self._dimensions / count * np.log(self._sharpness[rows])
        kinds = np.argmax(snrs.max(axis=2).clip(0).astype(np.float64) ** 2 / 2 - costs, axis=1)
        places = snrs[np.arange(len(rows)), kinds].argmax(axis=1)
        turns = phasors(-2 * np.pi * places / self.menu.phases, self.data.shape[1])
        self.kinds[rows, slot], self.places[rows, slot] = kinds, places
        self.vectors[rows, slot] = self._units[rows, kinds] * turns

    def judged(self, count: int) -> Matches:
        """The first `count` components, with their best heights. The shapes are whitened."""
        vectors, kinds = self.vectors[:, :count], self.kinds[:, :count]
        gram = _dot(vectors[:, :, None], vectors[:, None]) + 1e-9 * np.eye(count)
        heights = np.linalg.solve(gram, _dot(vectors, self.data[:, None])[..., None])[..., 0]
        shape = np.einsum("pc,pch->ph", heights.clip(0), vectors)
        shape /= np.sqrt(_dot(shape, shape)).clip(1e-150)[:, None]
        shift_rad = _newton_shift_rad(self.data * shape.conj(), 2 * np.pi / self.menu.phases)
        shape *= phasors(-shift_rad, shape.shape[1])
        snr, sharpness = _dot(self.data, shape).clip(0), rms_harmonic(np.abs(shape) ** 2)
        share = _SINGLE_SHARE * (1 - _SINGLE_SHARE) ** (count - 1)
        surprise = surprise_of_power(snr**2 / 2, count) + math.log(share * math.factorial(count))
        surprise -= np.take_along_axis(self._costs, kinds, axis=1).sum(axis=1)
        surprise -= self._dimensions * np.log(sharpness)
        main = np.arange(len(snr)), heights.argmax(axis=1)
        phase = (self.places[main] / self.menu.phases + shift_rad / (2 * np.pi)) % 1
        counts, duty = np.full(len(snr), count), self.menu.duties[kinds[main]]
        return Matches(snr, surprise, shape * snr[:, None], counts, duty, phase, sharpness)

    def _responses(self, rows: Ints, vectors: Complexes) -> Floats32:
        """Of each component at each phase: (rows, components, phases)."""
        padded = np.zeros((len(rows), len(self.menu.shapes), self.menu.phases // 2 + 1), "F")
        products = self._filters[rows] * vectors[:, None].astype(np.complex64)
        padded[..., 1 : vectors.shape[1] + 1] = products
        return np.asarray(fft.irfft(padded, self.menu.phases, norm="forward", overwrite_x=True))


def _match(amplitudes: Complexes, gains: Floats, most: int, dimensions: float) -> Matches:
    fit = _Fit(np.asarray(np.where(gains > 0, amplitudes, 0) * gains), gains, dimensions, most)
    rows = np.arange(len(amplitudes))
    fit.choose(rows, 0, 1)
    best = fit.judged(1)
    for count in range(2, min(most, amplitudes.shape[1] // 2) + 1):
        fit.choose(rows, count - 1, count)
        # The first fit of two close peaks is one wide one, so each is chosen again.
        trial = fit.judged(count)
        hopeful = rows[trial.surprise[rows] > np.maximum(best.surprise[rows] - _HOPEFUL, 0)]
        if len(hopeful):
            for slot in [*range(count), *range(count - 1)]:
                fit.choose(hopeful, slot, count)
            trial = fit.judged(count)
        better = rows[trial.surprise[rows] > best.surprise[rows]]
        for kept, new in zip(best, trial, strict=True):
            kept[better] = new[better]
        if not len(rows := hopeful):
            break
    shape = np.divide(best.shape, gains, out=np.zeros_like(best.shape), where=gains > 0)
    return best._replace(shape=shape, surprise=best.surprise.clip(0))


def _dot(a: Complexes, b: Complexes) -> Floats:
    return np.asarray(np.einsum("...h,...h->...", a.view(np.float64), b.view(np.float64)))


def _newton_shift_rad(matched: Complexes, most_rad: float) -> Floats:
    """To the nearest peak of Re Σ matchedₖ · exp(i k shift)."""
    numbers = np.arange(1, matched.shape[1] + 1)
    shift = -(matched.imag @ numbers) / (matched.real @ numbers**2).clip(1e-30)
    return np.asarray(shift.clip(-most_rad / 2, most_rad / 2))
