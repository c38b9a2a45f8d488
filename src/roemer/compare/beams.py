"""A source on the sky is bright in one beam or a few neighbours. Interference is in many."""

import math
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterator
from itertools import accumulate
from statistics import median

from roemer.compare.detection import (
    add_doubt,
    are_simultaneous,
    brightest_first,
    is_sure,
    seen_band_hz,
)
from roemer.compare.sky import Feed, Pointings
from roemer.formats.tables.candidates import Candidate

IN_SIDELOBES = "interference, or a bright source in sidelobes"

_WITNESS_SHARE = 0.15  # of the best S/N; any sidelobe may show less
_STRONG_SHARE = 0.3
# How much brighter on axis than in its best beam a source may be: without remark, and at most.
_PLAIN_GAIN, _MOST_GAIN = 10, 50
_LOOSE_SPIN, _LEAST_PULSAR_DM = 2e-4, 10
_INCOHERENT_GAIN, _NULLS = 4, 0.15
_TELLING_SNR = 20  # below it, noise hides how smooth the sidelobes are
_PERHAPS_ALIKE, _SURELY_ALIKE = 1.5, 2.5  # in σ
_MANY_BEAMS = 7  # stands in for distance, where the headers do not tell the beams apart


def judge_pointings(rows: list[Candidate], pointings: Pointings) -> list[list[Candidate]]:
    """Mark the signals that no point on the sky explains, and return the rows of each."""
    by_pointing = defaultdict(list)
    for row in rows:
        by_pointing[row.pointing].append(row)
    condemned = []
    for name, own in by_pointing.items():
        for group in _signals(own):
            feeds = pointings.feeds(name)
            is_local, reason = _by_position(group, feeds) if feeds else _by_count(group)
            if is_local:
                condemned.append(_condemn(group, reason))
            elif reason:
                for row in group:
                    add_doubt(row, reason)
    return condemned


def _signals(rows: list[Candidate]) -> Iterator[list[Candidate]]:
    """The rows at the frequency and DM of each sure one, which leads them, if there are any."""
    rows = sorted(rows, key=seen_band_hz)
    lows, highs = zip(*map(seen_band_hz, rows), strict=True)
    highest, taken = list(accumulate(highs, max)), set[int]()
    for leader in brightest_first(filter(is_sure, rows)):
        if id(leader) in taken:
            continue
        low, high = seen_band_hz(leader)
        taken.add(id(leader))
        others = [
            rows[k]
            for k in range(bisect_left(highest, low), bisect_right(lows, high))
            if highs[k] >= low and id(rows[k]) not in taken and _may_share_dm(leader, rows[k])
        ]
        if others:
            taken.update(map(id, others))
            yield [leader, *brightest_first(others)]


def _may_share_dm(row: Candidate, other: Candidate) -> bool:
    error = math.hypot(row.dm_error or 0, other.dm_error or 0)
    return abs(row.dm - other.dm) <= 4 * error + 0.01 * row.dm


def _by_position(group: list[Candidate], feeds: list[Feed]) -> tuple[bool, str]:
    """Whether it is interference, and why it is or may be."""
    # A weak row may match by chance, so it is judged with its group but does not testify.
    doubt, seen = "", [snrs_by_beam([*filter(is_sure, group)], feed) for feed in feeds]
    for place, (feed, snrs) in enumerate(zip(feeds, seen, strict=True)):
        best = max(snrs.values(), default=0)
        witnesses = {beam: snr for beam, snr in snrs.items() if snr >= _WITNESS_SHARE * best}
        if len(witnesses) < 2 or (gain := feed.needed_gain(witnesses)) <= _PLAIN_GAIN:
            continue
        span_arcmin = float(f"{feed.span_arcmin(list(witnesses)):.2g}")
        where = f"in {len(snrs)} beams, up to {span_arcmin:g}′ from the brightest"
        is_even = 2 * sum(snr >= _STRONG_SHARE * best for snr in snrs.values()) > len(feed.places)
        wider_snr = max((snr for wider in seen[place + 1 :] for snr in wider.values()), default=0)
        if _may_be_two(group[0], feed, witnesses):
            doubt = f"{where}: interference, or two pulsars of nearly one period"
            continue
        is_excused = _may_be_far(group[0]) and _is_speckle(feed, snrs, wider_snr)
        if not is_excused and (is_even or gain > _MOST_GAIN):
            return True, where
        doubt = f"{where}: {IN_SIDELOBES}"
    return False, doubt


