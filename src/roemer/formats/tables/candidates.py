"""A candidate, and the tables that list them: candidates.csv, and each beam's part of it."""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields
from operator import attrgetter
from pathlib import Path
from typing import Any, get_args

from roemer.errors import InputError
from roemer.formats.tables.cells import REMEDY, named_cells, unguarded, write_table
from roemer.orbit.ephemeris import Ephemeris, Orbit
from roemer.orbit.epoch import Mjd

FORMAT_VERSION = 1


@dataclass(slots=True)
class Candidate:
    """One row. Each field up to `format_version` is a column, and a new one needs a default.

    Dates are text, with more digits than a float holds.
    """

    pointing: str
    beam: str
    search: str
    segment: int
    period_s: float
    epoch_mjd: str
    dm: float
    pb_s: float | None = None
    x_lts: float | None = None
    ecc: float | None = None
    omega_deg: float | None = None
    t0_mjd: str | None = None
    acceleration_ms2: float | None = None
    jerk_ms3: float | None = None
    sigma: float | None = None
    false_alarms: float | None = None
    snr_fold: float | None = None
    verdict: str = "candidate"
    plot: str = ""
    reason: str = ""
    time_frame: str = "barycentric"
    score: float | None = None
    duty_cycle: float | None = None
    dm_error: float | None = None
    apparent_hz: float | None = None
    drift_hz: float | None = None
    ra_deg: float | None = None
    dec_deg: float | None = None
    search_sigma: float | None = None
    source: str = ""
    known_as: str = ""
    pb_low_s: float | None = None
    pb_high_s: float | None = None
    x_low_lts: float | None = None
    x_high_lts: float | None = None
    mass_function_low_msun: float | None = None
    mass_function_high_msun: float | None = None
    orbit_plot: str = ""
    segments: int | None = None
    format_version: int = FORMAT_VERSION

    others: Mapping[str, str] | None = field(default=None, kw_only=True)
    """The cells of columns that this release does not know."""
    rank: int = field(default=0, kw_only=True, compare=False)
    """Its place in the table that it was read from, counted from 1."""
    _ephemeris: Ephemeris | None = field(
        default=None, kw_only=True, init=False, compare=False, repr=False
    )

    @property
    def ephemeris(self) -> Ephemeris:
        if self._ephemeris is None:
            orbit = None
            if self.pb_s and self.t0_mjd:
                shape = self.x_lts or 0.0, self.ecc or 0.0, self.omega_deg or 0.0
                orbit = Orbit(self.pb_s, *shape, Mjd.from_days(self.t0_mjd))
            epoch, motion = Mjd.from_days(self.epoch_mjd), (self.acceleration_ms2, self.jerk_ms3)
            self._ephemeris = Ephemeris(self.period_s, epoch, self.dm, orbit, *motion)
        return self._ephemeris

    @property
    def barycentric(self) -> bool:
        return self.time_frame != "topocentric"

    @property
    def position_deg(self) -> tuple[float, float] | None:
        return None if self.ra_deg is None or self.dec_deg is None else (self.ra_deg, self.dec_deg)

    @property
    def is_judged(self) -> bool:
        return self.verdict in ("rfi", "harmonic")


COLUMNS: dict[str, type] = {
    one.name: (get_args(one.type) or (one.type,))[0] for one in fields(Candidate) if not one.kw_only
}
"""With the type of each."""

_REQUIRED = ("pointing", "beam", "search", "segment", "period_s", "epoch_mjd", "dm")
_REQUIRED_SET = frozenset(_REQUIRED)
_SPIN_RANGES = {
    "segment": (0, 1e12), "period_s": (1e-9, 1e12), "epoch_mjd": (-1e6, 1e6), "dm": (0, 1e12),
}  # fmt: skip
_ALL_RANGES = _SPIN_RANGES | {
    "pb_s": (1e-3, 1e12), "x_lts": (0, 1e12), "ecc": (0, 1), "omega_deg": (-360, 1e12),
    "t0_mjd": (-1e6, 1e6),
}  # fmt: skip


def best_first(candidates: Iterable[Candidate]) -> list[Candidate]:
    return sorted(candidates, key=lambda row: (row.is_judged, -(row.score or 0)))


def write_candidates(path: Path, candidates: Iterable[Candidate]) -> None:
    """Best first. Unknown columns follow ours."""
    rows, own = best_first(candidates), attrgetter(*COLUMNS)
    others = list(dict.fromkeys(name for row in rows for name in row.others or ()))
    cells = ((*own(row), *map((row.others or {}).get, others)) for row in rows)
    write_table(path, [*COLUMNS, *others], cells)


def read_candidates(path: Path, *, check: bool = True) -> Iterator[Candidate]:
    """Without `check`, a row need not be fit to fold: one odd row must not stop a survey."""
    for rank, (line, cells) in enumerate(named_cells(path, _REQUIRED), 1):
        try:
            row = parse_candidate(cells, rank)
            yield checked(row) if check else row
        except ValueError as error:
            raise InputError(f"{path}, line {line}: {error}. {REMEDY}") from error


def parse_candidate(cells: Mapping[str, str], rank: int = 0) -> Candidate:
    """A column that is missing or empty takes its default. Raises ValueError."""
    values: dict[str, Any] = {"pointing": "", "beam": "", "search": ""}
    others = {}
    try:
        for name, cell in cells.items():
            if (kind := COLUMNS.get(name)) is None:
                others[name] = unguarded(cell)
            elif not cell:
                continue
            elif kind is str:
                values[name] = unguarded(cell) if cell[0] == "'" else cell
            elif math.isfinite(number := float(cell)):
                values[name] = number if kind is float else int(number)
    except ValueError:
        raise ValueError(f"{name} is {cells[name][:40]!r}, not a number") from None
    if (version := values.pop("format_version", 0)) > FORMAT_VERSION:
        raise ValueError(f"format version {version} needs a newer roemer")
    if missing := _REQUIRED_SET.difference(values):
        raise ValueError(f"{min(missing)} cannot be {cells.get(min(missing), '')[:40]!r}")
    return Candidate(**values, others=others or None, rank=rank)


def checked(row: Candidate) -> Candidate:
    """Raises ValueError unless its numbers make an ephemeris."""
    for name, (least, below) in (_SPIN_RANGES if row.pb_s is None else _ALL_RANGES).items():
        value = getattr(row, name)
        with suppress(TypeError, ValueError):
            if least <= float(value) < below:
                continue
        raise ValueError(f"{name} cannot be {str('' if value is None else value)[:40]!r}")
    return row
