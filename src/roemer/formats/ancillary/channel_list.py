"""Channels to drop, as PRESTO's `-ignorechan` takes them: `0:3,17,30:40:2`."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from roemer.arrays import Bools
from roemer.errors import InputError
from roemer.formats.limits import MAX_CHANNELS
from roemer.formats.number_rows import bad_line, uncommented
from roemer.formats.observation.header import Header

_RANGE = re.compile(r"([0-9]{0,9})(?::([0-9]{0,9})(?::([0-9]{0,9}))?)?")
_DASH = re.compile(r"(?<=[0-9]) ?(-|–|\.\.) ?(?=[0-9])")


@dataclass(frozen=True)
class ChannelRanges:
    words: list[tuple[int, str]]  # each with its line
    is_prestos: bool  # one line, with commas and colons only


def channel_ranges(text: str, nchans: int) -> ChannelRanges | None:
    """None if the text is not such a list, and so may be one 0 or 1 for each channel."""
    lines = [
        (number, line)
        for number, raw in enumerate(text.split("\n"), 1)
        if (line := uncommented(raw).replace('"', "").strip().removeprefix("-ignorechan").strip())
    ]
    while lines and re.match(r"[^\W\d]{2}", lines[0][1]):  # titles
        del lines[0]
    rows = [
        (number, re.findall(r"[^\s,;]+", re.sub(" ?: ?", ":", _DASH.sub(":", line))))
        for number, line in lines
    ]
    words = [(number, word) for number, row in rows for word in row]
    if not any(":" in word and _RANGE.fullmatch(word) for _, word in words):
        # Bare numbers are channels only if they cannot be flags, or flags with a slip among them.
        numbers = [word for _, word in words]
        is_table = (
            len(rows) > 1 and len({len(row) for _, row in rows}) == 1 and len(rows[0][1]) == 2
        )
        is_distinct = len(set(numbers)) == len(numbers) < nchans and set(numbers) - {"0", "1"}
        if is_table or not is_distinct or not all(map(_RANGE.fullmatch, numbers)):
            return None
    is_prestos = len(lines) == 1 and re.fullmatch(r"[0-9:]+(, ?[0-9:]+)*,?", lines[0][1])
    return ChannelRanges(words, bool(is_prestos))


def dropped_channels(
    ranges: ChannelRanges, path: Path, header: Header, warnings: list[str]
) -> Bools:
    """From the lowest frequency up. A range includes both of its ends."""
    dropped, top = np.zeros(header.nchans, bool), header.nchans - 1
    if len(ranges.words) > MAX_CHANNELS:
        raise InputError(f"{path} lists over {MAX_CHANNELS:,} ranges, which is the limit.")
    for line, word in ranges.words:
        if not (found := _RANGE.fullmatch(word)):
            raise bad_line(path, line, f"{word[:40]!r} is not a channel or a range such as 0:3")
        first, step = int(found[1] or 0), int(found[3] or 1)
        last = first if found[2] is None else int(found[2] or top)
        if first > top:
            raise bad_line(path, line, f"{header.path} has the channels 0 to {top}, and no {first}")
        if last < first or not step:
            raise bad_line(path, line, f"{word} holds no channel: put the lower number first")
        if last > top and not warnings:
            warnings.append(f"{path.name}: {word} goes beyond the last channel, {top}.")
        dropped[first : last + 1 : step] = True
    if not ranges.is_prestos:
        warnings.append(
            f"{path.name} is read as channels to drop, counted from 0 at the lowest frequency. "
            "Write them on one line, as in 0:3,17, to confirm that."
        )
    return dropped
