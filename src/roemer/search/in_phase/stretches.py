"""A series as the spectra of short stretches, in each of which any template's signal is one tone.

The harmonics along any orbit then cost one look-up for each stretch. That is why these are not
`coherent.spectra`, which are interpolated, and take four times the bytes for each entry.
"""

import math

import numpy as np
from numpy.typing import NDArray

from roemer.arrays import Complexes32, Floats, Floats32, Ints
from roemer.coherent.spectra import centre_chunk
from roemer.jit import kernel
from roemer.search.fft import fast_length, thread_fft

_OVERSAMPLING = 4  # the nearest entry loses 0.9% of the amplitude, on average
_SCALE = 24.0  # steps of a byte for the noise's amplitude


class Stretches:
    """`samples` are whitened, so that their whole transform has unit power."""

    def __init__(self, samples: Floats32, tsamp_s: float, duration_s: float, count: int) -> None:
        edges = np.rint(np.linspace(0, duration_s / tsamp_s, count + 1)).astype(np.int64)
        middles = (edges[1:] + edges[:-1]) // 2
        self.middles_s = middles * tsamp_s
        length = fast_length(_OVERSAMPLING * int(np.diff(edges).max()))
        self._entries_per_hz, self._scale = length * tsamp_s, _SCALE * math.sqrt(count)
        self._table = self._make_table(samples, edges, middles, length)

    def _make_table(
        self, samples: Floats32, edges: Ints, middles: Ints, length: int
    ) -> NDArray[np.int8]:
        table, fft = np.empty((len(middles), length + 2), dtype=np.int8), thread_fft(length)
        for row, first, middle, last in zip(table, edges, middles, edges[1:], strict=False):
            fft.samples[:] = 0
            centre_chunk(samples, first, middle, last, fft.samples)
            fft.forward()
            _to_bytes(fft.spectrum.view(np.float32), self._scale, row)
        return table

    def harmonics(
        self, times_s: Floats, paths: Ints, spins_hz: Floats, count: int, blocks: int
    ) -> Complexes32:
        """For each spin, summed within equal blocks of time: (spins, blocks, count).

        `times_s[path]` is its grid time at `middles_s`.
        """
        rates = np.gradient(times_s, self.middles_s, axis=1, edge_order=2)
        # A stretch's mean phase lies off that of its middle, by the curvature.
        length_s = (self.middles_s[-1] - self.middles_s[0]) / (len(self.middles_s) - 1)
        means_s = times_s + np.gradient(rates, axis=1) * length_s / 24
        sums = self._add_up(means_s, rates * self._entries_per_hz, paths, spins_hz, blocks, count)
        sums *= np.float32(1 / self._scale)
        return sums

    def _add_up(
        self,
        times_s: Floats,
        entries_per_hz: Floats,
        paths: Ints,
        spins_hz: Floats,
        blocks: int,
        count: int,
    ) -> Complexes32:
        sums = np.zeros((len(spins_hz), blocks, count), dtype=np.complex64)
        _add_up(self._table, times_s, entries_per_hz, paths, spins_hz, sums)
        return sums


@kernel
def _to_bytes(values: Floats32, scale: float, out: NDArray[np.int8]) -> None:
    most = np.float32(127)
    for index in range(len(values)):
        out[index] = np.int32(np.rint(min(max(values[index] * np.float32(scale), -most), most)))


@kernel
def _add_up(
    table: NDArray[np.int8],
    times_s: Floats,
    entries_per_hz: Floats,
    paths: Ints,
    spins_hz: Floats,
    sums: Complexes32,
) -> None:
    for stretch in range(len(table)):  # outermost, so that its row stays in the cache
        block = stretch * sums.shape[1] // len(table)
        for index, spin_hz in enumerate(spins_hz):
            turns = spin_hz * times_s[paths[index], stretch]
            angle = np.float32(-2 * math.pi * (turns - np.rint(turns)))
            turn = np.complex64(complex(math.cos(angle), math.sin(angle)))
            step, turned = spin_hz * entries_per_hz[paths[index], stretch], turn
            for harmonic in range(min(sums.shape[2], int((table.shape[1] // 2 - 1) / step))):
                at = np.uint64(2 * int((harmonic + 1) * step + 0.5))
                real, imag = (
                    np.float32(table[stretch, at]),
                    np.float32(table[stretch, at + np.uint64(1)]),
                )
                sums[index, block, harmonic] += complex(real, imag) * turned
                turned *= turn
