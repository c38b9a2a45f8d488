"""The photons of one or more event lists, counted in bins to make a time series."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from roemer.arrays import Floats, Floats32, Ints
from roemer.errors import InputError
from roemer.formats import limits
from roemer.formats.angles import separation_deg
from roemer.formats.observation.event_list import EventList, covered, open_event_list
from roemer.formats.observation.header import Header
from roemer.formats.observation.samples import clipped_count

_FINEST_BIN_S, _MOST_BINS = 2**-13, 2**26  # unless the user says otherwise
_MAX_BINS = 2**31
_BINS_A_TURN = 4  # at which a sinusoid loses a tenth of its S/N
_FASTEST_SPIN_S = 1.3e-3
_SAME_FIELD_DEG = 0.5


@dataclass(frozen=True, eq=False)
class PhotonCounts:
    header: Header
    good: Ints  # the edges of the runs of bins that lie wholly in good time
    bins: NDArray[np.uint32]  # of each photon, in order

    def read(self, start: int, count: int) -> Floats32:
        count = clipped_count(start, count, self.header.nsamples)
        if not count:
            return np.zeros((0, 1), np.float32)
        first, end = np.searchsorted(self.bins, np.array([start, start + count], np.uint32))
        counts = np.bincount(self.bins[first:end] - start, minlength=count).astype(np.float32)
        lengths: Ints = np.diff(self.good.clip(start, start + count))
        counts[np.repeat(np.arange(len(lengths)) % 2 == 1, lengths)] = np.nan
        return counts[:, None]


def count_photons(
    paths: Sequence[Path], bin_s: float | None = None, inspect: bool = True
) -> PhotonCounts:
    """Without `inspect`, only the header is of use."""
    lists = [open_event_list(path) for path in paths]
    first, leads_s = lists[0], _leads_s(lists)
    warnings = list(dict.fromkeys(text for one in lists for text in one.warnings))
    good_s = _good_in_all([one.good_s + lead_s for one, lead_s in zip(lists, leads_s, strict=True)])
    if not len(good_s):
        raise InputError(f"{first.path} has no good time in common with the others of its beam.")
    start_s, span_s = float(good_s[0, 0]), float(good_s[-1, 1]) - float(good_s[0, 0])
    if not span_s < limits.MAX_EVENT_SPAN_S:
        raise InputError(f"{first.path}: its good-time intervals span {span_s:.3g} s. Check them.")
    bin_s = bin_s or _usual_bin_s(span_s, min(one.resolution_s for one in lists), warnings)
    limits.check_layout(first.path, 1, 1, 32, bin_s)
    edges = (good_s - start_s) / bin_s
    runs = covered([np.column_stack([np.ceil(edges[:, 0]), np.floor(edges[:, 1])])], 1)
    if not len(runs) or runs[-1, 1] > _MAX_BINS:
        raise InputError(
            f"{first.path}: bins of {bin_s:.3g} s do not suit its {span_s:.6g} s. There must be "
            f"one in good time, and at most {_MAX_BINS:,} in all. Change `header.bin_us`."
        )
    start_s += float(runs[0, 0]) * bin_s
    good = (runs.ravel() - runs[0, 0]).astype(np.int64)
    nsamples, recorded = int(good[-1]), int(np.diff(good)[::2].sum())
    if recorded < 0.99 * nsamples:
        warnings.append(
            f"{100 - 100 * recorded / nsamples:.3g}% of it lies between its good-time intervals, "
            "and counts as missing."
        )
    bins = np.zeros(0, np.uint32)
    if inspect:
        bins = _bins(lists, [start_s - lead_s for lead_s in leads_s], bin_s, good, warnings)
    start = first.origin and first.origin.plus(start_s + bin_s / 2)
    ra_deg, dec_deg = first.position_deg or (None, None)
    header = Header(
        first.path, nsamples, 1, 32, bin_s,
        tstart=start if start and limits.start_time(start.days, warnings) else None,
        ra_deg=ra_deg, dec_deg=dec_deg, barycentric=True, format="FITS events",
        telescope=first.cards.text("TELESCOP") or None,
        detector=first.cards.text("DETNAM") or first.cards.text("INSTRUME") or None,
        source=first.cards.text("OBJECT") or None,
        gap_samples=nsamples - recorded, mean_count=len(bins) / recorded,
    )  # fmt: skip
    return PhotonCounts(replace(header, warnings=tuple(warnings)), good, bins)


def _leads_s(lists: Sequence[EventList]) -> list[float]:
    """Of each list's origin over that of the first, if they can be one beam."""
    first, leads_s = lists[0], [0.0]
    here = first.position_deg
    for one in lists[1:]:
        if not (first.origin and one.origin):
            raise InputError(f"{one.path} and {first.path} cannot be joined without their MJDREF.")
        if here and (there := one.position_deg) and separation_deg(here, there) > _SAME_FIELD_DEG:
            raise InputError(
                f"{one.path} and {first.path} look at different places. List them as separate "
                "beams."
            )
        leads_s.append(one.origin.seconds_since(first.origin))
    if sum(one.table.rows for one in lists) > limits.MAX_EVENTS:
        raise InputError(
            f"{first.path} and the others of its beam have over {limits.MAX_EVENTS:,} events."
        )
    return leads_s


def _good_in_all(lists: Sequence[Floats]) -> Floats:
    """A time must be good in every list that spans it: the rate then has no steps from gaps."""
    spans = covered([one[[0, -1], [0, 1]][None] for one in lists], 1)
    bad = covered([one.ravel()[1:-1].reshape(-1, 2) for one in lists], 1)
    ends = spans[0, 0] - 1, spans[-1, 1] + 1
    return covered([spans, np.r_[ends[0], bad.ravel(), ends[1]].reshape(-1, 2)])


def _usual_bin_s(span_s: float, resolution_s: float, warnings: list[str]) -> float:
    finest_s = max(_FINEST_BIN_S, resolution_s / 2)
    bin_s = 2.0 ** math.ceil(math.log2(max(finest_s, span_s / _MOST_BINS)))
    if bin_s >= 2 * finest_s and _BINS_A_TURN * bin_s > _FASTEST_SPIN_S:
        warnings.append(
            f"It is long, so its photons are counted in bins of {1e6 * bin_s:.0f} µs. A broad "
            f"pulse loses over 10% of its S/N at spins under {1e3 * _BINS_A_TURN * bin_s:.3g} ms, "
            "and a narrow one at slower spins too. For those, set `header.bin_us`."
        )
    return bin_s


def _bins(
    lists: Sequence[EventList], starts_s: list[float], bin_s: float, good: Ints, warnings: list[str]
) -> NDArray[np.uint32]:
    bins, count = np.empty(sum(one.table.rows for one in lists), np.uint32), 0
    for one, start_s in zip(lists, starts_s, strict=True):
        for times_s in one.times_s():
            with np.errstate(all="ignore"):
                places = (times_s - start_s) / bin_s
            places = places[np.searchsorted(good, places, side="right") % 2 == 1]
            bins[count : count + len(places)] = places
            count += len(places)
    if not count:
        raise InputError(
            f"{lists[0].path} has no event in its good-time intervals. Were both barycentred?"
        )
    if count < 0.98 * len(bins):
        warnings.append(f"{1 - count / len(bins):.0%} of its events lie outside the good time.")
    bins[:count].sort()
    return bins[:count]
