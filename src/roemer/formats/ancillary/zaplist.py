"""Lists of fluctuation frequencies to remove, in the forms of peasoup, PRESTO and Einstein@Home."""

import re
from dataclasses import dataclass
from operator import mul
from pathlib import Path

import numpy as np

from roemer.arrays import Bools, Floats
from roemer.errors import InputError
from roemer.formats.headings import Heading, check_order, read_headings
from roemer.formats.number_rows import NumberRow, bad_line, parse_number_rows
from roemer.formats.text import read_text

MAX_ZAPLIST_BYTES = 16 * 2**20
MAX_BANDS = 10**6
MAX_FREQUENCY_HZ = 1e9

FORMS = ("half-width", "full-width", "birds", "range")

_MARKER = re.compile(r'^[ \t"]*#[ \t]*zaplist[ \t]*:[ \t]*([\w-]*)', re.IGNORECASE | re.MULTILINE)
_BARYCENTRIC = re.compile(r'[\s"|]*B[\s",;|]*?(?="?[0-9.+])', re.IGNORECASE)
_PULSAR = re.compile(r"\s*P\s+[BJ]?[0-9]{4}")
_PRESTO_COMMENT = "Lines beginning with 'B'"

_WIDEST_LOW_BAND_HZ = 5.0  # that is meant to reach down to 0 Hz, against red noise

_Band = tuple[float, float, bool]


@dataclass(frozen=True, eq=False)
class ZapList:
    """Bands in the file's order. They may overlap."""

    low_hz: Floats
    high_hz: Floats
    barycentric: Bools
    warnings: tuple[str, ...] = ()

    def share(self, top_hz: float) -> float:
        """The part of the spectrum up to this frequency that the bands cover."""
        order = self.low_hz.argsort()
        low_hz, high_hz = self.low_hz[order], np.minimum(self.high_hz[order], top_hz)
        covered_hz = np.maximum.accumulate(np.append(0, high_hz))[:-1]
        return float(np.maximum(high_hz - np.maximum(low_hz, covered_hz), 0).sum() / top_hz)


def read_zaplist(path: Path) -> ZapList:
    """The form is the one named in a `# zaplist: FORM` comment, or else told by suffix and rows."""
    text = read_text(path, MAX_ZAPLIST_BYTES)
    lines, marked = text.split("\n"), set()
    for number, line in enumerate(lines, 1):
        if _PULSAR.match(line):
            raise InputError(
                f"{path}, line {number}: pulsars cannot be zapped by name. Remove the line, and "
                "set `catalogue` to have known pulsars labelled."
            )
        if prefix := _BARYCENTRIC.match(line):
            lines[number - 1] = line[prefix.end() :]
            marked.add(number)
    rows = parse_number_rows("\n".join(lines), path, "Hz")
    headings = read_headings(text, rows, path, ("Hz", "MHz"))[:2]
    rows = _in_hz(rows, headings)
    for number, values in rows:
        if len(values) < 2:
            raise bad_line(path, number, "expected a frequency and a width")
        if not all(0 <= value <= MAX_FREQUENCY_HZ for value in values[:2]):
            raise bad_line(
                path, number, f"{values[0]:g} and {values[1]:g} are not both frequencies"
            )

    warnings = [] if rows else [f"{path.name} lists no frequencies."]
    by_presto = _PRESTO_COMMENT in text or any(number in marked for number, _ in rows)
    if not (form := _stated_form(path, text)):
        is_pairs = rows and all(len(values) == 2 for _, values in rows)
        if titled := is_pairs and re.fullmatch("(half|full).?width", headings[1].name.lower()):
            form = f"{titled[1]}-width"
        else:
            form = _likely_form(path, rows, by_presto, warnings)
        if form != "range":
            _refuse_ranges(path, rows)
    bands: list[_Band] = []
    for number, values in rows:
        bands += _bands(path, number, values, form, number in marked)
        if len(bands) > MAX_BANDS:
            raise bad_line(path, number, f"the list passes the limit of {MAX_BANDS:,} bands")
    low_hz, high_hz, barycentric = np.array(bands, dtype=np.float64).reshape(-1, 3).T
    return ZapList(np.maximum(low_hz, 0), high_hz.copy(), barycentric == 1, tuple(warnings))


