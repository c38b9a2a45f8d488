"""What the review page shows of a beam's mask."""

import base64
import io
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from roemer.arrays import Floats, Ints
from roemer.errors import DamagedError, InputError
from roemer.formats.stores.mask import Mask, read_mask

_COLUMNS, _ROWS = 96, 32  # the page holds a picture for each of a survey's beams
_LEVELS = 8
_MASKED_RGB, _NOISY_RGB = (207, 68, 54), (47, 111, 222)
_NOISY = 0.1  # of its weight; a cell that loses less is drawn as whole


def summarise_mask(path: Path, known: dict[str, Any] | None) -> dict[str, Any] | None:
    """None if there is no mask yet. An earlier summary serves while the file is unchanged."""
    try:
        stamp = path.stat().st_mtime_ns
        if known and known["stamp"] == stamp:
            return known
        mask = read_mask(path)
    except DamagedError as error:
        return {"stamp": None, "page": {}, "warnings": [str(error)]}
    except (FileNotFoundError, InputError):
        return None
    page = {
        "flagged": round(mask.flagged_fraction, 4),
        "snr_kept": round(mask.snr_kept, 3),
        "mask": base64.b64encode(mask_picture(mask)).decode(),
    }
    return {"stamp": stamp, "page": page, "warnings": list(mask.warnings)}


def mask_picture(mask: Mask) -> bytes:
    """A PNG with time to the right and the file's first channel on top.

    Red is masked and blue is weighted down. Opacity is the root of the fraction lost, so that a
    scattering of dropped packets shows.
    """
    masked, lost = (_shrunk(cells, mask.edges).T for cells in (mask.flagged, 1 - mask.kept))
    noisy = (lost - masked > _NOISY) & (lost > 2 * masked)
    levels = np.rint(np.sqrt(np.where(noisy, lost, masked).clip(0, 1)) * (_LEVELS - 1))
    image = Image.fromarray((levels + _LEVELS * noisy).astype(np.uint8))
    image.putpalette(_MASKED_RGB * _LEVELS + _NOISY_RGB * _LEVELS)
    opacities = bytes(np.linspace(0, 255, _LEVELS).astype(np.uint8)) * 2
    image.save(file := io.BytesIO(), "PNG", transparency=opacities, bits=4)
    return file.getvalue()


def _shrunk(cells: Any, edges: Ints) -> Floats:
    """Means over equal times and numbers of channels."""
    groups = np.linspace(0, cells.shape[1], min(_ROWS, cells.shape[1]) + 1).astype(int)
    cells = np.add.reduceat(cells, groups[:-1], 1) / np.diff(groups)
    sums = np.cumsum(np.r_[0 * cells[:1], cells * np.diff(edges)[:, None]], axis=0)
    times = np.linspace(0, edges[-1], _COLUMNS + 1)
    return np.array([np.diff(np.interp(times, edges, row)) / times[1] for row in sums.T]).T
