"""Our store of dedispersed time series: every DM trial of one beam.

The series keep the telescope's own time, where interference has fixed frequencies. The search
removes the Earth's motion together with each trial orbit, from the clock that is stored here.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, fields
from typing import Any

import h5py
import numpy as np

from roemer.arrays import Floats, Floats32, Ints
from roemer.formats.stores.packed import (
    COARSE,
    RECORD,
    RECORD_BYTES,
    Signed,
    pack,
    remainders,
    steps,
    unpack,
)
from roemer.formats.stores.store import NewStore, Place, create_store, open_store
from roemer.orbit.barycentre import Clock
from roemer.orbit.epoch import Mjd

_KIND, _VERSION = "series", 2
_CHUNK_SAMPLES = 8 * RECORD


@dataclass(frozen=True, eq=False)
class DmPlan:
    """The DM trials of a beam."""

    dms: Floats  # ascending
    downsamples: Ints  # powers of two
    nsamples: int  # of the beam
    tsamp_s: float
    sweep_s: float  # across the band, for a DM of 1; 0 for a time series
    top_delay_s: float  # of the series behind infinite frequency, for a DM of 1
    # The step between trials, for each second of pulse width. 0 where the user listed them.
    step_per_s: float

    @property
    def duration_s(self) -> float:
        return self.nsamples * self.tsamp_s

    @property
    def is_packed(self) -> bool:
        """One series alone takes little room, and keeps single precision."""
        return len(self.dms) > 1

    @property
    def dtype(self) -> type[np.number[Any]]:
        return np.int8 if self.is_packed else np.float32

    @property
    def stored_bytes(self) -> int:
        """Without the second byte of very bright stretches."""
        rows = [*self.downsamples, *np.unique(self.downsamples)]  # and DM 0 at each rate
        return sum(self.row_bytes(self.length(downsample)) for downsample in rows)

    def row_bytes(self, samples: int) -> int:
        return -(-samples // RECORD) * RECORD_BYTES if self.is_packed else 4 * samples

    def length(self, downsample: int) -> int:
        return -(-self.nsamples // int(downsample))


class Series:
    """Reads the store. Each rate has one dataset: its trials in order, and then DM 0."""

    def __init__(self, store: h5py.File) -> None:
        self._store = store
        plan, nodes = store["plan"].items(), store["clock"]
        self.plan = DmPlan(**{name: one[()] if one.shape else one[()].item() for name, one in plan})
        origin = Mjd(int(nodes.attrs["day"]), float(nodes.attrs["second"]))
        self.clock = Clock(origin, bool(nodes.attrs["barycentric"]), nodes[0], nodes[1])

    def trial(self, index: int, start: int, stop: int) -> Floats32:
        return self._row(self.plan.downsamples[index], self._place(index), start, stop)

    def zero_dm(self, downsample: int, start: int, stop: int) -> Floats32:
        return self._row(downsample, -1, start, stop)

    def packed_trial(self, index: int, start: int, stop: int) -> Signed | None:
        """The whole records that hold these samples. None unless they need just a byte each."""
        packed = self._records(self.plan.downsamples[index], self._place(index), start, stop)
        return None if packed is None or (steps(packed) > COARSE).any() else packed

    def _place(self, index: int) -> int:
        return int(np.count_nonzero(self.plan.downsamples[:index] == self.plan.downsamples[index]))

    def _records(self, downsample: int, row: int, start: int, stop: int) -> Signed | None:
        rows = self._store[f"series/{downsample}"]
        if rows.dtype != np.int8:  # format version 1 has half precision in place of bytes
            return None
        return np.asarray(rows[row, start // RECORD * RECORD_BYTES : self.plan.row_bytes(stop)])

    def _row(self, downsample: int, row: int, start: int, stop: int) -> Floats32:
        start, stop, _ = slice(start, stop).indices(self.plan.length(downsample))
        if (packed := self._records(downsample, row, start, stop)) is None:
            return np.asarray(self._store[f"series/{downsample}"][row, start:stop], np.float32)
        first, end, left = start // RECORD * RECORD, -(-stop // RECORD) * RECORD, None
        if (steps(packed) > COARSE).any():
            left = self._store[f"remainders/{downsample}"][row, first:end]
        return unpack(packed, left)[start - first : stop - first]


class RowWriter:
    """Takes some rows of one rate in order, from `start` on, and writes them in long pieces.

    `start`, `piece` and every count but a series' last are multiples of `RECORD` samples.
    Threads may each use their own at the same time.
    """

    def __init__(
        self, series: "NewSeries", downsample: int, rows: range, start: int, piece: int
    ) -> None:
        self._series, self._downsample, self._rows = series, downsample, rows
        self._buffer = np.empty((len(rows), series.plan.row_bytes(piece)), dtype=np.int8)
        self._written = self.position = start

    def add(self, samples: Floats32, count: int) -> None:
        """The first `count` of each row, which is at most a piece."""
        row_bytes = self._series.plan.row_bytes
        if row_bytes(self.position - self._written + count) > self._buffer.shape[1]:
            self.flush()
        at = row_bytes(self.position - self._written)
        filled = self._buffer[:, at : at + row_bytes(count)]
        if not self._series.plan.is_packed:
            filled.view("<f4")[:] = samples[:, :count]
        elif pack(samples, count, self._buffer, at) > COARSE:
            left = remainders(samples, count, filled)
            self._series.put_remainders(self._downsample, self._rows, self.position, left)
        self.position += count

    def flush(self) -> None:
        filled = self._buffer[:, : self._series.plan.row_bytes(self.position - self._written)]
        self._series.put(self._downsample, self._rows, self._written, filled)
        self._written = self.position


class NewSeries:
    """Each row lies in one piece in the file, since the searches read it far more often."""

    def __init__(self, store: NewStore, plan: DmPlan) -> None:
        self._store, self.plan, self.sync = store, plan, store.sync
        self._offsets: dict[int, int] = {}
        for downsample, count in zip(*np.unique(plan.downsamples, return_counts=True), strict=True):
            length, name = plan.length(downsample), f"series/{downsample}"
            width = plan.row_bytes(length) if plan.is_packed else length
            self._offsets[downsample] = store.reserve(name, (count + 1, width), plan.dtype)
            if plan.is_packed:  # a chunk that is never written takes no room
                shape = count + 1, -(-length // _CHUNK_SAMPLES) * _CHUNK_SAMPLES
                store.create_dataset(
                    f"remainders/{downsample}", shape, "i1", chunks=(1, _CHUNK_SAMPLES)
                )

    def write(self, downsample: int, samples: Floats32) -> None:
        """All the rows of one rate, whole."""
        count = samples.shape[1]
        writer = RowWriter(self, downsample, range(len(samples)), 0, count)
        writer.add(np.ascontiguousarray(samples), count)
        writer.flush()

    def put(self, downsample: int, rows: range, start: int, stored: Signed) -> None:
        first = self._offsets[downsample] + self.plan.row_bytes(start)
        stride = self.plan.row_bytes(self.plan.length(downsample))
        for row, data in zip(rows, stored, strict=True):
            self._store.put(first + row * stride, data.data)
        self._store.raise_if_unwritten()

    def put_remainders(self, downsample: int, rows: range, start: int, left: Signed) -> None:
        with self._store.lock:
            stored = self._store[f"remainders/{downsample}"]
            for index in np.flatnonzero(left.any(axis=1)):
                stored[rows[index], start : start + left.shape[1]] = left[index]


@contextmanager
def open_series(path: Place) -> Iterator[Series]:
    with open_store(path, _KIND, _VERSION) as store:
        yield Series(store)


@contextmanager
def create_series(
    path: Place, plan: DmPlan, clock: Clock, settings: Mapping[str, Any]
) -> Iterator[NewSeries]:
    with create_store(path, _KIND, _VERSION, settings) as store:
        for field in fields(plan):
            store[f"plan/{field.name}"] = getattr(plan, field.name)
        store["clock"] = [clock.recorded_nodes_s, clock.lead_nodes_s]
        store["clock"].attrs.update(asdict(clock.origin), barycentric=clock.barycentric)
        yield NewSeries(store, plan)
