"""Lists of measured periods, as for fitorbit, and PRESTO's .bestprof files."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from roemer.errors import InputError
from roemer.formats.angles import right_ascension_hours, sexagesimal, sky_position
from roemer.formats.limits import MJD_RANGE
from roemer.formats.numerals import plain_number
from roemer.formats.text import read_text
from roemer.orbit.epoch import DAY_S
from roemer.solve.periods import Periods
from roemer.terminal import counted

MAX_PERIODS, MAX_SPAN_YEARS = 5000, 40
_MAX_BYTES = 4 * 2**20
_PERIOD_RANGE_MS = (0.5, 1e6)
_FASTEST_KNOWN_S = 1.39e-3
_OTHER_PULSAR = 0.03  # no orbit moves a period by so much
_POSITION = re.compile(
    r"(?<![\d:])(\d\d?:\d\d?(?::\d\d?(?:[.,]\d*)?)?)[^\d:+\u2212-]+([+\u2212-]?\d\d?:\d\d?(?::[\d.]+)?)"
)
_DECIMAL_COMMA = re.compile(r"""[\s"';|]*\d{5},\d+["']?[\s;|]|.*?["']\d+,\d+["']|[^.]*$""")
_DATED = re.compile(r"\W*\d[\d,.' ]{4}|.*(?<![\d.])\d{5}[.,]\d+\W+\d+[.,]\d")
_SYMBOL = re.compile(r"^[*+o](?=\s*\d)")  # that fitorbit is to plot the row with
_FAILED = re.compile(r"nan|inf|\*\*|n/a", re.IGNORECASE)

Row = tuple[float, float, float]  # MJD, and the period and its error in seconds


@dataclass
class Notes:
    """What the files say beside their periods."""

    position_deg: tuple[float, float] | None = None
    dm: float | None = None
    warnings: list[str] = field(default_factory=list)


def read_periods(paths: Sequence[Path]) -> tuple[Periods, Notes]:
    notes, files = Notes(), {}
    for path in paths:
        text = read_text(path, _MAX_BYTES)
        is_bestprof = re.search(r"(?m)^#\s*P_(bary|topo) \(ms\)\s*=", text)
        files[path] = (_bestprof_rows if is_bestprof else _list_rows)(path, text, notes)
    # A row that is given twice would pass for two measurements that agree perfectly.
    rows = np.array(sorted({row for own in files.values() for row in own}))
    if len(rows) > MAX_PERIODS:
        raise InputError(
            f"There are {len(rows):,} periods, and the limit is {MAX_PERIODS:,}. Give fewer."
        )
    usual_s = float(np.quantile(rows[:, 1], 0.5, method="lower"))
    for path, own in files.items():
        periods_s = np.array(own)[:, 1]
        if np.mean(others := np.abs(periods_s / usual_s - 1) > _OTHER_PULSAR) > 0.25:
            raise InputError(
                f"{path} holds periods of {periods_s[others][0] * 1e3:.6g} ms, and most are near "
                f"{usual_s * 1e3:.6g} ms. No orbit does that. Give one pulsar's periods, in ms."
            )
    if np.ptp(rows[:, 0]) > MAX_SPAN_YEARS * 365.25:
        raise InputError(
            f"The periods run from MJD {rows[0, 0]:.0f} to {rows[-1, 0]:.0f}, and the limit is "
            f"{MAX_SPAN_YEARS} years. Check the dates."
        )
    if usual_s < _FASTEST_KNOWN_S:
        notes.warnings.append(
            f"No known pulsar is as fast as {usual_s * 1e3:.4g} ms. Periods must be in ms."
        )
    return Periods(*rows.T), notes


