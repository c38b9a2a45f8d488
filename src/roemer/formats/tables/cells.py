"""Our CSV tables, as cells under named columns. A user's text stays text in a spreadsheet."""

import csv
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from pathlib import Path

from roemer.errors import InputError
from roemer.formats.atomic import atomic_path

REMEDY = "Delete the table, and `roemer run` writes it again."

_FORMULA = re.compile(r"\s*[=+\-@](?![\d.]*$)")


@lru_cache(maxsize=256)
def as_text(name: str) -> str:
    """With an apostrophe in front, if a spreadsheet would run it."""
    return f"'{name}" if _FORMULA.match(name) else name


def unguarded(cell: str) -> str:
    """Without the apostrophe that `as_text` adds."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell, 1) else cell


def write_table(path: Path, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """None is an empty cell, and a float keeps all its digits."""
    with atomic_path(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(as_text, columns))
        writer.writerows([as_text(v) if v and type(v) is str else v for v in row] for row in rows)


def named_cells(path: Path, required: Sequence[str]) -> Iterator[tuple[int, dict[str, str]]]:
    """The line number and the cells of each row."""
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            reader = csv.reader(file)
            names = list(map(sys.intern, next(reader, [])))  # which makes them quick as keywords
            if missing := [name for name in required if name not in names]:
                raise InputError(f"{path}, line 1: no column is named {missing[0]}. {REMEDY}")
            repeated = names if len(set(names)) < len(names) else ()
            if twice := [name for name in repeated if name and names.count(name) > 1]:
                raise InputError(f"{path}, line 1: two columns are named {twice[0]}. {REMEDY}")
            for cells in filter(None, reader):
                if len(cells) != len(names):
                    raise InputError(
                        f"{path}, line {reader.line_num}: {len(cells)} cells under {len(names)} "
                        f"columns. {REMEDY}"
                    )
                yield reader.line_num, dict(zip(names, cells, strict=True))
    except (OSError, UnicodeError, csv.Error) as error:
        raise InputError(f"{path} cannot be read: {error}. {REMEDY}") from error
