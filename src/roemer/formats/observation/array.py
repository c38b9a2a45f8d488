"""A time series that is held in memory."""

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from roemer.arrays import Floats32
from roemer.errors import UsageError
from roemer.formats import limits
from roemer.formats.observation.header import Header
from roemer.orbit.epoch import Mjd


class ArrayObservation:
    """NaN and masked samples are missing data. The caller's array is never written to."""

    def __init__(
        self, samples: ArrayLike, tsamp_s: float, tstart_mjd: float | str | None, dm: float
    ) -> None:
        given = np.asarray(samples)
        if given.ndim != 1 or given.dtype.kind not in "biuf" or not given.size:
            raise UsageError(
                f"`samples` must be one row of real numbers, not {given.dtype} of shape "
                f"{given.shape}. Dedisperse a filterbank first, or search it as a file."
            )
        for name, value, (least, most) in (
            ("tsamp_s", tsamp_s, limits.TSAMP_RANGE_S),
            ("tstart_mjd", 60000 if tstart_mjd is None else tstart_mjd, limits.MJD_RANGE),
            ("dm", dm, (0, 1e5)),
        ):
            if not least <= _number(value) <= most:
                raise UsageError(f"`{name}` must be from {least:g} to {most:g}, not {value!r}.")
        values = given.astype(np.float64)
        masked = samples.mask if isinstance(samples, np.ma.MaskedArray) else False
        values[masked | ~np.isfinite(values)] = np.nan
        if not np.isnan(values).all():
            level, spread = np.nanmean(values), np.nanstd(values)
            # Single precision would round away the noise on a high level, or its squares.
            if spread and not (abs(level) < 1e3 * spread and 1e-9 < spread < 1e9):
                values = (values - level) / spread
        self._samples = values.astype(np.float32)[:, None]
        self.header = Header(
            Path("the array"), len(values), 1, 32, float(tsamp_s), dm=float(dm),
            tstart=None if tstart_mjd is None else Mjd.from_days(str(tstart_mjd)),
            barycentric=tstart_mjd is not None,
        )  # fmt: skip

    def read(self, start: int, count: int) -> Floats32:
        return np.array(self._samples[start : start + count])


def _number(value: float | str) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return np.nan
