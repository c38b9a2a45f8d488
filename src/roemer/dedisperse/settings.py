"""The `dm` section of the config."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from roemer.settings import Settings

Dm = Annotated[float, Field(ge=0, le=100_000)]


class DmSettings(Settings):
    """Dispersion trials, in pc cm⁻³. A time series keeps its own DM."""

    min: Dm = 0.0
    """The lowest trial."""
    max: Dm = 200.0
    """The trials reach this DM."""
    values: tuple[Dm, ...] | None = Field(None, min_length=1, max_length=50_000)
    """These trials, in place of a plan from `min` to `max`."""
    tolerance: float = Field(1.1, gt=1, le=4)
    """The factor by which a typical DM error, a quarter step, may widen the narrowest pulse."""
    resolution_us: float | None = Field(None, gt=0)
    """Add samples up to this length before dedispersing. It saves scratch and time when no search
    looks for fast pulsars."""

    @model_validator(mode="after")
    def _is_one_range_or_list(self) -> Self:
        if self.min > self.max:
            raise ValueError(f"min ({self.min:g}) is above max ({self.max:g})")
        return self
