"""Gathering the beams' tables into results/candidates.csv and the files beside it."""

from collections.abc import Iterable

from roemer.compare.stage import compare_beams
from roemer.formats.ancillary.catalogue import catalogue_files, read_catalogue
from roemer.jobs.digests import digest, fingerprint
from roemer.survey.records import read_record, write_record
from roemer.survey.state import BeamState, Survey


def publish(survey: Survey, states: Iterable[BeamState]) -> int:
    """List the beams whose results hold, unless that is done. Returns the number of rows."""
    layout, config = survey.layout, survey.config
    listed = sorted((s for s in states if s.listed), key=lambda one: one.beam.id)
    catalogue = config.catalogue and fingerprint(catalogue_files(config.catalogue))
    key = digest(catalogue, config.beam_width_arcmin, *(one.listed for one in listed))
    path = layout.work / "published.json"
    record = read_record(path)
    size = layout.candidates.stat().st_size if layout.candidates.exists() else None
    if record.get("key") != key or record["bytes"] != size:
        path.unlink(missing_ok=True)
        beams = [one.beam for one in listed]
        pulsars = read_catalogue(config.catalogue) if config.catalogue else None
        places = {(b.pointing, b.name): survey.position(b) for b in beams} if pulsars else {}
        rows = compare_beams(
            [layout.table(beam.id) for beam in beams],
            {beam: place for beam, place in places.items() if place},
            pulsars,
            config.beam_width_arcmin,
            layout.results,
        )
        record = {"key": key, "bytes": layout.candidates.stat().st_size, "rows": rows}
        write_record(path, record)
    return int(record["rows"])
