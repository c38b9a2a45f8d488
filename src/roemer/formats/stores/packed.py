"""Series at a byte a sample.

A record is a step, as float32, and `RECORD` samples as signed multiples of it. The step is 1/127 of
the largest, so nothing is clipped. Rounding to it adds step²/12 to the variance.
"""

import numpy as np
from numpy.typing import NDArray

from roemer.arrays import Floats32
from roemer.jit import kernel

Signed = NDArray[np.int8]

RECORD, RECORD_BYTES = 512, 516
COARSE = 1 / 3  # a step that costs 0.5% of the S/N, in noise of unit variance
FINER = 254  # parts of a coarse step, in which what it left over is kept apart

_STEP_BYTES = RECORD_BYTES - RECORD


@kernel
def pack(rows: Floats32, count: int, packed: Signed, at: int) -> float:
    """The first `count` samples of each row, from byte `at` on. Returns the largest step."""
    coarsest = np.float32(0)
    for row in range(len(rows)):
        for record in range((count + RECORD - 1) // RECORD):
            samples = rows[row, record * RECORD : min((record + 1) * RECORD, count)]
            # Sizes are ordered as their bit patterns are, and a maximum of integers vectorises.
            words, largest = samples.view(np.int32), np.int32(0)
            for index in range(len(words)):
                largest = max(largest, np.int32(words[index] & 0x7FFFFFFF))
            step = np.int32(largest).view(np.float32) / np.float32(127)
            first = at + record * RECORD_BYTES
            for byte in range(_STEP_BYTES):
                packed[row, first + byte] = np.float32(step).view(np.int32) >> 8 * byte
            scale = np.float32(1) / max(step, np.float32(1e-30))
            levels = packed[row, first + _STEP_BYTES : first + RECORD_BYTES]
            for index in range(len(samples)):
                levels[index] = np.int32(np.rint(samples[index] * scale))
            levels[len(samples) :] = 0
            coarsest = max(coarsest, step)
    return float(coarsest)


def steps(packed: Signed) -> Floats32:
    """Shaped (..., records, 1)."""
    return np.array(_records(packed)[..., :_STEP_BYTES]).view("<f4")


def unpack(packed: Signed, remainders: Signed | None = None) -> Floats32:
    samples = _records(packed)[..., _STEP_BYTES:].astype(np.float32)
    if remainders is not None:
        samples += remainders.reshape(samples.shape) / np.float32(FINER)
    samples *= steps(packed)
    return samples.reshape(*packed.shape[:-1], samples.shape[-2] * RECORD)


def remainders(rows: Floats32, count: int, packed: Signed) -> Signed:
    """What `pack` left over in its coarse records, and 0 in the others."""
    left, step = -unpack(packed), steps(packed)
    left[:, :count] += rows[:, :count]
    scale = (step > COARSE) * np.float32(FINER) / np.maximum(step, COARSE)
    parts = np.rint(left.reshape(len(rows), -1, RECORD) * scale).clip(-127, 127)
    return np.asarray(parts.reshape(left.shape), np.int8)


def _records(packed: Signed) -> Signed:
    return packed.reshape(*packed.shape[:-1], packed.shape[-1] // RECORD_BYTES, RECORD_BYTES)
