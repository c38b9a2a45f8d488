"""From the beams' own tables to the survey's: candidates, birdies and known pulsars."""

import math
from collections.abc import Sequence
from pathlib import Path

from roemer.compare.aim import FALLBACK_WIDTH_ARCMIN, Aim
from roemer.compare.beams import judge_pointings
from roemer.compare.detection import Aims, beam_of, seen_band_hz
from roemer.compare.known import Known, Sighting, match_known
from roemer.compare.sky import Pointings
from roemer.compare.sources import name_sources
from roemer.formats.atomic import write_lines
from roemer.formats.tables.candidates import Candidate, checked, read_candidates, write_candidates
from roemer.formats.tables.cells import write_table

REVISION = 2
"""Raised when the same rows get other verdicts, so that every survey's table is written again."""

Band = tuple[float, float]  # in Hz

_KNOWN_COLUMNS = (
    "name", "pointing", "beam", "offset_arcmin", "period_s", "dm", "s1400_mjy", "found",
    "snr_fold", "format_version",
)  # fmt: skip
_KNOWN_VERSION = 1


def compare_beams(tables: Sequence[Path], aims: Aims, known: Known | None, results: Path) -> int:
    """`aims` has each finished beam's, by pointing and name. Returns the number of rows."""
    rows = [row for table in tables for row in read_candidates(table, check=False)]
    birdies, sightings = compare_rows(rows, aims, known)
    _write_birdies(results / "birdies.txt", birdies)
    if known is None:
        (results / "known_pulsars.csv").unlink(missing_ok=True)
    else:
        _write_sightings(results / "known_pulsars.csv", sightings)
    write_candidates(results / "candidates.csv", rows)
    return len(rows)


def compare_rows(
    rows: list[Candidate], aims: Aims, known: Known | None
) -> tuple[list[Band], list[Sighting]]:
    """Gives the rows their verdicts and sources. Returns the birdies and the known pulsars."""
    aims = dict(aims)
    for row in rows:
        if beam_of(row) not in aims:
            aims[beam_of(row)] = Aim(row.position_deg, FALLBACK_WIDTH_ARCMIN, True)
    pointings, rows = Pointings(aims), [row for row in rows if _is_comparable(row)]
    condemned = judge_pointings(rows, pointings)
    sightings = match_known(rows, aims, known) if known else []
    name_sources(rows, pointings)
    birdies = [own for own in condemned if own and not any(row.known_as for row in own)]
    return [seen_band_hz(own[0]) for own in birdies], sightings


def _is_comparable(row: Candidate) -> bool:
    """One odd row must not stop a survey."""
    try:
        return (
            row.period_s > 0
            and math.isfinite(float(row.epoch_mjd))
            and bool(not row.pb_s or checked(row))
        )
    except ValueError:
        return False


def _write_birdies(path: Path, birdies: list[Band]) -> None:
    """As a zap list, with bands that overlap joined."""
    bands: list[list[float]] = []
    for low_hz, high_hz in sorted(birdies):
        if bands and low_hz <= bands[-1][1]:
            bands[-1][1] = max(bands[-1][1], high_hz)
        else:
            bands.append([low_hz, high_hz])
    lines = [f"{(low + high) / 2:.6f} {(high - low) / 2:.6f}" for low, high in bands]
    write_lines(path, ["# zaplist: half-width", *lines])


def _write_sightings(path: Path, sightings: list[Sighting]) -> None:
    """The missed ones first, the brightest of them leading."""
    sightings = sorted(sightings, key=lambda one: (one.found, -(one.pulsar.s1400_mjy or 0)))
    rows = [
        [
            one.pulsar.name, *one.beam, f"{one.offset_arcmin:.2f}",
            f"{1 / one.pulsar.frequency_hz:.9g}", one.pulsar.dm, one.pulsar.s1400_mjy,
            "yes" if one.found else "no", one.snr_fold, _KNOWN_VERSION,
        ]
        for one in sightings
    ]  # fmt: skip
    write_table(path, _KNOWN_COLUMNS, rows)
