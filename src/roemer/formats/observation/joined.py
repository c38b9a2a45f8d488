"""One observation that was written as several consecutive files."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from roemer.arrays import Bytes, Floats32
from roemer.errors import InputError
from roemer.formats import limits
from roemer.formats.observation.header import Header, Observation
from roemer.formats.observation.samples import clipped_count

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
                "of its beam. Mend its header."
            )
        dated.append((file.header.tstart, file))
    dated.sort(key=lambda pair: pair[0])
    origin, first = dated[0][0], dated[0][1].header
    parts, warnings = [(0, dated[0][1])], []
    for (_, earlier), (tstart, file) in pairwise(dated):
        _check_alike(first, file.header)
        end = parts[-1][0] + earlier.header.nsamples
        gap = tstart.seconds_since(origin) / first.tsamp_s - end
        # An MJD in one float64 is good to 0.6 µs, and some writers round it further.
        gap = 0 if abs(gap) < max(0.75, 2e-6 / first.tsamp_s) else round(gap)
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
    warnings += [f"{p.header.path.name}: {text}" for _, p in parts for text in p.header.warnings]
    bytes_serve = nsamples == recorded and all(file.read(0, 0).dtype == np.uint8 for file in files)
    header = replace(first, nsamples=nsamples, warnings=tuple(warnings))
    return JoinedObservation(header, tuple(parts), np.uint8 if bytes_serve else np.float32)


def _check_alike(first: Header, other: Header) -> None:
    ours, theirs = first.frequencies_mhz, other.frequencies_mhz
    differences = {
        "format": first.format != other.format,
        "number of channels": first.nchans != other.nchans,
        "bits per sample": first.nbits != other.nbits,
        "sampling time": abs(first.tsamp_s / other.tsamp_s - 1) > 1e-9,
        "channel frequencies": first.nchans == other.nchans
        and not np.allclose(0 if ours is None else ours, 0 if theirs is None else theirs, 1e-7),
        "DM": first.dm != other.dm,
        "time frame": first.barycentric != other.barycentric,
        "telescope": first.telescope != other.telescope,
        "position": _separation_deg(first, other) > _SAME_POINTING_DEG,
    }
    if different := [name for name, differs in differences.items() if differs]:
        raise InputError(
            f"{other.path} differs from {first.path} in {' and '.join(different)}, so they are not "
            "parts of one beam. List them as separate beams."
        )


def _separation_deg(first: Header, other: Header) -> float:
    if first.ra_deg is None or first.dec_deg is None:
        return 0.0
    if other.ra_deg is None or other.dec_deg is None:
        return 0.0
    along = ((first.ra_deg - other.ra_deg + 180) % 360 - 180) * np.cos(np.radians(first.dec_deg))
    return float(np.hypot(along, first.dec_deg - other.dec_deg))
