"""Which rows of a PSRFITS table are there, and when each was recorded."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from roemer.arrays import Floats
from roemer.formats import limits
from roemer.formats.files import file_size, read_bytes
from roemer.formats.observation.fits_table import Table

_SPOT_CHECKS = 256  # if so many rows across a file are in step, the others are not looked at
_LONGEST_S = 1e7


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
    rows = table.rows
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


def place_rows(
    table: Table, nsamples: int, nsblk: int, tsamp_s: float, inspect: bool, warnings: list[str]
) -> tuple[float, tuple[Run, ...]]:
    """The seconds from the observation's start to this file's first sample, and its rows in time.

    OFFS_SUB dates each row. Where a writer left it empty, INDEXVAL counts the rows, as in PRESTO.
    """
    row_s, rows = nsblk * tsamp_s, -(-nsamples // nsblk)
    stated_s = table.cards.count("NSUBOFFS", 0) * row_s
    some = np.unique(np.linspace(0, rows - 1, _SPOT_CHECKS if inspect else 3).astype(int))
    for name in filter(table.has_numbers, ("OFFS_SUB", "INDEXVAL")):
        starts_s = _starts_s(table, name, some, row_s)
        if not np.all(np.abs(starts_s) < _LONGEST_S) or (rows > 1 and np.ptp(starts_s) == 0):
            continue
        if name == "OFFS_SUB" and rows == 1 and starts_s[0] == -row_s / 2:
            continue
        slack_s = 0.001 * row_s
        if table.columns[name].code == "E" and name == "OFFS_SUB":
            slack_s += 2 * float(np.finfo(np.float32).eps) * np.abs(starts_s).max()
        runs: tuple[Run, ...] | None = (Run(0, 0, nsamples),)
        # Rounding may add up slowly along a file, where a gap comes at once.
        if np.abs(np.diff(starts_s - some * row_s)).max(initial=0) > slack_s:
            if rows > limits.MAX_SCANNED_ROWS:
                raise limits.damaged(table.cards.path, f"has gaps among {rows:,} rows, too many")
            starts_s = _starts_s(table, name, np.arange(rows), row_s)
            runs = _runs(table, starts_s, nsamples, nsblk, tsamp_s, slack_s, warnings)
        if runs:
            return _lead_s(float(starts_s.min()), stated_s, row_s, slack_s, name), runs
    if rows > 1 and table.has_numbers("OFFS_SUB"):
        warnings.append("OFFS_SUB makes no sense; the rows are taken to have no gaps.")
    return stated_s, (Run(0, 0, nsamples),)


def _starts_s(table: Table, name: str, rows: NDArray[np.int64], row_s: float) -> Floats:
    values = table.firsts(name, rows.tolist())
    with np.errstate(all="ignore"):
        return values - row_s / 2 if name == "OFFS_SUB" else (values - 1) * row_s


def _lead_s(first_s: float, stated_s: float, row_s: float, slack_s: float, name: str) -> float:
    """`stated_s` is what NSUBOFFS says."""
    if name == "INDEXVAL":  # which may count from 0, or anew in each file
        return max(first_s, stated_s)
    # Some writers date the start of a row, and not its centre.
    if first_s < -0.01 * row_s or abs(first_s + row_s / 2 - stated_s) <= slack_s:
        return stated_s
    whole_rows_s = round(first_s / row_s) * row_s
    return whole_rows_s if abs(first_s - whole_rows_s) <= slack_s else first_s


def _runs(
    table: Table,
    starts_s: Floats,
    nsamples: int,
    nsblk: int,
    tsamp_s: float,
    slack_s: float,
    warnings: list[str],
) -> tuple[Run, ...] | None:
    """In the order of time. None if rows overlap, or one lies far from the others."""
    row_s, order = nsblk * tsamp_s, np.argsort(starts_s, kind="stable")
    with np.errstate(all="ignore"):
        extra_s = np.diff(starts_s[order]) - row_s
    if not np.all((extra_s >= -slack_s) & (extra_s <= limits.MAX_GAP_RATIO * nsamples * tsamp_s)):
        return None
    rows = np.rint(extra_s / row_s)
    is_whole = np.abs(extra_s - rows * row_s) <= slack_s
    gaps = np.where(is_whole, rows * nsblk, np.rint(extra_s / tsamp_s)).astype(np.int64)
    if (missing := int(gaps.sum())) > limits.MAX_GAP_RATIO * nsamples:
        raise limits.damaged(
            table.cards.path, "and its rows' times disagree on the length of a row"
        )
    if missing:
        warnings.append(f"{missing * tsamp_s:.6g} s are missing between its rows.")
    if np.any(np.diff(order) < 0):
        warnings.append("Its rows are not in the order of their times, and are sorted.")
    firsts = np.cumsum([0, *(gaps + nsblk)])
    edges = [0, *(np.flatnonzero((gaps != 0) | (np.diff(order) != 1)) + 1), len(order)]
    return tuple(
        Run(row, int(firsts[low]), int(min((high - low) * nsblk, nsamples - row * nsblk)))
        for low, high in pairwise(edges)
        for row in [int(order[low])]
    )
