"""A catalogue in columns: which of them holds what, and in which unit."""

import re
from pathlib import Path

from roemer.errors import InputError
from roemer.formats.ancillary.catalogue_entries import (
    DIGITS,
    FIELDS,
    POPULATION_KEYS,
    TEXT_KEYS,
    UNITS,
    Entry,
    is_given,
    unit_scale,
)
from roemer.formats.table import Table, parse_table
from roemer.formats.units import is_unit, spelt, split_title
from roemer.terminal import first_few

_OTHER_TITLES = {
    "NAME": "PSRJ JNAME PSRB BNAME PSR PULSAR PSR_NAME PULSAR_NAME SOURCE SOURCE_NAME OBJECT",
    "RAJ": "RAJD RA RAJ2000",
    "DECJ": "DECJD DEC DEJ2000 DECJ2000 DE DECL",
    "F0": "FREQUENCY_HZ SPIN_FREQUENCY",
    "P0": "PERIOD SPIN_PERIOD PSPIN P",
    "F1": "FDOT",
    "P1": "PDOT",
    "PB": "PORB P_ORB P_B ORBITAL_PERIOD",
    "A1": "X ASINI",
    "ECC": "E ECCENTRICITY",
    "CLUSTER": "GC GLOBULAR_CLUSTER",
}
TITLES = {
    key: [key, *_OTHER_TITLES.get(key, "").split()]
    for key in (*TEXT_KEYS, *UNITS)
    if key not in POPULATION_KEYS
}
_VAGUE_SPINS = ["FREQUENCY", "FREQ", "F"]  # beside a period, these may be the receiver's
_REQUIRED = [
    [*TITLES["RAJ"], "ELONG", "GL"],
    [*TITLES["DECJ"], "ELAT", "GB"],
    ["F0", "P0", *TITLES["F0"], *TITLES["P0"], *_VAGUE_SPINS],
]
_ERROR_TITLES = ("{}_ERR", "{}_ERROR", "E_{}")
# The ATNF catalogue's parameters that say nothing on whether a signal is that pulsar.
_OF_NO_USE = re.compile(
    r"|#|PM[A-Z]*|PX|POSEPOCH|F[2-9]|DM[1-9]|RM|[SW][0-9]+G?|T0|OM|TASC|EPS[12]|DIST\w*|SURVEY|TYPE"
    r"|DATE|AGE\w*|BSURF\w*|EDOT\w*|M(IN|ED)MASS|BINCOMP|NGLT|SPINDX|TAU_SC|\w+_(ERR|REF)"
)


def table_entries(text: str, path: Path, warnings: list[str]) -> list[Entry]:
    advice = "Give a table with NAME, RAJ, DECJ, F0 or P0, and DM; or psrcat.db; or .par files."
    return entries_of(parse_table(text, path, _REQUIRED, advice), TITLES, warnings)


def entries_of(table: Table, titles: dict[str, list[str]], warnings: list[str]) -> list[Entry]:
    """`titles` has the names that each key's column may have."""
    path = table.path
    columns = {key: at for key, names in titles.items() if (at := table.column(*names)) is not None}
    if not {"F0", "P0"} & set(columns) and (vague := table.column(*_VAGUE_SPINS)) is not None:
        columns["F0"] = vague
    error_columns = _error_columns(table, columns)
    spare_name = table.column("PSRJ", "JNAME")
    units = {key: _title_unit(table, at) for key, at in columns.items() if key in UNITS}
    units = _with_remarks(table, columns, units, warnings)
    numerals = table.numerals(columns.values())
    entries: list[Entry] = []
    for line, row in table.rows:
        cells = _cells(row, columns)
        if _is_units(cells, row):
            units = _with_row(table, columns, units, row, line)
            continue
        if not entries:
            _check_units(table, units, table.header_line)
        if spare_name is not None and spare_name < len(row):
            cells.setdefault("NAME", row[spare_name])
        flaw = None
        if len(row) <= max(columns.values()) - (table.separator != " ") or table.has_surplus(row):
            flaw = f"{path}, line {line}: {len(row)} cells under {len(table.titles)} columns."
        errors = {
            key: (row[at], DIGITS if counts == FIELDS and row[at].isdigit() else counts)
            for key, (at, counts) in error_columns.items()
            if at < len(row)
        }
        entries.append(
            Entry(path, cells, dict.fromkeys(cells, line), units, numerals, flaw, errors)
        )
    used = {*columns.values(), *(at for at, _ in error_columns.values())}
    warnings += _unused(table, used)
    return entries