def _in_hz(rows: list[NumberRow], headings: list[Heading]) -> list[NumberRow]:
    check_order(headings, {"frequency": "cent(re|er)", "width": ".*width"})
    scales = [heading.scale("Hz") for heading in headings]
    for heading in headings:
        if re.fullmatch(r"(spin.?)?(periods?|p0?)", heading.name, re.IGNORECASE):
            raise heading.fault("is no frequency, and a zap list is in Hz")
    return [(at, [*map(mul, values, scales), *values[2:]]) for at, values in rows]


def _refuse_ranges(path: Path, rows: list[NumberRow]) -> None:
    """Read as a width, the end of a range would blank everything below it, and as much above."""
    ranges = [
        (line, first, second)
        for line, (first, second, *_) in rows
        if second > 0.8 * first
        and (second > _WIDEST_LOW_BAND_HZ or 0 < abs(second - first) < first / 4)
    ]
    if not ranges:
        return
    line, first, second = ranges[0]
    odd = next((at for at, values in rows if values[1] < values[0]), line)
    cause = f"{first:g} and {second:g} look like the ends of a range, not a frequency and a width"
    if 2 * len(ranges) > len(rows) and odd != line:
        line, cause = odd, f"this is no rising range, as line {line} is"
    raise InputError(
        f"{path}, line {line}: {cause}. Give all lines one form. If they have it, name it in a "
        "line such as `# zaplist: half-width`."
    )


def _stated_form(path: Path, text: str) -> str | None:
    if not (marker := _MARKER.search(text)):
        return None
    if (form := marker[1].lower()) not in FORMS:
        line = text.count("\n", 0, marker.start()) + 1
        raise bad_line(path, line, f"{form[:40]!r} is not one of {', '.join(FORMS)}")
    return form


def _likely_form(path: Path, rows: list[NumberRow], by_presto: bool, warnings: list[str]) -> str:
    suffixes = [suffix.lower() for suffix in path.suffixes[-2:]]
    if ".birds" in suffixes:
        return "birds"
    if by_presto or not rows:
        return "full-width"
    rising = [values[1] >= values[0] for _, values in rows]
    if ".zap" in suffixes and any(rising):
        return "range"
    if all(rising):
        # Taken on trust, a list with its columns swapped would blank most of the spectrum.
        if sum(values[1] > 2 * values[0] for _, values in rows) > len(rows) / 2:
            raise InputError(
                f"{path}: the second column is far above the first. Put the frequency first, or "
                "name the form in a line such as `# zaplist: range`."
            )
        form, meaning = "range", "the highest frequency of a band"
    elif ".zaplist" in suffixes:
        form, meaning = "full-width", "a full width, as in PRESTO"
    elif any(len(values) > 2 for _, values in rows):
        raise InputError(
            f"{path} has more than two columns. Add the line `# zaplist: birds` if the third "
            "counts harmonics, or `# zaplist: half-width` or `full-width` to ignore it."
        )
    else:
        return "half-width"
    warnings.append(
        f"{path.name}: its second column is read as {meaning}. To confirm or change that, add a "
        f"line such as `# zaplist: {form}`; peasoup's lists are `half-width`."
    )
    return form


def _bands(path: Path, line: int, values: list[float], form: str, marked: bool) -> list[_Band]:
    first, second = values[:2]
    if form == "range":
        if second < first:
            raise bad_line(path, line, f"the band ends at {second:g} Hz, below its start")
        return [(first, second, marked)]
    if form != "birds":
        half_hz = second if form == "half-width" else second / 2
        return [(first - half_hz, first + half_hz, marked)]
    harmonics, grow, barycentric = [*values, *(0, 0, 1, 0, 0)[len(values) :]][2:5]
    if harmonics % 1 or not 1 <= harmonics <= MAX_BANDS or {grow, barycentric} - {0, 1}:
        raise bad_line(path, line, "expected a count of harmonics, then 0 or 1 for grow and bary")
    halves_hz = {k: second / 2 * (k if grow else 1) for k in range(1, int(harmonics) + 1)}
    is_barycentric = marked or barycentric == 1
    return [(k * first - half, k * first + half, is_barycentric) for k, half in halves_hz.items()]
