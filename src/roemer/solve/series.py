"""A beam's series at the source's DM, kept on disk so that it can be folded many times."""

import math
from pathlib import Path

import numpy as np

from roemer.arrays import Floats32
from roemer.errors import InputError
from roemer.formats.observation.beam import Beam, channel_sweep_s
from roemer.orbit.subbands import one_trial
from roemer.solve import subints

_BLOCK_CELLS, _PIECE = 1 << 22, 1 << 18
_SAMPLES_PER_TURN, _MAX_DOWNSAMPLE = 4 * subints.MAX_HARMONICS, 256


class Series:
    """Unlike a search's, it is not downsampled to the smearing in a channel, which costs S/N."""

    def __init__(self, beam: Beam, dm: float, period_s: float, path: Path) -> None:
        header = beam.header
        factor = np.clip(period_s / _SAMPLES_PER_TURN / header.tsamp_s, 1, _MAX_DOWNSAMPLE)
        downsample = 1 << int(math.log2(factor))
        self._path, self._tsamp_s = path, downsample * header.tsamp_s
        self._first_s = (self._tsamp_s - header.tsamp_s) / 2
        samples = 1 << int(math.log2(np.clip(_BLOCK_CELLS / header.nchans, 256, _PIECE)))
        sweeps = channel_sweep_s(header) / self._tsamp_s
        is_empty = True
        with path.open("wb") as file:
            for piece in one_trial(beam.blocks(downsample, samples), sweeps, dm, samples):
                is_empty = is_empty and not piece.any()
                file.write(piece.data)
            self._count = file.tell() // 4
        if is_empty:
            raise InputError("nothing is left of it after cleaning.")

    def fold(self, path: subints.Path) -> subints.Subints:
        return subints.fold_series(self._read, self._count, self._tsamp_s, self._first_s, path)

    def _read(self, start: int, stop: int) -> Floats32:
        return np.fromfile(self._path, np.float32, stop - start, offset=4 * start)
