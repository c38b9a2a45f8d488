"""The review page: one file that holds its data, style and script, and asks for only the plots."""

import base64
import hashlib
import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict
from datetime import UTC, datetime
from importlib.resources import files
from operator import attrgetter, itemgetter
from pathlib import Path
from string import Template
from typing import Any

from roemer.formats.atomic import write_text
from roemer.formats.tables import labels
from roemer.formats.tables.candidates import Candidate
from roemer.report.matching import DISMISSIVE, TOLERANCE, apparent_periods_s
from roemer.version import __version__

_SCRIPTS = (
    "common", "labels", "label_files", "table", "scatter", "beams", "detail", "survey", "filters",
    "review",
)  # fmt: skip
_TEXTS = ("pointing", "beam", "search", "verdict", "reason", "source", "known_as", "orbit_plot")
_EXACT = (
    "segment", "sigma", "false_alarms", "survey_false_alarms", "snr_fold", "score", "duty_cycle",
    "dm", "source_ra_deg", "source_dec_deg", "source_error_arcmin",
)  # fmt: skip
_ROUNDED = (
    "acceleration_ms2", "jerk_ms3", "pb_s", "x_lts", "ecc", "pb_low_s", "pb_high_s", "x_low_lts",
    "x_high_lts", "mass_function_low_msun", "mass_function_high_msun",
)  # fmt: skip


def write_page(
    path: Path, rows: Sequence[Candidate], given: Sequence[labels.Label], survey: dict[str, Any]
) -> None:
    """`survey` has what else the script reads, under the script's names."""
    data = survey | {
        "written": f"roemer {__version__}, {datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
        "columns": _columns(rows),
        "labels": {
            name: _packed([vars(one)[name] for one in given]) for name in labels.COLUMNS[:-1]
        },
        "labelNames": labels.LABELS,
        "dismissive": DISMISSIVE,
        "labelColumns": labels.COLUMNS,
        "labelVersion": labels.FORMAT_VERSION,
        "tolerance": asdict(TOLERANCE),
    }
    script = "\n".join(['"use strict";', *(_asset(f"{name}.js") for name in _SCRIPTS)])
    page = Template(_asset("page.html")).substitute(
        style=_asset("page.css"),
        script=script,
        # The browser runs no script but this one, whatever a name may hold.
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        data=json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
    )
    write_text(path, page)


def _asset(name: str) -> str:
    return files("roemer.report").joinpath("assets", name).read_text(encoding="utf-8")


def _columns(rows: Sequence[Candidate]) -> dict[str, Any]:
    columns: dict[str, list[Any]] = {
        name: [*map(attrgetter(name), rows)] for name in _TEXTS + _EXACT
    }
    for name in _ROUNDED:
        columns[name] = [value and float(f"{value:.4g}") for value in map(attrgetter(name), rows)]
    columns["period_s"] = [float(f"{row.period_s:.12g}") for row in rows]
    columns["apparent_period_s"] = [
        period_s if row.pb_s else None
        for row, period_s in zip(rows, apparent_periods_s(rows), strict=True)
    ]
    columns["topocentric"] = [int(not row.barycentric) for row in rows]
    columns["plot_folder"] = [row.plot.rpartition("/")[0] for row in rows]
    columns["plot_name"] = [row.plot.rpartition("/")[2] for row in rows]
    return {name: _packed(values) for name, values in columns.items()}


def _packed(values: list[Any]) -> dict[str, Any]:
    """With each distinct text once, and of a column that is mostly one value only the others."""
    packed: dict[str, Any] = {"length": len(values)}
    if values and isinstance(values[0], str):
        codes: dict[str, int] = {}
        values = [codes.setdefault(text, len(codes)) for text in values]
        packed["texts"] = list(codes)
    usual, count = max(Counter(values).items(), key=itemgetter(1), default=(None, 0))
    if 3 * count < 2 * len(values):
        return packed | {"values": values}
    at = [place for place, value in enumerate(values) if value != usual]
    return packed | {"usual": usual, "at": at, "values": [values[place] for place in at]}
