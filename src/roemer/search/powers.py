"""Powers at every half bin, which lifts the worst case between two bins from 41% to 81%."""

from collections.abc import Sequence

import numpy as np

from roemer.arrays import Bools, Bytes, Complexes32, Floats32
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


@kernel
def wanted_powers(spectrum: Complexes32, norm: float, wanted: Bools, out: Floats32) -> None:
    """As `exact_powers`, in these tiles."""
    out[0] = out[1] = out[-2] = out[-1] = 0
    for tile in np.flatnonzero(wanted):
        first, last = max(int(tile) * TILE, 2), min((int(tile) + 1) * TILE, len(out) - 2)
        tile_powers(spectrum[first // 2 - 1 :], norm, out, first, last - first)


@kernel
def coarse_powers(spectrum: Complexes32, norm: float, scale: float, out: Bytes) -> None:
    """The same powers × scale, rounded down and capped. The two at each end are left alone."""
    exact = np.empty(16 * TILE + 4, dtype=np.float32)
    for first in range(2, len(out) - 2, 16 * TILE):
        own = out[first : min(first + 16 * TILE, len(out) - 2)]
        tile_powers(spectrum[first // 2 - 1 :], norm, exact, 2, len(own))
        for index in range(len(own)):
            power = exact[index + 2] * np.float32(scale)
            own[index] = np.int32(power if power < np.float32(255) else np.float32(255))


def coarse_on(own: Complex, scale: Vector) -> Vector:
    return (own.power() * scale).at_most(255).truncated()


def coarse_between(near: Sequence[Complex], scale: Vector) -> Vector:
    """Half way between the middle two of four bins."""
    return coarse_on(near[1] - near[2] + (near[0] - near[3]) * (1 / 3), scale)
