"""How the rows of the candidate table are compared."""

import math
from collections.abc import Callable, Iterator
from operator import itemgetter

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
    run: list[tuple[tuple[float, float], Candidate]] = []
    reach_hz = -math.inf
    for banded in [*sorted(((band_hz(row), row) for row in detections), key=itemgetter(0)), None]:
        if banded is None or banded[0][0] > reach_hz:
            run.sort(key=lambda one: -(one[1].snr_fold or 0))
            while run:
                ((low_hz, high_hz), leader), *others = run
                group, run = [leader], []
                for band, row in others:
                    if band[0] <= high_hz and band[1] >= low_hz and belongs(leader, row):
                        group.append(row)
                    else:
                        run.append((band, row))
                yield group
        if banded is not None:
            run.append(banded)
            reach_hz = max(reach_hz, banded[0][1])
