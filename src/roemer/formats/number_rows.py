"""Tables of numbers whose columns go by their order: killfiles, zap lists and banks."""

import math
import re
from pathlib import Path

from roemer.errors import InputError
from roemer.formats.numerals import THOUSANDS, plain_number
from roemer.formats.table import COMMENT_MARKS, is_rule
from roemer.formats.units import is_unit, spelt

NumberRow = tuple[int, list[float]]

_MISSING = re.compile(r"[+-]?(nan|inf|infinity|n/?a|null|none)", re.IGNORECASE)
# What a spreadsheet writes for a failed formula is no comment.
_HASH = r"#(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?)"
_COMMENT = re.compile(rf'^[\s"]*({"|".join([_HASH, *COMMENT_MARKS[1:]])})|{_HASH}')
_QUOTED = re.compile(r'"([^"]*)"')
_COMMA_IN_NUMBER = re.compile(r"[0-9],[0-9]")


def uncommented(line: str) -> str:
    """Without its comment, and with the semicolon for Markdown's bar."""
    return "" if is_rule(line) else _COMMENT.split(line, 1)[0].replace("|", ";")


def parse_number_rows(text: str, path: Path, unit: str | None = None) -> list[NumberRow]:
    """The rows of numbers in `text`, which was read from `path`.

    Comments, empty rows, titles above the first row and words after a row's numbers are left out.
    Rows may differ in length: the caller knows what is allowed. Given their `unit`, those words
    must not be another.
    """
    lines = text.split("\n")
    plain = list(map(_plain_row, lines))
    for index, values in enumerate(plain):
        if not values:
            lines[index] = uncommented(lines[index])
    has_commas = "," in text and any("," in line for line in lines)
    commas_separate = has_commas and _commas_separate(lines, path)
    rows: list[NumberRow] = []
    annotated: dict[int, str] = {}
    titles: dict[tuple[str, ...], int] = {}
    for number, (line, values) in enumerate(zip(lines, plain, strict=True), 1):
        if values:
            rows.append((number, values))
        elif cells := _cells(line, commas_separate):
            values = _leading_numbers(cells)
            rest = cells[len(values) :]
            if not rows and not values and _is_title(cells):
                titles.setdefault(tuple(cells), number)
            elif tuple(cells) in titles:
                continue  # tables that were joined repeat their headings
            elif rest and not (values and _is_word(rest[0])):
                raise _not_a_number(path, number, rest[0])
            elif rest and unit and _is_symbol(rest[0]) and spelt(rest[0]) != unit:
                raise InputError(
                    f"{path}, line {number}: a number is followed by the unit {rest[0][:40]}. Put "
                    "units in a row of titles, in brackets."
                )
            else:
                rows.append((number, values))
                if rest:
                    annotated[number] = rest[0]
    if titles and not rows:
        title = min(titles.values())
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


def _is_symbol(word: str) -> bool:
    """Longer names of units are also plain words, as in "second harmonic"."""
    return len(word) <= 5 and is_unit(word)


def _is_title(cells: list[str]) -> bool:
    """Tells a heading from a first row with a slip in its first number."""
    numbers = sum(plain_number(cell) is not None for cell in cells)
    words = sum(len(re.findall(r"[^\W\d]", cell)) > len(re.findall(r"\d", cell)) for cell in cells)
    is_row = all(re.match(r"\W*[0-9]", cell) for cell in cells[:2]) and len(cells) > 1
    if is_row or _MISSING.fullmatch(cells[0]) or cells[0].startswith("#"):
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
        word = annotated.get(number, "")
        if len(values) >= full:
            kept.append((number, values))
        elif kept or len(values) > 1 or re.search(r"\d", word) or is_unit(word):
            raise _not_a_number(path, number, word)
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
                with_comma.setdefault(bool(THOUSANDS.fullmatch(cell)), (number, cell))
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
                    with_comma.setdefault(bool(THOUSANDS.fullmatch(word)), (number, word))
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
    return bad_line(path, line, what)


def bad_line(path: Path, line: int, cause: str) -> InputError:
    return InputError(f"{path}, line {line}: {cause}. Fix the line, or begin it with #.")
