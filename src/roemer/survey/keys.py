"""Content keys. A product is named for all that decides it, so it is current if it exists.

No date, absolute path or version of roemer enters a key. Nor does a setting at its default, so
that settings which later versions add leave finished work alone.
"""

import hashlib
import json
import os
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path

from roemer.bank.request import BankRequest
from roemer.config.model import Config
from roemer.formats.files import file_size, open_input
from roemer.settings import Settings

HASHED_WHOLE_BYTES = 64 * 2**20

_BLOCKS = 64
_BLOCK_BYTES = 2**15


def digest(*parts: object) -> str:
    return hashlib.sha256("\n".join(map(str, parts)).encode()).hexdigest()[:16]


def fingerprint(files: Iterable[Path]) -> str:
    """Of the files' contents. A large one is judged by its size and evenly spaced blocks."""
    content = hashlib.sha256()
    for path in files:
        size = file_size(path)
        content.update(f"{size}\n".encode())
        with open_input(path) as file:
            if size <= HASHED_WHOLE_BYTES:
                content.update(hashlib.file_digest(file, "sha256").digest())
                continue
            for block in range(_BLOCKS):
                offset = (size - _BLOCK_BYTES) * block // (_BLOCKS - 1)
                content.update(os.pread(file.fileno(), _BLOCK_BYTES, offset))
    return content.hexdigest()[:16]


@dataclass(frozen=True)
class Products:
    """The names of one beam's files, relative to the work folder."""

    mask: str | None
    series: str
    peaks: dict[str, str]
    """For each search, how the names of its chunks begin."""
    sifted: str
    receipt: str

    def chunk(self, search: str, index: int, count: int) -> str:
        return f"{self.peaks[search]}-{index}of{count}.h5"


class Keys:
    """Names the products of a config."""

    def __init__(self, config: Config) -> None:
        self.files: dict[str, str] = {}
        """The fingerprint of each file that a setting names."""
        self._mask = self._of(config.rfi, without={"zaplist"})
        self._dm = self._of(config.dm)
        # A time series has no channels, and keeps its own DM.
        self._conversion = self._of(config.dm, without={"min", "max", "values", "tolerance"})
        shared = self._of(config.rfi, without={"killfile", "interval_s", "threshold_sigma"})
        self._searches = {
            name: digest(self._of(search), shared, self._of(config.sift))
            for name, search in config.searches.items()
        }
        self._requests = {
            name: self._of(
                search, without=type(search).model_fields.keys() - BankRequest.model_fields
            )
            for name, search in config.searches.items()
        }
        self.settings = digest(
            self._mask, self._dm, sorted(self._searches.items()), self._of(config.fold)
        )
        """Changes with any setting that changes a result."""
        self._sifting = digest(sorted(self._searches.items()), self._of(config.fold))

    def _of(self, settings: Settings, without: Collection[str] = ()) -> str:
        values = settings.model_dump(exclude_defaults=True, exclude=set(without))
        return digest(json.dumps(values, sort_keys=True, default=self._content))

    def _content(self, path: Path) -> str:
        if str(path) not in self.files:
            self.files[str(path)] = fingerprint([path]) if path.exists() else "missing"
        return self.files[str(path)]

    def bank(self, search: str, duration_s: float, origin: object) -> str:
        return f"banks/{digest(self._requests[search], f'{duration_s:.6g}', origin)}.h5"

    def products(self, beam_id: str, data: str, is_time_series: bool) -> Products:
        """`data` is the fingerprint of the beam's files."""
        folder = f"beams/{beam_id}"
        mask = digest(data, self._mask)
        series = digest(data, self._conversion) if is_time_series else digest(mask, self._dm)
        sifted = digest(series, self._sifting)
        return Products(
            mask=None if is_time_series else f"{folder}/mask-{mask}.h5",
            series=f"scratch/{beam_id}/series-{series}.h5",
            peaks={
                name: f"{folder}/peaks-{digest(series, key)}"
                for name, key in self._searches.items()
            },
            sifted=f"{folder}/sifted-{sifted}.h5",
            receipt=f"{folder}/done-{sifted}.json",
        )
