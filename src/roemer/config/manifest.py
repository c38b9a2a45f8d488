"""The manifest: a table of beams, as a person or a spreadsheet saved it."""

import csv
import glob
import hashlib
import io
import os
import re
import shutil
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path

from roemer.config.paths import expand_lists, expand_variables
from roemer.errors import InputError, UsageError
from roemer.formats.atomic import atomic_path, write_text
from roemer.formats.numerals import Numerals
from roemer.formats.table import Table, parse_table
from roemer.formats.text import encoded_like, read_text
from roemer.formats.units import factor, spelt

COLUMNS = ("pointing", "beam", "path")
MAX_BYTES = 256 * 2**20
MAX_NAME_LENGTH = 200
MAX_WIDTH_ARCMIN = 10_800

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


@dataclass(frozen=True)
class Beam:
    """One row of the manifest."""

    pointing: str
    name: str
    path: str
    """As written: a file, or a pattern or list for the files of one observation."""
    folder: Path
    """Where a relative `path` counts from."""
    width_arcmin: float | None = field(default=None, compare=False)

    def __str__(self) -> str:
        return f"{self.pointing}, beam {self.name}"

    @cached_property
    def id(self) -> str:
        """A name that is safe in any shell, wildcard or file system, and differs among beams."""
        digest = hashlib.sha256(f"{self.pointing}\n{self.name}".encode()).hexdigest()
        return f"{_plain(self.pointing)}_{_plain(self.name)}_{digest[:10]}"

    def files(self) -> list[Path]:
        """The beam's files. A name that exists is never taken for a pattern."""
        literal = self.folder / self.path
        if not re.search(r"^~|[*?[\\${]", self.path):
            return [literal]
        if not self.path.startswith("~/") and os.path.lexists(literal):
            return [literal]
        try:
            names = expand_lists(text := expand_variables(self.path))
        except ValueError as error:
            raise InputError(f"{self.path}: {error}.") from error
        names = [text] if os.path.lexists(self.folder / text) else names
        return [file for name in names for file in self._matches(name)]

    def _matches(self, name: str) -> list[Path]:
        literal, pattern = self.folder / name, name.replace("\\", "/")
        if not re.search(r"[*?[\\]", name) or os.path.lexists(literal):
            return [literal]
        if os.path.lexists(self.folder / pattern):
            return [self.folder / pattern]
        matches = glob.glob(pattern, root_dir=self.folder)  # noqa: PTH207
        if not matches:
            raise InputError(f"{literal} does not exist, and matches no file. Check the path.")
        return [self.folder / match for match in sorted(matches, key=natural_order)]


def natural_order(text: str) -> list[str]:
    """A sort key that puts part 9 before part 10."""
    return [part.zfill(30) if part.isdigit() else part for part in re.split(r"([0-9]+)", text)]


@lru_cache(maxsize=1024)  # the names of a survey repeat
def _plain(name: str) -> str:
    letters = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    return re.sub(r"[^A-Za-z0-9]+", "-", letters).strip("-")[:32] or "x"


def read_manifest(path: Path) -> list[Beam]:
    """The beams in their order. None of their files is opened."""
    table, columns, (at, scale) = _read_table(path)
    folder = path.parent
    beams: list[Beam] = []
    first_seen: dict[tuple[str, str], int] = {}
    numerals = table.numerals([] if at is None else [at])
    for number, cells in table.rows:
        if fault := _fault_of_row(table, cells, columns):
            raise UsageError(f"{path}, line {number}: {fault}.")
        pointing, name, file = (cells[column] for column in columns)
        if [cell.lower() for cell in (pointing, name, file)] == list(COLUMNS):
            continue  # manifests that were joined repeat their header
        width = cells[at] if at is not None and at < len(cells) else ""
        try:
            beams.append(Beam(pointing, name, file, folder, _width_arcmin(width, numerals, scale)))
        except ValueError as error:
            raise UsageError(
                f"{path}, line {number}: {table.titles[at or 0][:40]} is {width[:40]!r}, {error}. "
                "Give the beam's full width at half power, or leave the cell empty."
            ) from error
        if (first := first_seen.setdefault((pointing, name), number)) != number:
            raise UsageError(
                f"{path}, lines {first} and {number}: pointing {beams[-1]} is listed twice. Remove "
                "or rename one. Name the files of a split observation in one row, as in obs_*.sf."
            )
    _check_variables(path, beams, first_seen)
    return beams


