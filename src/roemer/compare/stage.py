"""From the beams' own tables to the survey's: candidates, birdies and known pulsars."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from roemer.compare.beams import Birdie, judge_pointings, name_sources
from roemer.compare.detection import Position
from roemer.compare.known import Sighting, match_known
from roemer.formats.ancillary.catalogue import KnownPulsar
from roemer.formats.atomic import write_lines
from roemer.formats.tables.candidates import read_candidates, write_candidates
from roemer.formats.tables.cells import write_table

_KNOWN_COLUMNS = (
    "name", "pointing", "beam", "offset_arcmin", "period_s", "dm", "s1400_mjy", "found",
    "format_version",
)  # fmt: skip
_KNOWN_VERSION = 1


def compare_beams(
    tables: Sequence[Path],
    positions: Mapping[tuple[str, str], Position],
    pulsars: list[KnownPulsar] | None,
    beam_width_arcmin: float,
    results: Path,
) -> int:
    """`positions` has each finished beam's, by pointing and name. Returns the number of rows."""
    detections = [row for table in tables for row in read_candidates(table, check=False)]
    _write_birdies(results / "birdies.txt", judge_pointings(detections, beam_width_arcmin))
    known = results / "known_pulsars.csv"
    if pulsars is None:
        known.unlink(missing_ok=True)
    else:
        _write_sightings(known, match_known(detections, positions, pulsars, beam_width_arcmin))
    name_sources(detections, beam_width_arcmin)
    write_candidates(results / "candidates.csv", detections)
    return len(detections)


def _write_birdies(path: Path, birdies: list[Birdie]) -> None:
    """As a zap list, with bands that overlap joined."""
    bands: list[list[float]] = []
    for birdie in sorted(birdies, key=lambda birdie: birdie.low_hz):
        if bands and birdie.low_hz <= bands[-1][1]:
            bands[-1][1] = max(bands[-1][1], birdie.high_hz)
        else:
            bands.append([birdie.low_hz, birdie.high_hz])
    lines = [f"{(low + high) / 2:.6f} {(high - low) / 2:.6f}" for low, high in bands]
    write_lines(path, ["# zaplist: half-width", *lines])


def _write_sightings(path: Path, sightings: list[Sighting]) -> None:
    """The missed ones first, the brightest of them leading."""
    sightings = sorted(sightings, key=lambda one: (one.found, -(one.pulsar.s1400_mjy or 0)))
    rows = [
        [
            one.pulsar.name, *one.beam, f"{one.offset_arcmin:.2f}",
            f"{1 / one.pulsar.frequency_hz:.9g}", one.pulsar.dm, one.pulsar.s1400_mjy,
            "yes" if one.found else "no", _KNOWN_VERSION,
        ]
        for one in sightings
    ]  # fmt: skip
    write_table(path, _KNOWN_COLUMNS, rows)
