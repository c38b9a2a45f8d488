"""The keys of a search that do not change its bank."""

from typing import Annotated, Literal

from pydantic import Field

from roemer.settings import Settings

MIN_SHARING_TEMPLATES = 8  # fewer do not repay the transform of their centre
_MIN_SHARED_SAMPLES = 1 << 16  # in a shorter series, a block is too large a part of the band


class SearchSettings(Settings):
    """How the templates of one search are applied."""

    segments: int = Field(1, ge=1, le=1024)
    """Search this many equal parts of the beam, each on its own."""
    harmonics: Literal[1, 2, 4, 8, 16] = 16
    """The most harmonics that are summed."""
    downsample: Literal["auto"] | Annotated[int, Field(ge=1)] = "auto"
    """Search one sample for this many of the file's. `auto` follows `band_limit`, and keeps the
    full band in a search with no design period."""
    band_limit: float = Field(4.0, ge=1)
    """With `downsample: auto`, the highest harmonic searched, as a multiple of the bank's design
    frequency."""
    max_spin_period_s: float = Field(20.0, gt=0)
    """The longest period searched. A segment must also hold ten turns."""
    share_transforms: bool = True
    """On a CPU, neighbouring templates share one full transform, which halves the time. Without
    it, the CPU gives the same peaks as a GPU."""

    def may_share(self, samples: int, templates: int) -> bool:
        is_large = samples >= _MIN_SHARED_SAMPLES and templates >= MIN_SHARING_TEMPLATES
        return self.share_transforms and is_large