def _width_arcmin(cell: str, numerals: Numerals, scale: float) -> float | None:
    if cell.lower() in ("", "auto", "nan", "na", "n/a", "none", "null", "-"):
        return None
    bare = re.sub(r"\s*(arcmin|['′’])$", "", cell[:100].lower())
    scale = scale if bare == cell.lower() else 1.0
    width = scale * float(numerals.digits(bare, 0, MAX_WIDTH_ARCMIN / scale))
    if not 0 < width <= MAX_WIDTH_ARCMIN:
        raise ValueError(f"which is not above 0 and up to {MAX_WIDTH_ARCMIN:,}′")
    return width


def _read_table(path: Path) -> tuple[Table, list[int], tuple[int | None, float]]:
    """With the places of `COLUMNS`, and that of the widths."""
    advice = f"Begin the manifest with the row {','.join(COLUMNS)}."
    try:
        table = parse_table(read_text(path, MAX_BYTES), path, [[name] for name in COLUMNS], advice)
        return table, [table.column(name) or 0 for name in COLUMNS], _width_column(table)
    except InputError as error:
        raise UsageError(str(error)) from error


def _width_column(table: Table) -> tuple[int | None, float]:
    """With the arcminutes in its unit. A width that states no angle may be anything."""
    for name in ("width_arcmin", "beam_width_arcmin", "beam_width", "width"):
        if (at := table.column(name)) is not None:
            if (unit := spelt(table.unit(at))) in ("deg", "arcmin", "arcsec", "rad"):
                return at, factor(unit, "arcmin")
            if name.endswith("arcmin"):
                return at, 1.0
    return None, 1.0


def _check_variables(path: Path, beams: list[Beam], lines: dict[tuple[str, str], int]) -> None:
    """A variable that is not set would fail every beam that names it."""
    for beam in beams:
        try:
            if "$" in beam.path:
                expand_variables(beam.path)
        except ValueError as error:
            # One inside a name may be a part of it, and fails only its own beam.
            if beam.path.startswith("$") and not os.path.lexists(beam.folder / beam.path):
                line = lines[beam.pointing, beam.name]
                raise UsageError(f"{path}, line {line}: {error}.") from error


def _fault_of_row(table: Table, cells: list[str], columns: list[int]) -> str | None:
    if table.has_surplus(cells):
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
    rows = [list(COLUMNS), *([beam.pointing, beam.name, beam.path] for beam in beams)]
    write_text(path, _as_text(rows, ","))


def append_to_manifest(path: Path, beams: Iterable[Beam]) -> None:
    """Every byte stays. The new rows follow the file's columns, separator and encoding."""
    table, columns, _ = _read_table(path)
    rows = []
    for beam in beams:
        cells = dict(zip(columns, (beam.pointing, beam.name, beam.path), strict=True))
        rows.append([cells.get(column, "") for column in range(len(table.titles))])
    data = path.read_bytes()
    with atomic_path(path.resolve()) as partial:
        partial.write_bytes(data + encoded_like(data, _as_text(rows, table.separator)))
        shutil.copymode(path, partial)


def _as_text(rows: list[list[str]], separator: str) -> str:
    text = io.StringIO()
    plain = csv.writer(text, delimiter=separator, lineterminator="\n")
    quoted = csv.writer(text, delimiter=separator, lineterminator="\n", quoting=csv.QUOTE_ALL)
    for row in rows:
        needs_quotes = row[0].startswith("#") or (separator == " " and not all(row))
        (quoted if needs_quotes else plain).writerow(row)
    return text.getvalue()
