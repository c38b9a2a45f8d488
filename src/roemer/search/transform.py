"""One template's spectrum: resample, transform and take coarse powers, in two trips to memory.

A transform that outgrows the cache spends most of its time waiting for data. So the real series is
read as complex and folded into a table (Bailey's four steps), and MKL does only short transforms:

1. A few columns at a time are resampled into the cache, transformed and stored.
2. Each row is twiddled and transformed, untangled with its mirror row into the real series'
   spectrum, and reduced to powers while it is still in the cache.

The spectrum stays transposed: bin k is in row k % rows. Only its 8-bit powers are put in order.
"""

import ctypes
from typing import Any, Protocol

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from roemer.arrays import Bytes, Floats, Floats32, Ints
from roemer.jit import kernel
from roemer.search import mkl
from roemer.search.fft import RealFft, aligned_zeros
from roemer.search.harmonics import as_table, exact_powers
from roemer.search.resample import OUTSIDE, find_runs, resample

Pairs = NDArray[np.uint16]  # the coarse powers of a bin and of the half bin above it

_MIN_ROWS, _MAX_ROWS = 32, 1024
_COLUMNS = 64  # transformed together
_PAD = 16  # floats after each part of a row, which spread the rows over the cache's sets
_AHEAD = 4  # rows that are prefetched
_index = np.uint64  # an unsigned index needs no check for wrapping, which would stop vectorising


class Transform(Protocol):
    """After `run`, `table` holds the spectrum as `harmonics.as_table` describes, and `coarse` holds
    `harmonics.powers_reference` × scale, rounded up and capped at 255."""

    table: Floats32
    coarse: Bytes

    def run(self, phases: Floats32, offsets: Floats, norm: float, scale: float) -> None: ...


def make_transform(length: int) -> Transform:
    library = mkl.load()
    if library and length % (2 * _MIN_ROWS * _COLUMNS) == 0:
        return FourStepTransform(library, length)
    return PlainTransform(length)


class PlainTransform:
    def __init__(self, length: int) -> None:
        self._fft = RealFft(length)
        self.table = as_table(self._fft.spectrum)
        self.coarse: Bytes = aligned_zeros(length, np.uint8)

    def run(self, phases: Floats32, offsets: Floats, norm: float, scale: float) -> None:
        buffer = self._fft.samples
        resample(phases, offsets, buffer)
        self._fft.forward()
        exact_powers(self.table, norm, 0, len(buffer), buffer)
        buffer *= np.float32(scale)
        self.coarse[:] = np.minimum(buffer, 254, out=buffer)
        self.coarse += 1


