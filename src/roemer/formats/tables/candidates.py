"""candidates.csv, and each beam's part of it.

Rows are merged as text, so that no name or digit changes on the way.
"""

import csv
import re
from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass, fields
from pathlib import Path

from roemer.errors import InputError
from roemer.formats.atomic import atomic_path

FORMAT_VERSION = 1

Row = list[str]  # in the order of COLUMNS


@dataclass(frozen=True)
class Candidate:
    """One row. Dates are text, with more digits than a float64 holds."""

    pointing: str
    beam: str
    search: str
    segment: int
    period_s: float
    epoch_mjd: str
    dm: float
    pb_s: float | None
    x_lts: float | None
    ecc: float | None
    omega_deg: float | None
    t0_mjd: str | None
    acceleration_ms2: float | None
    jerk_ms3: float | None
    sigma: float
    false_alarms: float
    snr_fold: float
    verdict: str
    plot: str
    reason: str
    time_frame: str
    score: float = 0.0
    duty_cycle: float | None = None
    dm_error: float | None = None
    apparent_hz: float | None = None
    drift_hz: float | None = None
    ra_deg: float | None = None
    dec_deg: float | None = None
    search_sigma: float | None = None
    source: str = ""
    known_as: str = ""
    format_version: int = FORMAT_VERSION


COLUMNS = tuple(field.name for field in fields(Candidate))
_SCORE, _VERDICT = map(COLUMNS.index, ("score", "verdict"))
_FORMULA = re.compile(r"\s*[=+\-@](?![\d.]*$)")


def write_candidates(path: Path, candidates: Iterable[Candidate]) -> None:
    write_rows(path, [[_cell(value) for value in astuple(row)] for row in candidates])


def write_table(path: Path, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Any other table, with the same care for names."""
    write_csv(path, [columns, *([_cell(value) for value in row] for row in rows)])


def as_text(name: str) -> str:
    """With an apostrophe in front, if a spreadsheet would run it."""
    return f"'{name}" if _FORMULA.match(name) else name


def _cell(value: object) -> str:
    return as_text(value) if isinstance(value, str) else "" if value is None else str(value)


def write_rows(path: Path, rows: list[Row]) -> None:
    """Best first."""

    def rank(row: Row) -> tuple[bool, float]:
        return row[_VERDICT] in ("rfi", "harmonic"), -float(row[_SCORE])

    write_csv(path, [COLUMNS, *sorted(rows, key=rank)])


def write_csv(path: Path, rows: Iterable[Sequence[object]]) -> None:
    with atomic_path(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)


def read_rows(path: Path) -> list[Row]:
    try:
        with path.open(encoding="utf-8", newline="") as file:
            rows = list(csv.reader(file))
    except (OSError, UnicodeError, csv.Error) as error:
        raise InputError(f"{path} cannot be read: {error}") from error
    if not rows or tuple(rows[0]) != COLUMNS or any(len(row) != len(COLUMNS) for row in rows):
        raise InputError(f"{path} is not a whole table of candidates. Delete it, then rerun.")
    return rows[1:]
