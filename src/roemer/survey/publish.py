"""Gathering the beams' tables into results/candidates.csv and the files beside it."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from roemer.compare.known import Known, merged
from roemer.compare.solutions import Solutions
from roemer.compare.stage import REVISION, compare_beams
from roemer.config.manifest import Beam
from roemer.config.model import Config
from roemer.formats.ancillary.catalogue import KnownPulsar, catalogue_files, read_catalogue
from roemer.formats.tables.cells import unguarded
from roemer.jobs.digests import digest, fingerprint
from roemer.survey.records import read_record, write_record
from roemer.survey.state import BeamState, Survey

if TYPE_CHECKING:
    from roemer.formats.ancillary.par import Par

_RECORD = "published.json"


def is_published(survey: Survey, states: Iterable[BeamState]) -> bool:
    record, table = read_record(survey.layout.work / _RECORD), survey.layout.candidates
    size = table.stat().st_size if table.exists() else None
    return record.get("key") == _key(survey, _listed(states)) and record["bytes"] == size


def publish(survey: Survey, states: Iterable[BeamState]) -> int:
    """List the beams whose results hold, unless that is done. Returns the number of rows."""
    layout, listed = survey.layout, _listed(states)
    path = layout.work / _RECORD
    if not is_published(survey, listed):
        path.unlink(missing_ok=True)
        beams = [one.beam for one in listed]
        tables = [layout.table(beam.id) for beam in beams]
        aims = {table_names(beam): survey.aim(beam) for beam in beams}
        pulsars = known_pulsars(survey.config)
        solutions = _solutions(survey.config)
        snrs = {table_names(one.beam): survey.known_snrs(one) for one in listed if solutions}
        known = Known(pulsars, solutions, snrs) if pulsars else None
        rows = compare_beams(tables, aims, known, layout.results)
        size = layout.candidates.stat().st_size
        counts = {"bytes": size, "rows": rows, "beams": len(beams)}
        write_record(path, {"key": _key(survey, listed), **counts})
    return int(read_record(path)["rows"])


def published_rows(survey: Survey) -> tuple[int, int]:
    """How many the table has, and from how many beams."""
    record = read_record(survey.layout.work / _RECORD)
    return (record["rows"], record["beams"]) if "beams" in record else (0, 0)


def table_names(beam: Beam) -> tuple[str, str]:
    """Its pointing and name, as they are read back from a table."""
    return unguarded(beam.pointing), unguarded(beam.name)


def known_pulsars(config: Config) -> list[KnownPulsar]:
    solved = read_catalogue(config.known_pars) if config.known_pars else []
    return merged(solved, read_catalogue(config.catalogue) if config.catalogue else [])


def _solutions(config: Config) -> dict[str, "Par"]:
    if not config.known_pars:
        return {}
    from roemer.formats.ancillary.par import read_par  # it loads Numba

    return {name: read_par(file) for name, file in Solutions(config.known_pars).files.items()}


def _listed(states: Iterable[BeamState]) -> list[BeamState]:
    return sorted((one for one in states if one.listed), key=lambda one: one.beam.id)


def _key(survey: Survey, listed: list[BeamState]) -> str:
    config = survey.config
    known = [
        path and fingerprint(catalogue_files(path))
        for path in (config.catalogue, config.known_pars)
    ]
    beams = (f"{one.listed} {one.beam.width_arcmin}" for one in listed)
    return digest(REVISION, *known, config.beam_width_arcmin, *beams)
