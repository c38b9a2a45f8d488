"""Text as people, editors and spreadsheets save it. Every text input is decoded here."""

import logging
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from charset_normalizer import CharsetMatch, from_bytes

from roemer.errors import InputError
from roemer.formats.files import file_size, open_input, refuse_archive

MAX_TEXT_BYTES = 512 * 2**20  # nearly twice the largest bank of Balakrishnan et al. (2022)

_log = logging.getLogger(__name__)

# In our order of preference: bytes that are valid UTF-8 are UTF-8. Only wide text has zero bytes.
_NARROW = ["utf_8", "utf_16", "cp1252", "latin_1"]
_WIDE = ["utf_32", "utf_16", "utf_16_le", "utf_16_be"]
_LINE_END = re.compile("\r{0,2}\n|[\r\x85\u2028\u2029]")
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eEdD][+-]?[0-9]+)?")
# Another code page gives long runs of accents and signs, and UTF-8 beside a stray byte gives Ã.
_NOT_WESTERN = re.compile("[\x80-\xff\u0152-\u02dc\u2013-\u2122]{3,}|[ÃÂ][\x80-\xbf]")
THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")
_FRACTION = re.compile(r"[+\u2212-]?[0-9]{0,30}([.,])[0-9]+([eEdD][+-]?[0-9]+)?")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_LONG = re.compile(
    r"[+-]?[1-9][0-9]{0,2}(?P<mark>[.,'’ \xa0\u202f\u2009])[0-9]{3}((?P=mark)[0-9]{3})*"
    r"((?!(?P=mark))[.,][0-9]*)?"
)


def read_text(path: Path, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """The file's text, with "\\n" for every line end and no byte-order mark.

    What is neither Unicode nor binary is read as Windows-1252, which includes Latin-1's letters.
    """
    if (size := file_size(path)) > max_bytes:
        raise InputError(
            f"{path} has {size:,} bytes, and the limit for this kind of file is {max_bytes:,}. "
            "Is it the right file?"
        )
    with open_input(path) as file:
        start = file.read(4096)
        refuse_archive(path, start)
        data = start + file.read(max_bytes) if looks_like_text(start) else start
    if not (match := _decoded(data)):
        line = data.count(b"\n", 0, data.find(b"\0")) + 1
        raise InputError(
            f"{path} holds binary data from line {line}, not text in UTF-8, UTF-16, UTF-32 or "
            "Windows-1252. Is it the right file, and whole?"
        )
    text = str(match)
    if not _encoding(match).startswith("utf") and (strange := _NOT_WESTERN.search(text)):
        _log.warning(
            "%s is not UTF-8, and was read as Windows-1252, which gives %r. If that is wrong, save "
            "it as UTF-8.",
            path,
            strange[0][:20],
        )
    # Marks also turn up in the middle of files that were joined, and DOS ended text with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    return _LINE_END.sub("\n", text) if "\r" in text or not text.isascii() else text


def looks_like_text(start: bytes) -> bool:
    """Whether a file that begins with these bytes is text in some encoding."""
    return b"\0" not in start or _decoded(start) is not None


def encoded_like(data: bytes, addition: str) -> bytes:
    """Lines to append to a file that holds `data`, in its encoding and with its line ends."""
    match = _decoded(data)
    text, encoding = (str(match), _encoding(match)) if match else ("", "utf_8")
    if encoding in ("utf_16", "utf_32"):  # whose byte-order mark must not be written again
        encoding += "_le" if data.startswith(b"\xff") else "_be"
    line_end = found[0] if (found := _LINE_END.search(text)) else "\n"
    lead = "" if not text or _LINE_END.match(text[-1]) else line_end
    return (lead + addition.replace("\n", line_end)).encode(encoding)


def _decoded(data: bytes) -> CharsetMatch | None:
    is_wide = b"\0" in data
    # No threshold: a table of numbers and signs does not look like a language.
    matches = from_bytes(
        data,
        cp_isolation=_WIDE if is_wide else _NARROW,
        threshold=math.inf,
        preemptive_behaviour=False,
    )
    if not is_wide:
        return min(matches, key=lambda match: _NARROW.index(_encoding(match)), default=None)
    texts = (match for match in matches if "\0" not in str(match))
    return max(texts, key=lambda match: len(str(match).encode("ascii", "ignore")), default=None)


def _encoding(match: CharsetMatch) -> str:
    return min(match.could_be_from_charset, key=[*_NARROW, *_WIDE].index)


def plain_number(word: str) -> str | None:
    """A finite number respelt for `float` or `Decimal`, or None. Any comma is a decimal comma."""
    word = word.strip().replace("\u2212", "-").replace(",", ".")
    if len(word) > 400 or not _NUMBER.fullmatch(word):
        return None
    word = word.lower().replace("d", "e")
    return word if math.isfinite(float(word)) else None


@dataclass(frozen=True)
class Numerals:
    """How one file writes its numbers, which settles whether 56,029 is 56029 or 56.029."""

    points: int
    commas: int  # decimal ones

    @classmethod
    def of(cls, words: Iterable[str]) -> "Numerals":
        """From the file's values. Those that could be read in two ways are no evidence."""
        marks = [
            found[1]
            for word in words
            if (found := _FRACTION.fullmatch(word)) and not _GROUPED.fullmatch(word)
        ]
        return cls(marks.count("."), marks.count(","))

    def digits(self, word: str, least: float = -math.inf, most: float = math.inf) -> str:
        """The number respelt for `float`. What it may be settles a doubt before the file's habit.

        An error in brackets is dropped. The ValueError for anything else continues a sentence.
        """
        word = word.strip()[:500]
        word = re.sub(r"(?<=[0-9.])\([0-9.]+\)", "", word) if "(" in word else word
        decimal, grouped = plain_number(word), None
        if found := _LONG.fullmatch(word):
            grouped = plain_number(word.replace(found["mark"], ""))
        if not (decimal and grouped):
            if digits := decimal or grouped:
                return digits
            raise ValueError("which is not a number")
        # One decimal comma among points is a slip, and no habit.
        if "." in word and (self.commas < 2 or self.commas <= self.points):
            return decimal
        fitting = [digits for digits in (decimal, grouped) if least <= float(digits) <= most]
        if len(fitting) == 1:
            return fitting[0]
        own, other = (self.points, self.commas) if "." in word else (self.commas, self.points)
        if own >= 2 * other:
            return decimal
        if other > 2 * own:
            return grouped
        raise ValueError("whose mark could be decimal or mark thousands")
