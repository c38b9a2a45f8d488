"""Finds a FITS binary table and its cells by their offsets, so that it need not be mapped."""

import math
import os
import re
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from io import BufferedReader
from pathlib import Path
from typing import Any, Self

import numpy as np
from astropy.io import fits

from roemer.arrays import Bytes, Floats
from roemer.errors import InputError
from roemer.formats.files import file_size, open_input, read_bytes
from roemer.formats.limits import MAX_HEADER_BYTES, damaged, ends_in_header
from roemer.formats.numerals import plain_number

BLOCK_BYTES = 2880
_MAX_EXTENSIONS = 300
_BITS = {"X": 1, "L": 8, "A": 8, "B": 8, "I": 16, "J": 32, "E": 32, "K": 64, "D": 64}
_BITS |= {"C": 64, "P": 64, "M": 128, "Q": 128}
_DTYPES = {"B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}


@dataclass(frozen=True)
class Cards:
    """A header's cards, parsed when asked for. PSRFITS writes "*" for a value that is not set."""

    path: Path
    images: dict[str, str]

    def text(self, key: str) -> str:
        return str(_value(self.images[key])).strip().strip("*") if key in self.images else ""

    def number(self, key: str) -> float | None:
        return None if (digits := plain_number(self.text(key))) is None else float(digits)

    def count(self, key: str, default: int | None = None) -> int:
        if (number := self.number(key)) is None:
            if default is None:
                raise damaged(self.path, f"has no {key}")
            return default
        if number % 1 or not 0 <= number < 2**53:
            raise damaged(self.path, f"has {key} = {number:g}")
        return int(number)


@dataclass(frozen=True)
class Column:
    offset: int
    code: str
    repeat: int
    scale: float
    zero: float
    unit: str

    @property
    def nbytes(self) -> int:
        return (self.repeat * _BITS[self.code] + 7) // 8

    def numbers(self, stored: bytes | Bytes) -> Floats:
        with np.errstate(all="ignore"):
            values = np.frombuffer(stored, _DTYPES[self.code]).astype(np.float64)
            return values * self.scale + self.zero


@dataclass(frozen=True)
class Table:
    cards: Cards
    offset: int
    row_bytes: int
    columns: dict[str, Column]

    @classmethod
    def of(cls, cards: Cards, offset: int) -> Self:
        columns, width = {}, 0
        for index in range(1, min(cards.count("TFIELDS"), 999) + 1):
            form = re.match(r"([0-9]*)([A-Z])", cards.text(f"TFORM{index}").upper())
            if not form or form[2] not in _BITS:
                raise damaged(cards.path, f"has no usable TFORM{index}")
            scale, zero = cards.number(f"TSCAL{index}") or 1.0, cards.number(f"TZERO{index}") or 0.0
            unit = cards.text(f"TUNIT{index}")
            column = Column(width, form[2], int(form[1] or 1), scale, zero, unit)
            columns[cards.text(f"TTYPE{index}").upper()] = column
            width += column.nbytes
        if width != (stated := cards.count("NAXIS1")):
            raise damaged(cards.path, f"has columns of {width:,} bytes in rows of {stated:,}")
        return cls(cards, offset, width, columns)

    @property
    def rows(self) -> int:
        return self.cards.count("NAXIS2")

    def cell_offset(self, name: str, row: int) -> int:
        return self.offset + row * self.row_bytes + self.columns[name].offset

    def has_numbers(self, name: str) -> bool:
        column = self.columns.get(name)
        return bool(column and column.code in _DTYPES and column.repeat)

    def cell(self, name: str, row: int, most: int) -> Floats:
        """The first numbers of a cell."""
        column = self.columns[name]
        nbytes = min(column.repeat, most) * _BITS[column.code] // 8
        return column.numbers(read_bytes(self.cards.path, self.cell_offset(name, row), nbytes))

    def column(self, name: str, first_row: int, rows: int) -> Floats:
        """As `firsts`, for rows that follow each other and are short."""
        column, start = self.columns[name], self.offset + first_row * self.row_bytes
        stored = read_bytes(self.cards.path, start, rows * self.row_bytes)
        cells = np.ndarray(rows, _DTYPES[column.code], stored, column.offset, self.row_bytes)
        return column.numbers(cells.tobytes())

    def firsts(self, name: str, rows: Iterable[int]) -> Floats:
        """The first number of a column's cell in each of these rows."""
        column = self.columns[name]
        nbytes = _BITS[column.code] // 8
        with open_input(self.cards.path) as file:
            cells = [os.pread(file.fileno(), nbytes, self.cell_offset(name, row)) for row in rows]
        return column.numbers(b"".join(cell.ljust(nbytes, b"\xff") for cell in cells))


def find_table(path: Path, name: str) -> tuple[Cards, Table | None]:
    """The primary header, and the binary table of this name if there is one."""
    headers = tables_of(path, name)
    primary, _ = next(headers)
    for cards, offset in headers:
        if cards.text("EXTNAME").upper() == name and cards.text("XTENSION") == "BINTABLE":
            return primary, Table.of(cards, offset)
    return primary, None


def tables_of(path: Path, sought: str) -> Iterator[tuple[Cards, int]]:
    """Each header, from the primary one on, with the offset of its data."""
    size, following = file_size(path), 0
    for _ in range(_MAX_EXTENSIONS):
        with open_input(path) as file:
            file.seek(following)
            cards, offset = _read_cards(path, file), file.tell()
        yield cards, offset
        if (end := offset + _data_bytes(cards)) > size:
            raise InputError(f"{path} ends before its {sought} table. Copy it again, then rerun.")
        if (following := -(-end // BLOCK_BYTES) * BLOCK_BYTES) >= size:
            return


def _read_cards(path: Path, file: BufferedReader) -> Cards:
    images: dict[str, str] = {}
    for _ in range(MAX_HEADER_BYTES // BLOCK_BYTES):
        if len(block := file.read(BLOCK_BYTES)) < BLOCK_BYTES:
            raise ends_in_header(path)
        if not images and not block.startswith((b"SIMPLE", b"XTENSION")):
            raise damaged(path, f"is garbled at byte {file.tell() - BLOCK_BYTES}")
        text = re.sub(rb"[^ -~]", b" ", block).decode()
        for image in (text[start : start + 80] for start in range(0, BLOCK_BYTES, 80)):
            if image.rstrip() == "END":
                return Cards(path, images)
            if image[8] == "=":
                images.setdefault(image[:8].strip().upper(), image)
    raise damaged(path, f"runs past the limit of {MAX_HEADER_BYTES:,} bytes")


@lru_cache(maxsize=4096)  # the files of a survey share most of their cards
def _value(image: str) -> Any:
    """Card by card, because archives hold illegal cards that must not condemn the rest."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            value = fits.Card.fromstring(image).value
        except (fits.VerifyError, ValueError):
            return image[9:].split("/")[0].strip(" '")
    return value if isinstance(value, str | int | float) else ""


def _data_bytes(cards: Cards) -> int:
    axes = [cards.count(f"NAXIS{axis + 1}") for axis in range(min(cards.count("NAXIS", 0), 999))]
    elements = math.prod(axes) + cards.count("PCOUNT", 0) if axes else 0
    return elements * int(abs(cards.number("BITPIX") or 8)) // 8
