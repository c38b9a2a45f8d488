"""Text as people, editors and spreadsheets save it. Every text input is decoded here."""

import codecs
import logging
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from roemer.errors import InputError
from roemer.formats.files import file_size, open_input, refuse_archive

MAX_TEXT_BYTES = 512 * 2**20  # nearly twice the largest bank of Balakrishnan et al. (2022)

_log = logging.getLogger(__name__)

_BYTE_ORDER_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LINE_END = re.compile("\r{0,2}\n|[\r\x85\u2028\u2029]")
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eEdD][+-]?[0-9]+)?")
# Another code page gives long runs of accents and signs, and UTF-8 beside a stray byte gives Ã.
_NOT_WESTERN = re.compile("[\x80-\xff\u0152-\u02dc\u2013-\u2122]{3,}|\ufffd|[ÃÂ][\x80-\xbf]")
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
        if not looks_like_text(start):
            raise InputError(f"{path} holds binary data, not text. Is it the right file?")
        file.seek(0)
        text = _decode(path, file.read(max_bytes), _wide_encoding(start))
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{path}, line {line}: binary data amid the text. Copy the file again.")
    # Marks also turn up in the middle of files that were joined, and DOS ended text with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    return _LINE_END.sub("\n", text) if "\r" in text or not text.isascii() else text


def looks_like_text(start: bytes) -> bool:
    """Whether a file that begins with these bytes is text in some encoding."""
    return b"\0" not in start or _wide_encoding(start) is not None


def encoded_like(data: bytes, addition: str) -> bytes:
    """Lines to append to a file that holds `data`, in its encoding and with its line ends."""
    encoding = _wide_encoding(data[:4096]) or "utf-8"
    if encoding in ("utf-16", "utf-32"):
        encoding += "-le" if data.startswith(codecs.BOM_UTF16_LE) else "-be"
    text = data.decode(encoding, errors="replace")
    line_end = found[0] if (found := _LINE_END.search(text)) else "\n"
    lead = "" if not text or _LINE_END.match(text[-1]) else line_end
    return (lead + addition.replace("\n", line_end)).encode(encoding)


def _wide_encoding(start: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte.
    even, odd = start[::2], start[1::2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) <= len(low) / 50:
            return encoding
    return None


def _decode(path: Path, data: bytes, wide_encoding: str | None) -> str:
    try:
        return data.decode(wide_encoding or "utf-8")
    except UnicodeDecodeError as error:
        if wide_encoding or data.startswith(codecs.BOM_UTF8):
            raise InputError(
                f"{path} is damaged at byte {error.start}: it stops being "
                f"{error.encoding.upper()}. Save it again as UTF-8."
            ) from error
    # Lines are decoded one by one, since a UTF-8 file may have been added to in another editor.
    text = "".join(map(_decode_line, data.splitlines(keepends=True)))
    if strange := _NOT_WESTERN.search(text):
        _log.warning(
            "%s is not UTF-8, and was read as Windows-1252, which gives %r. If that is wrong, save "
            "it as UTF-8.",
            path,
            strange[0][:20],
        )
    return text


def _decode_line(line: bytes) -> str:
    try:
        return line.decode("utf-8")
    except UnicodeDecodeError:
        return line.decode("cp1252", errors="replace")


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
