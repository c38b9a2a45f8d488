"""A source in the sky is bright in one beam or a few neighbours. Interference is in many."""

import math
from collections import defaultdict
from dataclasses import dataclass

from roemer.compare.detection import Detection, groups, separation_arcmin

NEIGHBOUR_WIDTHS = 2.6  # multibeam feeds lie about two widths apart
_SIDELOBE = 0.2  # no far sidelobe shows a source at more than this share of its best S/N
_MANY_BEAMS = 7  # stands in for distance, where the headers do not tell the beams apart
_WITNESS_FALSE_ALARMS = 0.01
_EARTH_SPEED = 1e-4


@dataclass(frozen=True)
class Birdie:
    low_hz: float
    high_hz: float


def judge_pointings(detections: list[Detection], beam_width_arcmin: float) -> list[Birdie]:
    """Mark what beams far apart have in common, and return its frequencies."""
    pointings = defaultdict(list)
    for detection in detections:
        pointings[detection["pointing"]].append(detection)
    birdies = []
    for rows in pointings.values():
        placed = len({row.position for row in rows} - {None}) > 1
        for group in groups(rows, lambda row: row.band_hz, Detection.has_dm_of):
            if reason := _why_local(group, placed, beam_width_arcmin):
                for row in group:
                    if row["verdict"] != "rfi":
                        row["verdict"], row["reason"] = "rfi", reason
                birdies.append(Birdie(*group[0].band_hz))
    return birdies


def _why_local(group: list[Detection], placed: bool, beam_width_arcmin: float) -> str:
    best = group[0]
    # A weak row may match by chance, so it is judged with its group but does not testify.
    sure = [row for row in group if row.number("false_alarms") < _WITNESS_FALSE_ALARMS]
    strong = [row for row in sure if row.number("snr_fold") >= _SIDELOBE * best.number("snr_fold")]
    count = len({row.beam for row in sure})
    if not placed:
        return f"in {count} beams" if len({row.beam for row in strong}) >= _MANY_BEAMS else ""
    places = [row.position for row in strong if row.position]
    apart = max((separation_arcmin(places[0], place) for place in places), default=0)
    if apart > NEIGHBOUR_WIDTHS * beam_width_arcmin:
        return f"in {count} beams, up to {apart:.0f}′ from the brightest"
    return ""


def name_sources(detections: list[Detection], beam_width_arcmin: float) -> None:
    """Give the rows of one source, in any beams and pointings, the name of its brightest."""

    def band_hz(row: Detection) -> tuple[float, float]:
        # A part of an orbit does not fix the mean speed, so allow twice the fitted orbit's.
        speed = 4 * math.pi * row.number("x_lts") / row.number("pb_s") if row["pb_s"] else 0
        speed += _EARTH_SPEED * (row["time_frame"] != "barycentric")
        frequency_hz = 1 / row.number("period_s")
        reach_hz = frequency_hz * speed + row.number("drift_hz")
        return frequency_hz - reach_hz, frequency_hz + reach_hz

    def is_beside(best: Detection, row: Detection) -> bool:
        if row.beam == best.beam or not best.has_dm_of(row):
            return False
        if best.position is None or row.position is None:
            return row["pointing"] == best["pointing"]
        # Within a pointing, what is left has been judged a source and its sidelobes.
        near = (
            separation_arcmin(best.position, row.position) <= NEIGHBOUR_WIDTHS * beam_width_arcmin
        )
        return near or row["pointing"] == best["pointing"]

    sure = [
        row
        for row in detections
        if row["verdict"] != "rfi" and row.number("false_alarms") < _WITNESS_FALSE_ALARMS
    ]
    for group in groups(sure, band_hz, is_beside):
        best = group[0]
        for row in group:
            row["source"] = f"P{best.number('period_s') * 1e3:.4f}ms_DM{best.number('dm'):.1f}"
