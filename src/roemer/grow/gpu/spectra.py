"""Short spectra that are made on the card and stay there, and the judge that reads them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from roemer.arrays import Complexes32, Floats, Floats32, Ints
from roemer.coherent.spectra import Spectra, Transforms
from roemer.gpu.device import Device, OnCard, empty, grid_of, upload
from roemer.gpu.records import pack
from roemer.grow.climb import Climbed
from roemer.grow.gpu.program import PROGRAM, Source
from roemer.grow.verdict import BESIDE, Judge


class CardTransforms(Transforms):
    values: OnCard

    def __init__(self, device: Device, samples: OnCard) -> None:
        self._device, self.samples = device, samples

    def transform(self, edges: Ints, middles: Ints, length: int, blocks: int) -> Floats:
        self.values = self._device.transform_chunks(PROGRAM, self.samples, edges, middles, length)
        levels = empty((chunks := len(middles), blocks), np.float64)
        self._launch("measure_levels", (blocks, chunks), levels)
        return np.asarray(levels.get())

    def adjust(self, scales: Floats, late_rad: Floats) -> None:
        given = upload(scales, np.float32), scales.shape[1], upload(late_rad, np.float64)
        self._launch("adjust", grid_of(*self.values.shape[::-1]), *given)

    def mean_powers(self) -> Floats32:
        powers = empty(self.values.shape[1], np.float32)
        self._launch("mean_powers", grid_of(len(powers)), len(self.values), powers)
        return np.asarray(powers.get())

    def scale_bins(self, factors: Floats32) -> None:
        self._launch("scale_bins", grid_of(*self.values.shape[::-1]), upload(factors, np.float32))

    def columns(self, bins: range) -> Complexes32:
        firsts = np.arange(len(self.values))[:, None] * self.values.shape[1]
        return self._device.take(PROGRAM, self.values, firsts + np.arange(bins.start, bins.stop))

    def _launch(self, name: str, grid: tuple[int, int], *arguments: Any) -> None:
        self._device.launch(PROGRAM, name, grid, self.values, self.values.shape[1], *arguments)


def arguments_of(source: Spectra) -> tuple[OnCard, int, OnCard]:
    """With which the kernels that read spectra begin."""
    packed = pack([Source(source.bins_per_turn, source.mirrors, source.worths)])
    return source.values, source.values.shape[1], upload(packed, np.uint8)


@dataclass(frozen=True, eq=False)
class CardJudge(Judge):
    device: Device

    def sum_harmonics(self, orbits: Climbed, count: int) -> tuple[Complexes32, Floats]:
        sums = empty((len(orbits.lit), count, 1 + len(BESIDE)), np.complex64)
        self.device.launch(
            PROGRAM, "sum_harmonics", (len(sums), 1), *arguments_of(self.source), self.limits.spin,
            upload(orbits.parameters, np.float64), upload(orbits.epochs, np.float64),
            upload(orbits.lit, np.uint8), count, empty(2 * orbits.lit.size, np.float64), sums,
        )  # fmt: skip
        sums = sums.get()
        return sums[..., 0], sums[..., 1:].real.astype(np.float64)

    def sum_powers(self, firsts: Ints, count: int) -> Floats:
        powers, (chunks, bins) = empty((len(firsts), count), np.float32), self.source.values.shape
        self.device.launch(
            PROGRAM, "sum_powers", grid_of(len(firsts) * count), self.source.values, bins, chunks,
            upload(firsts, np.int32), count, len(firsts) * count, powers,
        )  # fmt: skip
        return np.asarray(powers.get(), dtype=np.float64)
