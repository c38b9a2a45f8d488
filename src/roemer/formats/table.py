"""Text tables, as a person, a spreadsheet or another program saved them.

A table with named columns is read here. `number_rows` reads those without, by the same rules for
separators, comments and rules.
"""

import csv
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import zip_longest
from operator import ne
from pathlib import Path

from roemer.errors import InputError
from roemer.formats.ecsv import read_ecsv
from roemer.formats.numerals import Numerals
from roemer.formats.units import split_title

SEPARATORS = ",;\t| "
COMMENT_MARKS = ("#", "%", "//", "!")
MAX_ROWS = 1_000_000

_HEADER_WITHIN_LINES = 1000
_RULE = re.compile(r"[\s|+:,;\"]*[-=]{3}[-=\s|+:,;\"]*|```\w*\s*")

Row = tuple[int, list[str]]  # a line's number and its cells
Required = Sequence[Sequence[str]]  # for each column that must be there, the names that it may have


@dataclass(frozen=True)
class Table:
    path: Path
    header_line: int
    separator: str
    titles: list[str]
    rows: list[Row]
    """Without comments and empty rows. A row may have fewer or more cells than there are titles."""
    remarks: Sequence[tuple[int, str]] = ()
    """The titles and comments above the first row, each with its line's number."""

    def column(self, *names: str) -> int | None:
        """Of the first of these names that is there. Letter case and a unit do not matter."""
        found = _columns(self.titles, names)
        for line, cells in self.rows if len(found) > 1 else ():
            if len({cells[index] for index in found if index < len(cells)}) > 1:
                raise InputError(
                    f"{self.path}, line {self.header_line}: two columns are named "
                    f"{self.titles[found[0]]}, and differ in line {line}. Rename one."
                )
        return found[0] if found else None

    def unit(self, column: int) -> str:
        """What the column's title states, for `units.factor`."""
        return split_title(self.titles[column])[1]

    def numerals(self, columns: Collection[int]) -> Numerals:
        """How it writes numbers, as these columns tell."""
        return Numerals.of(row[at] for _, row in self.rows for at in columns if at < len(row))

    def has_surplus(self, cells: list[str]) -> bool:
        """Whether a row has more cells than there are columns, other than a comment."""
        return not next(filter(None, cells[len(self.titles) :]), "#").startswith("#")


def is_rule(line: str) -> bool:
    """A line of dashes, as psrcat and Markdown draw under a header, or Markdown's fence."""
    return _RULE.fullmatch(line[:1000]) is not None


def parse_table(
    text: str, path: Path, required: Required, advice: str, *, hash_is_text: bool = False
) -> Table:
    """The table whose header names the `required` columns. Without one, the error gives `advice`.

    With `hash_is_text`, a full row may begin with "#", as it may with the other comment marks.
    """
    if text.count("\n") > MAX_ROWS + _HEADER_WITHIN_LINES:
        raise InputError(f"{path} has over {MAX_ROWS:,} rows, the limit. Split it.")
    lines = text.split("\n")
    if text.lstrip().startswith("# %ECSV"):
        (line, titles), *rows = read_ecsv(lines, path) or [(1, [])]
        if missing := [group for group in required if not _columns(titles, group)]:
            raise _no_header(path, line, missing, advice)
        return Table(path, line, ",", titles, rows)
    table = _find_header(lines, path, required, advice)
    header = [title.lower() for title in table.titles]
    rows = []
    for number, cells in _rows(lines, table, len(required), hash_is_text):
        cells = _realigned(cells, header) if table.separator == "\t" else cells
        # Tables that were joined repeat their header.
        if len(cells) < len(header) or any(map(ne, map(str.lower, cells), header)):
            rows.append((number, cells))
    above = enumerate(lines[: rows[0][0] - 1 if rows else 0][:_HEADER_WITHIN_LINES], 1)
    remarks = [(at, line) for at, line in above if at != table.header_line and line.strip()]
    return replace(table, rows=rows, remarks=remarks)


def _realigned(cells: list[str], header: list[str]) -> list[str]:
    """Tabs that were added to line the columns up part no cells."""
    filled = list(filter(None, cells))
    if len(filled) != sum(map(bool, header)) or len(cells) == len(header) == len(filled):
        return cells
    is_astray = any(cell and not title for cell, title in zip_longest(cells, header))
    return [filled.pop(0) if title else "" for title in header] if is_astray else cells


