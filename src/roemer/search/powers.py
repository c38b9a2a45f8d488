"""Powers at every half bin, which lifts the worst case between two bins from 41% to 81%."""

from collections.abc import Sequence

import numpy as np

from roemer.arrays import Complexes32, Floats32
from roemer.jit import kernel
from roemer.simd import Complex, Vector

TILE = 64  # half bins whose exact powers are computed together


def powers_reference(spectrum: Complexes32, interbin_norm: float) -> Floats32:
    """Each bin's power, then that half a bin higher from the four nearest bins (sinc weights)."""
    padded = np.pad(spectrum, 1)
    between = padded[1:-2] - padded[2:-1] + (padded[:-3] - padded[3:]) / 3
    powers = np.stack([np.abs(spectrum[:-1]) ** 2, np.abs(between) ** 2 * interbin_norm], axis=1)
    powers[[0, -1]] = 0
    return powers.ravel().astype(np.float32)


def exact_powers(spectrum: Complexes32, interbin_norm: float, out: Floats32) -> None:
    """As `powers_reference`."""
    out[:2] = out[-2:] = 0
    tile_powers(spectrum, interbin_norm, out, 2, len(out) - 4)


@kernel
def tile_powers(bins: Complexes32, norm: float, out: Floats32, first: int, count: int) -> None:
    """Write `count` half bins from `first` on, both even. `bins` starts one bin before them."""
    third = np.float32(1 / 3)
    for index in range(count // 2):
        own, at = bins[index + 1], first + 2 * index
        between = own - bins[index + 2] + (bins[index] - bins[index + 3]) * third
        inside = np.float32(0 < at < len(out) - 2)
        out[at] = (own.real**2 + own.imag**2) * inside
        out[at + 1] = (between.real**2 + between.imag**2) * np.float32(norm) * inside


def coarse_on(own: Complex, scale: Vector) -> Vector:
    return (own.power() * scale).at_most(255).truncated()


def coarse_between(near: Sequence[Complex], scale: Vector) -> Vector:
    """Half way between the middle two of four bins."""
    return coarse_on(near[1] - near[2] + (near[0] - near[3]) * (1 / 3), scale)
