"""Text as people, editors and spreadsheets save it. Every text input is decoded here."""

import codecs
import logging
import math
import re
from pathlib import Path

from roemer.errors import InputError
from roemer.formats.files import file_size, open_input, refuse_archive

MAX_TEXT_BYTES = 512 * 2**20  # nearly twice the largest bank of Balakrishnan et al. (2022)

_log = logging.getLogger(__name__)

NumberRow = tuple[int, list[float]]

_BYTE_ORDER_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LINE_END = re.compile("\r{0,2}\n|[\r\x85\u2028\u2029]")
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eEdD][+-]?[0-9]+)?")
_MISSING = re.compile(r"[+-]?(nan|inf|infinity|n/?a|null|none)", re.IGNORECASE)
# What a spreadsheet writes for a failed formula is no comment.
_COMMENT = re.compile(r"#(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?)|^\s*(%|//|!)")
# Another code page gives long runs of accents and signs, and UTF-8 beside a stray byte gives Ã.
_NOT_WESTERN = re.compile("[\x80-\xff\u0152-\u02dc\u2013-\u2122]{3,}|\ufffd|[ÃÂ][\x80-\xbf]")
_QUOTED = re.compile(r'"([^"]*)"')
_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")
_COMMA_IN_NUMBER = re.compile(r"[0-9],[0-9]")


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


def parse_number_rows(text: str, path: Path) -> list[NumberRow]:
    """The rows of numbers in `text`, which was read from `path`.

    Comments, empty rows, titles above the first row and words after a row's numbers are left out.
    Rows may differ in length: the caller knows what is allowed.
    """
    lines = text.split("\n")
    plain = list(map(_plain_row, lines))
    for index, values in enumerate(plain):
        if not values:
            lines[index] = _COMMENT.split(lines[index], 1)[0]
    has_commas = "," in text and any("," in line for line in lines)
    commas_separate = has_commas and _commas_separate(lines, path)
    rows: list[NumberRow] = []
    annotated: dict[int, str] = {}
    title = None
    for number, (line, values) in enumerate(zip(lines, plain, strict=True), 1):
        if values:
            rows.append((number, values))
        elif cells := _cells(line, commas_separate):
            values = _leading_numbers(cells)
            rest = cells[len(values) :]
            if not rows and not values and _is_title(cells):
                title = title or number
            elif rest and not (values and _is_word(rest[0])):
                raise _not_a_number(path, number, rest[0])
            else:
                rows.append((number, values))
                if rest:
                    annotated[number] = rest[0]
    if title and not rows:
        raise InputError(f"{path}, line {title}: expected rows of numbers. Is it the right file?")
    return _without_false_rows(rows, annotated, path) if annotated else rows


def _plain_row(line: str) -> list[float]:
    """The quick way through a line of ordinary numbers; empty for any other line."""
    if "_" in line or not line.isascii():  # which `float` would accept
        return []
    try:
        values = list(map(float, line.split()))
    except ValueError:
        return []
    return values if math.isfinite(sum(values)) else []


def _cells(line: str, commas_separate: bool) -> list[str]:
    """Split a line. Empty cells at its ends are dropped; those within it are kept."""
    if '"' in line:
        line = _QUOTED.sub(lambda cell: cell[1].replace(",", "."), line)
    fields = line.replace(",", ";") if commas_separate else line
    cells = [cell for field in fields.split(";") for cell in field.split() or [""]]
    filled = [index for index, cell in enumerate(cells) if cell]
    return cells[filled[0] : filled[-1] + 1] if filled else []


def _leading_numbers(cells: list[str]) -> list[float]:
    values = []
    for cell in cells:
        if (number := plain_number(cell)) is None:
            break
        values.append(float(number))
    return values


def _is_word(cell: str) -> bool:
    return cell[:1].isalpha() and not _MISSING.fullmatch(cell)


def _is_title(cells: list[str]) -> bool:
    """Tells a heading from a first row with a slip in its first number."""
    numbers = sum(plain_number(cell) is not None for cell in cells)
    words = sum(len(re.findall(r"[^\W\d]", cell)) > len(re.findall(r"\d", cell)) for cell in cells)
    if _MISSING.fullmatch(cells[0]) or cells[0].startswith("#"):
        return False
    return words >= numbers if numbers else bool(words) or not re.search(r"\d", cells[0])


def _without_false_rows(
    rows: list[NumberRow], annotated: dict[int, str], path: Path
) -> list[NumberRow]:
    """Words are a note only after a full row. Sooner, they are a title ("2022 bank") or a slip."""
    plain = [len(values) for number, values in rows if number not in annotated]
    full = min(plain) if plain else len(rows[-1][1])
    kept: list[NumberRow] = []
    for number, values in rows:
        if len(values) >= full:
            kept.append((number, values))
        elif kept or len(values) > 1 or re.search(r"\d", annotated[number]):
            raise _not_a_number(path, number, annotated[number])
    return kept


def _commas_separate(lines: list[str], path: Path) -> bool:
    """Whether commas part the columns. If not they are decimal, and the file may have no points."""
    decimal = doubtful = point = None
    separate = False
    with_comma: dict[bool, tuple[int, str]] = {}  # the first number that could be thousands, or not
    for number, line in enumerate(lines, 1):
        # Only a row's numbers count: titles and notes may hold anything.
        row = re.split(r"(?<![0-9.])[^\W\d]", _QUOTED.sub(_stand_in, line), maxsplit=1)[0]
        if not re.search(r"[0-9]", row):
            continue
        for cell in _QUOTED.findall(line):
            if "," in cell and plain_number(cell):
                with_comma.setdefault(bool(_THOUSANDS.fullmatch(cell)), (number, cell))
        if "." in row:
            point = point or number
        if "," not in row:
            continue
        words = row.replace(";", " ").split()
        within = all(word.count(",") == len(_COMMA_IN_NUMBER.findall(word)) for word in words)
        if ";" in row or (within and len(words) > 1):
            decimal = decimal or number
            for word in words:
                if "," in word:
                    with_comma.setdefault(bool(_THOUSANDS.fullmatch(word)), (number, word))
        elif within and "." not in row and row.count(",") == 1:
            doubtful = doubtful or number
        else:
            separate = True
    if decimal and (point or separate):
        raise InputError(
            f"{path}, line {decimal}: a comma here could be decimal, or mark thousands or columns. "
            "Write every number with a decimal point, and part the columns with spaces."
        )
    if set(with_comma) == {True}:
        number, word = with_comma[True]
        raise InputError(
            f"{path}, line {number}: the comma in {word} could be decimal or mark thousands. Write "
            "the number without it."
        )
    if doubtful and not (decimal or separate):
        raise InputError(
            f"{path}, line {doubtful}: {lines[doubtful - 1].strip()[:40]!r} could be one number or "
            "two. Use a decimal point, and part the columns with spaces."
        )
    return not decimal


def _stand_in(quoted: re.Match[str]) -> str:
    """For a quoted cell, whose commas part nothing and whose quotes leave no doubt."""
    return " 0 " if plain_number(quoted[1]) else " word "


def _not_a_number(path: Path, line: int, cell: str) -> InputError:
    what = f"{cell[:40]!r} is not a finite number" if cell else "a cell is empty"
    return InputError(f"{path}, line {line}: {what}. Mend the line, or begin it with #.")
