"""How the rows of the candidate table are compared."""

import math
from collections.abc import Iterable, Mapping

from roemer.compare.aim import Aim
from roemer.formats.tables.candidates import Candidate

BeamName = tuple[str, str]  # with its pointing's first
Aims = Mapping[BeamName, Aim]

SURE_FALSE_ALARMS = 0.01
EARTH_SPEED = 1e-4  # of light's


def beam_of(row: Candidate) -> BeamName:
    return row.pointing, row.beam


def is_sure(row: Candidate) -> bool:
    return (row.false_alarms or 0) < SURE_FALSE_ALARMS


def brightest_first(rows: Iterable[Candidate]) -> list[Candidate]:
    """The sure ones lead, whatever their S/N."""
    return sorted(rows, key=lambda row: (not is_sure(row), -(row.snr_fold or 0)))


def are_simultaneous(row: Candidate, other: Candidate) -> bool:
    """Whether they cover one stretch of time, and are not of two visits or two segments."""
    return abs(float(row.epoch_mjd) - float(other.epoch_mjd)) * 86400 < 30


def seen_band_hz(row: Candidate) -> tuple[float, float]:
    """The frequencies that its fundamental may have had at the telescope."""
    centre, reach = row.apparent_hz or 1 / row.period_s, row.drift_hz or 0
    return centre - reach, centre + reach


def dm_reach(row: Candidate, other_error: float | None, share: float) -> float:
    """How far its DM may lie from another's. `share` of the DM is for what no error includes."""
    # Scattering and the pulse's shape bias a DM by a part of the width, however bright it is.
    bias = 0.1 * (row.dm_error or 0) * (row.snr_fold or 0)
    return 4 * math.hypot(row.dm_error or 0, other_error or 0, bias / 4) + share * row.dm + 0.1


def have_one_dm(row: Candidate, other: Candidate) -> bool:
    """A time series has no error: its DM is whatever somebody dedispersed it at."""
    share = 0.002 if row.dm_error and other.dm_error else 0.01
    return abs(row.dm - other.dm) <= dm_reach(row, other.dm_error, share)


def add_doubt(row: Candidate, doubt: str) -> None:
    if row.verdict == "candidate":
        row.reason = f"{row.reason}; {doubt}" if row.reason else doubt
