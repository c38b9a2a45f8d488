"""The user's own verdict on channels: a killfile, a list, or a mask from PRESTO's rfifind."""

import math
import struct
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from roemer.arrays import Bools
from roemer.errors import InputError
from roemer.formats.ancillary.channel_list import channel_ranges, dropped_channels
from roemer.formats.files import file_size, first_bytes, read_bytes, refuse_archive
from roemer.formats.number_rows import parse_number_rows
from roemer.formats.observation.header import Header
from roemer.formats.text import looks_like_text, read_text

MAX_KILLFILE_BYTES = 16 * 2**20
MAX_MASK_BYTES = 512 * 2**20
MAX_MASK_CELLS = 2**29  # intervals × channels

# Two thresholds, MJD, seconds an interval, lowest frequency, channel width; then channels,
# intervals and samples an interval.
_MASK_HEADER = struct.Struct("<6d3i")


@dataclass(frozen=True, eq=False)
class ChannelMask:
    """Channels are in the observation's order."""

    keep: Bools
    intervals: Bools  # (intervals, channels), true where flagged; a killfile has none
    interval_samples: float = 1.0
    warnings: tuple[str, ...] = ()

    def flagged(self, start: int, count: int) -> Bools:
        """The channels that are flagged anywhere among these samples."""
        first = int(start // self.interval_samples)
        stop = math.ceil((start + count) / self.interval_samples) if count > 0 else first
        return np.asarray(self.intervals[first:stop].any(axis=0))


def read_channel_mask(path: Path, header: Header) -> ChannelMask:
    """Text is a killfile or a list of channels, and anything else an rfifind mask."""
    start = first_bytes(path, _MASK_HEADER.size)
    refuse_archive(path, start)
    if not looks_like_text(start):
        return _read_rfifind(path, header)
    text, warnings = read_text(path, MAX_KILLFILE_BYTES), list[str]()
    if ranges := channel_ranges(text, header.nchans):
        keep = ~dropped_channels(ranges, path, header, warnings)[_ranks(header)]
    else:
        keep = _read_flags(text, path, header)
    return ChannelMask(keep, np.zeros((0, header.nchans), bool), warnings=tuple(warnings))


def _ranks(header: Header) -> NDArray[np.intp]:
    """PRESTO's number for each channel. Its 0 is the lowest, whatever the order in the file."""
    frequencies_mhz = header.frequencies_mhz
    return (
        np.arange(header.nchans) if frequencies_mhz is None else frequencies_mhz.argsort().argsort()
    )


def _read_flags(text: str, path: Path, header: Header) -> Bools:
    rows = parse_number_rows(text, path)
    if len(rows) == 1:
        rows = [(rows[0][0], [value]) for value in rows[0][1]]
    for line, values in rows:
        if values[0] not in (0, 1):
            raise InputError(
                f"{path}, line {line}: {values[0]:g} is neither 0 nor 1. A killfile has one line "
                "for each channel, which begins with 1 to keep it or 0 to drop it; or it lists the "
                "channels to drop, as in 0:3,17."
            )
    if len(rows) != header.nchans:
        raise InputError(
            f"{path} lists {len(rows):,} channels, and {header.path} has {header.nchans:,}. "
            "Give a killfile that was made for this band."
        )
    return np.array([values[0] == 1 for _, values in rows])


class _Words:
    """The int32 that follow a mask's header."""

    def __init__(self, path: Path) -> None:
        self.path = path
        nbytes = (file_size(path) - _MASK_HEADER.size) // 4 * 4
        self.left = read_bytes(path, _MASK_HEADER.size, nbytes).view("<i4")

    def take(self, count: int, below: int) -> NDArray[np.int32]:
        if count > len(self.left):
            raise _bad_mask(self.path, "is cut short")
        words, self.left = self.left[:count], self.left[count:]
        if count and not 0 <= words.min() <= words.max() < below:
            raise _bad_mask(self.path, "lists a channel or an interval that it does not have")
        return words

    def counted(self, below: int) -> NDArray[np.int32]:
        return self.take(int(self.take(1, 2**31)[0]), below)


def _read_rfifind(path: Path, header: Header) -> ChannelMask:
    if not _MASK_HEADER.size <= (size := file_size(path)) <= MAX_MASK_BYTES:
        raise _bad_mask(path, f"has {size:,} bytes, too few or too many")
    _, _, mjd, interval_s, lowest_mhz, _, nchans, nintervals, _ = _MASK_HEADER.unpack(
        read_bytes(path, 0, _MASK_HEADER.size).tobytes()
    )
    if nchans != header.nchans:
        raise InputError(
            f"{path} is an rfifind mask of {nchans:,} channels, and {header.path} has "
            f"{header.nchans:,}. Give a mask that was made for this band."
        )
    interval_samples = interval_s / header.tsamp_s
    if not (0 < nintervals * nchans <= MAX_MASK_CELLS and 0.999 < interval_samples < 1e12):
        raise _bad_mask(path, f"claims {nintervals:,} intervals of {interval_s:g} s")
    if math.isclose(interval_samples, round(interval_samples), rel_tol=1e-6):
        interval_samples = round(interval_samples)

    words = _Words(path)
    dropped, zapped_intervals = words.counted(nchans), words.counted(nintervals)
    counts = words.take(nintervals, nchans + 1)
    listed = np.where(counts < nchans, counts, 0)  # a wholly flagged interval has no list
    channels = words.take(int(listed.sum()), nchans)
    intervals = np.zeros((nintervals, nchans), bool)
    intervals[np.repeat(np.arange(nintervals, dtype=np.int32), listed), channels] = True
    intervals[counts == nchans] = intervals[zapped_intervals] = True
    keep = np.ones(nchans, bool)
    keep[dropped] = False

    frequencies_mhz, ranks = header.frequencies_mhz, _ranks(header)
    warnings = []
    if frequencies_mhz is not None and not abs(lowest_mhz - frequencies_mhz.min()) <= abs(
        header.foff_mhz or math.inf
    ):
        warnings.append(f"{path.name} was made for a band that begins at {lowest_mhz:g} MHz.")
    if header.tstart and not abs(mjd - header.tstart.days) * 86400 <= interval_s:
        warnings.append(
            f"{path.name} was made for an observation that starts at MJD {mjd:.6f}; its intervals "
            "are counted from this one's first sample."
        )
    return ChannelMask(keep[ranks], intervals[:, ranks], interval_samples, tuple(warnings))


def _bad_mask(path: Path, cause: str) -> InputError:
    return InputError(f"{path}, read as an rfifind mask, {cause}. Copy or make it again.")