def _list_rows(path: Path, text: str, notes: Notes) -> list[Row]:
    rows: list[Row] = []
    failed = []
    for number, line in enumerate(text.split("\n"), 1):
        data = re.split(r"#(?!N/A)|^\W*?(?:%|!|//|C )", _SYMBOL.sub("", line))[0]
        separators = (
            r"""[\s;|"']+"""
            if _DECIMAL_COMMA.match(data) and _is_spaced(data)
            else r"""[\s;|"',]+"""
        )
        cells = [cell for cell in re.split(separators, data) if cell][:3]
        values = [float(plain_number(cell) or "nan") for cell in cells]
        is_row = len(cells) > 1 and MJD_RANGE[0] <= values[0] <= MJD_RANGE[1]
        if is_row and _PERIOD_RANGE_MS[0] <= values[1] <= _PERIOD_RANGE_MS[1]:
            error_ms = values[2] if len(values) > 2 and values[2] > 0 else 0.0
            rows.append((values[0], values[1] / 1e3, error_ms / 1e3))
        elif not is_row and (found := _POSITION.search(line)) and not _DATED.match(data):
            place = sky_position(right_ascension_hours(found[1]), sexagesimal(found[2]), [])
            notes.position_deg = notes.position_deg or (None if place[0] is None else place)
        elif _DATED.match(data) and (_FAILED.search(" ".join(cells[:2])) or values[1:2] == [0]):
            failed.append(number)
        elif is_row and math.isfinite(values[1]):
            raise InputError(
                f"{path}, line {number}: a period of {cells[1][:40]} ms is no pulsar's. The second "
                "column must hold milliseconds."
            )
        elif is_row or (_DATED.match(data) and (rows or not _is_heading(data))):
            raise InputError(
                f"{path}, line {number}: {line.strip()[:50]!r} does not begin with an MJD and a "
                "period in ms. Fix the line, or begin it with #."
            )
        elif len(re.findall(r"\d[.,]\d{3}", data)) > 1:
            failed.append(number)
    if not rows:
        raise InputError(
            f"{path} holds no periods. Each row needs an MJD, a barycentric period in ms, and its "
            "error."
        )
    if failed:
        count = counted(len(failed), "row")
        notes.warnings.append(
            f"{path}: left out {count} with no date or no period, from line {failed[0]}."
        )
    return rows


def _is_spaced(line: str) -> bool:
    """Whether something other than a comma parts its first two numbers."""
    return not re.match(r"\W*\d+,(\s|[\d.]+,|\d+\.)", line)


def _is_heading(line: str) -> bool:
    """As are a pulsar's name, a date, and coordinates without colons."""
    return not re.search(r"(?<![\d.])(\d\d[,.' ]?\d{3}|24\d{5})[.,]\d", line)


def _bestprof_rows(path: Path, text: str, notes: Notes) -> list[Row]:
    """The period holds at the start. With a derivative it gives two, at Gauss's nodes."""
    entries = dict(re.findall(r"(?m)^#\s*([^\s=]+(?: [A-Za-z]+)?)[^=\n]*=(.*)$", text))

    def number(name: str, part: int = 0) -> float:
        words = [*entries.get(name, "").split("+/-"), ""]
        return float(plain_number(words[part]) or "nan")

    mjd, period_s = number("Epoch_bary"), number("P_bary") / 1e3
    if not (MJD_RANGE[0] <= mjd <= MJD_RANGE[1] and period_s > 0):
        raise InputError(
            f"{path} has no barycentric period and epoch. Fold again without -topo or polycos."
        )
    if number("P_orb") > 0:
        raise InputError(f"{path} was folded with an orbit, which its period lacks. Fold without.")
    if notes.dm is None and number("Best DM") >= 0:
        notes.dm = number("Best DM")
    given = number("T_sample") * number("Data Folded"), number("P_bary", 1) / 1e3
    duration_s, error_s = np.nan_to_num(given)
    rate, bend = np.nan_to_num([number("P'_bary"), number("P''_bary")])
    was_fitted = abs(rate) > 0.01 * np.nan_to_num(number("P'_bary", 1))
    parts = (0.5 - 12**-0.5, 0.5 + 12**-0.5) if was_fitted else (0.5,)
    return [
        (mjd + since_s / DAY_S, period_s + since_s * (rate + since_s * bend / 2), error_s)
        for since_s in duration_s * np.array(parts)
    ]
