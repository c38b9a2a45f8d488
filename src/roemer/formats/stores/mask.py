"""Our mask: what is missing from a beam, and the level and weight of the rest."""

import json
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from roemer.arrays import Bools, Floats, Floats32, Ints
from roemer.formats.stores.store import create_store, open_store

_KIND, _VERSION = "mask", 2
_ARRAYS = ("knots", "level", "wander", "weight", "relative_weight", "missing", "bursts", "pulsed")


@dataclass(frozen=True, eq=False)
class Gaps:
    """The samples that hold a number but count as missing, as a bitmap in compressed chunks."""

    chunk_samples: int = 1
    chunks: Mapping[int, bytes] = field(default_factory=dict)  # one without gaps is left out

    @staticmethod
    def pack(missing: Bools) -> bytes:
        return zlib.compress(np.packbits(missing).tobytes(), 1)

    def between(self, start: int, stop: int, channels: int) -> Bools | None:
        """(samples, channels), or None if no chunk of them has a gap."""
        missing, size = None, self.chunk_samples
        for number in range(start // size, -(-stop // size)) if self.chunks else ():
            if packed := self.chunks.get(number):
                if missing is None:
                    missing = np.zeros((stop - start, channels), dtype=bool)
                first, last = max(start, number * size), min(stop, (number + 1) * size)
                skip, spare = divmod((first - number * size) * channels, 8)
                count = (last - first) * channels
                bits = np.frombuffer(zlib.decompress(packed), np.uint8)[skip:]
                bits = np.unpackbits(bits, count=spare + count)[spare:]
                missing[first - start : last - start] = bits.view(bool).reshape(-1, channels)
        return missing


@dataclass(frozen=True, eq=False)
class Mask:
    """A clean sample is (sample − level) × weight + wander, and a missing one is the wander alone.

    The level follows the data closely, and the wander gives back its slow changes, which may be a
    pulsar. So neither a gap nor a change of weight cuts a notch. Channels are in the file's order.
    """

    interval_samples: int
    knots: Floats  # sample numbers, between which `level` and `wander` are straight
    level: Floats32  # (knots, channels)
    wander: Floats32  # (knots,), in units of a channel's noise
    weight: Floats32  # (intervals, channels); typical noise × this is 1, and 0 flags a cell
    relative_weight: Floats32  # of each cell: 1 for typical noise, and less where it is higher
    missing: Floats32  # the fraction of each cell's samples
    clip_bursts: bool
    gaps: Gaps = field(default_factory=Gaps)
    # Rows of the first and the last + 1 sample of single bursts in the sum over channels.
    bursts: Ints = field(default_factory=lambda: np.zeros((0, 2), dtype=np.int64))
    # The intervals that hold a bright pulse of what may be a pulsar, and are not clipped.
    pulsed: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    warnings: tuple[str, ...] = ()

    @classmethod
    def of_cells(
        cls, interval_samples: int, level: Floats32, weight: Floats32, clip_bursts: bool
    ) -> "Mask":
        """From one level and weight for each cell, which is all that version 1 holds."""
        knots = interval_centres(interval_samples, len(level))
        kept, level = weight > 0, level.copy()
        for channel in np.flatnonzero(kept.any(axis=0) & ~kept.all(axis=0)):
            known = kept[:, channel]
            level[:, channel] = np.interp(knots, knots[known], level[known, channel])
        wander, relative = np.zeros(len(knots), np.float32), kept.astype(np.float32)
        return cls(
            interval_samples, knots, level, wander, weight, relative, 0 * relative, clip_bursts
        )

    @property
    def flagged(self) -> Floats32:
        """The fraction of each cell that is flagged or missing."""
        return np.where(self.weight == 0, np.float32(1), self.missing)

    @property
    def flagged_fraction(self) -> float:
        return float(self.flagged.mean())

    @property
    def kept(self) -> Floats32:
        """What each cell is worth, against a whole one with typical noise."""
        return np.asarray(self.relative_weight * (1 - self.missing))


def interval_centres(interval_samples: int, count: int) -> Floats:
    return (np.arange(count, dtype=np.float64) + 0.5) * interval_samples - 0.5


def write_mask(path: Path, mask: Mask, settings: Mapping[str, Any]) -> None:
    with create_store(path, _KIND, _VERSION, settings) as store:
        store.attrs["interval_samples"] = mask.interval_samples
        store.attrs["clip_bursts"] = mask.clip_bursts
        store.attrs["warnings"] = json.dumps(mask.warnings)
        for name in _ARRAYS:
            is_plain = name in ("relative_weight", "missing")
            store.create_dataset(
                name, data=getattr(mask, name), compression="gzip" if is_plain else None
            )
        chunks = mask.gaps.chunks
        store["gaps/bits"] = np.frombuffer(b"".join(chunks.values()), np.uint8)
        store["gaps/numbers"] = np.array(list(chunks), dtype=np.int64)
        store["gaps/edges"] = np.cumsum([0, *map(len, chunks.values())])
        store["gaps"].attrs["chunk_samples"] = mask.gaps.chunk_samples


def read_mask(path: Path) -> Mask:
    with open_store(path, _KIND, _VERSION) as store:
        interval, clip = int(store.attrs["interval_samples"]), bool(store.attrs["clip_bursts"])
        if store.attrs["format_version"] == 1:
            return Mask.of_cells(interval, store["level"][()], store["weight"][()], clip)
        bits, edges = store["gaps/bits"][()].tobytes(), store["gaps/edges"][()]
        chunks = {
            int(number): bits[edges[index] : edges[index + 1]]
            for index, number in enumerate(store["gaps/numbers"][()])
        }
        return Mask(
            interval,
            clip_bursts=clip,
            gaps=Gaps(int(store["gaps"].attrs["chunk_samples"]), chunks),
            warnings=tuple(json.loads(store.attrs["warnings"])),
            **{name: store[name][()] for name in _ARRAYS},
        )
