"""The keys of a search that do not change its bank."""

import math
from typing import Annotated, Literal

from pydantic import Field, field_validator

from roemer.settings import Settings

MIN_SHARING_TEMPLATES = 8  # fewer do not repay the transform of their centre
_MIN_SHARED_SAMPLES = 1 << 16  # in a shorter series, a block is too large a part of the band
SWEPT_BAND_HZ = 1300.0  # harmonics are swept in phase up to here, which resolves pulses of 0.3 ms
_MOST_SUMMED, _MOST_HARMONICS = 16, 4096


class SearchSettings(Settings):
    """How the templates of one search are applied."""

    segments: int = Field(1, ge=1, le=1024)
    """Search this many equal parts of the beam, each on its own."""
    harmonics: Literal["auto", 1, 2, 4, 8, 16, 32, 64, 128] = "auto"
    """The most harmonics that are added. Up to 16, only their powers are summed. Above that they
    are also added in phase, which finds narrow pulses; `auto` takes as many as the period and the
    sampling allow."""
    downsample: Literal["auto"] | Annotated[int, Field(ge=1)] = "auto"
    """Search one sample for this many of the file's. `auto` follows `band_limit`, and keeps the
    full band in a search with no design period."""
    band_limit: float = Field(4.0, ge=1)
    """With `downsample: auto`, the highest harmonic searched, as a multiple of the bank's design
    frequency."""
    max_spin_period_s: float = Field(20.0, gt=0)
    """The longest period searched. A segment must also hold ten turns."""
    spin_period_ms: tuple[float, float] | None = None
    """The shortest and longest period of a follow-up, with its Doppler shifts. False alarms count
    only these. If left out, those [near a `par`](banks.md#targeted-banks), or else all."""
    dm_range: tuple[float, float] | None = None
    """Search only the DM trials between these two. If left out, those near a `par`, or else all."""
    share_transforms: bool = True
    """On a CPU, neighbouring templates share one full transform, which halves the time. Without
    it, the CPU gives the same peaks as a GPU."""

    @field_validator("spin_period_ms", "dm_range")
    @classmethod
    def _check_order(cls, value: tuple[float, float] | None) -> tuple[float, float] | None:
        if value and not 0 <= value[0] < value[1]:
            raise ValueError("give the lowest and then a higher value, neither below 0")
        return value

    @property
    def most_harmonics(self) -> int:
        return _MOST_HARMONICS if self.harmonics == "auto" else self.harmonics

    @property
    def summed_harmonics(self) -> int:
        """The most whose powers are summed."""
        return min(self.most_harmonics, _MOST_SUMMED)

    @property
    def in_phase(self) -> bool:
        return self.most_harmonics > _MOST_SUMMED

    @property
    def highest_swept_hz(self) -> float:
        """The fastest spin that is asked for, where that limits the search in phase."""
        return math.inf

    def may_share(self, samples: int, templates: int) -> bool:
        is_large = samples >= _MIN_SHARED_SAMPLES and templates >= MIN_SHARING_TEMPLATES
        return self.share_transforms and is_large
