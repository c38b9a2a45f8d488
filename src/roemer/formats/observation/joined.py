"""One observation that was written as several consecutive files."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from roemer.arrays import Bytes, Floats32
from roemer.errors import InputError
from roemer.formats import limits
from roemer.formats.angles import separation_deg
from roemer.formats.observation.header import Header, Observation
from roemer.formats.observation.samples import clipped_count
from roemer.orbit.epoch import DAY_S, Mjd

_SAME_POINTING_DEG = 1 / 60


@dataclass(frozen=True)
class JoinedObservation:
    header: Header
    parts: tuple[tuple[int, Observation], ...]  # each with its first sample
    dtype: type[np.uint8] | type[np.float32]

    def read(self, start: int, count: int) -> Bytes | Floats32:
        count = clipped_count(start, count, self.header.nsamples)
        pieces = []
        for first, part in self.parts:
            low, high = max(start, first), min(start + count, first + part.header.nsamples)
            if low < high:
                pieces.append((low - start, part.read(low - first, high - low)))
        if len(pieces) == 1 and len(pieces[0][1]) == count and pieces[0][1].dtype == self.dtype:
            return pieces[0][1]
        shape = (count, self.header.nchans)
        block: Bytes | Floats32 = (
            np.empty(shape, np.uint8)
            if self.dtype is np.uint8
            else np.full(shape, np.nan, np.float32)
        )
        for offset, piece in pieces:
            block[offset : offset + len(piece)] = piece
        return block


def join(files: Sequence[Observation]) -> JoinedObservation:
    """Order the files by their start times. What lies between them is missing data."""
    dated = []
    for file in files:
        if file.header.tstart is None:
            raise InputError(
                f"{file.header.path} has no start time, so it cannot be joined to the other files "
                "of its beam. Fix its header."
            )
        dated.append((file.header.tstart, file))
    dated.sort(key=lambda pair: pair[0])
    first = dated[0][1].header
    parts, warnings = [(0, dated[0][1])], []
    for (_, earlier), (tstart, file) in pairwise(dated):
        _check_alike(first, file.header)
        end = parts[-1][0] + earlier.header.nsamples
        gap = missing_samples(first, tstart, end)
        if gap < 0:
            raise InputError(
                f"{file.header.path} begins {-gap * first.tsamp_s:.6g} s before "
                f"{earlier.header.path} ends. Files of one beam must follow each other: list each "
                "once, and give other beams their own names."
            )
        if gap:
            warnings.append(
                f"{gap * first.tsamp_s:.6g} s are missing before {file.header.path.name}."
            )
        parts.append((end + gap, file))
    nsamples = parts[-1][0] + parts[-1][1].header.nsamples
    recorded = sum(file.header.nsamples for file in files)
    if nsamples - recorded > limits.MAX_GAP_RATIO * recorded:
        raise InputError(
            f"{first.path} and the other files of its beam cover {recorded * first.tsamp_s:.6g} s "
            f"out of {nsamples * first.tsamp_s:.6g} s. List separate observations as separate "
            "pointings."
        )
    limits.check_length(first.path, nsamples)
    warnings += _warnings_of([part.header for _, part in parts])
    bytes_serve = nsamples == recorded and all(file.read(0, 0).dtype == np.uint8 for file in files)
    gaps = nsamples - recorded + sum(file.header.gap_samples for file in files)
    header = replace(first, nsamples=nsamples, warnings=tuple(warnings), gap_samples=gaps)
    return JoinedObservation(header, tuple(parts), np.uint8 if bytes_serve else np.float32)


def _warnings_of(parts: list[Header]) -> list[str]:
    """What holds for every part is said once."""
    shared = [text for text in parts[0].warnings if all(text in part.warnings for part in parts)]
    named = [(part.path.name, text) for part in parts for text in part.warnings]
    return shared + [f"{name}: {text}" for name, text in named if text not in shared]


def missing_samples(first: Header, later: Mjd, nsamples: int) -> int:
    """Between the end of so many samples of `first` and a file that starts `later`."""
    assert first.tstart
    elapsed_s = [later.seconds_since(first.tstart)]
    if not first.barycentric and (leap_s := _leap_s(first.tstart.day, later.day)):
        # Most recorders date a file by the clock. Others count on from their first file, or
        # divide that day into 86,401 parts, as astropy does.
        stretch_s = leap_s * first.tstart.second / DAY_S
        elapsed_s = [elapsed_s[0] + lost_s for lost_s in (leap_s, 0.0, leap_s - stretch_s)]
    gaps = [seconds / first.tsamp_s - nsamples for seconds in elapsed_s]
    # An MJD in one float64 is good to 0.6 µs, and some writers round it further.
    return 0 if min(map(abs, gaps)) < max(0.75, 2e-6 / first.tsamp_s) else round(gaps[0])


def _leap_s(first_day: int, last_day: int) -> int:
    if first_day == last_day:
        return 0
    import erfa

    # The bare functions return a status, and do not warn of dates beyond the table.
    dates = erfa.ufunc.jd2cal(erfa.DJM0, [first_day, last_day])[:4]
    before_s, after_s = erfa.ufunc.dat(*dates)[0]
    return round(float(after_s - before_s))


def differences(first: Header, other: Header) -> list[str]:
    """What keeps two files from being parts of one beam."""
    ours, theirs = first.frequencies_mhz, other.frequencies_mhz
    here, there = first.position_deg, other.position_deg
    tests = {
        "format": first.format != other.format,
        "number of channels": first.nchans != other.nchans,
        "bits per sample": first.nbits != other.nbits,
        "sampling time": abs(first.tsamp_s / other.tsamp_s - 1) > 1e-9,
        "channel frequencies": first.nchans == other.nchans
        and not np.allclose(0 if ours is None else ours, 0 if theirs is None else theirs, 1e-7),
        "DM": first.dm != other.dm,
        "time frame": first.barycentric != other.barycentric,
        "telescope": first.telescope != other.telescope,
        "position": here and there and separation_deg(here, there) > _SAME_POINTING_DEG,
    }
    return [name for name, differs in tests.items() if differs]


def _check_alike(first: Header, other: Header) -> None:
    if different := differences(first, other):
        raise InputError(
            f"{other.path} differs from {first.path} in {' and '.join(different)}, so they are not "
            "parts of one beam. List them as separate beams."
        )
