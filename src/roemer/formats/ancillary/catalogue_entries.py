"""A catalogue's entries as text, under the ATNF catalogue's keys and with their units."""

import math
import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from roemer.errors import InputError
from roemer.formats.ancillary.par_entries import keyed_words
from roemer.formats.table import MAX_ROWS, NoHeaderError, Table, parse_table
from roemer.formats.text import Numerals, read_text

_TITLES = {
    "NAME": "NAME PSRJ JNAME PSRB BNAME PSR PULSAR",
    "RAJ": "RAJ RAJD RA RAJ2000 RA_DEG ELONG GL",
    "DECJ": "DECJ DECJD DEC DEJ2000 DECJ2000 DEC_DEG ELAT GB",
    "F0": "F0 F0_HZ FREQUENCY_HZ",
    "P0": "P0 PERIOD P0_S PERIOD_S P0_MS PERIOD_MS",
}
_OTHER_KEYS = ["F1", "P1", "PEPOCH", "DM", "S1400", "BINARY", "PB", "FB0", "A1", "ECC"]
_OTHER_KEYS += ["ELONG", "ELAT", "GL", "GB"]
_UNITS_IN_TITLES = {"jd": "deg", "_deg": "deg", "_ms": "ms"}

_SECONDS = {"s": 1, "sec": 1, "seconds": 1, "ms": 1e-3, "msec": 1e-3, "us": 1e-6, "μs": 1e-6}
_SECONDS |= {"min": 60, "h": 3600, "hr": 3600, "hrs": 3600, "hours": 3600}
_SECONDS |= {"d": 86400, "day": 86400, "days": 86400, "yr": 31557600, "years": 31557600}
_DEGREES = {"deg": 1, "degrees": 1, "d": 1, "°": 1, "dms": 1, "rad": 180 / math.pi}
# From each unit to the catalogue's own.
_SCALES: dict[str, dict[str, float]] = {
    "P0": _SECONDS,
    "PB": {unit: seconds / 86400 for unit, seconds in _SECONDS.items()},
    "F0": {"hz": 1, "khz": 1e3, "s^1": 1, "s1": 1, "1/s": 1},
    "A1": {"ltsec": 1, "lts": 1, "ls": 1, "lsec": 1, "s": 1, "ltms": 1e-3, "ms": 1e-3},
    "S1400": {"mjy": 1, "jy": 1e3, "ujy": 1e-3, "μjy": 1e-3},
    "RAJ": {**_DEGREES, "h": 15, "hr": 15, "hours": 15},
    **dict.fromkeys(("DECJ", "ELONG", "ELAT", "GL", "GB"), _DEGREES),
}
_POWER_OF_TEN = re.compile(r"(?:10\^?|1e)\{?(-[0-9]{1,2})")
_UNKNOWN = ("", "*", "-", "--", "–", "—", "?", "nan", "na", "n/a", "#n/a", "null", "none")


@dataclass(frozen=True)
class Entry:
    """One pulsar. A value that is unknown has no cell."""

    path: Path
    cells: dict[str, str]
    lines: dict[str, int]
    units: dict[str, str]
    numerals: Numerals
    flaw: str | None = None
    """What is wrong with the row as a whole."""

    @property
    def name(self) -> str:
        return self.cells.get("NAME", "unnamed")

    def scale(self, key: str) -> float:
        return _scale(key, unit) or 1.0 if (unit := self.units.get(key)) else 1.0

    def number(self, key: str, least: float = -1e15, most: float = 1e15) -> float | None:
        if self.flaw:
            raise InputError(self.flaw)
        if key not in self.cells:
            return None
        scale = self.scale(key)
        try:
            digits = self.numerals.digits(self.cells[key], least / scale, most / scale)
        except ValueError as error:
            raise self.fault(key, str(error)) from error
        if not least <= (value := float(digits) * scale) <= most:
            raise self.fault(key, "which is out of range")
        return value

    def fault(self, key: str, cause: str) -> InputError:
        return InputError(
            f"{self.path}, line {self.lines[key]}: {key} of {self.name[:40]} is "
            f"{self.cells[key][:40]!r}, {cause}."
        )


def read_entries(path: Path) -> list[Entry]:
    """The content tells a table from lines of keys and values."""
    text = read_text(path)
    spins = f"{_TITLES['F0']} {_TITLES['P0']}".split()
    required = [_TITLES["RAJ"].split(), _TITLES["DECJ"].split(), ["F0", "P0", *spins]]
    if re.search(r"^\W*(F0?|P0?)[ \t=:;,\"]+[0-9.]", text[:100_000], re.MULTILINE | re.I):
        return _from_records(text, path)
    try:
        return _from_table(parse_table(text, path, required))
    except NoHeaderError as error:
        raise InputError(
            f"{error} Give a table with NAME, RAJ, DECJ, F0 or P0, and DM; or psrcat.db; or .par "
            "files."
        ) from error


