"""A candidate, and the tables that list them: candidates.csv, and each beam's part of it."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import MISSING, dataclass, field, fields
from functools import lru_cache
from itertools import compress
from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

from roemer.errors import InputError
from roemer.formats.tables.cells import REMEDY, read_table, unguarded, write_table
from roemer.orbit.epoch import Mjd

if TYPE_CHECKING:
    from roemer.orbit.ephemeris import Ephemeris

FORMAT_VERSION = 1
KNOWN_SEARCH = "known_pars"
"""The `search` of a pulsar that was taken out before the searches."""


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
    period_error_s: float | None = None
    acceleration_error_ms2: float | None = None
    lit_fraction: float | None = None
    no_ranges: str = ""
    survey_false_alarms: float | None = None
    source_ra_deg: float | None = None
    source_dec_deg: float | None = None
    source_error_arcmin: float | None = None
    format_version: int = FORMAT_VERSION

    others: Mapping[str, str] | None = field(default=None, kw_only=True)
    """The cells of columns that this release does not know."""
    rank: int = field(default=0, kw_only=True, compare=False)
    """Its place in the table that it was read from, counted from 1."""
    _ephemeris: "Ephemeris | None" = field(
        default=None, kw_only=True, init=False, compare=False, repr=False
    )

    @property
    def ephemeris(self) -> "Ephemeris":
        if self._ephemeris is None:
            from roemer.orbit.ephemeris import Ephemeris, Orbit  # listing needs no Numba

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
    write_table(path, [*COLUMNS, *others], cells if others else map(own, rows))


def read_candidates(path: Path, *, check: bool = True) -> Iterator[Candidate]:
    """Without `check`, a row need not be fit to fold: one odd row must not stop a survey."""
    rows = read_table(path, _REQUIRED)
    parse = candidate_parser(*next(rows)[1])
    for rank, (line, cells) in enumerate(rows, 1):
        try:
            row = parse(cells, rank)
            yield checked(row) if check else row
        except ValueError as error:
            raise InputError(f"{path}, line {line}: {error}. {REMEDY}") from error


@lru_cache(maxsize=8)
def candidate_parser(*names: str) -> Callable[[Sequence[str], int], Candidate]:
    """For the cells under these columns, and a rank. What is missing or empty takes its default.

    The parser raises ValueError.
    """
    places = {name: place for place, name in enumerate(COLUMNS)}
    known = [(at, places.get(name, 0), COLUMNS.get(name)) for at, name in enumerate(names)]
    unknown = {name: at for at, name in enumerate(names) if name not in COLUMNS}
    # The three names may be empty.
    defaults = ["", "", "", *(one.default for one in fields(Candidate)[3 : len(COLUMNS)])]

    def parse(cells: Sequence[str], rank: int) -> Candidate:
        values: list[Any] = defaults.copy()
        try:
            for at, place, kind in compress(known, cells):
                cell = cells[at]
                if kind is str:
                    values[place] = unguarded(cell) if cell[0] == "'" else cell
                elif kind and math.isfinite(number := float(cell)):
                    values[place] = number if kind is float else int(number)
        except ValueError:
            raise ValueError(f"{names[at]} is {cell[:40]!r}, not a number") from None
        if (version := values.pop()) > FORMAT_VERSION:
            raise ValueError(f"format version {version} needs a newer roemer")
        if MISSING in values[: len(_REQUIRED)]:
            name = min(name for name in _REQUIRED if values[places[name]] is MISSING)
            cell = cells[names.index(name)] if name in names else ""
            raise ValueError(f"{name} cannot be {cell[:40]!r}")
        others = {name: unguarded(cells[at]) for name, at in unknown.items()} if unknown else None
        return Candidate(*values, others=others, rank=rank)

    return parse


def checked(row: Candidate) -> Candidate:
    """Raises ValueError unless its numbers make an ephemeris."""
    for name, (least, below) in (_SPIN_RANGES if row.pb_s is None else _ALL_RANGES).items():
        value = getattr(row, name)
        with suppress(TypeError, ValueError):
            if least <= float(value) < below:
                continue
        raise ValueError(f"{name} cannot be {str('' if value is None else value)[:40]!r}")
    return row
