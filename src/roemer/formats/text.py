"""Text as people, editors and spreadsheets save it. Every text input is decoded here."""

import logging
import math
import re
from pathlib import Path

from charset_normalizer import CharsetMatch, from_bytes

from roemer.errors import InputError
from roemer.formats.files import file_size, open_input, refuse_archive

MAX_TEXT_BYTES = 512 * 2**20  # nearly twice the largest bank of Balakrishnan et al. (2022)

_log = logging.getLogger(__name__)

# In our order of preference: bytes that are valid UTF-8 are UTF-8. Only wide text has zero bytes.
_NARROW = ["utf_8", "cp1252", "latin_1"]
_WIDE = ["utf_32", "utf_16", "utf_16_le", "utf_16_be"]
_LINE_END = re.compile("\r{0,2}\n|[\r\x85\u2028\u2029]")
# Another code page gives long runs of accents and signs, and UTF-8 beside a stray byte gives Ã.
_NOT_WESTERN = re.compile("[\x80-\xff\u0152-\u02dc\u2013-\u2122]{3,}|[ÃÂ][\x80-\xbf]")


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
    """The library's `best` goes by language, and takes a short "Müller" for UTF-16."""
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
    # Without a byte-order mark, narrow text with a stray zero would pass for Chinese in UTF-16.
    texts = (m for m in matches if "\0" not in str(m) and (m.bom or _ascii_share(m) > 0.25))
    return max(texts, key=_ascii_share, default=None)


def _ascii_share(match: CharsetMatch) -> float:
    return len(str(match).encode("ascii", "ignore")) / max(len(str(match)), 1)


def _encoding(match: CharsetMatch) -> str:
    return min(match.could_be_from_charset, key=[*_NARROW, *_WIDE].index)
