"""Our CSV tables, as cells under named columns. A user's text stays text in a spreadsheet."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import chain
from pathlib import Path

from roemer.errors import InputError
from roemer.formats.atomic import atomic_path

REMEDY = "Delete the table, and `roemer run` writes it again."

_FORMULA = re.compile(r"\s*[=+\-@](?![\d.]*$)")
_NEEDS_QUOTES = re.compile(r'[",\r\n]')


@lru_cache(maxsize=256)
def _cell(text: str) -> str:
    """With an apostrophe in front, if a spreadsheet would run it, and in quotes if need be."""
    text = f"'{text}" if _FORMULA.match(text) else text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def unguarded(cell: str) -> str:
    """Without the apostrophe that `write_table` adds."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell, 1) else cell


def write_table(path: Path, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """None is an empty cell, and a float keeps all its digits. The csv module is twice as slow."""
    with atomic_path(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        for row in chain([columns], rows):
            cells = ["" if v is None else v and _cell(v) if type(v) is str else str(v) for v in row]
            file.write(",".join(cells) + "\n")


def read_table(path: Path, required: Sequence[str]) -> Iterator[tuple[int, list[str]]]:
    """The line number and the cells of each row, the header first."""
    try:
        with path.open(encoding="utf-8", newline="") as file:
            rows = _rows(chain([file.readline().removeprefix("\ufeff")], file))
            _, names = next(rows)
            if missing := [name for name in required if name not in names]:
                raise InputError(f"{path}, line 1: no column is named {missing[0]}. {REMEDY}")
            repeated = names if len(set(names)) < len(names) else ()
            if twice := [name for name in repeated if name and names.count(name) > 1]:
                raise InputError(f"{path}, line 1: two columns are named {twice[0]}. {REMEDY}")
            yield 1, names
            for line, cells in rows:
                if len(cells) == len(names):
                    yield line, cells
                elif cells:
                    fault = f"{len(cells)} cells under {len(names)} columns"
                    raise InputError(f"{path}, line {line}: {fault}. {REMEDY}")
    except (OSError, UnicodeError, csv.Error) as error:
        raise InputError(f"{path} cannot be read: {error}. {REMEDY}") from error


def _rows(lines: Iterator[str]) -> Iterator[tuple[int, list[str]]]:
    """As the csv module reads them. It is slow, so it gets only the lines that need it."""
    number, longest = 0, csv.field_size_limit()
    for line in lines:
        if "," in line and '"' not in line and len(line) < longest:
            yield (number := number + 1), line.rstrip("\r\n").split(",")
        else:
            cells = next(reader := csv.reader(chain([line], lines)))
            yield (number := number + reader.line_num), cells
