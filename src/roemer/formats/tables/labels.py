"""labels.csv: every label that a reviewer ever gave, oldest first.

The file only grows. A change of mind is a later row, and an empty label withdraws an earlier one.
"""

import csv
import io
from collections.abc import Iterable
from dataclasses import astuple, dataclass, fields
from datetime import UTC, datetime
from pathlib import Path

from roemer.errors import InputError
from roemer.formats.atomic import atomic_path
from roemer.formats.text import plain_number, read_text

FORMAT_VERSION = 1
LABELS = ("pulsar", "maybe", "known", "rfi", "noise")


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


COLUMNS = (*(field.name for field in fields(Label)), "format_version")
_OPTIONAL = ("apparent_period_s", "note")


def read_labels(path: Path) -> list[Label]:
    text = read_text(path)
    delimiter = max(",;\t", key=text.partition("\n")[0].count)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, strict=True)
    try:
        names = [name.strip() for name in next(reader, [])]
        if missing := [name for name in COLUMNS if name not in (*names, *_OPTIONAL)]:
            raise ValueError(f"no column is named {missing[0]}, so these are not roemer's labels")
        labels = [_label(names, cells) for cells in reader if any(cells)]
    except (ValueError, OverflowError, csv.Error) as error:
        line = max(reader.line_num, 1)
        raise InputError(f"{path}, line {line}: {error}. No label was changed.") from error
    if unknown := [name for name in names if name not in COLUMNS]:
        raise InputError(
            f"{path}, line 1: the column {unknown[0]!r} would be lost. Move it into `note`."
        )
    return labels


def _label(names: list[str], row: list[str]) -> Label:
    if len(row) != len(names):
        raise ValueError(f"{len(row)} cells under {len(names)} columns")
    cells = {name: cell.removeprefix("'") for name, cell in zip(names, row, strict=True)}

    def number(name: str, least: float) -> float:
        if (digits := plain_number(cells[name])) is None or float(digits) < least:
            raise ValueError(f"{name} cannot be {cells[name][:40]!r}")
        return float(digits)

    if number("format_version", 1) > FORMAT_VERSION:
        raise ValueError(f"format version {cells['format_version']} needs a newer roemer")
    if (label := cells["label"].strip().lower()) not in ("", *LABELS):
        raise ValueError(f"the label {label[:40]!r} is not one of {', '.join(LABELS)}")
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
        cells.get("note", ""),
        time.isoformat(timespec="milliseconds") + "Z",
    )


def write_labels(path: Path, labels: Iterable[Label]) -> None:
    rows = ([*map(_cell, astuple(label)), FORMAT_VERSION] for label in labels)
    with atomic_path(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([COLUMNS, *rows])


def _cell(value: object) -> object:
    """An apostrophe keeps a spreadsheet from running text."""
    is_risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@", "'"))
    return f"'{value}" if is_risky else value
