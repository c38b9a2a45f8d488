"""The last file of a beam, which says what its table and plots were made from."""

# This runs for every beam of a survey, and pathlib would double its time.
# ruff: noqa: PTH116

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from roemer.survey.layout import TABLE, Layout
from roemer.survey.records import read_record, write_record


def write_receipt(
    layout: Layout,
    beam_id: str,
    path: Path,
    peaks: Mapping[str, str],
    revisions: Mapping[str, int],
    warnings: Sequence[str] = (),
) -> None:
    plots = layout.plots / beam_id
    plots.mkdir(parents=True, exist_ok=True)
    receipt = {
        "peaks": dict(peaks),
        "revisions": dict(revisions),
        "warnings": list(warnings),
        "table_bytes": layout.table(beam_id).stat().st_size,
        "plots": _count_plots(plots),
        "plots_mtime_ns": plots.stat().st_mtime_ns,
    }
    write_record(path, receipt)


def read_receipt(layout: Layout, beam_id: str, name: str) -> dict[str, Any] | None:
    """None if it is missing, or the table or a plot is lost."""
    if not (receipt := read_record(f"{layout.work}/{name}")):
        return None
    plots = f"{layout.plots}/{beam_id}"
    try:
        if os.stat(f"{layout.beams}/{beam_id}/{TABLE}").st_size != receipt["table_bytes"]:
            return None
        # An unchanged date saves listing every plot of a survey.
        if (
            receipt["plots"]
            and os.stat(plots).st_mtime_ns != receipt["plots_mtime_ns"]
            and _count_plots(plots) < receipt["plots"]
        ):
            return None
    except FileNotFoundError:
        return None
    return receipt


def _count_plots(folder: Path | str) -> int:
    return sum(entry.name.endswith(".png") for entry in os.scandir(folder))
