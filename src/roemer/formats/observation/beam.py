"""A beam as dedispersion and folding see it: clean blocks of samples, and a clock."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from roemer.arrays import Floats, Floats32
from roemer.errors import InputError
from roemer.formats.observation.header import Header
from roemer.orbit.barycentre import Clock
from roemer.orbit.dispersion import dispersion_delay_s, sweep_s
from roemer.orbit.epoch import Mjd


class Beam(Protocol):
    header: Header
    in_order: bool
    """Whether a block depends on those before it, so that threads must not take a stretch each."""

    def blocks(
        self, downsample: int, length: int, clip: bool = True, stretch: range | None = None
    ) -> Iterator[Floats32]:
        """The beam with zero mean, as arrays of (channels, `length` samples), the last one shorter.

        Without `clip`, bursts at DM 0 stay in. With a `stretch` of the file's samples, only the
        blocks that begin in it are made, and on the calling thread.
        """
        ...


def beam_clock(header: Header) -> Clock:
    """Barycentric where the header allows it. A file with no date starts at MJD 0."""
    start, site, ra, dec = header.tstart, header.site_itrf_m, header.ra_deg, header.dec_deg
    if header.barycentric or start is None or site is None or ra is None or dec is None:
        return Clock.uncorrected(start or Mjd(0, 0.0), header.barycentric)
    return Clock.at_site(start, header.duration_s, site, ra, dec)


def channel_sweep_s(header: Header) -> Floats:
    """Each channel's delay behind the highest, for a DM of 1."""
    if header.is_time_series:
        return np.zeros(1)
    if header.frequencies_mhz is None or not header.frequencies_mhz.min() > 0:
        raise InputError(
            f"{header.path} gives no channel frequencies, so it cannot be dedispersed."
        )
    return sweep_s(header.frequencies_mhz)


def top_delay_s(header: Header) -> float:
    """How far the highest channel lags infinite frequency, for a DM of 1."""
    frequencies = header.frequencies_mhz
    if frequencies is None or frequencies.max() <= 0:
        return 0.0
    if header.is_time_series and header.barycentric:  # already referred to infinite frequency
        return 0.0
    return float(dispersion_delay_s(1.0, frequencies.max()))


def channel_smearing_s(header: Header, dm: float) -> float:
    """The sweep within a typical channel, which no dedispersion can undo."""
    if header.is_time_series:
        return 0.0
    spacing_s = np.median(np.diff(np.sort(channel_sweep_s(header))))
    return float(spacing_s * abs(dm - (header.dm or 0.0)))
