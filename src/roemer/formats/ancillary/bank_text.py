"""Other codes' template banks, and their sign conventions.

    peasoup          n, x, φ, and optionally ω, e     as in `kepler`; x sin(nt − φ) when circular
    einstein         Pb, τ, ψ                         −τ sin(nt + ψ), so φ = π − ψ
    circular_2022    n, τ, ψ                          as Einstein@Home
    elliptical_2022  n, x, φ, ω, e, Pb, φ/2π          as peasoup

The last two are the formats of Balakrishnan et al. (2022).
"""

import logging
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from roemer.arrays import Floats
from roemer.errors import InputError, UsageError
from roemer.formats.atomic import atomic_path
from roemer.formats.headings import Heading, check_order, read_headings
from roemer.formats.number_rows import parse_number_rows
from roemer.formats.text import read_text
from roemer.formats.units import factor
from roemer.orbit import kepler

FORMATS = {"peasoup": (3, 5), "einstein": (3,), "circular_2022": (3,), "elliptical_2022": (7,)}

_PEASOUP_COLUMNS = (
    "ANGULAR_VELOCITY (rad/s)",
    "ASINI/C (lt-s)",
    "ORB_PHASE (rad)",
    "LONG_PERIASTRON (rad)",
    "ECCENTRICITY",
)
_UNITS = (("rad/s", "s"), ("lsec", "s"), ("rad",), ("rad",), ("",))
_PERIOD = r"p_?(b|orb)|(orb.*)?period"
_TITLES = {
    "n or Pb": f"{_PERIOD}|n|ang.*vel.*",
    "x": r"x|a1|a.?sin.?i.*|tau",
    "phase": r"(orb.*)?phase|p[hs]i0?",
    "omega": r"long.*peri.*",  # the 2022 banks call n omega
    "e": r"e|ecc.*",
}
_STILL_PERIOD_S = 1000.0  # the other codes divide by the period even where x = 0

_log = logging.getLogger(__name__)


def read_templates(path: Path, bank_format: str | None) -> tuple[Floats, dict[str, str]]:
    """Rows of `kepler.COLUMNS`, and the `# KEY: VALUE` comments."""
    if bank_format is not None and bank_format not in FORMATS:
        raise UsageError(f"{bank_format!r} is no bank format. Choose from {', '.join(FORMATS)}.")
    text = read_text(path)
    lines, table, first = _read_table(path, text)
    comments = re.findall(r"^[ \t]*#(.*)", text, flags=re.MULTILINE)
    is_period = _is_period(first)
    bank_format = bank_format or _recognise(path, table, comments, is_period)
    if is_period is not None and is_period != (bank_format == "einstein"):
        raise first.fault(f"cannot be the first column of the {bank_format} format")
    if table.shape[1] not in FORMATS[bank_format]:
        raise InputError(
            f"{path}, line {lines[0]}: {table.shape[1]} columns, where the {bank_format} format "
            f"has {' or '.join(map(str, FORMATS[bank_format]))}. Correct `bank_format`."
        )
    rows = np.zeros((len(table), len(kepler.COLUMNS)))
    rows[:, : min(table.shape[1], 5)] = table[:, :5]
    if bank_format in ("einstein", "circular_2022"):
        rows[:, kepler.PHI] = (np.pi - table[:, 2]) % (2 * np.pi)
    if bank_format == "einstein":
        np.divide(2 * np.pi, table[:, 0], out=rows[:, kepler.N], where=table[:, 0] > 0)
    if fault := first_fault(rows):
        raise InputError(
            f"{path}, line {lines[fault[0]]}: {fault[1]} when read in the {bank_format} format. "
            "Correct the line, or name the format with `bank_format`."
        )
    pairs = (comment.partition(":") for comment in comments)
    notes = {key.strip(): value.strip() for key, colon, value in pairs if colon}
    if (stated := notes.get("NTEMPLATES", "")).isdecimal() and int(stated) != len(rows):
        _log.warning("%s holds %d templates, but its header says %s.", path, len(rows), stated)
    return rows, notes


