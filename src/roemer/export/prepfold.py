"""A candidate for PRESTO's prepfold: a solution in its own model, and the command that folds it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from roemer.export.polycos import write_polycos
from roemer.export.recorded import POOR_FIT_TURNS, as_recorded
from roemer.export.segment import Segment
from roemer.formats.ancillary.candidate_par import pulsar_name, write_par
from roemer.formats.tables.candidates import Candidate
from roemer.orbit.ephemeris import Ephemeris
from roemer.orbit.kepler import LIGHT_M_S

_REFITTED_NOTE = (
    "ONLY for prepfold -par on a barycentred time series. It takes the orbit's delay at the time "
    "of arrival and ignores F3, and these numbers are refitted for that. For TEMPO2, PINT or raw "
    "data, use roemer export par."
)
_SAMPLES_IN_A_PART = 2**16  # prepfold drops up to one record, of some thousand samples, for each


def write_prepfold(
    stem: Path, row: Candidate, segment: Segment, files: Sequence[str], notes: Sequence[str]
) -> tuple[list[str], float]:
    """Returns the command, and how far the .par file errs, in turns r.m.s."""
    header, error_turns = segment.header, 0.0
    par, polycos = (stem.with_name(stem.name + suffix) for suffix in (".par", ".polycos"))
    if row.barycentric:
        refitted, error_turns = _refitted(row, segment)
        write_par(par, refitted, row.position_deg, True, [*notes, _REFITTED_NOTE])
    if header.is_time_series and header.barycentric and error_turns <= POOR_FIT_TURNS:
        model = ["-par", par.name]
    else:
        name = pulsar_name(row.position_deg)[1:]
        write_polycos(polycos, name, row.ephemeris, segment)
        model = ["-polycos", polycos.name, "-psr", name, "-dm", str(row.ephemeris.dm)]
    samples_in_a_turn = row.ephemeris.period_s / header.tsamp_s
    bins = min(max(2 ** math.ceil(math.log2(6 / (row.duty_cycle or 0.1))), 64), 512)
    parts = min(max(header.nsamples // segment.count // _SAMPLES_IN_A_PART, 4), 64)
    words = ["prepfold", "-noxwin", "-nosearch", "-o", stem.name, *model]
    words += ["-n", str(min(bins, max(int(2 * samples_in_a_turn), 8))), "-npart", str(parts)]
    if not header.is_time_series:
        subbands = max(count for count in range(1, 65) if header.nchans % count == 0)
        kind = "-psrfits" if header.format == "PSRFITS" else "-filterbank"
        words += ["-nsub", str(subbands), kind]
    if segment.count > 1:
        words += ["-start", f"{segment.fractions[0]:.9g}", "-end", f"{segment.fractions[1]:.9g}"]
    return [*words, *files], error_turns


def _refitted(row: Candidate, segment: Segment) -> tuple[Ephemeris, float]:
    at_barycentre = replace(
        segment.header, tstart=segment.clock.origin, barycentric=True, frequencies_mhz=None
    )
    fit = as_recorded(row, replace(segment, header=at_barycentre))
    refitted = Ephemeris(1 / fit.f0_hz, fit.epoch, row.ephemeris.dm, fit.orbit)
    if row.ephemeris.acceleration_ms2 or row.ephemeris.jerk_ms3:  # prepfold reads no F3
        jerk_ms3 = fit.jerk_ms3 + 3 * fit.acceleration_ms2**2 / LIGHT_M_S
        refitted = replace(refitted, acceleration_ms2=fit.acceleration_ms2, jerk_ms3=jerk_ms3)
    return refitted, fit.error_turns
