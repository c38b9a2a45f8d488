"""Which rows of a PSRFITS table are there, and when each was recorded."""

import math
from dataclasses import dataclass

import numpy as np

from roemer.formats import limits
from roemer.formats.files import file_size, read_bytes
from roemer.formats.observation.fits_table import Table


@dataclass(frozen=True)
class Run:
    """Rows that follow each other without a gap."""

    first_row: int
    first_sample: int
    nsamples: int


def stored_samples(
    table: Table, nsblk: int, sample_bits: int, tsamp_s: float, warnings: list[str]
) -> int:
    """How many samples the file holds, which is not always what its header says."""
    path = table.cards.path
    available = file_size(path) - table.offset
    rows = table.cards.count("NAXIS2")
    if not rows and available >= table.row_bytes and not _extension_follows(table):
        rows = available // table.row_bytes
        warnings.append(f"Its writer never counted its rows; {rows:,} are there, and are used.")
    stated = rows * nsblk
    if stated - nsblk < (total := table.cards.number("NSTOT") or 0) < stated:
        stated = int(total)  # the last row is not full
    whole_rows, spare = divmod(available, table.row_bytes)
    present = whole_rows * nsblk
    data = table.columns["DATA"]
    if data.offset + data.nbytes == table.row_bytes:  # so a cut row still has its scales
        present += min(max(spare - data.offset, 0) * 8 // sample_bits, nsblk)
    if present < stated:
        warnings.append(limits.cut_short(present, tsamp_s, stated))
    limits.check_length(path, min(present, stated))
    return min(present, stated)


def _extension_follows(table: Table) -> bool:
    start = read_bytes(table.cards.path, table.offset, min(table.row_bytes, 8))
    return start.tobytes() == b"XTENSION"


def lead_s(table: Table, row_s: float) -> float:
    """From the observation's start to this file's first sample."""
    lead = _centre_s(table, 0) - row_s / 2
    if not -0.01 * row_s < lead < 1e7:
        return table.cards.count("NSUBOFFS", 0) * row_s
    whole_rows_s = round(lead / row_s) * row_s
    return whole_rows_s if abs(lead - whole_rows_s) <= _slack_s(table, lead, row_s) else lead


def find_runs(
    table: Table, nsamples: int, nsblk: int, tsamp_s: float, warnings: list[str]
) -> tuple[Run, ...]:
    """Bisect OFFS_SUB for gaps. A file with none costs two reads."""
    row_s, last_row = nsblk * tsamp_s, (nsamples - 1) // nsblk
    unbroken = (Run(0, 0, nsamples),)
    if not table.has_numbers("OFFS_SUB"):
        return unbroken
    gaps: dict[int, int] = {}  # samples missing before a row
    spans = [(0, last_row)] if last_row else []
    while spans:
        low, high = spans.pop()
        high_s = _centre_s(table, high)
        extra_s = high_s - _centre_s(table, low) - (high - low) * row_s
        if math.isfinite(extra_s) and abs(extra_s) <= _slack_s(table, high_s, row_s):
            continue
        if high - low > 1:
            spans += [((low + high) // 2, high), (low, (low + high) // 2)]
        elif 0 < extra_s <= limits.MAX_GAP_RATIO * nsamples * tsamp_s:
            rows = round(extra_s / row_s)
            whole = abs(extra_s - rows * row_s) <= _slack_s(table, high_s, row_s)
            gaps[high] = rows * nsblk if whole else round(extra_s / tsamp_s)
        else:
            warnings.append(
                f"OFFS_SUB makes no sense at row {high + 1}; the rows are taken to have no gaps."
            )
            return unbroken
    if (missing := sum(gaps.values())) > limits.MAX_GAP_RATIO * nsamples:
        raise limits.damaged(table.cards.path, "and OFFS_SUB disagree on the length of a row")
    if missing:
        warnings.append(f"{missing * tsamp_s:.6g} s are missing between its rows.")
    runs, start, first_rows = [], 0, [0, *sorted(gaps)]
    for first_row, stop_row in zip(first_rows, [*first_rows[1:], last_row + 1], strict=True):
        start += gaps.get(first_row, 0)
        runs.append(Run(first_row, start, min(stop_row * nsblk, nsamples) - first_row * nsblk))
        start += runs[-1].nsamples
    return tuple(runs)


def _centre_s(table: Table, row: int) -> float:
    return float(table.cell("OFFS_SUB", row, 1)[0]) if table.has_numbers("OFFS_SUB") else math.nan


def _slack_s(table: Table, time_s: float, row_s: float) -> float:
    """How far a writer's rounding may move OFFS_SUB."""
    single = table.columns["OFFS_SUB"].code == "E"
    return 0.001 * row_s + (2 * float(np.finfo(np.float32).eps) * abs(time_s) if single else 0)
