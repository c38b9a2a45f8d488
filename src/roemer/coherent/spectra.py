"""Short transforms of a series, in chunks of equal barycentric length.

Time is counted in chunks, from the middle of the first, and spin in turns per chunk. The Earth's
motion ends here: a chunk is too short to show more of it than a time and a Doppler shift.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from roemer.arrays import Complexes32, Floats, Floats32, Ints
from roemer.jit import kernel
from roemer.orbit.barycentre import Clock
from roemer.parallel import for_each

_PADDING = 2
_AT_ONCE = 4  # transforms, which SciPy does in the lanes of one vector
_BLOCK = 2048  # bins that share a noise level
_CLIP = 6.0  # powers above this many times the level are not taken for noise
_CLIPPED_MEAN = 1 - _CLIP / np.expm1(_CLIP)
_ROUNDS, _SETTLED = 12, 0.03  # each round sheds more of a strong line
_LOUD = 1.2  # times the typical level: more than the scatter of its estimate
_SILENT = 0.05
_LOUD_PART = 0.1  # of the power. Loud chunks that held more have shaped the whitening.
_COLOUR_BINS = 201


@dataclass(frozen=True, eq=False)
class Spectra:
    values: Complexes32  # (chunks, bins), with phases at each chunk's middle
    bins_per_turn: Floats  # for each chunk
    noise: Floats  # in each block of bins, the mean power over the chunks; 1 if none is flagged
    live_chunks: float  # so many of equal noise would give that mean the same scatter
    overlaps: Floats  # the part of a tone's power that gaps put 0, 1 and 2 turns per chunk away
    chunk_s: float
    worths: Floats  # of each chunk: its noise power, which is 0 where it is flagged
    # Turn the mirror image of each chunk's spectrum into what lies above the Nyquist frequency.
    # 0 where the band was cut, so that no harmonic has been aliased.
    mirrors: Complexes32

    def noise_at(self, turns: Floats) -> Floats:
        block = (turns * self.bins_per_turn[0] // _BLOCK).astype(np.int64)
        return np.asarray(self.noise[np.minimum(block, len(self.noise) - 1)])


class Transforms:
    """The passes over a series and its chunks' spectra, which a card can take over."""

    values: Complexes32

    def __init__(self, samples: Floats32, threads: int = 1) -> None:
        self.samples, self._threads = samples, threads

    def transform(self, edges: Ints, middles: Ints, length: int, blocks: int) -> Floats:
        """Makes `values`, and returns each chunk's noise level in so many blocks."""
        chunks, samples = len(middles), self.samples
        values = self.values = np.empty((chunks, length // 2 + 1), dtype=np.complex64)
        levels = np.empty((chunks, blocks))

        def transform(first: int) -> None:
            own = range(first, min(first + _AT_ONCE, chunks))
            padded = np.zeros((len(own), length), dtype=np.float32)
            for row, chunk in zip(padded, own, strict=True):
                centre_chunk(samples, edges[chunk], middles[chunk], edges[chunk + 1], row)
            values[own.start : own.stop] = fft.rfft(padded, overwrite_x=True)
            for chunk in own:
                _measure_levels(values[chunk], levels[chunk])

        for_each(transform, range(0, chunks, _AT_ONCE), self._threads)
        return levels

    def adjust(self, scales: Floats, late_rad: Floats) -> None:
        chunks = range(len(scales))
        for_each(lambda c: _adjust(self.values[c], scales[c], late_rad[c]), chunks, self._threads)

    def mean_powers(self) -> Floats32:
        return np.asarray(sum(row.real**2 + row.imag**2 for row in self.values) / len(self.values))

    def scale_bins(self, factors: Floats32) -> None:
        self.values *= factors

    def columns(self, bins: range) -> Complexes32:
        return self.values[:, bins.start : bins.stop]


def centre_chunk(samples: Floats32, first: int, middle: int, stop: int, padded: Floats32) -> None:
    """Into a row of zeros, so that its transform has its phases about the middle sample."""
    before, after = samples[first:middle], samples[middle:stop]
    padded[: len(after)], padded[len(padded) - len(before) :] = after, before


def spectra_of(
    work: Transforms, tsamp_s: float, clock: Clock, duration_s: float, chunks: int, *, aliased: bool
) -> Spectra:
    """Of the first `duration_s` of a whitened series. Noise has unit power in a typical chunk."""
    chunk_s = float(clock.arrival_s(np.array(duration_s))) / chunks
    positions = clock.recorded_s(np.arange(2 * chunks + 1) * chunk_s / 2) / tsamp_s
    edges, middles = np.rint(positions[::2]).astype(int), np.rint(positions[1::2]).astype(int)
    edges = edges.clip(0, len(work.samples))
    length = 2 * fft.next_fast_len(_PADDING * int(np.diff(edges).max() + 1) // 2, real=True)
    bins = range(length // 2 + 1)
    levels = work.transform(edges, middles, length, max(1, len(bins) // _BLOCK))
    scales, loud_part = _scales(levels)
    late_rad = 2 * np.pi * (positions[1::2] - middles) / length
    work.adjust(scales, late_rad)
    levels = np.maximum(levels * scales**2, 1e-9)
    live = float(np.median(levels.sum(axis=0) ** 2 / (levels**2).sum(axis=0)))
    noise = levels.mean(axis=0)
    if loud_part > _LOUD_PART:
        work.scale_bins(_flattening(work.mean_powers(), noise))
    mirrors = (aliased * np.exp(1j * late_rad * length)).astype(np.complex64)
    bins_per_turn, worths = length / np.diff(positions[::2]), np.median(levels, axis=1)
    overlaps = _overlaps(work.columns(bins[len(bins) // 3 :][:_BLOCK]))
    return Spectra(work.values, bins_per_turn, noise, live, overlaps, chunk_s, worths, mirrors)


def _overlaps(part: Complexes32) -> Floats:
    """Gaps spread noise just as they do a tone, and so make its bins alike."""
    shared = [
        np.vecdot(part[:, : part.shape[1] - lag], part[:, lag:]) for lag in _PADDING * np.arange(3)
    ]
    squares = (np.abs(shared).astype(np.float64) ** 2).sum(axis=1)
    return np.asarray(squares / (squares[0] + 1e-30))


def _scales(levels: Floats) -> tuple[Floats, float]:
    """A chunk that is loud in some band counts by the inverse of its noise there.

    Also the part of all the power by which such chunks are too loud.
    """
    loudness = np.median(levels, axis=1)
    live = loudness >= _SILENT * np.quantile(loudness, 0.9)
    typical = np.median(levels[live], axis=0) + 1e-30
    excess = np.maximum(levels / (_LOUD * typical), 1)
    return typical**-0.5 / excess, 1 - float((levels / excess).sum() / (levels.sum() + 1e-30))


def _flattening(powers: Floats32, noise: Floats) -> Floats32:
    """What brings the chunks' mean power to each block's `noise`, at all its frequencies."""
    colour = ndimage.median_filter(powers, _COLOUR_BINS, mode="mirror")
    blocks = np.minimum(np.arange(len(colour)) // _BLOCK, len(noise) - 1)
    return np.asarray(np.sqrt(noise[blocks] / (colour + 1e-9)), dtype=np.float32)


@kernel
def _measure_levels(spectrum: Complexes32, levels: Floats) -> None:
    for block in range(len(levels)):
        stop = len(spectrum) if block == len(levels) - 1 else (block + 1) * _BLOCK
        part = spectrum[block * _BLOCK : stop]
        powers = part.real * part.real + part.imag * part.imag
        level, limit = 0.0, np.float32(np.inf)
        for _ in range(_ROUNDS):
            total, count = np.float32(0), np.float32(0)
            for index in range(len(powers)):
                kept = powers[index] <= limit
                total += powers[index] if kept else np.float32(0)
                count += np.float32(kept)
            last, level = level, total / count / _CLIPPED_MEAN
            if abs(level - last) <= _SETTLED * level:
                break
            limit = np.float32(_CLIP * level)
        levels[block] = level


@kernel
def _adjust(spectrum: Complexes32, scales: Floats, radians_per_bin: float) -> None:
    """Scale each block, and move the origin of phase from the middle sample to the true middle."""
    turns = np.exp(1j * radians_per_bin * np.arange(256)).astype(np.complex64)
    for first in range(0, len(spectrum), len(turns)):
        scale = scales[min(first // _BLOCK, len(scales) - 1)]
        base = np.complex64(scale * np.exp(1j * radians_per_bin * first))
        part = spectrum[first : first + len(turns)]
        for index in range(len(part)):
            part[index] *= base * turns[index]


@kernel
def amplitude(spectrum: Complexes32, position: float) -> complex:
    """Between two bins, which share 2/π of their noise. It is 0 outside the band."""
    if not 0 <= position < len(spectrum) - 1:
        return np.complex64(0)  # type: ignore[return-value]
    below = np.uint64(position)
    part = np.float32(position - below)
    mixed = part * (np.float32(1) - part)
    gain = np.float32(1) + mixed * (np.float32(0.36) + np.float32(0.25) * mixed)
    low, high = spectrum[below], spectrum[below + np.uint64(1)]
    real = gain * (low.real + part * (high.real - low.real))
    imag = gain * (low.imag + part * (high.imag - low.imag))
    return np.complex64(complex(real, imag))  # type: ignore[return-value]


@kernel
def aliased_amplitude(spectrum: Complexes32, mirror: complex, position: float) -> complex:
    """As `amplitude`, up to twice the Nyquist frequency."""
    top = len(spectrum) - 1
    if position < top:
        return amplitude(spectrum, position)
    return mirror * amplitude(spectrum, 2 * top - position).conjugate()
