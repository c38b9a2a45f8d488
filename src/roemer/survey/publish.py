"""Gathering the beams' tables into results/candidates.csv and the files beside it."""

from collections.abc import Iterable

from roemer.compare.stage import compare_beams
from roemer.formats.ancillary.catalogue import catalogue_files, read_catalogue
from roemer.jobs.digests import digest, fingerprint
from roemer.survey.records import read_record, write_record
from roemer.survey.state import BeamState, Survey

_RECORD = "published.json"


def is_published(survey: Survey, states: Iterable[BeamState]) -> bool:
    record, table = read_record(survey.layout.work / _RECORD), survey.layout.candidates
    size = table.stat().st_size if table.exists() else None
    return record.get("key") == _key(survey, _listed(states)) and record["bytes"] == size


def publish(survey: Survey, states: Iterable[BeamState]) -> int:
    """List the beams whose results hold, unless that is done. Returns the number of rows."""
    layout, config, listed = survey.layout, survey.config, _listed(states)
    path = layout.work / _RECORD
    if not is_published(survey, listed):
        path.unlink(missing_ok=True)
        beams = [one.beam for one in listed]
        pulsars = read_catalogue(config.catalogue) if config.catalogue else None
        places = (
            {(b.pointing, b.name): survey.aim(b).position_deg for b in beams} if pulsars else {}
        )
        rows = compare_beams(
            [layout.table(beam.id) for beam in beams],
            {beam: place for beam, place in places.items() if place},
            pulsars,
            14.0 if config.beam_width_arcmin == "auto" else config.beam_width_arcmin,
            layout.results,
        )
        size = layout.candidates.stat().st_size
        write_record(path, {"key": _key(survey, listed), "bytes": size, "rows": rows})
    return int(read_record(path)["rows"])


def _listed(states: Iterable[BeamState]) -> list[BeamState]:
    return sorted((one for one in states if one.listed), key=lambda one: one.beam.id)


def _key(survey: Survey, listed: list[BeamState]) -> str:
    config = survey.config
    catalogue = config.catalogue and fingerprint(catalogue_files(config.catalogue))
    return digest(catalogue, config.beam_width_arcmin, *(one.listed for one in listed))
