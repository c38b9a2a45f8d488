"""How the rows of the candidate table are compared."""

import math
from collections.abc import Callable, Iterator

from roemer.formats.angles import separation_deg
from roemer.formats.tables.candidates import Candidate

Position = tuple[float, float]  # right ascension and declination, in degrees


def beam_of(row: Candidate) -> tuple[str, str]:
    return row.pointing, row.beam


def seen_band_hz(row: Candidate) -> tuple[float, float]:
    """The frequencies that its fundamental may have had at the telescope."""
    centre, reach = row.apparent_hz or 1 / row.period_s, row.drift_hz or 0
    return centre - reach, centre + reach


def have_one_dm(row: Candidate, other: Candidate) -> bool:
    error = math.hypot(row.dm_error or 0, other.dm_error or 0)
    return abs(row.dm - other.dm) <= 4 * error + 0.01 * row.dm


def separation_arcmin(one: Position, other: Position) -> float:
    return 60 * separation_deg(one, other)


def groups(
    detections: list[Candidate],
    band_hz: Callable[[Candidate], tuple[float, float]],
    belongs: Callable[[Candidate, Candidate], bool],
) -> Iterator[list[Candidate]]:
    """Each group is led by its brightest member, whose band the others overlap."""
    run: list[Candidate] = []
    reach_hz = -math.inf
    for detection in [*sorted(detections, key=band_hz), None]:
        if detection is None or band_hz(detection)[0] > reach_hz:
            run.sort(key=lambda one: -(one.snr_fold or 0))
            while run:
                leader, (low_hz, high_hz), group = run[0], band_hz(run[0]), [run[0]]
                rest: list[Candidate] = []
                for one in run[1:]:
                    overlaps = band_hz(one)[0] <= high_hz and band_hz(one)[1] >= low_hz
                    (group if overlaps and belongs(leader, one) else rest).append(one)
                run = rest
                yield group
        if detection is not None:
            run.append(detection)
            reach_hz = max(reach_hz, band_hz(detection)[1])