def _may_be_two(best: Candidate, feed: Feed, snrs: dict[str, float]) -> bool:
    """A few thousand turns fix a frequency so loosely that two pulsars may share it."""
    if (best.drift_hz or 0) * best.period_s < _LOOSE_SPIN or 2 * len(snrs) > len(feed.places):
        return False
    if not _may_be_far(best):
        return False
    first = feed.beside(list(snrs))
    parts = [{b: snr for b, snr in snrs.items() if (b in first) == own} for own in (True, False)]
    return all(part and feed.needed_gain(part) <= _PLAIN_GAIN for part in parts)


def _is_speckle(feed: Feed, snrs: dict[str, float], wider_snr: float) -> bool:
    """Whether these may be the sidelobes of tied beams, which reach all over the dishes' field.

    A pulsar that fills a tiling is √dishes times as bright in the incoherent beam, but so may
    interference be. What tells them apart is that sidelobes vary smoothly from beam to beam.
    """
    if not feed.may_be_tied:
        return False
    typical, best = median(snrs.values()), max(snrs.values())
    peak = {beam: snr for beam, snr in snrs.items() if snr >= _STRONG_SHARE * best}
    is_sparse = len(snrs) < max(0.75 * len(feed.places), 4)
    if is_sparse or (typical < 0.1 * best and feed.needed_gain(peak) <= _PLAIN_GAIN):
        return True
    likeness = feed.likeness(snrs)
    if wider_snr < _INCOHERENT_GAIN * typical:
        return likeness is not None and likeness > _SURELY_ALIKE
    if likeness is None or typical < _TELLING_SNR:
        return True
    # In a narrow band and a short time, sidelobes also have nulls.
    nulls = 1 - sum(snr > typical / 4 for snr in snrs.values()) / len(feed.places)
    return likeness > _PERHAPS_ALIKE or nulls > _NULLS


def snrs_by_beam(rows: list[Candidate], feed: Feed) -> dict[str, float]:
    """Of rows that come brightest first."""
    snrs: dict[str, float] = {}
    for row in rows:
        if row.beam in feed.places:
            snrs.setdefault(row.beam, row.snr_fold or 0)
    return snrs


def _by_count(group: list[Candidate]) -> tuple[bool, str]:
    """Beams that were not recorded at once may be visits to one pulsar."""
    best, sure = group[0], [row for row in group if is_sure(row)]
    strong = {
        row.beam
        for row in sure
        if (row.snr_fold or 0) >= _WITNESS_SHARE * (best.snr_fold or 0)
        and are_simultaneous(row, best)
    }
    if len(strong) < _MANY_BEAMS:
        return False, ""
    return True, f"in {len({row.beam for row in sure})} beams"


def _is_dispersed(row: Candidate) -> bool:
    return row.dm > 2 + 5 * (row.dm_error or 0)


def _may_be_far(row: Candidate) -> bool:
    """A slow pulse fixes its DM too poorly to show that it has one."""
    return _is_dispersed(row) or row.dm + 2 * (row.dm_error or 0) >= _LEAST_PULSAR_DM


def _condemn(group: list[Candidate], reason: str) -> list[Candidate]:
    """A pulsar may cross the frequency of interference, whose DM may be vague enough to fit it."""
    sure = [row for row in group if is_sure(row)]
    drift_hz, dm, dm_error = (
        median(getattr(row, name) or 0 for row in sure) for name in ("drift_hz", "dm", "dm_error")
    )
    condemned = []
    for row in group:
        error = row.dm_error or 0
        has_own_dm = error < dm_error / 4 and abs(row.dm - dm) > 4 * error + dm_error / 2
        if _is_dispersed(row) and (has_own_dm or (row.drift_hz or 0) > 5 * drift_hz):
            add_doubt(row, "interference has its frequency, but another DM or drift")
            continue
        condemned.append(row)
        if row.verdict != "rfi":
            row.verdict, row.reason = "rfi", reason
    return condemned
