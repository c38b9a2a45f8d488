"""The keys of a search that ask for growth."""

from pathlib import Path
from typing import Annotated, ClassVar, Literal

from pydantic import Field

from roemer.settings import Settings


class GrowSettings(Settings):
    """How a search reaches orbits for which a coherent bank would be too large."""

    # The keys that change only growth, and not the search of its bank.
    SPENDING: ClassVar[frozenset[str]] = frozenset({"cpu_hours", "population", "growth_effort"})

    cpu_hours: Literal["auto"] | Annotated[float, Field(gt=0, le=1e5)] = "auto"
    """With `orbit: any`, the [nominal time](searches.md#time) for searching one beam. `auto` stops
    where twice the time would find under 2% more, or at the cost of the preset `htru` for each
    sample."""
    population: Path | None = None
    """With `orbit: any`, a [file of the pulsars](inputs.md#populations) to spend that time on, in
    place of the built-in ones."""
    grow_from_segments: Literal["auto"] | Annotated[int, Field(ge=1, le=1024)] | None = None
    """Cut each of `segments` into this many parts. The bank is for one part, and weak peaks are
    grown into orbits that fold the whole. `auto` takes the fewest parts whose bank is small."""
    growth_effort: float = Field(3.0, gt=0, le=1e6)
    """The CPU time for growing, as a multiple of that of searching the parts."""
