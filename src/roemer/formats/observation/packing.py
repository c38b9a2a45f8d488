"""Samples of 1, 2 and 4 bits. SIGPROC fills a byte from its low bits, PSRFITS from its high."""

import numpy as np
from numpy.typing import NDArray

from roemer.arrays import Bytes
from roemer.jit import kernel


def unpack(packed: Bytes, nbits: int, high_first: bool = False) -> Bytes:
    """One byte for each sample of a flat, contiguous array."""
    if nbits == 1:
        return np.unpackbits(packed, bitorder="big" if high_first else "little")
    samples = np.empty(len(packed) * 8 // nbits, np.uint8)
    if nbits == 2:
        _spread_pairs(packed, samples.view(np.uint32), high_first)
    else:
        _spread_nibbles(packed, samples.view(np.uint16), high_first)
    return samples


def pack(samples: Bytes, nbits: int) -> Bytes:
    """Whole bytes' worth of samples, low bits first."""
    if nbits == 1:
        return np.packbits(samples, bitorder="little")
    # One multiplication shifts each of a word's bytes to its place in the top byte.
    if nbits == 2:
        return np.asarray(samples.view("<u4") * np.uint32(0x01041040) >> 24, np.uint8)
    return np.asarray(samples.view("<u2") * np.uint16(0x0110) >> 8, np.uint8)


# Each byte becomes one little-endian word by shifts and a mask, which vectorise; a table would not.
@kernel
def _spread_pairs(packed: Bytes, words: NDArray[np.uint32], high_first: bool) -> None:
    if high_first:
        for index in range(len(packed)):
            byte = np.uint32(packed[index])
            words[index] = (byte >> 6 | byte << 4 | byte << 14 | byte << 24) & 0x03030303
    else:
        for index in range(len(packed)):
            byte = np.uint32(packed[index])
            words[index] = (byte | byte << 6 | byte << 12 | byte << 18) & 0x03030303


@kernel
def _spread_nibbles(packed: Bytes, words: NDArray[np.uint16], high_first: bool) -> None:
    if high_first:
        for index in range(len(packed)):
            byte = np.uint16(packed[index])
            words[index] = (byte >> 4 | byte << 8) & 0x0F0F
    else:
        for index in range(len(packed)):
            byte = np.uint16(packed[index])
            words[index] = (byte | byte << 4) & 0x0F0F
