"""Reads candidates.csv by the names of its columns, one row at a time."""

import csv
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from roemer.errors import InputError
from roemer.formats.tables.candidates import FORMAT_VERSION
from roemer.orbit.ephemeris import Ephemeris, Orbit
from roemer.orbit.epoch import Mjd

_REQUIRED = ("pointing", "beam", "search", "segment", "period_s", "epoch_mjd", "dm", "verdict")
_REMEDY = "Delete the table, and `roemer run` writes it again."


@dataclass(frozen=True, slots=True)
class Row:
    """A candidate as the table lists it. A column that the table lacks is empty or None."""

    rank: int  # counts from 1
    pointing: str
    beam: str
    search: str
    segment: int
    ephemeris: Ephemeris
    barycentric: bool
    position_deg: tuple[float, float] | None
    sigma: float | None
    false_alarms: float | None
    snr_fold: float | None
    score: float | None
    duty_cycle: float | None
    verdict: str
    reason: str
    plot: str
    source: str
    known_as: str

    @property
    def is_judged(self) -> bool:
        return self.verdict in ("rfi", "harmonic")


def unguarded(cell: str) -> str:
    """Without the apostrophe that keeps a spreadsheet from running the cell."""
    is_guarded = cell.startswith("'") and cell[1:].lstrip().startswith(("=", "+", "-", "@"))
    return cell[1:] if is_guarded else cell


def read_rows(path: Path) -> Iterator[Row]:
    for rank, (line, cells) in enumerate(named_cells(path, _REQUIRED), 1):
        try:
            yield parse_row(rank, cells)
        except ValueError as error:
            raise InputError(f"{path}, line {line}: {error}. {_REMEDY}") from error


def named_cells(path: Path, required: tuple[str, ...]) -> Iterator[tuple[int, dict[str, str]]]:
    """The line number and the cells of each row of one of a survey's tables."""
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            reader = csv.reader(file)
            names = next(reader, [])
            if missing := [name for name in required if name not in names]:
                raise InputError(f"{path}, line 1: no column is named {missing[0]}. {_REMEDY}")
            for cells in filter(None, reader):
                if len(cells) != len(names):
                    raise InputError(
                        f"{path}, line {reader.line_num}: {len(cells)} cells under {len(names)} "
                        f"columns. {_REMEDY}"
                    )
                yield reader.line_num, dict(zip(names, cells, strict=True))
    except (UnicodeError, csv.Error) as error:
        raise InputError(f"{path} cannot be read: {error}. {_REMEDY}") from error


def parse_row(rank: int, cells: dict[str, str]) -> Row:
    def optional(name: str) -> float | None:
        if not (cell := cells.get(name)):
            return None
        try:
            value = float(cell)
        except ValueError:
            raise ValueError(f"{name} is {cell[:40]!r}, not a number") from None
        return value if math.isfinite(value) else None

    def number(name: str, least: float = 0.0, below: float = 1e12) -> float:
        if (value := optional(name)) is None or not least <= value < below:
            raise ValueError(f"{name} cannot be {cells.get(name, '')[:40]!r}")
        return value

    def date(name: str) -> Mjd:
        number(name, -1e6, 1e6)
        return Mjd.from_days(cells[name])

    def text(name: str) -> str:
        return unguarded(cells.get(name, ""))

    if (version := optional("format_version") or 0) > FORMAT_VERSION:
        raise ValueError(f"format version {version:g} needs a newer roemer")
    orbit = None
    if cells.get("pb_s"):
        shape = number("x_lts"), number("ecc", below=1), number("omega_deg", -360)
        orbit = Orbit(number("pb_s", 1e-3), *shape, date("t0_mjd"))
    motion = orbit, optional("acceleration_ms2"), optional("jerk_ms3")
    ra_deg, dec_deg = optional("ra_deg"), optional("dec_deg")
    return Row(
        rank=rank,
        pointing=text("pointing"),
        beam=text("beam"),
        search=text("search"),
        segment=int(number("segment")),
        ephemeris=Ephemeris(number("period_s", 1e-9), date("epoch_mjd"), number("dm"), *motion),
        barycentric=cells.get("time_frame") != "topocentric",
        position_deg=None if ra_deg is None or dec_deg is None else (ra_deg, dec_deg),
        sigma=optional("sigma"),
        false_alarms=optional("false_alarms"),
        snr_fold=optional("snr_fold"),
        score=optional("score"),
        duty_cycle=optional("duty_cycle"),
        verdict=text("verdict"),
        reason=text("reason"),
        plot=text("plot"),
        source=text("source"),
        known_as=text("known_as"),
    )
