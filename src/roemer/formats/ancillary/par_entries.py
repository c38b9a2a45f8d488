"""Lines of a key and its value, as in a .par file or a record of psrcat's database."""

import re
from pathlib import Path

from roemer.errors import InputError
from roemer.formats.limits import MJD_RANGE
from roemer.formats.numerals import Numerals, plain_number
from roemer.formats.text import read_text
from roemer.orbit.epoch import Mjd

MAX_PAR_BYTES = 16 * 2**20

# TCB runs faster than TDB by this fraction, and the two agreed at this date. As in PINT and TEMPO2.
TCB_EXCESS = 1.55051979176e-8
_TCB_ORIGIN = Mjd.from_days("43144.0003725")

_SYNONYMS = {"E": "ECC", "F": "F0", "P": "P0", "X": "A1", "RA": "RAJ", "DEC": "DECJ"}
_SYNONYMS |= {"LAMBDA": "ELONG", "BETA": "ELAT", "A1DOT": "XDOT", "ECCDOT": "EDOT"}
_SYNONYMS |= {"PDOT": "P1", "FDOT": "F1"}
_FIT_FLAGS = ("0", "1", "2", "Y", "N")
_REFERENCE = re.compile(r"[a-z]{2,5}\+?[0-9]{2}[a-z]?")  # the ATNF catalogue's, such as lmd+90
# One number in groups of digits, as in 115.381 464 or 1 030.5.
_IN_GROUPS = re.compile(r"\S*[.,]([0-9]{3})+ [0-9]{2,3}|[+-]?[0-9]{1,3} [0-9]{3}([.,][0-9]*)?")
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
    line = re.split("[#!%]|//", line)[0].replace('"', "")
    separators = r"[\s;=,]+" if re.match(r"\s*\w+\s*,", line) else r"[\s;=]+"
    key, *words = [word for word in re.split(separators, line) if word] or [""]
    key = key.upper().rstrip(":")
    return _SYNONYMS.get(key, key), words


def error_word(words: list[str], has_flags: bool = True) -> str:
    """What is left of a value's line without the value, a fit flag and a reference; or "".

    Anything else there could change what the value means. Its ValueError continues a sentence.
    """
    rest = [word for word in words[1:] if word not in ("+/-", "+-", "±")]
    is_cited = bool(rest and _REFERENCE.fullmatch(rest[-1]))
    rest = rest[: len(rest) - is_cited]
    rest = rest[1:] if has_flags and rest and rest[0].upper() in _FIT_FLAGS else rest
    is_error = len(rest) == 1 and (plain_number(rest[0]) or rest[0].lower() in ("nan", "inf"))
    is_grouped = has_flags and not is_cited and _IN_GROUPS.fullmatch(" ".join(words[:2]))
    if is_grouped or (rest and not (is_error and not rest[0].startswith("-"))):
        raise ValueError(
            f"is followed by {' '.join(words[1:])[:40]!r}, where only a fit flag and an error may "
            "stand. Write it as one number, in the key's own unit"
        )
    return rest[0] if rest and plain_number(rest[0]) else ""


def period_derivative(p1: float) -> float:
    """TEMPO writes P1 in units of 1e-15, the catalogue as it is. No pulsar is in between."""
    return p1 * 1e-15 if abs(p1) > 1e-7 else p1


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
        self.used: set[str] = set()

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
        self.used.add(key)
        return words

    def value(self, key: str) -> str:
        """The first word, once it is known to be the whole value."""
        self._error_word(key)
        return self.words(key)[0]

    def _error_word(self, key: str) -> str:
        try:
            return error_word(self.words(key))
        except ValueError as error:
            raise self.fault(key, str(error)) from error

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
        return float(self.digits(key, self.value(key)))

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
        word = self._error_word(key) if key in self else ""
        return float(self.digits(key, word)) if word else 0.0

    def fault(self, key: str, cause: str) -> InputError:
        line = self.lines[key][0][0]
        return InputError(f"{self.path}, line {line}: {key} {cause}. Fix the line.")
