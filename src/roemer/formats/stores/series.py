"""Our store of dedispersed time series: every DM trial of one beam.

The series keep the telescope's own time, where interference has fixed frequencies. The search
removes the Earth's motion together with each trial orbit, from the clock that is stored here.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, fields
from typing import Any

import h5py
import numpy as np

from roemer.arrays import Floats, Floats32, Ints
from roemer.formats.stores.half import from_half, to_half
from roemer.formats.stores.store import Place, create_store, open_store
from roemer.orbit.barycentre import Clock
from roemer.orbit.epoch import Mjd

_KIND, _VERSION = "series", 1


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
    def dtype(self) -> type[np.floating[Any]]:
        """Half precision halves the scratch, and adds under 10⁻⁷ to the variance."""
        return np.float16 if len(self.dms) > 1 else np.float32

    @property
    def stored_bytes(self) -> int:
        rows = [*self.downsamples, *np.unique(self.downsamples)]  # and DM 0 at each rate
        return sum(map(self.length, rows)) * np.dtype(self.dtype).itemsize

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
        downsample = self.plan.downsamples[index]
        row = np.count_nonzero(self.plan.downsamples[:index] == downsample)
        return self._row(downsample, int(row), start, stop)

    def zero_dm(self, downsample: int, start: int, stop: int) -> Floats32:
        return self._row(downsample, -1, start, stop)

    def _row(self, downsample: int, row: int, start: int, stop: int) -> Floats32:
        stored = self._store[f"series/{downsample}"][row, start:stop]
        return (
            from_half(stored.view(np.uint16)) if stored.dtype == np.float16 else np.asarray(stored)
        )


@contextmanager
def open_series(path: Place) -> Iterator[Series]:
    with open_store(path, _KIND, _VERSION) as store:
        yield Series(store)


@contextmanager
def create_series(
    path: Place, plan: DmPlan, clock: Clock, piece_samples: int, settings: Mapping[str, Any]
) -> Iterator[Callable[[int, int, Floats32], None]]:
    """Yield `write(downsample, start, rows)`, to be called with pieces of `piece_samples`."""
    with create_store(path, _KIND, _VERSION, settings) as store:
        for field in fields(plan):
            store[f"plan/{field.name}"] = getattr(plan, field.name)
        store["clock"] = [clock.recorded_nodes_s, clock.lead_nodes_s]
        store["clock"].attrs.update(asdict(clock.origin), barycentric=clock.barycentric)
        for downsample, count in zip(*np.unique(plan.downsamples, return_counts=True), strict=True):
            length = plan.length(downsample)
            store.create_dataset(
                f"series/{downsample}",
                (count + 1, length),
                plan.dtype,
                chunks=(1, min(piece_samples, length)),
            )

        def write(downsample: int, start: int, rows: Floats32) -> None:
            stored = to_half(rows).view(np.float16) if plan.dtype == np.float16 else rows
            store[f"series/{downsample}"][:, start : start + rows.shape[1]] = stored
            store.raise_if_unwritten()

        yield write
