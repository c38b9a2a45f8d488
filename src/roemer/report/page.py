"""The review page: one file that holds its data, style and script, and asks for only the plots."""

import base64
import hashlib
import json
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from datetime import UTC, datetime
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

from roemer import __version__
from roemer.formats.atomic import write_text
from roemer.formats.tables import labels
from roemer.formats.tables.candidates import Candidate
from roemer.report.matching import TOLERANCE, apparent_periods_s

_SCRIPTS = ("common", "labels", "table", "scatter", "detail", "survey", "review")
_RANGES = (
    "pb_low_s", "pb_high_s", "x_low_lts", "x_high_lts",
    "mass_function_low_msun", "mass_function_high_msun",
)  # fmt: skip


def write_page(
    path: Path, rows: Sequence[Candidate], given: Sequence[labels.Label], survey: dict[str, Any]
) -> None:
    """`survey` has what else the script reads, under the script's names."""
    data = survey | {
        "written": f"roemer {__version__}, {datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
        "columns": _columns(rows),
        "labels": [asdict(label) for label in given],
        "labelNames": labels.LABELS,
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
    """By column, with each distinct text once: a third of the size of a list of rows."""
    columns: dict[str, Any] = {"apparent_period_s": apparent_periods_s(rows)}
    for name in ("pointing", "beam", "search", "verdict", "reason", "source", "known_as"):
        columns[name] = _coded(getattr(row, name) for row in rows)
    for name in ("segment", "sigma", "false_alarms", "snr_fold", "score", "duty_cycle"):
        columns[name] = [getattr(row, name) for row in rows]
    for name in ("period_s", "dm"):
        columns[name] = [getattr(row.ephemeris, name) for row in rows]
    for name in ("acceleration_ms2", "jerk_ms3"):
        columns[name] = [_short(getattr(row.ephemeris, name)) for row in rows]
    for name in ("pb_s", "x_lts", "ecc"):
        columns[name] = [_short(getattr(row.ephemeris.orbit, name, None)) for row in rows]
    for name in _RANGES:
        columns[name] = [_short(getattr(row, name)) for row in rows]
    columns["orbit_plot"] = _coded(row.orbit_plot for row in rows)
    columns["topocentric"] = [int(not row.barycentric) for row in rows]
    columns["plot_folder"] = _coded(row.plot.rpartition("/")[0] for row in rows)
    columns["plot_name"] = _coded(row.plot.rpartition("/")[2] for row in rows)
    return columns


def _coded(texts: Iterable[str]) -> dict[str, Any]:
    codes: dict[str, int] = {}
    return {"codes": [codes.setdefault(text, len(codes)) for text in texts], "texts": list(codes)}


def _short(value: float | None) -> float | None:
    return None if value is None else float(f"{value:.6g}")