def _columns(titles: list[str], names: Sequence[str]) -> list[int]:
    exact, bare = _places(tuple(titles))
    found = (places.get(name.lower()) for name in names for places in (exact, bare))
    return next(filter(None, found), [])


@lru_cache(maxsize=1)
def _places(titles: tuple[str, ...]) -> tuple[dict[str, list[int]], dict[str, list[int]]]:
    """The columns under each title, and under each title without its unit."""
    exact, bare = defaultdict[str, list[int]](list), defaultdict[str, list[int]](list)
    for index, title in enumerate(titles):
        if title[:1].isalpha():
            for places, name in ((exact, title), (bare, split_title(title)[0])):
                places[name.lower().replace(" ", "_").replace("-", "_")].append(index)
    return exact, bare


def _find_header(lines: list[str], path: Path, required: Required, advice: str) -> Table:
    """A header in a comment counts only if there is no other."""
    lacking, near = list(required), 1
    commented, has_rows, uneven = None, False, 0
    for number, line in enumerate(lines[:_HEADER_WITHIN_LINES], 1):
        is_comment, lowered = line.lstrip().startswith("#"), line[:100_000].lower()
        is_likely = any(name.lower().split("_")[0] in lowered for g in required for name in g)
        for separator in SEPARATORS if is_likely else ():
            titles = split_titles(line[:100_000], separator)
            missing = [group for group in required if not _columns(titles, group)]
            if separator == " " and len(titles) > len(required):
                widths = [len(row.split()) for row in lines[number : number + 6]]
                if is_comment and len(titles) + 1 in widths and len(titles) not in widths[2:]:
                    titles.insert(0, "")  # psrcat's "#" heads the rows' numbers
                if len(titles) not in widths:
                    uneven = uneven or (0 if missing else number)
                    continue  # a sentence
            if not missing:
                found = Table(path, number, separator, titles, [])
                if not is_comment:
                    return found
                commented = commented if has_rows else found
                break
            if len(missing) < len(lacking):
                lacking, near = missing, number
        has_rows |= bool(commented and line.strip() and not is_comment)
    if commented:
        return commented
    if uneven:
        raise InputError(
            f"{path}, line {uneven}: the rows do not have one word under each of these titles, as "
            "in psrcat's long form. Save the table as CSV."
        )
    raise _no_header(path, near, lacking, advice)


def _no_header(path: Path, line: int, lacking: Required, advice: str) -> InputError:
    names = " or ".join(name for group in lacking for name in group[:2])
    return InputError(f"{path}, line {line}: no column is named {names}. {advice}")


def split_titles(line: str, separator: str) -> list[str]:
    """Between spaces, a unit in brackets stays with the name before it."""
    line = line.lstrip("# ")
    if separator == " ":
        cells = re.findall(r"\S+(?:\s+J2000)?(?:\s+[(\[][^()\[\]]{1,30}[)\]])?", line)
    else:
        cells = re.findall(f'[{separator}]( *"[^"]*" *|[^{separator}]*)', separator + line)
    return [cell.strip().strip("\"'").strip() for cell in cells]


def _rows(lines: list[str], table: Table, needed: int, hash_is_text: bool) -> Iterator[Row]:
    path, separator = table.path, table.separator
    numbers: list[int] = []  # of the row being read, which a quoted cell may spread over lines

    def is_comment(line: str) -> bool:
        if not line.lstrip(' \t"').startswith(COMMENT_MARKS):
            return is_rule(line)
        is_full = sum(bool(cell.strip('" ')) for cell in line.split(separator)) >= needed
        return not is_full or (line.lstrip().startswith("#") and not hash_is_text)

    def uncommented() -> Iterator[str]:
        for number, line in enumerate(lines[table.header_line :], table.header_line + 1):
            if numbers or not is_comment(line):
                numbers.append(number)
                yield line.rstrip(" ") + "\n"
        if numbers:
            raise InputError(f"{path}, line {numbers[0]}: a quotation mark is never closed.")

    try:
        for row in csv.reader(uncommented(), delimiter=separator, skipinitialspace=True):
            cells = [cell.strip() for cell in row]
            if any(cells):
                yield numbers[0], cells
            numbers.clear()
    except csv.Error as error:
        raise InputError(f"{path}, line {numbers[0]}: {error}. Check its quotes.") from error
