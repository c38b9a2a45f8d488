"""The names and units that stand above a list of numbers, in a title or a comment."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from roemer.errors import InputError
from roemer.formats.number_rows import NumberRow
from roemer.formats.table import SEPARATORS, split_titles
from roemer.formats.units import factor, is_unit, spelt, split_title

_MOST_LINES = 1000
_LEAD = re.compile(r"^[\s#%!/\"]*((columns?|format|units?)\s*[:=])?\s*", re.IGNORECASE)
_MENTION = re.compile(r"[(\[]([^()\[\]]*)[)\]]|\b(?:in|units?)\b[\s:=]+(\S+)", re.IGNORECASE)
_QUANTITY = re.compile(r"freq|width|period|phase|angular|sini|omega|^\w{1,3}$", re.IGNORECASE)


@dataclass
class Heading:
    path: Path
    line: int = 0
    name: str = ""
    unit: str = ""

    def scale(self, *wanted: str) -> float:
        """From the column's numbers to the first of these units that they can become."""
        try:
            return factor(self.unit, *wanted)
        except ValueError as error:
            raise self.fault(str(error)) from error

    def fault(self, cause: str, remedy: str = "Convert the numbers") -> InputError:
        name = self.name[:40] or "a column"
        return InputError(f"{self.path}, line {self.line}: {name} {cause}. {remedy}.")


def check_order(headings: Sequence[Heading], titles: Mapping[str, str]) -> None:
    """`titles` names each column, with a pattern for the titles that can mean no other."""
    for place, (heading, own) in enumerate(zip(headings, titles, strict=False), 1):
        meant = (name for name in titles if re.fullmatch(titles[name], heading.name, re.IGNORECASE))
        if next(meant, own) != own:
            order = ", ".join(list(titles)[: len(headings)])
            raise heading.fault(f"stands in column {place}", f"Order the columns as {order}")


def read_headings(
    text: str, rows: Sequence[NumberRow], path: Path, usual: Collection[str]
) -> list[Heading]:
    """One for each column. Any but the `usual` units must stand over one column."""
    widths = {len(values) for _, values in rows}
    headings = [Heading(path) for _ in range(max(widths, default=0))]
    above = text.split("\n", rows[0][0])[: rows[0][0] - 1] if rows else []
    for number, whole in list(enumerate(above, 1))[-_MOST_LINES:]:
        line = _LEAD.sub("", whole[:1000])
        if re.search("[:=]", line):  # a note, such as "TOBS (h): 0.5"
            continue
        if titles := _titles(line, widths):
            for heading, (name, unit) in zip(headings, titles, strict=False):
                heading.name = name or heading.name
                heading.line = number if unit or not heading.unit else heading.line
                if is_unit(unit) or (unit and _QUANTITY.search(heading.name)):
                    heading.unit = unit
            continue
        for unit in map("".join, _MENTION.findall(whole[:1000])):
            if is_unit(unit) and spelt(unit) not in usual:
                raise InputError(
                    f"{path}, line {number}: it is not clear which column is in {unit[:40]}. Give "
                    "each column a title of one word, with its unit in brackets."
                )
    return headings


def _titles(line: str, widths: set[int]) -> list[tuple[str, str]]:
    splits = [split_titles(line, separator) for separator in SEPARATORS]
    splits.append(re.findall(r"\s*([^(\[]+[(\[][^)\]]*[)\]])", line))
    cells = next((cells for split in splits if len(cells := [*filter(None, split)]) in widths), [])
    if all(map(is_unit, cells)):
        return [("", cell) for cell in cells]
    if re.search(r"\bin\b", line) and not any(" in " in cell for cell in cells):
        return []  # a sentence
    is_range = "max" in line.lower()  # whose f_min is not in minutes
    return [
        (name, "" if is_range and unit == "min" else unit) for name, unit in map(split_title, cells)
    ]
