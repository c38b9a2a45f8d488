"""labels.csv: every label that a reviewer ever gave, oldest first.

The file only grows. A reviewer's change of mind is a later row, and an empty label withdraws an
earlier one. Version 1 had no reviewer and no scope.
"""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, fields
from datetime import UTC, datetime
from pathlib import Path

from roemer.errors import InputError
from roemer.formats.numerals import Numerals
from roemer.formats.table import parse_table
from roemer.formats.tables.cells import write_table
from roemer.formats.text import read_text

FORMAT_VERSION = 2
LABELS = ("pulsar", "maybe", "known", "rfi", "noise")
SCOPES = ("row", "source")


@dataclass(frozen=True)
class Label:
    pointing: str
    beam: str
    period_s: float
    apparent_period_s: float  # with the orbit's Doppler shift at the epoch
    dm: float
    label: str
    note: str
    labelled_utc: str  # as 2026-01-31T12:00:00.000Z, so that it sorts as text
    reviewer: str = ""
    scope: str = "row"  # or "source", to cover that source's other rows as well


COLUMNS = (*(field.name for field in fields(Label)), "format_version")
_OPTIONAL = ("apparent_period_s", "note", "reviewer", "scope")


def read_labels(path: Path) -> list[Label]:
    """What stands in columns of the reviewer's own is added to the note."""
    required = [[name] for name in COLUMNS if name not in _OPTIONAL]
    advice = "These are not roemer's labels. No label was changed."
    table = parse_table(read_text(path), path, required, advice, hash_is_text=True)
    columns = {name: at for name in COLUMNS if (at := table.column(name)) is not None}
    others = [at for at in range(len(table.titles)) if at not in columns.values()]
    if others[:1] == [0] and not table.titles[0] and all(r[0].isdigit() for _, r in table.rows):
        del others[0]  # the rows' numbers, as pandas writes them
    numerals = table.numerals([at for name, at in columns.items() if name.endswith(("_s", "dm"))])
    labels = []
    for line, row in table.rows:
        try:
            if len(row) <= max(columns.values()) or table.has_surplus(row):
                raise ValueError(f"{len(row)} cells under {len(table.titles)} columns")
            cells = {name: row[at].removeprefix("'") for name, at in columns.items()}
            extras = [(table.titles[at], row[at]) for at in others if at < len(row) and row[at]]
            notes = [cells.get("note"), *(": ".join(filter(None, extra)) for extra in extras)]
            labels.append(_label(cells | {"note": "; ".join(filter(None, notes))}, numerals))
        except (ValueError, OverflowError) as error:
            raise InputError(f"{path}, line {line}: {error}. No label was changed.") from error
    return labels


def _label(cells: dict[str, str], numerals: Numerals) -> Label:
    def number(name: str, least: float) -> float:
        with suppress(ValueError):
            if (value := float(numerals.digits(cells[name]))) >= least:
                return value
        raise ValueError(f"{name} cannot be {cells[name][:40]!r}")

    if number("format_version", 1) > FORMAT_VERSION:
        raise ValueError(f"format version {cells['format_version']} needs a newer roemer")
    if (label := cells["label"].strip().lower()) not in ("", *LABELS):
        raise ValueError(f"the label {label[:40]!r} is not one of {', '.join(LABELS)}")
    if (scope := cells.get("scope", "").strip().lower() or "row") not in SCOPES:
        raise ValueError(f"the scope {scope[:40]!r} is not {' or '.join(SCOPES)}")
    try:
        time = datetime.fromisoformat(cells["labelled_utc"].strip())
    except ValueError:
        raise ValueError("labelled_utc is not a time such as 2026-01-31T12:00:00Z") from None
    time = time.astimezone(UTC).replace(tzinfo=None) if time.tzinfo else time
    return Label(
        cells["pointing"],
        cells["beam"],
        number("period_s", 1e-9),
        number("apparent_period_s" if cells.get("apparent_period_s") else "period_s", 1e-9),
        number("dm", 0),
        label,
        cells["note"],
        time.isoformat(timespec="milliseconds") + "Z",
        cells.get("reviewer", "").strip(),
        scope,
    )


def write_labels(path: Path, labels: Iterable[Label]) -> None:
    write_table(
        path, COLUMNS, ([*map(_cell, vars(label).values()), FORMAT_VERSION] for label in labels)
    )


def _cell(value: object) -> object:
    """An apostrophe keeps a spreadsheet from running text."""
    is_risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@", "'"))
    return f"'{value}" if is_risky else value
