"""What keys are made of: digests of files and of settings."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

from roemer.formats.files import file_size, open_input

if TYPE_CHECKING:
    from roemer.compare.solutions import Field
    from roemer.settings import Settings

HASHED_WHOLE_BYTES = 64 * 2**20

_BLOCKS = 64
_BLOCK_BYTES = 2**15

# The default that each setting came with, unless that was None. A key leaves out a setting at this
# value, so list every new one, and never change an entry: finished beams would start again.
FIRST_DEFAULTS: dict[str, Any] = {
    "min": 0.0, "max": 200.0, "tolerance": 1.1,
    "interval_s": 1.0, "threshold_sigma": 5.0, "zero_dm": True, "longest_period_s": 30.0,
    "max_false_alarms": 10.0, "max_candidates": 1000,
    "segments": 1, "harmonics": 16, "downsample": "auto", "band_limit": 4.0,
    "max_spin_period_s": 20.0, "share_transforms": True,
    "max_companion_mass": 8.0, "min_pulsar_mass": 1.4, "mismatch": 0.2, "coverage": 0.9,
    "method": "covering", "seed": 0, "growth_effort": 3.0, "cpu_hours": "auto",
}  # fmt: skip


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


class Digests:
    """Called with a section of the config. A file that it names counts by its content."""

    def __init__(self) -> None:
        self.files: dict[str, str] = {}
        self.memo: dict[object, Any] = {}
        """For what is slow to read."""

    def __call__(self, settings: Settings, without: Collection[str] = ()) -> str:
        given = settings.model_dump(exclude=set(without))
        values = {name: value for name, value in given.items() if value != FIRST_DEFAULTS.get(name)}
        return digest(json.dumps(values, sort_keys=True, default=self.content))

    def content(self, path: Path) -> str:
        if str(path) not in self.files:
            self.files[str(path)] = fingerprint([path]) if path.exists() else "missing"
        return self.files[str(path)]


NO_SETTINGS = digest("{}")


class Keyed(Protocol):
    """A stage, as far as keys go."""

    name: ClassVar[str]

    def key(self, parts: KeyParts, search: str) -> str: ...


@dataclass
class KeyParts:
    """All that the keys of one beam may depend on."""

    data: str
    """The fingerprint of its files."""
    is_time_series: bool
    settings: Mapping[str, Any]
    """By stage."""
    sky: Field = None
    """In which it may see a known pulsar."""
    keys: dict[tuple[str, str], str] = field(default_factory=dict)

    def key(self, stage: Keyed, search: str = "") -> str:
        if (stage.name, search) not in self.keys:
            self.keys[stage.name, search] = stage.key(self, search)
        return self.keys[stage.name, search]
