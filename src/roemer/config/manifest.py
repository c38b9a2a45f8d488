"""The manifest: a table of beams, as a person or a spreadsheet saved it."""

import csv
import glob
import hashlib
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from roemer.errors import InputError, UsageError
from roemer.formats.atomic import atomic_path
from roemer.formats.text import read_text

COLUMNS = ("pointing", "beam", "path")
MAX_BEAMS = 1_000_000
MAX_BYTES = 256 * 2**20
MAX_NAME_LENGTH = 200

_HEADER_WITHIN_LINES = 1000
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


@dataclass(frozen=True)
class Beam:
    """One row of the manifest."""

    pointing: str
    name: str
    path: str
    """As written: a file, or a pattern for the files of one observation."""
    folder: Path
    """Where a relative `path` counts from."""

    def __str__(self) -> str:
        return f"{self.pointing}, beam {self.name}"

    @cached_property
    def id(self) -> str:
        """A name that is safe in any shell, wildcard or file system, and differs among beams."""
        digest = hashlib.sha256(f"{self.pointing}\n{self.name}".encode()).hexdigest()
        return f"{_plain(self.pointing)}_{_plain(self.name)}_{digest[:10]}"

    def files(self) -> list[Path]:
        """The beam's files. A name that exists is never taken for a pattern."""
        home = os.path.expanduser(self.path)  # noqa: PTH111  (Path's raises for ~nobody)
        literal = self.folder / home
        if not re.search(r"[*?[\\]", home) or os.path.lexists(literal):
            return [literal]
        pattern = home.replace("\\", "/")
        if os.path.lexists(self.folder / pattern):
            return [self.folder / pattern]
        matches = glob.glob(pattern, root_dir=self.folder)  # noqa: PTH207
        if not matches:
            raise InputError(f"{literal} does not exist, and matches no file. Check the path.")
        return [self.folder / match for match in sorted(matches, key=natural_order)]


def natural_order(text: str) -> list[str]:
    """A sort key that puts part 9 before part 10."""
    return [part.zfill(30) if part.isdigit() else part for part in re.split(r"([0-9]+)", text)]


def _plain(name: str) -> str:
    letters = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    return re.sub(r"[^A-Za-z0-9]+", "-", letters).strip("-")[:32] or "x"


def read_manifest(path: Path) -> list[Beam]:
    """The beams in their order. None of their files is touched."""
    try:
        text = read_text(path, MAX_BYTES)
    except InputError as error:
        raise UsageError(str(error)) from error
    if text.count("\n") > MAX_BEAMS + _HEADER_WITHIN_LINES:
        raise UsageError(f"{path} has over {MAX_BEAMS:,} rows, the limit. Split the survey.")
    lines = text.split("\n")
    start, delimiter, header = _find_header(lines, path)
    columns = [header.index(name) for name in COLUMNS]
    folder = path.parent
    beams: list[Beam] = []
    first_seen: dict[tuple[str, str], int] = {}
    for number, cells in _rows(enumerate(lines[start:], start + 1), delimiter, path):
        if fault := _fault_of_row(cells, columns, len(header)):
            raise UsageError(f"{path}, line {number}: {fault}.")
        pointing, name, file = (cells[column] for column in columns)
        if [cell.lower() for cell in (pointing, name, file)] == list(COLUMNS):
            continue  # manifests that were joined repeat their header
        beams.append(Beam(pointing, name, file, folder))
        if (first := first_seen.setdefault((pointing, name), number)) != number:
            raise UsageError(
                f"{path}, lines {first} and {number}: pointing {beams[-1]} is listed twice. Remove "
                "or rename one. Name the files of a split observation in one row, as in obs_*.sf."
            )
    return beams


def _find_header(lines: list[str], path: Path) -> tuple[int, str, list[str]]:
    """The line number, delimiter and names of the header, which is a comment if no other is."""
    lacking, near = list(COLUMNS), 1
    commented = None
    for number, line in enumerate(lines[:_HEADER_WITHIN_LINES], 1):
        for delimiter in ",;\t ":
            cells = line[:100_000].lstrip("# ").split(delimiter)
            names = [cell.strip().strip("\"'").strip().lower() for cell in cells]
            if delimiter == " " and len(names := list(filter(None, names))) > len(COLUMNS):
                continue  # a sentence
            missing = [name for name in COLUMNS if name not in names]
            if not missing:
                if twice := [name for name in COLUMNS if names.count(name) > 1]:
                    raise UsageError(f"{path}, line {number}: two columns are named {twice[0]}.")
                if not line.lstrip().startswith("#"):
                    return number, delimiter, names
                commented = number, delimiter, names
            elif len(missing) < len(lacking):
                lacking, near = missing, number
    if commented:
        return commented
    raise UsageError(
        f"{path}, line {near}: no column is named {' or '.join(lacking)}. "
        f"Begin the manifest with the row {','.join(COLUMNS)}."
    )


def _rows(
    lines: Iterator[tuple[int, str]], delimiter: str, path: Path
) -> Iterator[tuple[int, list[str]]]:
    numbers: list[int] = []  # of the row being read, which a quoted cell may spread over lines

    def uncommented() -> Iterator[str]:
        for number, line in lines:
            if numbers or not line.lstrip().startswith("#"):
                numbers.append(number)
                yield line.rstrip(" ") + "\n"
        if numbers:
            raise UsageError(f"{path}, line {numbers[0]}: a quotation mark is never closed.")

    try:
        for row in csv.reader(uncommented(), delimiter=delimiter, skipinitialspace=True):
            cells = [cell.strip() for cell in row]
            if any(cells):
                yield numbers[0], cells
            numbers.clear()
    except csv.Error as error:
        raise UsageError(f"{path}, line {numbers[0]}: {error}. Check its quotes.") from error


def _fault_of_row(cells: list[str], columns: list[int], width: int) -> str | None:
    if (surplus := next(filter(None, cells[width:]), "#")) and not surplus.startswith("#"):
        return "there are more cells than columns. Put a path that holds the separator in quotes"
    for name, column in zip(COLUMNS, columns, strict=True):
        cell = cells[column] if column < len(cells) else ""
        if not cell:
            return f"the {name} is empty. Fill it in, or begin the line with #"
        if _CONTROL.search(cell):
            return f"the {name} holds a tab, a line break or another control character"
        if name != "path" and len(cell) > MAX_NAME_LENGTH:
            return f"the {name} is longer than {MAX_NAME_LENGTH} characters"
    return None


def write_manifest(path: Path, beams: Iterable[Beam]) -> None:
    with atomic_path(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        plain = csv.writer(file, lineterminator="\n")
        quoted = csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_ALL)
        plain.writerow(COLUMNS)
        for beam in beams:
            writer = quoted if beam.pointing.startswith("#") else plain
            writer.writerow([beam.pointing, beam.name, beam.path])
