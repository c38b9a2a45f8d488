"""Eight complex Fourier transforms at once, one in each lane of the vectors.

Lanes never mix, so there is no shuffle, and the result is left out of order. That makes it quicker
than a library's, and a kernel can use it on data that are still in the cache.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from roemer import simd
from roemer.arrays import Floats, Floats32, Ints
from roemer.jit import kernel_using
from roemer.simd import LANES, Complex, Index, Memory, traced

ELEMENT = 2 * LANES  # floats
_IN_CACHE = 256  # elements whose remaining passes are all done before the next are touched


class LanePlan(NamedTuple):
    passes: Ints  # rows of radix, first element, last element, stride and first twiddle
    twiddles: Floats32
    places: Ints  # bin k is left in element places[k]


@lru_cache(maxsize=16)
def plan_lanes(length: int) -> LanePlan:
    """`length` is a multiple of 4, with no prime factor above 7."""
    radices, rest = [4], length // 4
    for radix in (4, 2, 3, 5, 7):
        while rest % radix == 0:
            radices.insert(0, radix)
            rest //= radix
    spans = [length // math.prod(radices[:level]) for level in range(len(radices) + 1)]
    twiddles = [
        turns(np.outer(np.arange(span // radix), np.arange(1, radix)) / span).reshape(-1, 2)
        for radix, span in zip(radices, spans, strict=False)
    ]
    starts = np.cumsum([0, *map(len, twiddles)])

    def passes(level: int, first: int) -> list[tuple[int, ...]]:
        span = spans[level]
        levels = range(level, len(radices) if span <= _IN_CACHE else level + 1)
        rows = [(radices[at], first, first + span, spans[at + 1], starts[at]) for at in levels]
        parts = () if span <= _IN_CACHE else range(first, first + span, spans[level + 1])
        return rows + [row for part in parts for row in passes(level + 1, part)]

    places = np.arange(length).reshape(radices).T.ravel()
    return LanePlan(np.array(passes(0, 0)), np.concatenate(twiddles), places)


def turns(fractions: Floats) -> Floats32:
    """exp(−2πi · fractions), with the real and imaginary part along a new last axis."""
    angle = -2 * np.pi * fractions
    return np.stack([np.cos(angle), np.sin(angle)], axis=-1).astype(np.float32)


def lane_turns(fractions: Floats) -> Floats32:
    """The same as elements, for `fractions` whose last axis is the lanes."""
    return np.ascontiguousarray(turns(fractions).swapaxes(-1, -2))


def _dft(x: list[Complex]) -> list[Complex]:
    size = len(x)
    if size == 2:
        return [x[0] + x[1], x[0] - x[1]]
    if size == 4:
        even, odd = _dft(x[::2]), _dft(x[1::2])
        turned = odd[1].times_minus_i()
        return [even[0] + odd[0], even[1] + turned, even[0] - odd[0], even[1] - turned]
    pairs = range(1, size // 2 + 1)
    sums, differences = ([x[j] + x[-j] for j in pairs], [x[j] - x[-j] for j in pairs])
    out = [sum(sums, x[0])] * size
    for k in pairs:
        angles = [2 * math.pi * j * k / size for j in pairs]
        even_part = sum((s * math.cos(a) for s, a in zip(sums, angles, strict=True)), x[0])
        sines = [d * math.sin(a) for d, a in zip(differences, angles, strict=True)]
        odd_part = sum(sines[1:], sines[0]).times_minus_i()
        out[k], out[-k] = even_part + odd_part, even_part - odd_part
    return out


def _butterfly(radix: int) -> Callable[..., None]:
    @traced
    def butterfly(data: Memory, at: Index, stride: Index, twiddles: Memory, first: Index) -> None:
        values = _dft([data.element(at + stride * leg) for leg in range(radix)])
        for leg, value in enumerate(values):
            turned = value * twiddles.repeated_complex(first + (leg - 1)) if leg else value
            data.store_element(at + stride * leg, turned)

    return butterfly


_radix2, _radix3, _radix4, _radix5, _radix7 = map(_butterfly, (2, 3, 4, 5, 7))


@traced
def _last_butterfly(data: Memory, at: Index) -> None:
    for leg, value in enumerate(_dft([data.element(at + leg) for leg in range(4)])):
        data.store_element(at + leg, value)


@kernel_using(simd)
def transform_lanes(data: Floats32, start: int, plan: LanePlan) -> None:
    """In place and unscaled, on the elements from `start` on."""
    passes, twiddles = plan.passes, plan.twiddles
    for row in range(len(passes)):
        radix, stride, turn = passes[row, 0], passes[row, 3], passes[row, 4]
        first, last = start + passes[row, 1], start + passes[row, 2]
        if stride == 1:
            for at in range(first, last, 4):
                _last_butterfly(data, at)
        elif radix == 4:
            for at in range(first, last, 4 * stride):
                for step in range(stride):
                    _radix4(data, at + step, stride, twiddles, turn + 3 * step)
        else:
            for at in range(first, last, radix * stride):
                for step in range(stride):
                    if radix == 2:
                        _radix2(data, at + step, stride, twiddles, turn + step)
                    elif radix == 3:
                        _radix3(data, at + step, stride, twiddles, turn + 2 * step)
                    elif radix == 5:
                        _radix5(data, at + step, stride, twiddles, turn + 4 * step)
                    else:
                        _radix7(data, at + step, stride, twiddles, turn + 6 * step)
