"""What the review page shows of a beam's mask."""

import base64
import io
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from roemer.arrays import Floats, Ints
from roemer.errors import DamagedError, InputError
from roemer.formats.stores.mask import Mask, read_mask

_COLUMNS, _ROWS = 96, 32  # the page holds a picture for each of a survey's beams
_CURVE_ROWS, _LEVELS = 16, 8
_LEAST_LEVEL_SIGMA, _LEAST_GAIN = 1.0, 1.2  # a smaller change does not fill its strip
_LEVEL_RGB, _GAIN_RGB = (38, 150, 90), (222, 140, 20)
_MASKED_RGB, _NOISY_RGB = (207, 68, 54), (47, 111, 222)
_NOISY = 0.1  # of its weight; a cell that loses less is drawn as whole


def summarise_mask(path: Path, known: dict[str, Any] | None) -> dict[str, Any] | None:
    """None if there is no mask yet. An earlier summary serves while the file is unchanged."""
    try:
        stamp = [path.stat().st_mtime_ns, _ROWS + 2 * _CURVE_ROWS]
        if known and known["stamp"] == stamp:
            return known
        mask = read_mask(path)
    except DamagedError as error:
        return {"stamp": None, "page": {}, "warnings": [str(error)]}
    except (FileNotFoundError, InputError):
        return None
    level, gain = _level_and_gain(mask)
    page = {
        "flagged": round(mask.flagged_fraction, 4),
        "snr_kept": round(mask.snr_kept, 3),
        "mask": base64.b64encode(_picture(mask, level, gain)).decode(),
        "level_span": round(float(np.ptp(level)), 1),
        "gain_span": round(float(np.exp(np.ptp(gain))), 2),
    }
    return {"stamp": stamp, "page": page, "warnings": list(mask.warnings)}


def _level_and_gain(mask: Mask) -> tuple[Floats, Floats]:
    """The band's fitted level, in a channel's deviations, and the logarithm of its noise."""
    unit = np.quantile(mask.weight[:: len(mask.weight) // 64 + 1], 0.75, axis=0).astype(np.float64)
    level = mask.level[0] @ unit / max(np.count_nonzero(unit), 1)
    cells, known = np.arange(len(level)), np.isfinite(mask.noise)
    curves = [np.interp(cells, cells[known], one[known]) for one in (level, np.log(mask.noise))]
    level, gain = _shrunk(np.transpose(curves), mask.edges).T
    return level, gain


def _picture(mask: Mask, level: Floats, gain: Floats) -> bytes:
    """A PNG with time to the right: the channels from the file's first down, the level, the gain.

    Red is masked and blue is weighted down. Opacity is the root of the fraction lost, so that a
    scattering of dropped packets shows.
    """
    masked, lost = (_shrunk(cells, mask.edges).T for cells in (mask.flagged, 1 - mask.kept))
    noisy = (lost - masked > _NOISY) & (lost > 2 * masked)
    levels = np.rint(np.sqrt(np.where(noisy, lost, masked).clip(0, 1)) * (_LEVELS - 1))
    rows = (levels + _LEVELS * noisy)[np.arange(_ROWS) * len(levels) // _ROWS]
    image = Image.fromarray(np.pad(rows, ((0, 2 * _CURVE_ROWS), (0, 0))).astype(np.uint8))
    for strip, (curve, least) in enumerate(
        [(level, _LEAST_LEVEL_SIGMA), (gain, np.log(_LEAST_GAIN))]
    ):
        heights = (curve - (curve.min() + curve.max()) / 2) / max(np.ptp(curve), least)
        downs = np.rint(_ROWS + _CURVE_ROWS * (strip + 0.5) - (_CURVE_ROWS - 4) * heights)
        ImageDraw.Draw(image).line(list(enumerate(downs.tolist())), fill=2 * _LEVELS + strip)
    image.putpalette(_MASKED_RGB * _LEVELS + _NOISY_RGB * _LEVELS + _LEVEL_RGB + _GAIN_RGB)
    opacities = bytes(np.linspace(0, 255, _LEVELS).astype(np.uint8)) * 2
    image.save(file := io.BytesIO(), "PNG", transparency=opacities, optimize=True)
    return file.getvalue()


def _shrunk(cells: Any, edges: Ints) -> Floats:
    """Means over equal times and numbers of channels."""
    groups = np.linspace(0, cells.shape[1], min(_ROWS, cells.shape[1]) + 1).astype(int)
    cells = np.add.reduceat(cells, groups[:-1], 1) / np.diff(groups)
    sums = np.cumsum(np.r_[0 * cells[:1], cells * np.diff(edges)[:, None]], axis=0)
    times = np.linspace(0, edges[-1], _COLUMNS + 1)
    return np.array([np.diff(np.interp(times, edges, row)) / times[1] for row in sums.T]).T