def _cells(row: list[str], columns: dict[str, int]) -> dict[str, str]:
    return {key: row[at] for key, at in columns.items() if at < len(row) and is_given(key, row[at])}


def _error_columns(table: Table, columns: dict[str, int]) -> dict[str, tuple[int, str]]:
    """In the ATNF's long form, two untitled columns hold a value's error and its reference."""
    found = {}
    for key in {"RAJ", "DECJ", "ELONG", "ELAT", "DM", "F0", "P0"} & set(columns):
        at = columns[key]
        names = split_title(table.titles[at])[0], *TITLES[key]
        titled = table.column(*(form.format(name) for name in names for form in _ERROR_TITLES))
        if titled is not None:
            found[key] = titled, spelt(table.unit(titled))
            _check_units(table, {key: found[key][1]}, table.header_line)
        elif table.titles[at + 1 : at + 3] == ["", ""]:
            found[key] = at + 1, FIELDS
    return found


def _unused(table: Table, used: set[int]) -> list[str]:
    """Other spellings of a quantity that is read are of no use either."""
    known = {title for titles in TITLES.values() for title in titles}
    names = (split_title(title)[0].upper() for title in table.titles)
    unused = [
        table.titles[at]
        for at, name in enumerate(names)
        if at not in used and name not in known and not _OF_NO_USE.fullmatch(name)
    ]
    listed = first_few(unused)
    warning = (
        f"{table.path.name}: these columns are not used: {listed}. If one holds a pulsar's name, "
        "DM or orbit, give it the ATNF catalogue's title."
    )
    return [warning] if unused else []


def _title_unit(table: Table, column: int) -> str:
    return spelt(table.unit(column)) or "deg" * table.titles[column].upper().endswith("JD")


def _is_units(cells: dict[str, str], row: list[str]) -> bool:
    told = [cells[key] for key in ("RAJ", "DECJ", "F0", "P0") if key in cells]
    is_wordy = bool(told) and not any(re.match(r"[^(\[]*[0-9]", cell) for cell in told)
    return is_wordy or all(cell[0] in "([" or cell[-1] in ")]" for cell in row if cell)


def _with_remarks(
    table: Table, columns: dict[str, int], units: dict[str, str], warnings: list[str]
) -> dict[str, str]:
    """A row of units may be a comment. A unit in any other remark is pointed out."""
    for line, remark in table.remarks:
        separator = None if table.separator == " " else table.separator
        forms = remark.lstrip("#%! ").split(separator), remark.split(separator)
        row = next(
            ([c.strip() for c in form] for form in forms if len(form) == len(table.titles)), []
        )
        told = [cell for key, cell in _cells(row, columns).items() if key in UNITS]
        if told and 2 * sum(map(is_unit, told)) >= len(told):
            units = _with_row(table, columns, units, [cell.lstrip("#") for cell in row], line)
        elif other := _other_unit(re.split(r"[\s,;|:=]+", remark[:1000]), units):
            warnings.append(
                f"{table.path.name}, line {line} speaks of {other}, but no column is read so. If "
                "one should be, put the unit in its title, as in P0(ms)."
            )
    return units


def _other_unit(words: list[str], units: dict[str, str]) -> str | None:
    """One that the catalogue does not use by itself, and that no title states."""
    others = {"ms", "us", "kHz", "mHz", "min", "h", "yr", "rad", "Jy", "uJy"} - set(units.values())
    return next((unit for unit in map(spelt, words) if unit in others), None)


def _with_row(
    table: Table, columns: dict[str, int], units: dict[str, str], row: list[str], line: int
) -> dict[str, str]:
    if table.separator != " " or len(row) == len(table.titles):
        stated = {key: spelt(cell) for key, cell in _cells(row, columns).items() if key in UNITS}
        _check_units(table, stated, line)
        return units | {key: unit for key, unit in stated.items() if unit}
    # Spaces leave no empty cells, so these units stand under no one column. psrcat's are safe.
    if other := _other_unit(row, units | {"AGE": "yr"}):
        raise InputError(
            f"{table.path}, line {line}: it is not clear which column is in {other}. Put the "
            "unit in the column's title, as in P0(ms)."
        )
    return units


def _check_units(table: Table, units: dict[str, str], line: int) -> None:
    for key, unit in units.items():
        try:
            unit_scale(key, unit)
        except ValueError as error:
            raise InputError(f"{table.path}, line {line}: {key} {error}.") from error