def write_templates(path: Path, rows: Floats, bank_format: str, notes: Mapping[str, Any]) -> None:
    """Write peasoup's format, with the notes as its header, or Einstein@Home's, which has none."""
    n, x, phi, omega, ecc = rows[:, :5].T
    n = np.where(n > 0, n, 2 * np.pi / _STILL_PERIOD_S)
    header = []
    if bank_format == "einstein":
        columns = [2 * np.pi / n, x, (np.pi - phi + omega) % (2 * np.pi)]
    else:
        columns = [n, x, phi, omega, ecc] if ecc.any() else [n, x, (phi - omega) % (2 * np.pi)]
        header = [f"{key}: {value}" for key, value in {**notes, "NTEMPLATES": len(rows)}.items()]
        header.append(" ".join(_PEASOUP_COLUMNS[: len(columns)]))
    with atomic_path(path) as partial:
        table = np.column_stack(columns)
        np.savetxt(partial, table, fmt="%.17g", header="\n".join(header), encoding="utf-8")


def first_fault(rows: Floats) -> tuple[int, str] | None:
    """The index of the first row that is no possible motion, and why."""
    n, x, ecc = rows[:, kepler.N], rows[:, kepler.X], rows[:, kepler.ECC]
    with np.errstate(all="ignore"):
        faults = {
            "a value is not finite": ~np.isfinite(rows).all(axis=1),
            "a sin i is negative": x < 0,
            "the orbital period is not positive": (n <= 0) & (x > 0),
            "the eccentricity is outside 0 ≤ e < 1": (ecc < 0) | (ecc >= 1),
            "the pulsar would outrun light": kepler.top_speed(n, x, ecc) >= 1,
        }
    found = [(int(bad.argmax()), cause) for cause, bad in faults.items() if bad.any()]
    return min(found, key=lambda fault: fault[0], default=None)


def _read_table(path: Path, text: str) -> tuple[list[int], Floats, Heading]:
    """The rows' lines, their numbers in our units, and the first column's heading."""
    numbered = parse_number_rows(text, path, "rad")
    if not numbered:
        raise InputError(f"{path} holds no templates. Give one on each line.")
    first_line, first = numbered[0]
    for line, values in numbered:
        if len(values) != len(first):
            raise InputError(
                f"{path}, line {line}: {len(values)} columns, where line {first_line} has "
                f"{len(first)}. Correct the line, or copy the file again if it was cut short."
            )
    if len(first) not in (3, 5, 7):
        raise InputError(
            f"{path}, line {first_line}: {len(first)} columns, where a bank has 3, 5 or 7. "
            "Check that this file is a template bank."
        )
    table = np.array([values for _, values in numbered])
    headings = read_headings(text, numbered, path, ("rad/s", "s", "lsec", "rad"))
    check_order(headings, _TITLES)
    for column, heading, units in zip(table.T, headings, _UNITS, strict=False):
        column *= heading.scale(*units)
    return [line for line, _ in numbered], table, headings[0]


def _is_period(first: Heading) -> bool | None:
    """Whether the first column is the orbital period, or else n. None where nothing says."""
    if not first.unit:
        return True if re.fullmatch(_PERIOD, first.name, re.I) else None
    with suppress(ValueError):
        return bool(factor(first.unit, "s"))
    return False


def _recognise(path: Path, table: Floats, comments: list[str], is_period: bool | None) -> str:
    if table.shape[1] == 7:
        return "elliptical_2022"
    if table.shape[1] == 5 or any("ANGULAR_VELOCITY" in line.upper() for line in comments):
        return "peasoup"
    # As n, 2 would be an orbit of three seconds.
    if is_period or (is_period is None and np.median(table[:, 0]) > 2):
        return "einstein"
    _log.warning(
        "%s has no header, and is read as peasoup's format. If it is a circular bank of "
        "Balakrishnan et al. (2022), whose phases run the other way, set `bank_format: "
        "circular_2022`. `bank_format: peasoup` silences this warning.",
        path,
    )
    return "peasoup"
