"""Our mask: what is missing from a beam, and the level and weight of the rest."""

import json
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from roemer.arrays import Bools, Floats, Floats32, Ints
from roemer.formats.stores.store import create_store, open_store

_KIND, _VERSION = "mask", 3
_ARRAYS = ("edges", "level", "weight", "relative_weight", "missing", "noise", "pulsed")
_EVERY_WIDTH = 1 << 62


@dataclass(frozen=True, eq=False)
class Gaps:
    """The samples that hold a number but count as missing, as a bitmap in compressed chunks."""

    chunk_samples: int = 1
    chunks: Mapping[int, bytes] = field(default_factory=dict)  # one without gaps is left out

    @staticmethod
    def pack(missing: Bools, first: int, chunk_samples: int) -> dict[int, bytes]:
        """The chunks of (samples, channels) that begin at sample `first`, itself a chunk's."""
        parts = np.split(missing, range(chunk_samples, len(missing), chunk_samples))
        return {
            number: zlib.compress(np.packbits(part).tobytes(), 1)
            for number, part in enumerate(parts, first // chunk_samples)
            if part.any()
        }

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
class Diode:
    """A square wave in all channels, which is taken out before the level. Times are in samples."""

    clock: Floats  # its first rise, the fall after that, and its period
    knots: Floats  # between which the heights change evenly
    heights: Floats32  # (knots, channels)
    blanks_steps: bool  # whether the samples in which it switches are missing


@dataclass(frozen=True, eq=False)
class Mask:
    """A clean sample is (sample − level) × weight, and a missing one is 0.

    Time is cut into cells, and channels are in the file's order. A fraction `a` of the way through
    a cell, the level is mean + rise × (a − 1/2) + bend × (a − a² − 1/6).
    """

    edges: Ints  # the first sample of each cell, and the end of the last
    level: Floats32  # (3, cells, channels): mean, rise and bend
    weight: Floats32  # (cells, channels); typical noise × this is 1, and 0 flags a cell
    relative_weight: Floats32  # of each cell: 1 for typical noise, and less where it is higher
    missing: Floats32  # the fraction of each cell's samples
    noise: Floats32  # (cells,): that of the band, over its typical noise
    pulsed: Bools  # (cells,): those with a bright pulse of what may be a pulsar
    snr_kept: float  # the share of a steady pulsar's S/N
    clip_samples: int = 0  # undispersed bursts up to this width are clipped as the beam is read
    gaps: Gaps = field(default_factory=Gaps)
    diode: Diode | None = None
    warnings: tuple[str, ...] = ()
    # Only version 2 has these. The mean and rise of what is added to every clean channel, and
    # rows of the first and the last + 1 sample of bursts to take out of the sum over channels.
    wander: Floats32 | None = None
    bursts: Ints = field(default_factory=lambda: np.zeros((0, 2), dtype=np.int64))

    @classmethod
    def of_cells(
        cls, interval_samples: int, level: Floats32, weight: Floats32, clip_bursts: bool
    ) -> "Mask":
        """From one level and weight for each interval, which is all that version 1 holds."""
        knots = (np.arange(len(level), dtype=np.float64) + 0.5) * interval_samples - 0.5
        kept, level = weight > 0, level.copy()
        for channel in np.flatnonzero(kept.any(axis=0) & ~kept.all(axis=0)):
            known = kept[:, channel]
            level[:, channel] = np.interp(knots, knots[known], level[known, channel])
        relative = kept.astype(np.float32)
        return _of_knots(
            interval_samples, knots, level, weight, relative, 0 * relative, clip_bursts
        )

    def cells_at(self, samples: Ints) -> Ints:
        return np.searchsorted(self.edges[1:-1], samples, "right")

    @property
    def flagged(self) -> Floats32:
        """The fraction of each cell that is flagged or missing."""
        return np.where(self.weight == 0, np.float32(1), self.missing)

    @property
    def flagged_fraction(self) -> float:
        return float(np.average(self.flagged.mean(axis=1), weights=np.diff(self.edges)))

    @property
    def kept(self) -> Floats32:
        """The share of a pulsar's amplitude that each clean cell holds."""
        return np.asarray(self.relative_weight * (1 - self.missing))


def write_mask(path: Path, mask: Mask, settings: Mapping[str, Any]) -> None:
    with create_store(path, _KIND, _VERSION, settings) as store:
        store.attrs["snr_kept"] = mask.snr_kept
        store.attrs["clip_samples"] = mask.clip_samples
        store.attrs["warnings"] = json.dumps(mask.warnings)
        for name in _ARRAYS:
            store.create_dataset(name, data=getattr(mask, name), compression=1, shuffle=True)
        for name, value in vars(mask.diode).items() if mask.diode else ():
            store[f"diode/{name}"] = value
        chunks = mask.gaps.chunks
        store["gaps/bits"] = np.frombuffer(b"".join(chunks.values()), np.uint8)
        store["gaps/numbers"] = np.array(list(chunks), dtype=np.int64)
        store["gaps/edges"] = np.cumsum([0, *map(len, chunks.values())])
        store["gaps"].attrs["chunk_samples"] = mask.gaps.chunk_samples


def read_mask(path: Path) -> Mask:
    with open_store(path, _KIND, _VERSION) as store:
        if (version := store.attrs["format_version"]) == 1:
            interval, clip = int(store.attrs["interval_samples"]), bool(store.attrs["clip_bursts"])
            return Mask.of_cells(interval, store["level"][()], store["weight"][()], clip)
        if version == 2:
            mask = _read_version_2(store)
        else:
            diode = {name: data[()] for name, data in store.get("diode", {}).items()}
            mask = Mask(
                snr_kept=float(store.attrs["snr_kept"]),
                clip_samples=int(store.attrs["clip_samples"]),
                diode=Diode(**diode) if diode else None,
                **{name: store[name][()] for name in _ARRAYS},
            )
        bits, edges = store["gaps/bits"][()].tobytes(), store["gaps/edges"][()]
        chunks = {
            int(number): bits[edges[index] : edges[index + 1]]
            for index, number in enumerate(store["gaps/numbers"][()])
        }
        return replace(
            mask,
            gaps=Gaps(int(store["gaps"].attrs["chunk_samples"]), chunks),
            warnings=tuple(json.loads(store.attrs["warnings"])),
        )


def _read_version_2(store: h5py.File) -> Mask:
    interval, clip = int(store.attrs["interval_samples"]), bool(store.attrs["clip_bursts"])
    knots, level, weight, relative, missing = (
        store[name][()] for name in ("knots", "level", "weight", "relative_weight", "missing")
    )
    mask = _of_knots(interval, knots, level, weight, relative, missing, clip)
    return replace(
        mask,
        pulsed=np.isin(mask.edges[:-1] // interval, store["pulsed"][()]),
        wander=_lines(knots, store["wander"][()][:, None], mask.edges)[:2, :, 0],
        bursts=store["bursts"][()],
    )


def _of_knots(
    interval_samples: int,
    knots: Floats,
    level: Floats32,
    weight: Floats32,
    relative: Floats32,
    missing: Floats32,
    clip_bursts: bool,
) -> Mask:
    """Versions 1 and 2 have a level that is straight between knots, and weights by intervals."""
    starts = np.arange(len(weight) + 1) * interval_samples
    edges = np.union1d(starts, np.ceil(knots).astype(np.int64).clip(0, starts[-1]))
    rows = edges[:-1] // interval_samples
    return Mask(
        edges,
        _lines(knots, level, edges),
        weight[rows],
        relative[rows],
        missing[rows],
        noise=np.ones(len(rows), dtype=np.float32),
        pulsed=np.zeros(len(rows), dtype=bool),
        snr_kept=float(np.sqrt(np.mean(relative * (1 - missing)))),
        clip_samples=_EVERY_WIDTH * clip_bursts,
    )


def _lines(knots: Floats, values: Floats32, edges: Ints) -> Floats32:
    middles = (edges[:-1] + edges[1:] - 1) / 2
    after = np.searchsorted(knots, middles, "right")
    left, right = (after - 1).clip(0), after.clip(0, len(knots) - 1)
    spacing = np.where(right > left, knots[right] - knots[left], np.inf)
    lines = np.zeros((3, len(middles), values.shape[1]), dtype=np.float32)
    change = values[right] - values[left]
    lines[0] = values[left] + change * ((middles - knots[left]) / spacing)[:, None]
    lines[1] = change * (np.diff(edges) / spacing)[:, None]
    return lines
