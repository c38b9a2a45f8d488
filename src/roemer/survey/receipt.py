"""The last file of a beam, which says what its table and plots were made from."""

# This runs for every beam of a survey, and pathlib would double its time.
# ruff: noqa: PTH116

import io
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from zlib import crc32

from roemer.survey.layout import TABLE, Layout
from roemer.survey.records import write_record


def write_receipt(
    layout: Layout,
    beam_id: str,
    path: Path,
    peaks: Mapping[str, str],
    revisions: Mapping[str, int],
    warnings: Sequence[str] = (),
    known_snrs: Mapping[str, float] | None = None,
) -> None:
    plots = layout.plots / beam_id
    plots.mkdir(parents=True, exist_ok=True)
    table, sizes = layout.table(beam_id).read_bytes(), _plot_sizes(plots)
    receipt = {
        "peaks": dict(peaks),
        "revisions": dict(revisions),
        "warnings": list(warnings),
        "known_snrs": dict(known_snrs or {}),
        "table_bytes": len(table),
        "table_crc32": crc32(table),
        "plots": len(sizes),
        "plots_bytes": sum(sizes),
        "plots_mtime_ns": plots.stat().st_mtime_ns,
    }
    write_record(path, receipt)


def lost_output(
    layout: Layout, beam_id: str, receipt: Mapping[str, Any], closely: bool
) -> str | None:
    """The table or the folder of plots, if that is no longer what the receipt vouches for.

    Unless it looks `closely`, it goes by the table's size and the folder's date, and opens neither.
    """
    path = f"{layout.beams}/{beam_id}/{TABLE}"
    try:
        if os.stat(path).st_size != receipt["table_bytes"]:
            return path
        if closely and not is_whole(path, receipt.get("table_crc32")):
            return path
        path = f"{layout.plots}/{beam_id}"
        if receipt["plots"] and (closely or os.stat(path).st_mtime_ns != receipt["plots_mtime_ns"]):
            sizes = _plot_sizes(path)
            if len(sizes) < receipt["plots"] or sum(sizes) < receipt.get("plots_bytes", 0):
                return path
    except FileNotFoundError:
        return path
    return None


def is_whole(table: Path | str, checksum: int | None) -> bool:
    """The first releases kept no checksum, but no table holds a zero byte."""
    try:
        with io.FileIO(table) as file:
            text = file.readall()
    except FileNotFoundError:
        return False
    return b"\0" not in text if checksum is None else crc32(text) == checksum


def _plot_sizes(folder: Path | str) -> list[int]:
    plots = (entry for entry in os.scandir(folder) if entry.name.endswith(".png"))
    return [size for plot in plots if (size := plot.stat().st_size)]
