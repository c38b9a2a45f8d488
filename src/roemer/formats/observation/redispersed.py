"""A filterbank whose channels were shifted to some DM before it was written, shifted back."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from roemer.arrays import Bytes, Floats32, Ints
from roemer.errors import InputError
from roemer.formats.observation.header import Header, Observation
from roemer.formats.observation.samples import clipped_count
from roemer.orbit.dispersion import sweep_s

_CHUNK_VALUES = 2**22


@dataclass(frozen=True, eq=False)
class Redispersed:
    """It starts when the lowest channel does. The highest channel keeps its time."""

    header: Header
    shifted: Observation
    leads: Ints  # each channel's first sample in `shifted`

    def read(self, start: int, count: int) -> Bytes | Floats32:
        stop = start + clipped_count(start, count, self.header.nsamples)
        if stop == start:
            return self.shifted.read(0, 0)
        firsts = range(start - start % self._step, stop, self._step)
        pieces: list[Any] = [_chunk(self, at)[max(start - at, 0) : stop - at] for at in firsts]
        return np.concatenate(pieces)

    @cached_property
    def _step(self) -> int:
        return max(int(self.leads.max()), _CHUNK_VALUES // self.header.nchans)


@lru_cache(maxsize=3)  # most reads are far shorter than the sweep
def _chunk(file: Redispersed, start: int) -> Bytes | Floats32:
    count = min(file._step, file.header.nsamples - start)
    shifted = file.shifted.read(start, count + int(file.leads.max()))
    chunk = np.empty_like(shifted[:count])
    for channel, lead in enumerate(file.leads):
        chunk[:, channel] = shifted[lead : lead + count, channel]
    return chunk


def redispersed(shifted: Observation) -> Observation:
    """Files with one channel, or with no DM in their header, stay as they are."""
    header = shifted.header
    if header.is_time_series or not header.dm or header.frequencies_mhz is None:
        return shifted
    delays = np.rint(header.dm * sweep_s(header.frequencies_mhz) / header.tsamp_s)
    if (lost := int(delays.max())) > header.nsamples / 2:
        raise InputError(
            f"{header.path}: its DM of {header.dm:g} sweeps the band in over half of its length. "
            "Check the header, or remove `header.channels_shifted`."
        )
    start = header.tstart and header.tstart.plus(lost * header.tsamp_s)
    header = replace(header, nsamples=header.nsamples - lost, tstart=start)
    return Redispersed(header, shifted, lost - delays.astype(np.int64))
