"""The `receiver` section of the config."""

from typing import Literal

from pydantic import Field

from roemer.settings import Settings


class ReceiverSettings(Settings):
    """What turns S/N into [flux density](sensitivity.md#flux-density), in `plan` and `inject`. No
    key here changes a result."""

    gain_k_jy: float | None = Field(None, ge=1e-6, le=1e4)
    """At the centre of a beam. If left out, 0.6 for Parkes near 1.4 GHz."""
    temperature_k: float | None = Field(None, ge=1, le=1e7)
    """Of the system, with the sky. If left out, 30 for Parkes near 1.4 GHz."""
    bandwidth_mhz: float | None = Field(None, ge=1e-3, le=1e6)
    """The part of the band that is usable. If left out, all channels, and up to 340 for Parkes
    near 1.4 GHz."""
    polarisations: Literal[1, 2] = 2
    """How many are summed."""
    degradation: float | None = Field(None, ge=1, le=100)
    """The factor by which recording raises the noise. If left out, that of the file's bits."""
