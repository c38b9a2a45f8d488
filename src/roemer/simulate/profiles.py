"""Measured pulse profiles, from text files."""

from pathlib import Path

import numpy as np

from roemer.arrays import Floats
from roemer.errors import InputError
from roemer.formats.number_rows import parse_number_rows
from roemer.formats.text import read_text

MIN_BINS = 8
_MAX_BYTES = 2**22


def read_profile(path: Path) -> tuple[float, ...]:
    """One turn in even bins: a value a line, with or without its bin or phase beside it."""
    rows = parse_number_rows(read_text(path, _MAX_BYTES), path)
    for line, values in rows:
        if len(values) != len(rows[0][1]) or len(values) > 2:
            raise InputError(
                f"{path}, line {line}: {len(values)} numbers. A profile has one value on every "
                "line, or a bin and a value on every line."
            )
    if len(rows) < MIN_BINS:
        raise InputError(f"{path} has {len(rows)} bins, and a profile needs {MIN_BINS} or more.")
    columns = np.array([values for _, values in rows]).T
    pulses = [column for column in columns if not _counts_bins(column)]
    if len(pulses) > 1:
        raise InputError(
            f"{path}: of two columns, one must be the bin or the phase, in even steps."
        )
    if not pulses or not np.ptp(pulses[0]):
        raise InputError(f"{path} holds no pulse: its values are flat, or only count the bins.")
    return tuple(pulses[0].tolist())


def _counts_bins(column: Floats) -> bool:
    steps = np.diff(column)
    return bool(np.all(np.abs(steps - np.median(steps)) < np.median(steps) / 2))
