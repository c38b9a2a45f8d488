"""Gathering the beams' tables into results/candidates.csv."""

from collections.abc import Iterable

from roemer.formats.candidates import merge_candidates
from roemer.survey.keys import digest
from roemer.survey.layout import Layout
from roemer.survey.records import read_record, write_record
from roemer.survey.state import Standing


def publish(layout: Layout, standings: Iterable[Standing]) -> int:
    """List the beams whose results hold, unless that is done. Returns the number of rows."""
    receipts = {standing.beam.id: standing.listed for standing in standings if standing.listed}
    beams = sorted(receipts)
    key = digest(*(receipts[beam] for beam in beams))
    path = layout.work / "published.json"
    record = read_record(path)
    size = layout.candidates.stat().st_size if layout.candidates.exists() else None
    if record.get("key") != key or record["bytes"] != size:
        path.unlink(missing_ok=True)
        rows = merge_candidates([layout.table(beam) for beam in beams], layout.candidates)
        record = {"key": key, "bytes": layout.candidates.stat().st_size, "rows": rows}
        write_record(path, record)
    return int(record["rows"])
