"""The `rfi` section of the config."""

from pathlib import Path

from pydantic import Field

from roemer.settings import Settings


class RfiSettings(Settings):
    """Interference."""

    killfile: Path | None = None
    """Channels to drop: one 0 or 1 a line in the file's channel order, a list such as `0:3,17`,
    or an rfifind mask."""
    zaplist: Path | None = None
    """Fourier frequencies to replace with noise."""
    interval_s: float = Field(1.0, gt=0)
    """Each channel is levelled and judged in intervals of about this length."""
    threshold_sigma: float = Field(5.0, ge=3)
    """An interval of a channel is flagged when its mean or variance is this far out."""
    longest_period_s: float = Field(30.0, gt=0)
    """Bright pulses that recur with up to this period are kept. Other bursts are masked."""
    zero_dm: bool = True
    """Clip undispersed bursts, take a noise diode out, and zap lines that are stronger at DM 0."""
