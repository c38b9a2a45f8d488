"""A source in the sky is bright in one beam or a few neighbours. Interference is in many."""

import math
from collections import defaultdict
from dataclasses import dataclass

from roemer.compare.detection import beam_of, groups, have_one_dm, seen_band_hz, separation_arcmin
from roemer.formats.tables.candidates import Candidate

NEIGHBOUR_WIDTHS = 2.6  # multibeam feeds lie about two widths apart
_SIDELOBE = 0.2  # no far sidelobe shows a source at more than this share of its best S/N
_MANY_BEAMS = 7  # stands in for distance, where the headers do not tell the beams apart
_WITNESS_FALSE_ALARMS = 0.01
_EARTH_SPEED = 1e-4


@dataclass(frozen=True)
class Birdie:
    low_hz: float
    high_hz: float


def judge_pointings(detections: list[Candidate], beam_width_arcmin: float) -> list[Birdie]:
    """Mark what beams far apart have in common, and return its frequencies."""
    pointings = defaultdict(list)
    for detection in detections:
        pointings[detection.pointing].append(detection)
    birdies = []
    for rows in pointings.values():
        placed = len({row.position_deg for row in rows} - {None}) > 1
        for group in groups(rows, seen_band_hz, have_one_dm):
            if reason := _why_local(group, placed, beam_width_arcmin):
                for row in group:
                    if row.verdict != "rfi":
                        row.verdict, row.reason = "rfi", reason
                birdies.append(Birdie(*seen_band_hz(group[0])))
    return birdies


def _why_local(group: list[Candidate], placed: bool, beam_width_arcmin: float) -> str:
    best = group[0]
    # A weak row may match by chance, so it is judged with its group but does not testify.
    sure = [row for row in group if (row.false_alarms or 0) < _WITNESS_FALSE_ALARMS]
    strong = [row for row in sure if (row.snr_fold or 0) >= _SIDELOBE * (best.snr_fold or 0)]
    count = len({beam_of(row) for row in sure})
    if not placed:
        return f"in {count} beams" if len({beam_of(row) for row in strong}) >= _MANY_BEAMS else ""
    places = [row.position_deg for row in strong if row.position_deg]
    apart = max((separation_arcmin(places[0], place) for place in places), default=0)
    if apart > NEIGHBOUR_WIDTHS * beam_width_arcmin:
        return f"in {count} beams, up to {apart:.0f}′ from the brightest"
    return ""


def name_sources(detections: list[Candidate], beam_width_arcmin: float) -> None:
    """Give the rows of one source, in any beams and pointings, the name of its brightest."""

    def band_hz(row: Candidate) -> tuple[float, float]:
        # A part of an orbit does not fix the mean speed, so allow twice the fitted orbit's.
        speed = 4 * math.pi * (row.x_lts or 0) / row.pb_s if row.pb_s else 0
        speed += _EARTH_SPEED * (row.time_frame != "barycentric")
        frequency_hz = 1 / row.period_s
        reach_hz = frequency_hz * speed + (row.drift_hz or 0)
        return frequency_hz - reach_hz, frequency_hz + reach_hz

    def is_beside(best: Candidate, row: Candidate) -> bool:
        if beam_of(row) == beam_of(best) or not have_one_dm(best, row):
            return False
        if best.position_deg is None or row.position_deg is None:
            return row.pointing == best.pointing
        # Within a pointing, what is left has been judged a source and its sidelobes.
        near = (
            separation_arcmin(best.position_deg, row.position_deg)
            <= NEIGHBOUR_WIDTHS * beam_width_arcmin
        )
        return near or row.pointing == best.pointing

    sure = [
        row
        for row in detections
        if row.verdict != "rfi" and (row.false_alarms or 0) < _WITNESS_FALSE_ALARMS
    ]
    for group in groups(sure, band_hz, is_beside):
        best = group[0]
        for row in group:
            row.source = f"P{best.period_s * 1e3:.4f}ms_DM{best.dm:.1f}"