class FourStepTransform:
    def __init__(self, library: ctypes.CDLL, length: int) -> None:
        points = length // 2
        rows = min(1 << (points.bit_length() - 4) // 2, (points & -points) // _COLUMNS, _MAX_ROWS)
        rows = max(rows, _MIN_ROWS)
        columns = points // rows
        # One row before the table and two after it repeat their neighbours in frequency.
        self._work = aligned_zeros((rows + 3) * 2 * (columns + _PAD), np.float32).reshape(
            rows + 3, -1
        )
        self.table: Floats32 = self._work[1:-2].reshape(rows, 2, -1)
        self.coarse: Bytes = aligned_zeros(length, np.uint8)
        self._pairs = aligned_zeros(rows * (columns + 2 * _PAD), np.uint16).reshape(rows, -1)
        self._strip = aligned_zeros(rows * (2 * _COLUMNS + _PAD), np.float32).reshape(rows, -1)
        self._two_rows = aligned_zeros(4 * columns, np.float32).reshape(2, -1)
        self._down = mkl.Plan.batch(library, rows, _COLUMNS, _COLUMNS + _PAD // 2, 1)
        self._across = mkl.Plan.batch(library, columns, 2, 1, columns)
        row = np.arange(rows)[:, None]
        self._twiddles = (
            _turns(row * np.arange(_COLUMNS) / points),
            _turns(row * np.arange(0, columns, _COLUMNS) / points),
            _turns(row / length),
            _turns(np.arange(columns)[None] * rows / length),
        )

    def run(self, phases: Floats32, offsets: Floats, norm: float, scale: float) -> None:
        runs, down, across = find_runs(offsets, *phases.shape), self._down, self._across
        status = _transform_columns(
            phases.ravel(), runs, self._strip, self._work, down.forward_address, down.handle
        ) or _transform_rows(
            self._work, self._two_rows, *self._twiddles, across.forward_address, across.handle,
            np.float32(norm * scale), np.float32(scale), self._pairs,
        )  # fmt: skip
        if status:
            raise RuntimeError(f"MKL's DftiComputeForward failed with status {status}")
        _put_in_order(self._pairs, self.coarse.view(np.uint64).reshape(-1, len(self._pairs) // 4))


def _turns(fractions: Floats) -> Floats32:
    """exp(−2πi · fractions), as (rows, real and imaginary, columns)."""
    angle = -2 * np.pi * fractions
    return np.stack([np.cos(angle), np.sin(angle)], axis=1).astype(np.float32)


@intrinsic  # type: ignore[untyped-decorator]
def _call(_: Any, function: Any, handle: Any, data: Any) -> Any:
    """MKL's transform, by its address. A ctypes function would keep the kernel out of the cache."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        long = ir.IntType(64)
        kind = ir.FunctionType(long, [long, long], var_arg=True).as_pointer()
        return builder.call(builder.inttoptr(arguments[0], kind), arguments[1:])

    return types.int64(types.int64, types.int64, types.uintp), generate


@intrinsic  # type: ignore[untyped-decorator]
def _prefetch(_: Any, address: Any) -> Any:
    """Ask for a cache line. Any address is safe."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        prefetch = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        builder.call(prefetch, [builder.inttoptr(arguments[0], pointer), word(0), word(2), word(1)])

    return types.void(types.int64), generate


@kernel
def _transform_columns(
    phases: Floats32, runs: Ints, strip: Floats32, work: Floats32, function: int, handle: int
) -> int:
    rows, floats = len(strip), strip.shape[1] - _PAD  # a constant would be unrolled, not vectorised
    width = work.shape[1] - 2 * _PAD
    run_of_row = np.searchsorted(runs[:, 0], np.arange(rows) * width, side="right")
    source, target = np.int64(phases.ctypes.data), np.int64(work.ctypes.data)
    status = 0
    for column in range(0, width, floats):
        for row in range(rows):
            later = min(row + _AHEAD, rows - 1)
            for line in range(0, floats + 1, 16):
                _prefetch(source + 4 * (later * width + column + runs[run_of_row[later], 1] + line))
            first, done, run = row * width + column, 0, run_of_row[row]
            while done < floats:
                count, shift = min(floats, runs[run, 0] - first) - done, runs[run, 1]
                if shift == OUTSIDE:
                    for index in range(done, done + count):
                        strip[row, index] = 0
                else:
                    for index in range(_index(count)):
                        strip[row, _index(done) + index] = phases[
                            _index(first + done + shift) + index
                        ]
                done += count
                run += runs[run, 0] == first + done and run + 1 < len(runs)
            run_of_row[row] = run
        status |= _call(function, handle, strip.ctypes.data)
        for row in range(rows):
            for line in range(0, floats, 16):
                _prefetch(target + 4 * ((row + 1 + _AHEAD) * work.shape[1] + column + line))
            for index in range(_index(floats)):
                work[row + 1, _index(column) + index] = strip[row, index]
    return status


@kernel
def _transform_rows(
    work: Floats32,
    two_rows: Floats32,
    fine: Floats32,
    coarse: Floats32,
    row_turn: Floats32,
    column_turn: Floats32,
    function: int,
    handle: int,
    between_scale: np.float32,
    scale: np.float32,
    pairs: Pairs,
) -> int:
    """Work inwards from both ends. Row r of the table is work[r + 1]."""
    rows, columns, part = len(pairs), two_rows.shape[1] // 2, work.shape[1] // 2
    one, other = two_rows[0], two_rows[1]
    status = 0
    for row in range(rows // 2 + 1):
        mirror = (rows - row) % rows
        _twiddle(work[row + 1], fine[row], coarse[row], one)
        _twiddle(work[mirror + 1], fine[mirror], coarse[mirror], other)
        status |= _call(function, handle, two_rows.ctypes.data)
        if row == 0:  # its own mirror, but one column on
            other[:-2], other[-2:] = one[2:], one[:2]
        _untangle(
            one, other, row_turn[row, :, 0], column_turn[0], work[row + 1], work[rows - row + 1]
        )
        if row == 0:
            work[1, columns], work[1, part + columns] = one[0] - one[1], 0
        elif row == 1:
            work[0, 1:], work[rows + 2, :-1] = work[rows, :-1], work[2, 1:]
        else:
            _reduce(work, row - 2, columns, between_scale, scale, pairs[row - 2])
            _reduce(work, rows - row + 1, columns, between_scale, scale, pairs[rows - row + 1])
    for row in range(rows // 2 - 1, rows // 2 + 1):
        _reduce(work, row, columns, between_scale, scale, pairs[row])
    return status


@kernel
def _twiddle(values: Floats32, fine: Floats32, coarse: Floats32, out: Floats32) -> None:
    for group in range(coarse.shape[1]):
        group_cos, group_sin = coarse[0, group], coarse[1, group]
        for index in range(fine.shape[1]):
            cos = group_cos * fine[0, index] - group_sin * fine[1, index]
            sin = group_cos * fine[1, index] + group_sin * fine[0, index]
            at = _index(2 * (group * fine.shape[1] + index))
            real, imag = values[at], values[at + _index(1)]
            out[at], out[at + _index(1)] = real * cos - imag * sin, real * sin + imag * cos


@kernel
def _untangle(
    one: Floats32, other: Floats32, turn: Floats32, turns: Floats32, low: Floats32, high: Floats32
) -> None:
    """Bins k and M − k of the real series, from the complex one's. Parts are stored apart."""
    columns, part = _index(turns.shape[1]), _index(len(low) // 2)
    half, unit = np.float32(0.5), _index(1)
    row_cos, row_sin = half * turn[0], half * turn[1]
    for column in range(columns):
        back = columns - unit - column
        real, imag = one[column + column], one[column + column + unit]
        mirror_real, mirror_imag = other[back + back], other[back + back + unit]
        cos = row_cos * turns[0, column] - row_sin * turns[1, column]
        sin = row_cos * turns[1, column] + row_sin * turns[0, column]
        even_real, even_imag = half * (real + mirror_real), half * (imag - mirror_imag)
        odd_real = (imag + mirror_imag) * cos - (mirror_real - real) * sin
        odd_imag = (imag + mirror_imag) * sin + (mirror_real - real) * cos
        low[column], low[part + column] = even_real + odd_real, even_imag + odd_imag
        high[back], high[part + back] = even_real - odd_real, odd_imag - even_imag


@kernel
def _reduce(
    work: Floats32, row: int, columns: int, between_scale: np.float32, scale: np.float32, out: Pairs
) -> None:
    before, own, after, beyond = work[row], work[row + 1], work[row + 2], work[row + 3]
    third, cap, part = np.float32(1 / 3), np.float32(254), _index(work.shape[1] // 2)
    for re in range(_index(columns)):
        im = re + part
        real = own[re] - after[re] + (before[re] - beyond[re]) * third
        imag = own[im] - after[im] + (before[im] - beyond[im]) * third
        on = (own[re] * own[re] + own[im] * own[im]) * scale
        between = (real * real + imag * imag) * between_scale
        low, high = np.int32(on if on < cap else cap), np.int32(between if between < cap else cap)
        out[re] = np.uint16(low | high << 8) + np.uint16(0x101)


@kernel
def _put_in_order(pairs: Pairs, out: NDArray[np.uint64]) -> None:
    """Transpose. Four rows are packed first, so that whole words are moved."""
    columns = len(out)
    packed = np.empty((8, columns + 8), dtype=np.uint64)
    for word in range(0, out.shape[1], 8):
        for group in range(8):
            first, target = 4 * (word + group), packed[group]
            a, b, c, d = pairs[first], pairs[first + 1], pairs[first + 2], pairs[first + 3]
            for column in range(columns):
                low = _index(a[column]) | _index(b[column]) << _index(16)
                high = _index(c[column]) | _index(d[column]) << _index(16)
                target[column] = low | high << _index(32)
        for column in range(columns):
            _prefetch(np.int64(out.ctypes.data) + 8 * ((column + 8 * _AHEAD) * out.shape[1] + word))
            for group in range(8):
                out[column, _index(word + group)] = packed[group, column]
