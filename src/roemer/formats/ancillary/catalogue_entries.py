"""A catalogue's entries as text, under the ATNF catalogue's keys and with their units."""

import re
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

from roemer.errors import InputError
from roemer.formats.ancillary.par_entries import error_word, keyed_words
from roemer.formats.numerals import Numerals, plain_number
from roemer.formats.table import MAX_ROWS
from roemer.formats.units import factor

# The catalogue's own unit of each key, and others that are the same quantity.
UNITS: dict[str, tuple[str, ...]] = {
    "RAJ": ("deg", "240 s"),
    **dict.fromkeys(("DECJ", "ELONG", "ELAT", "GL", "GB"), ("deg", "dms")),
    "F0": ("Hz",),
    "P0": ("s",),
    "F1": ("Hz/s", "s^-2"),
    "P1": ("",),
    "PEPOCH": ("d",),
    "DM": ("pc/cm3",),
    "S1400": ("mJy",),
    "PB": ("d",),
    "FB0": ("Hz",),
    "A1": ("lsec", "s"),
    "ECC": ("",),
    "FLUX": ("mJy",),
    **dict.fromkeys(("SNR", "DUTY", "WEIGHT"), ("",)),
}
POPULATION_KEYS = ("FLUX", "SNR", "DUTY", "WEIGHT")  # which a catalogue is not read for
TEXT_KEYS = ("NAME", "BINARY", "ASSOC", "CLUSTER")
# What an error may count, besides a unit: the value's last digit, or its last field, as in 17:48.
DIGITS, FIELDS = "digits", "fields"

_NAME_KEYS = ("NAME", "PSRJ", "PSR", "PSRB")
_UNKNOWN = ("", "*", "-", "--", "–", "—", "?", "nan", "na", "n/a", "#n/a", "null", "none")
_BRACKETS = re.compile(r"(?<=[0-9.]) ?\(([0-9.]+)\)")
_DIGITS = re.compile(r"[0-9]+(?:[.,]([0-9]*))?(?:[eEdD]([+-][0-9]{1,2})|[eE]([0-9]{1,2}))?")


@dataclass(frozen=True)
class Entry:
    """One pulsar. A value that is unknown has no cell."""

    path: Path
    cells: dict[str, str]
    lines: dict[str, int]
    units: dict[str, str]
    numerals: Numerals
    flaw: str | None = None
    """What is wrong with the row as a whole."""
    errors: dict[str, tuple[str, str]] = field(default_factory=dict)
    """Each with what it counts. With nothing stated, that is the value's unit, or seconds."""

    @property
    def name(self) -> str:
        return self.cells.get("NAME", "unnamed")

    def scale(self, key: str) -> float:
        return unit_scale(key, self.units.get(key, ""))

    def plain(self, key: str) -> str:
        """The cell without an error in brackets."""
        return _BRACKETS.sub("", cell) if "(" in (cell := self.cells.get(key, "")) else cell

    def number(self, key: str, least: float = -1e15, most: float = 1e15) -> float | None:
        if self.flaw:
            raise InputError(self.flaw)
        if key not in self.cells:
            return None
        scale = self.scale(key)
        try:
            digits = self.numerals.digits(self.plain(key), least / scale, most / scale)
        except ValueError as error:
            raise self.fault(key, str(error)) from error
        if not least <= (value := float(digits) * scale) <= most:
            raise self.fault(key, "which is out of range")
        return value

    def steps(self, key: str) -> tuple[float, float]:
        """The size of the value's last field and last digit, in the unit of its first field."""
        text = self.plain(key)
        fields = _DIGITS.findall(text) or [("", "", "")]
        decimals, signed, unsigned = fields[-1]
        last_field = 1.0 if plain_number(text) else 60.0 ** (1 - len(fields))
        return last_field, last_field * 10.0 ** (int(signed or unsigned or 0) - len(decimals))

    def error(self, key: str, scale: float) -> float | None:
        """In the key's own unit, of which the value's first field holds `scale`."""
        word, counts = self.errors.get(key, ("", ""))
        if "(" in (cell := self.cells.get(key, "")) and (found := _BRACKETS.search(cell)):
            word, counts = found[1], FIELDS if "." in found[1] else DIGITS
        if not (cell and word and (size := abs(float(plain_number(word) or 0)))):
            return None
        last_field, last_digit = self.steps(key)
        step = {DIGITS: last_digit, FIELDS: last_field, "": 1 / 3600 if last_field < 1 else 1}
        return size * (step[counts] * scale if counts in step else unit_scale(key, counts))

    def fault(self, key: str, cause: str) -> InputError:
        return InputError(
            f"{self.path}, line {self.lines[key]}: {key} of {self.name[:40]} is "
            f"{self.cells[key][:40]!r}, {cause}."
        )


@lru_cache(maxsize=256)
def unit_scale(key: str, unit: str) -> float:
    """From this unit to the catalogue's own."""
    if UNITS[key][0] == "deg":
        unit = {"d": "deg", "hms": "h"}.get(unit, unit)
    return 15.0 if (key, unit) == ("RAJ", "h") else factor(unit, *UNITS[key])


def is_given(key: str, cell: str) -> bool:
    """The catalogue's "?" for BINARY says that there is an orbit, which is not solved yet."""
    return cell.lower() not in _UNKNOWN or (key, cell) == ("BINARY", "?")


def record_entries(text: str, path: Path) -> list[Entry]:
    """psrcat's database ends each record with "@-". A .par file is one record."""
    if text.count("\n") > 10 * MAX_ROWS:
        raise InputError(f"{path} has over {10 * MAX_ROWS:,} lines, the limit. Split it.")
    records: list[dict[str, tuple[int, list[str]]]] = [{}]
    wanted = {*UNITS, *TEXT_KEYS, *_NAME_KEYS}
    for number, line in enumerate(text.split("\n"), 1):
        key, words = keyed_words(line)
        if line.startswith("@") or (key in _NAME_KEYS[1:] and key in records[-1]):
            records.append({})
        if key in wanted and words and is_given(key, words[0]):
            if key in ("RAJ", "DECJ") and _is_spaced_angle(words):
                words = [" ".join(words[:3]), *words[3:]]
            records[-1].setdefault(key, (number, words))
    numerals = Numerals.of(words[0] for record in records for _, words in record.values())
    is_database = "\n@" in text
    return [_entry(record, path, numerals, is_database) for record in records if record]


def _is_spaced_angle(words: list[str]) -> bool:
    return len(words) > 2 and words[0].lstrip("+-").isdigit() and words[2][0].isdigit()


def _entry(
    record: dict[str, tuple[int, list[str]]], path: Path, numerals: Numerals, is_database: bool
) -> Entry:
    record["NAME"] = next((record[key] for key in _NAME_KEYS if key in record), (1, [path.stem]))
    cells = {key: words[0] for key, (_, words) in record.items()}
    if not cells.get("DM", "1").strip("0."):  # how a solution from X-rays says "unknown"
        del cells["DM"]
    errors, flaw = {}, None
    for key, (line, words) in record.items():
        try:
            if key in UNITS and (word := error_word(words, has_flags=not is_database)):
                errors[key] = word, DIGITS if is_database and word.isdigit() else ""
        except ValueError as error:
            flaw = flaw or f"{path}, line {line}: {key} {error}."
    return Entry(path, cells, {k: at for k, (at, _) in record.items()}, {}, numerals, flaw, errors)
