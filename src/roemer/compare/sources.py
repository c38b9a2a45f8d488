"""Gather the rows of one source, from any beams and days, and give it a name and a position."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from roemer.compare.beams import IN_SIDELOBES, snrs_by_beam
from roemer.compare.chance import SurveyNoise
from roemer.compare.detection import (
    EARTH_SPEED,
    SURE_FALSE_ALARMS,
    Aims,
    BeamName,
    are_simultaneous,
    beam_of,
    brightest_first,
    have_one_dm,
    is_sure,
    seen_band_hz,
)
from roemer.compare.sky import Pointings, chord, unit_vectors
from roemer.formats.angles import separation_deg
from roemer.formats.tables.candidates import Candidate

# By how much the period of one pulsar may differ between days. One observation fixes the mean
# speed of no orbit, and a wide one does not even show. The fastest known binaries span 2.8e-3.
_BINARY_SPREAD, _ISOLATED_SPREAD, _MOST_SPREAD = 3e-3, 3e-4, 0.02
_REACH_WIDTHS = 1.3  # of each of two beams; multibeam feeds lie about two widths apart
_BUCKET = 0.005  # of ln(frequency)
_MOST_FAINT = 12  # in a bucket; among more, a coincidence of faint rows means nothing


@dataclass(slots=True)
class _Source:
    rows: list[Candidate]
    """The first is the best, with which the others are compared."""
    spread: float = 0.0
    log_hz: float = 0.0
    slack: float = 0.0
    windows: list[float] = field(default_factory=list)
    """For each of the others, the range of ln(frequency) in which it would have matched."""
    beams: set[BeamName] = field(default_factory=set)


def name_sources(rows: list[Candidate], pointings: Pointings) -> None:
    """Also gives every row that is no interference its false alarms over the survey."""
    rows = brightest_first(row for row in rows if row.verdict != "rfi")
    known: dict[str, _Source] = {}
    others = []
    for row in rows:
        if row.verdict != "known" or row.reason:
            others.append(row)
        elif source := known.get(row.known_as):
            source.rows.append(row)
            source.windows.append(2 * _BINARY_SPREAD)
        else:
            known[row.known_as] = _Source([row])
    sources = [*known.values(), *_gather(others, pointings.aims)]
    noise = SurveyNoise([one.rows[0] for one in sources if len(one.rows) == 1], pointings.aims)
    names: Counter[str] = Counter()
    for source in sources:
        best = source.rows[0]
        in_beam = noise.false_alarms(source.rows, source.windows)
        if in_beam is not None and in_beam >= SURE_FALSE_ALARMS:
            for row in source.rows:
                row.survey_false_alarms = noise.over_survey(row.false_alarms)
            continue
        name = f"P{best.period_s * 1e3:.4f}ms_DM{best.dm:.1f}"
        names[name] += 1
        name += f"_{names[name]}" * (names[name] > 1)
        place = _place(source.rows, pointings)
        for row in source.rows:
            row.source, row.survey_false_alarms = name, noise.over_survey(in_beam)
            row.source_ra_deg, row.source_dec_deg, row.source_error_arcmin = place


def _gather(rows: list[Candidate], aims: Aims) -> list[_Source]:
    """Each row joins the nearest source before it, looked up by place and frequency."""
    cells, sources = _cells(aims), []
    index: dict[object, dict[int, list[_Source]]] = {own: {} for own, _ in cells.values()}
    # An accelerated row is the only one that shows how far the others may lie, so those go first.
    for row in sorted(rows, key=lambda row: (not is_sure(row), _spread(row) < _BINARY_SPREAD)):
        home, around = cells[row.pointing]
        spread, slack, at = _spread(row), _slack(row), -math.log(row.period_s)
        reach = spread + slack
        buckets = range(math.floor((at - reach) / _BUCKET), math.floor((at + reach) / _BUCKET) + 1)
        fits = [
            (miss, window, source)
            for cell, bucket in product(around, buckets)
            for source in index[cell].get(bucket, ())
            if (miss := abs(at - source.log_hz)) <= source.slack + reach + source.spread
            and miss <= (most := max(spread, source.spread) + slack + source.slack)
            and (window := _window(source, row, 2 * most, aims))
        ]
        if fits:
            _, window, source = min(fits, key=lambda fit: (not is_sure(fit[2].rows[0]), fit[0]))
            source.rows.append(row)
            source.windows.append(window)
        else:
            sources.append(source := _Source([row], spread, at, slack))
            for bucket in buckets:
                listed = index[home].setdefault(bucket, [])
                if len(listed) < _MOST_FAINT or is_sure(row):
                    listed.append(source)
        source.beams.add(beam_of(row))
    for source in sources:
        if len(source.rows) > 1:
            source.rows[:] = brightest_first(source.rows)
    return sorted(sources, key=lambda source: -(source.rows[0].snr_fold or 0))


def _cells(aims: Aims) -> dict[str, tuple[object, list[object]]]:
    """For each pointing, its cube of the sky, and the occupied ones that may hold its sources."""
    placed = {beam: aim.position_deg for beam, aim in aims.items() if aim.position_deg}
    vectors = unit_vectors(list(placed.values()))
    firsts: dict[str, int] = {}
    first = [firsts.setdefault(pointing, k) for k, (pointing, _) in enumerate(placed)]
    reaches = [chord(_REACH_WIDTHS * aims[beam].width_arcmin) for beam in placed]
    side = 2 * (np.linalg.norm(vectors - vectors[first], axis=1) + reaches).max(initial=1e-6)
    homes = {name: tuple((vectors[k] // side).tolist()) for name, k in firsts.items()}
    around: dict[object, list[object]] = {home: [] for home in homes.values()}
    for home in set(homes.values()):
        around[home] += filter(around.__contains__, product(*((x - 1, x, x + 1) for x in home)))
    return {
        name: (homes[name], around[homes[name]]) if name in homes else (name, [name])
        for name, _ in aims
    }


def _spread(row: Candidate) -> float:
    if row.pb_s:
        fitted = 4 * math.pi * (row.x_lts or 0) / row.pb_s
        return min(max(fitted, _BINARY_SPREAD), _MOST_SPREAD)
    return _BINARY_SPREAD if row.acceleration_ms2 or row.jerk_ms3 else _ISOLATED_SPREAD


def _slack(row: Candidate) -> float:
    return min((row.drift_hz or 0) * row.period_s, 0.1) + EARTH_SPEED * (not row.barycentric)


def _window(source: _Source, row: Candidate, window: float, aims: Aims) -> float:
    """The range of ln(frequency) that it had to hit, or 0 if the row is not of this source."""
    best = source.rows[0]
    if not have_one_dm(best, row) or beam_of(row) in source.beams:
        return 0
    if row.pointing == best.pointing:  # what is left there has been judged a source and sidelobes
        if not are_simultaneous(best, row):
            return window
        (low, high), (own_low, own_high) = seen_band_hz(best), seen_band_hz(row)
        both_hz = max(high - low + own_high - own_low, 1e-9)
        return both_hz * row.period_s if own_low <= high and own_high >= low else 0
    one, other = aims[beam_of(best)], aims[beam_of(row)]
    if not (one.position_deg and other.position_deg):
        return 0
    apart_arcmin = 60 * separation_deg(one.position_deg, other.position_deg)
    return window if apart_arcmin <= _REACH_WIDTHS * (one.width_arcmin + other.width_arcmin) else 0


def _place(rows: list[Candidate], pointings: Pointings) -> tuple[float | None, ...]:
    """From the kind of beam that saw it best, in the pointing where most of them did."""
    placed = [row for row in rows if pointings.aims[beam_of(row)].position_deg]
    if not placed:
        return None, None, None
    width_arcmin = pointings.aims[beam_of(placed[0])].width_arcmin
    by_pointing = defaultdict(list)
    for row in [*filter(is_sure, placed)] or placed[:1]:
        if pointings.aims[beam_of(row)].width_arcmin <= 2 * width_arcmin:
            by_pointing[row.pointing].append(row)
    own = max(by_pointing.values(), key=len)
    aim = pointings.aims[beam_of(own[0])]
    position, error_arcmin = aim.position_deg, aim.width_arcmin
    for feed in pointings.feeds(own[0].pointing) if len(own) > 1 else ():
        if own[0].beam in feed.places and len(feed.places) > 1:
            if IN_SIDELOBES in own[0].reason:
                return None, None, None
            position, error_arcmin = feed.locate(snrs_by_beam(own, feed))
    assert position
    return round(position[0], 6), round(position[1], 6), float(f"{error_arcmin:.2g}")
