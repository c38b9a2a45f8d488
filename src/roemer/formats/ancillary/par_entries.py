"""Lines of a key and its value, as in a .par file or a record of psrcat's database."""

import re
from pathlib import Path

from roemer.errors import InputError
from roemer.formats.limits import MJD_RANGE
from roemer.formats.text import Numerals, read_text
from roemer.orbit.epoch import Mjd

MAX_PAR_BYTES = 16 * 2**20

# TCB runs faster than TDB by this fraction, and the two agreed at this date. As in PINT and TEMPO2.
TCB_EXCESS = 1.55051979176e-8
_TCB_ORIGIN = Mjd.from_days("43144.0003725")

_SYNONYMS = {"E": "ECC", "F": "F0", "P": "P0", "X": "A1", "RA": "RAJ", "DEC": "DECJ"}
_SYNONYMS |= {"LAMBDA": "ELONG", "BETA": "ELAT", "A1DOT": "XDOT", "ECCDOT": "EDOT"}
_FIT_FLAGS = ("0", "1", "2")
_PLAUSIBLE: dict[str, tuple[float, float]] = {
    "DM": (0, 1e4),
    "F0": (0, 1e3),
    "P0": (0, 1e3),
    "A1": (0, 1e3),
    "OM": (-360, 720),
}
_PLAUSIBLE |= dict.fromkeys(("PEPOCH", "T0", "TASC"), MJD_RANGE)


def keyed_words(line: str) -> tuple[str, list[str]]:
    """A line's key, under its usual name, and the words after it."""
    line = line.split("#")[0].replace('"', "")
    separators = r"[\s;=,]+" if re.match(r"\s*\w+\s*,", line) else r"[\s;=]+"
    key, *words = [word for word in re.split(separators, line) if word] or [""]
    key = key.upper().rstrip(":")
    return _SYNONYMS.get(key, key), words


class ParEntries:
    """A file's lines by key: a value, then perhaps a fit flag, then perhaps an error."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.lines: dict[str, list[tuple[int, list[str]]]] = {}
        for number, line in enumerate(read_text(path, MAX_PAR_BYTES).split("\n"), 1):
            key, words = keyed_words(line)
            self.lines.setdefault(key, []).append((number, words))
        firsts = (words[0] for found in self.lines.values() for _, words in found if words)
        self.numerals = Numerals.of(firsts)

    def __contains__(self, key: str) -> bool:
        return key in self.lines

    def words(self, key: str) -> list[str]:
        if key not in self:
            raise InputError(f"{self.path} has no {key}. Add it; or is this not a .par file?")
        (line, words), *again = self.lines[key]
        if not words:
            raise self.fault(key, "has no value")
        if other := next((number for number, others in again if others[:1] != words[:1]), None):
            raise InputError(f"{self.path}, lines {line} and {other}: {key} differs. Keep one.")
        return words

    def text(self, key: str) -> str:
        return self.words(key)[0] if key in self else ""

    def digits(self, key: str, word: str) -> str:
        try:
            digits = self.numerals.digits(word, *_PLAUSIBLE.get(key, ()))
        except ValueError as error:
            raise self.fault(key, f"has {word[:40]!r}, {error}") from error
        if abs(float(digits)) > 1e15:
            raise self.fault(key, f"has {word[:40]!r}, which is too large")
        return digits

    def number(self, key: str, default: float | None = None) -> float:
        if key not in self and default is not None:
            return default
        return float(self.digits(key, self.words(key)[0]))

    def positive(self, key: str) -> float:
        if (number := self.number(key)) < 1e-15:
            raise self.fault(key, "must be positive")
        return number

    def date(self, key: str, rate: float) -> Mjd:
        if not MJD_RANGE[0] <= self.number(key) <= MJD_RANGE[1]:
            raise self.fault(key, "is not an MJD")
        date = Mjd.from_days(self.digits(key, self.text(key)))
        return (
            date if rate == 1 else date.plus(-date.seconds_since(_TCB_ORIGIN) * TCB_EXCESS / rate)
        )

    def error(self, key: str) -> float:
        """Zero where none is given."""
        rest = self.words(key)[1:] if key in self else []
        if rest and (rest[0] in _FIT_FLAGS or rest[0].upper() in ("Y", "N")):
            rest = rest[1:]
        is_given = rest and not rest[0][0].isalpha()
        return abs(float(self.digits(key, rest[0]))) if is_given else 0.0

    def fault(self, key: str, cause: str) -> InputError:
        line = self.lines[key][0][0]
        return InputError(f"{self.path}, line {line}: {key} {cause}. Fix the line.")
