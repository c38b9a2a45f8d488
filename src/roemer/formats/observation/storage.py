"""What the samples tell of how they are stored, where headers are silent or often wrong.

Each test takes a few stretches from across the file, with time as their first axis.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from roemer.arrays import Bools, Floats

Stretches = Sequence[NDArray[Any]]

PROBE_PLACES = 8
STOKES_BELOW = 0.3  # of `second_level`
_PROBE_VALUES = 2**17  # at each place
_FLOAT_RANGE = (1e-24, 1e24)  # wider than any receiver's powers, in any unit


def probe_length(values_per_sample: int) -> int:
    """How many samples to inspect at each place."""
    return max(_PROBE_VALUES // values_per_sample, 2)


def probe_starts(nsamples: int, count: int, places: int = PROBE_PLACES) -> list[int]:
    """Where stretches of `count` samples begin, spread evenly over a file."""
    starts = np.linspace(0, max(nsamples - count, 0), min(places, -(-nsamples // count)))
    return [int(start) for start in starts]


def looks_signed(stretches: Stretches) -> bool | None:
    """Whether integers, given as unsigned, were written signed. None if unclear.

    Read the wrong way, a channel's noise is torn in two at one seam: between the highest value
    and zero for signed data, at mid-range for unsigned. So the seam with more values on its
    emptier side lies within the noise. The values next to a seam are left out: clipping fills them.
    """
    values = np.concatenate(stretches)
    half = 2 ** (8 * values.dtype.itemsize - 1)
    across_zero, across_middle = _straddling(values), _straddling(values ^ half)
    if max(across_zero, across_middle) > 2 * min(across_zero, across_middle) + 2:
        return across_zero > across_middle
    # Noise of under one step has no other values than those beside the seam.
    for signed, shifted in ((True, values + 1), (False, (values ^ half) + 1)):
        if np.mean(shifted <= 3) > 0.99 and all(np.any(shifted == step) for step in range(3)):
            return signed
    return None


def _straddling(values: NDArray[Any]) -> int:
    full = 2 ** (8 * values.dtype.itemsize)
    above = np.count_nonzero((values > 0) & (values <= full // 16), axis=0)
    below = np.count_nonzero((values < full - 1) & (values >= full - 1 - full // 16), axis=0)
    return int(np.minimum(above, below).sum())


def looks_swapped(stretches: Stretches, is_stated: bool) -> bool:
    """Whether values of two or four bytes have the other byte order than they were read with.

    An order that the file states needs more evidence against it than one that was assumed.
    """
    values = np.concatenate(stretches)
    swapped = values.byteswap()
    if values.dtype.kind == "f":
        return bool(is_wild(values).mean() > 4 * is_wild(swapped).mean() + 0.05)
    if is_stated and not np.any(values & 0xFF):
        return False  # small numbers that were shifted up, which either order reads well
    return _roughness(values) > (4 if is_stated else 1.2) * _roughness(swapped)


def is_wild(values: NDArray[Any]) -> Bools:
    """Floats that no instrument gives, as bytes of another kind read. NaN marks missing data."""
    with np.errstate(invalid="ignore"):
        size = np.abs(values)
        return np.asarray((size > _FLOAT_RANGE[1]) | ((size > 0) & (size < _FLOAT_RANGE[0])))


def _roughness(values: NDArray[Any]) -> float:
    """The mean step in time. Steps wrap round, so it holds for signed and unsigned alike."""
    steps = np.diff(values, axis=0)
    return float(np.abs(steps.astype(f"i{steps.itemsize}").astype(float)).sum() / (steps.size or 1))


def second_level(stretches: Sequence[Floats]) -> float | None:
    """The level of the second polarisation as a fraction of the first's. None if neither has one.

    It is near 1 for AA and BB and near 0 for I and Q. Stretches are shaped (samples,
    polarisations, channels). The last two of four polarisations show where zero lies.
    """
    ratios = []
    for stretch in stretches:
        with np.errstate(all="ignore"):
            level, noise = stretch.mean(axis=0), stretch[:, :2].std(axis=0)
            first, second = level[:2] - (level[2:].mean(axis=0) if len(level) > 2 else 0)
            # A weak receiver lowers the noise with the level, and Q keeps the noise of I.
            ratio = np.abs(second / first) * np.maximum(1, noise[0] / noise[1])
            # The evidence is weaker if the level is an offset below zero, or zero is not shown.
            ratio *= np.where(first < 0, 3, 1) * (1 if len(level) > 2 else 3)
            has_level = np.abs(first) > noise[0] * (0.8 + 4 / np.sqrt(len(stretch)))
        is_live = np.isfinite(ratio) & (noise[0] > 0)
        ratios.append(np.where(has_level, ratio, np.nan)[is_live])
    found = np.concatenate(ratios)
    levelled = found[~np.isnan(found)]
    return float(np.median(levelled)) if len(levelled) > len(found) / 2 else None


def as_numbers(stretches: Stretches) -> list[Floats]:
    """Stored polarisations as floats. Writers may leave I unsigned beside a signed Q, U and V."""
    with np.errstate(invalid="ignore"):
        numbers = [stretch.astype(np.float64) for stretch in stretches]
    if (dtype := stretches[0].dtype).kind == "u":
        full = 2 ** (8 * dtype.itemsize)
        for index in range(stretches[0].shape[1]):
            if looks_signed([stretch[:, index] for stretch in stretches]):
                for stretch in numbers:
                    stretch[:, index] -= full * (stretch[:, index] >= full / 2)
    return numbers
