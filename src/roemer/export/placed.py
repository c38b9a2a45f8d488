"""Where each chosen row lies in its beam's file, and the name of what is written for it."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from roemer.config.manifest import Beam
from roemer.errors import InputError
from roemer.export.segment import Segment
from roemer.formats.observation.beam import top_delay_s
from roemer.formats.observation.reader import open_observation
from roemer.formats.tables.candidates import KNOWN_SEARCH, Candidate
from roemer.formats.tables.cells import unguarded
from roemer.survey.state import Survey


@dataclass(frozen=True)
class Placed:
    row: Candidate
    segment: Segment
    name: str


def file_names(beam: Beam, rows: list[Candidate]) -> Iterator[str]:
    """They hold no rank, which the next run would change."""
    taken: Counter[str] = Counter()
    for row in rows:
        name = f"{beam.id}_{row.ephemeris.period_s * 1e3:.4f}ms"
        taken[name] += 1
        yield name if taken[name] == 1 else f"{name}-{taken[name]}"


def place_rows(survey: Survey, beam: Beam, rows: list[Candidate]) -> list[Placed]:
    """Find each row's segment in the beam's file."""
    header = open_observation(beam.files(), survey.config.header).header
    searches = {unguarded(name): search for name, search in survey.config.searches.items()}
    segments: dict[tuple[int, int], Segment] = {}
    items = []
    for row, name in zip(rows, file_names(beam, rows), strict=True):
        count = search.segments if (search := searches.get(row.search)) else 0
        count = count or int(row.search == KNOWN_SEARCH)
        if search and search.grow_from_segments:  # the row may be that of one part
            count = row.segments or count
        key = row.segment, count
        segment = segments.setdefault(key, Segment(header, *key))
        if segment.index >= segment.count or not _is_within(row, segment):
            raise InputError(
                f"rank {row.rank} was found with another file, or other settings of the search "
                f"{row.search}. `roemer run` brings the table up to date."
            )
        items.append(Placed(row, segment, name))
    return items


def _is_within(row: Candidate, segment: Segment) -> bool:
    since_s = row.ephemeris.epoch.seconds_since(segment.clock.origin) - segment.start_s
    slack_s = 1 + row.ephemeris.dm * top_delay_s(segment.header)
    is_same_frame = row.barycentric == segment.clock.barycentric
    return is_same_frame and -slack_s <= since_s <= segment.duration_s + slack_s
