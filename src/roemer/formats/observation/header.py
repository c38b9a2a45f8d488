"""What every reader of telescope data provides."""

from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from roemer.arrays import Bytes, Floats, Floats32
from roemer.orbit.epoch import Mjd


@dataclass(frozen=True, eq=False)
class Header:
    """The facts of an observation. None stands for unknown."""

    path: Path
    nsamples: int
    nchans: int
    nbits: int
    tsamp_s: float
    # Of the first sample: UTC at the telescope, or TDB if `barycentric`.
    tstart: Mjd | None = None
    # Channel centres in the file's order. A time series has at most one: the frequency that its
    # times refer to, which is the top of the band that was dedispersed. None if that is infinite.
    frequencies_mhz: Floats | None = None
    foff_mhz: float | None = None
    ra_deg: float | None = None
    dec_deg: float | None = None
    telescope: str | None = None
    site_itrf_m: tuple[float, float, float] | None = None
    source: str | None = None
    barycentric: bool = False
    # Already removed: from a time series, or coherently within each channel of a filterbank.
    dm: float | None = None
    # What the user should know of the file, though it can be searched.
    warnings: tuple[str, ...] = ()
    format: str | None = None
    # The highest channel of a time series that has been referred to infinite frequency.
    band_top_mhz: float | None = None
    # Within a multibeam receiver. Some count from 0, and many writers leave 0 or 1 for any beam.
    beam_number: int | None = None
    # Of `nsamples`, those that the files declare to be missing. A warning has said so.
    gap_samples: int = 0
    # Of an event list: which of a mission's detectors saw it, and the photons in a recorded sample.
    detector: str | None = None
    mean_count: float | None = None

    @property
    def is_time_series(self) -> bool:
        return self.nchans == 1

    @property
    def position_deg(self) -> tuple[float, float] | None:
        return None if self.ra_deg is None or self.dec_deg is None else (self.ra_deg, self.dec_deg)

    @property
    def duration_s(self) -> float:
        return self.nsamples * self.tsamp_s


class Observation(Protocol):
    """A beam on disk. It keeps no file open, and threads may read it at the same time."""

    @property
    def header(self) -> Header: ...

    def read(self, start: int, count: int) -> Bytes | Floats32:
        """Total intensity, shaped (samples, channels), C-contiguous, in the file's channel order.

        Samples of up to 8 bits that need no scaling come as uint8, signed ones raised by 128.
        All others come as float32, with NaN where there are no data. Fewer than `count` samples
        come back at the end of the file. Every read of one observation has the same type.
        """
        ...
