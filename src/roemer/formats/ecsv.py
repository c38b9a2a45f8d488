"""Astropy's ECSV, as the titles and cells of any other table. Its units move into the titles."""

import warnings
from pathlib import Path

import numpy as np

from roemer.errors import InputError


def read_ecsv(lines: list[str], path: Path) -> list[tuple[int, list[str]]]:
    """The titles and then each row, with the number of its line. A masked cell is empty."""
    from astropy.io import ascii  # slow to import

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            table = ascii.read(lines, format="ecsv", guess=False)
    except Exception as error:  # YAML's, csv's and astropy's have no common base
        raise InputError(f"{path} is not valid ECSV: {str(error)[:200]}") from error
    columns = []
    for name, column in table.columns.items():
        unit = getattr(column, "unit", None)
        values = np.ma.asarray(getattr(column, "value", column))  # of a quantity or a time
        cells = ("" if cell is None else str(cell) for cell in values.tolist())
        columns.append([f"{name} ({unit})" if unit else name, *cells])
    numbers = (at for at, line in enumerate(lines, 1) if line.strip()[:1] not in ("", "#"))
    return list(zip(numbers, map(list, zip(*columns, strict=True)), strict=False))
