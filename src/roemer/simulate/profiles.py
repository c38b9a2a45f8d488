"""Measured pulse profiles, from text files."""

from pathlib import Path

import numpy as np

from roemer.errors import InputError
from roemer.formats.number_rows import parse_number_rows
from roemer.formats.text import read_text

MIN_BINS = 8
_MAX_BYTES = 2**22


def read_profile(path: Path) -> tuple[float, ...]:
    """One turn in even bins: a value a line, with or without its bin or phase before it."""
    rows = parse_number_rows(read_text(path, _MAX_BYTES), path)
    for line, values in rows:
        if len(values) != len(rows[0][1]) or len(values) > 2:
            raise InputError(
                f"{path}, line {line}: {len(values)} numbers. A profile has one value on every "
                "line, or a bin and a value on every line."
            )
    if len(rows) < MIN_BINS:
        raise InputError(f"{path} has {len(rows)} bins, and a profile needs {MIN_BINS} or more.")
    table = np.array([values for _, values in rows])
    if table.shape[1] == 2:
        steps = np.diff(table[:, 0])
        if (uneven := np.abs(steps - np.median(steps)) >= np.median(steps) / 2).any():
            raise InputError(
                f"{path}, line {rows[uneven.argmax() + 1][0]}: the first of two columns must be "
                "the bin or the phase, and rise in even steps."
            )
    if not np.ptp(table[:, -1]):
        raise InputError(f"{path} is flat, and holds no pulse.")
    return tuple(table[:, -1].tolist())
