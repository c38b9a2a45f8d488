"""Our mask: the level and weight of each channel in each interval of a beam."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from roemer.arrays import Floats32
from roemer.formats.stores.store import create_store, open_store

_KIND, _VERSION = "mask", 1


@dataclass(frozen=True, eq=False)
class Mask:
    """(sample − level) × weight has zero mean and unit variance. A flagged cell has weight 0."""

    interval_samples: int
    level: Floats32  # (intervals, channels), channels in the file's order
    weight: Floats32
    clip_bursts: bool

    @property
    def flagged_fraction(self) -> float:
        return float(np.mean(self.weight == 0))


def write_mask(path: Path, mask: Mask, settings: Mapping[str, Any]) -> None:
    with create_store(path, _KIND, _VERSION, settings) as store:
        store.attrs["interval_samples"] = mask.interval_samples
        store.attrs["clip_bursts"] = mask.clip_bursts
        store["level"] = mask.level
        store["weight"] = mask.weight


def read_mask(path: Path) -> Mask:
    with open_store(path, _KIND, _VERSION) as store:
        return Mask(
            int(store.attrs["interval_samples"]),
            store["level"][()],
            store["weight"][()],
            bool(store.attrs["clip_bursts"]),
        )
