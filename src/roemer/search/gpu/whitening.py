"""Whitening on the card. The host sees only the levels of the blocks, and the birdies."""

from typing import Any

import numpy as np

from roemer.arrays import Complexes32, Floats, Ints
from roemer.formats.stores import packed
from roemer.gpu.device import Device, OnCard, empty, grid_of, upload
from roemer.gpu.program import Program
from roemer.search import noise, whitening
from roemer.search.layout import Trial
from roemer.search.whitening import PIECES, Whitener, trend

PROGRAM = Program(__package__, ["whitening.cu"], [noise, packed, whitening])

_PARTS = 32  # of a piece, so that many blocks share its sum


class CardSpectrum:
    """Its first bins, which are read and written like an array's."""

    def __init__(self, device: Device, values: OnCard, bins: int) -> None:
        self.values, self._device, self._bins = values, device, bins

    def __len__(self) -> int:
        return self._bins

    def __getitem__(self, bins: slice | Ints) -> Complexes32:
        if isinstance(bins, slice):
            return np.asarray(self.values[: self._bins][bins].get())
        return self._device.take(PROGRAM, self.values, bins)

    def __setitem__(self, bins: slice | Ints, values: Complexes32 | int) -> None:
        if isinstance(bins, slice):
            self.values[: self._bins][bins].fill(values)
            return
        given = self.values, upload(bins, np.int64), len(bins), upload(values, np.complex64)
        self._device.launch(PROGRAM, "put", grid_of(len(bins)), *given)


class CardWhitener(Whitener):
    """Its spectra and series stay on the card, so it works only within `Device.run`."""

    def __init__(self, host: Whitener, device: Device) -> None:
        super().__init__(host._series, host._zaplist, host._zero_dm)
        self._device = device
        device.load(PROGRAM)

    def still_series(self, spectrum: Any, length: int) -> OnCard:
        return self._shifted(spectrum, length, 1)[0]

    def _phases(self, spectrum: Any, length: int, count: int) -> tuple[OnCard, Floats]:
        phases = self._shifted(spectrum, length, count)
        energies = empty((PIECES, _PARTS), np.float64)
        self._launch("sum_squares", (PIECES * _PARTS, 1), phases, length, energies)
        return phases, energies.get().sum(axis=1)

    def _shifted(self, spectrum: CardSpectrum, length: int, count: int) -> OnCard:
        bands = empty((count, length // 2 + 1), np.complex64)
        self._launch("cut_band", grid_of(length // 2 + 1, count), spectrum.values, length, bands)
        return self._device.transform(bands, length)

    def _dim_lines(self, spectrum: Any) -> None:
        self._launch("dim_lines", grid_of(len(spectrum)), spectrum.values, len(spectrum))

    def _samples(self, trial: Trial) -> OnCard:
        """The stored bytes are a quarter as many, and the host need not unpack them."""
        records = self._series.packed_trial(trial.dm_index, trial.start, trial.stop)
        if records is None:
            return super()._samples(trial)
        samples = empty(count := trial.stop - trial.start, np.float32)
        given = upload(records.view(np.uint8), np.uint8), trial.start % packed.RECORD, count
        self._launch("unpack", grid_of(count), *given, samples)
        return samples

    def _flat_spectrum(self, samples: OnCard, trial: Trial) -> tuple[Any, tuple[Floats, Floats]]:
        length, bins = trial.padded_length, trial.length // 2 + 1
        samples = upload(samples, np.float32) if isinstance(samples, np.ndarray) else samples
        padded, line = empty(length, np.float32), trend(len(samples), lambda at: samples[at].get())
        given = samples, len(samples), *line, length, padded
        self._launch("detrend", grid_of(length), *given)
        values, edges = self._device.transform(padded, length), noise.block_edges(bins)
        means = empty(len(edges) - 1, np.float64)
        self._launch("clipped_means", (len(means), 1), values, upload(edges, np.int32), means)
        centres, levels = noise.smooth_levels(edges, means.get(), len(samples) / length)
        scales = upload(np.pad(levels**-0.5, 1, "edge"), np.float32)
        ends = upload(np.r_[0, centres, bins], np.int32)
        self._launch("flatten", (len(ends) - 1, 1), values, ends, scales)
        return CardSpectrum(self._device, values, bins), (centres, levels)

    def _launch(self, *arguments: Any) -> None:
        self._device.launch(PROGRAM, *arguments)