def _from_records(text: str, path: Path) -> list[Entry]:
    """psrcat's database ends each record with "@-". A .par file is one record."""
    if text.count("\n") > 10 * MAX_ROWS:
        raise InputError(f"{path} has over {10 * MAX_ROWS:,} lines, the limit. Split it.")
    records: list[dict[str, tuple[int, str]]] = [{}]
    wanted = {*_TITLES, *_OTHER_KEYS, "PSRJ", "PSRB", "PSR"}
    for number, line in enumerate(text.split("\n"), 1):
        key, words = keyed_words(line)
        if line.startswith("@") or (key in ("PSRJ", "PSRB", "PSR") and key in records[-1]):
            records.append({})
        if key in wanted and words and _is_given(key, words[0]):
            is_spaced = (
                key in ("RAJ", "DECJ") and len(words) > 2 and words[0].lstrip("+-").isdigit()
            )
            is_spaced = is_spaced and words[2][0].isdigit()
            records[-1].setdefault(key, (number, " ".join(words[:3]) if is_spaced else words[0]))
    numerals = Numerals.of(word for record in records for _, word in record.values())
    entries = []
    for record in filter(None, records):
        names = [record[key] for key in ("NAME", "PSRJ", "PSR", "PSRB") if key in record]
        record["NAME"] = names[0] if names else (1, path.stem)
        cells = {key: word for key, (_, word) in record.items()}
        if not cells.get("DM", "1").strip("0."):  # how a solution from X-rays says "unknown"
            del cells["DM"]
        entries.append(Entry(path, cells, {k: at for k, (at, _) in record.items()}, {}, numerals))
    return entries


def _from_table(table: Table) -> list[Entry]:
    titles = {
        key: [t for t in names.split() if t not in _OTHER_KEYS] for key, names in _TITLES.items()
    }
    titles |= {key: [key] for key in _OTHER_KEYS}
    columns = {key: at for key, names in titles.items() if (at := table.column(*names)) is not None}
    spare_name = table.column("PSRJ", "JNAME")
    units = {key: _title_unit(table, column) for key, column in columns.items()}
    numerals = table.numerals(columns.values())
    entries: list[Entry] = []
    for line, row in table.rows:
        cells = {key: row[at] for key, at in columns.items() if at < len(row)}
        cells = {key: cell for key, cell in cells.items() if _is_given(key, cell)}
        if _is_units(cells, row):
            units = units | _row_units(table, cells, row, line)
            continue
        if not entries:
            _check_units(table, units)
        if spare_name is not None and spare_name < len(row):
            cells.setdefault("NAME", row[spare_name])
        flaw = None
        if len(row) <= max(columns.values()) - (table.separator != " ") or table.has_surplus(row):
            flaw = f"{table.path}, line {line}: {len(row)} cells under {len(table.titles)} columns."
        entries.append(Entry(table.path, cells, dict.fromkeys(cells, line), units, numerals, flaw))
    return entries


def _is_given(key: str, cell: str) -> bool:
    """The catalogue's "?" for BINARY says that there is an orbit, which is not solved yet."""
    return cell.lower() not in _UNKNOWN or (key, cell) == ("BINARY", "?")


def _title_unit(table: Table, column: int) -> str:
    title = table.titles[column].lower()
    implied = next((unit for end, unit in _UNITS_IN_TITLES.items() if title.endswith(end)), "")
    return _plain_unit(table.unit(column)) or implied


def _is_units(cells: dict[str, str], row: list[str]) -> bool:
    told = [cells[key] for key in ("RAJ", "DECJ", "F0", "P0") if key in cells]
    is_wordy = bool(told) and not any(re.match(r"[^(\[]*[0-9]", cell) for cell in told)
    return is_wordy or all(cell[0] in "([" or cell[-1] in ")]" for cell in row if cell)


def _row_units(table: Table, cells: dict[str, str], row: list[str], line: int) -> dict[str, str]:
    if table.separator != " " or len(row) == len(table.titles):
        return {key: _plain_unit(cell) for key, cell in cells.items()}
    # Spaces leave no empty cells, so these units stand under no one column. psrcat's are safe.
    if other := {"ms", "us", "khz", "h", "hr", "rad"} & set(map(_plain_unit, row)):
        raise InputError(
            f"{table.path}, line {line}: it is not clear which column is in {other.pop()}. Put the "
            "unit in the column's title, as in P0(ms)."
        )
    return {}


def _plain_unit(text: str) -> str:
    if power := _POWER_OF_TEN.search(text.replace("\u2212", "-")):
        return f"1e{power[1]}"
    if "mHz" in text:
        return "1e-3"
    unit = re.sub(r"[()\[\]\s.-]", "", text).casefold()
    is_sexagesimal = re.fullmatch(r"h+:?m+:?s+|d+:?m+:?s+", unit)
    return f"{unit[0]}ms" if is_sexagesimal else "" if unit == "j2000" else unit


@cache
def _scale(key: str, unit: str) -> float | None:
    if unit.startswith("1e-"):
        return float(unit)
    return _SCALES[key].get(unit) if key in _SCALES and unit not in ("", "hms") else 1.0


def _check_units(table: Table, units: dict[str, str]) -> None:
    for key, unit in units.items():
        if _scale(key, unit) is None:
            raise InputError(
                f"{table.path}, line {table.header_line}: {key} is in {unit[:40]!r}, which is not "
                f"known. Use one of {', '.join(_SCALES[key])}."
            )
