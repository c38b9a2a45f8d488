"""The `sift` section of the config."""

from pydantic import Field

from roemer.settings import Settings


class SiftSettings(Settings):
    """Which signals become candidates."""

    max_false_alarms: float = Field(10.0, gt=0, le=10_000)
    """The list reaches so deep that noise alone gives a beam about this many candidates."""
