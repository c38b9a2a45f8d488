"""PulsarX: a candidate file, the command that folds it, and the way back from its output."""

import csv
import math
import re
import shlex
from collections.abc import Sequence
from pathlib import Path

from roemer.export.recorded import Recorded
from roemer.export.segment import Segment
from roemer.formats.atomic import write_lines
from roemer.formats.observation.header import Header
from roemer.orbit.epoch import DAY_S

INDEX = "folds.csv"

_INDEX_COLUMNS = ("rootname", "id", "rank", "period_s", "epoch_mjd", "dm", "plot")
_SUBINT_COLUMNS = {
    "TSUBINT": "1D",
    "OFFS_SUB": "1D",
    "PERIOD": "1D",
    "DAT_FREQ": "D",
    "DAT_WTS": "E",
    "DAT_OFFS": "E",
    "DAT_SCL": "E",
    "DATA": "I",
}


def write_candfile(
    path: Path, candidates: Sequence[Recorded], files: Sequence[str], segment: Segment
) -> list[str]:
    """The candidates share an epoch and a stretch of the beam, which only a command can state.

    Returns that command, which is to be run in the file's folder.
    """
    header, template = segment.header, path.with_suffix(".template")
    words = ["psrfold_tim" if header.is_time_series else "psrfold_fil2", "--candfile", path.name]
    words += ["--rootname", path.stem, "--template", template.name]
    words += ["--pepoch", str(candidates[0].epoch)]
    words += ["--frac", *(f"{fraction:.9g}" for fraction in segment.fractions)]
    words += _input_options(header, len(files))
    words += ["-f", *files]
    lines = [
        "# " + re.sub("[\n\r]", "?", shlex.join(words)),
        "# id dm acc F0 F1 F2 S/N",
        "# id dm acc F0 F1 F2 Pb A1 T0 OM ECC S/N",
    ]
    # Once PulsarX has read an orbit, it folds every later row without one at that orbit too.
    ordered = sorted(candidates, key=lambda candidate: candidate.orbit is not None)
    write_lines(path, [*lines, *map(_line, ordered)])
    _write_template(template, header)
    _add_to_index(path, ordered)
    return words


def _input_options(header: Header, files: int) -> list[str]:
    if header.is_time_series:
        return []
    subbands = max(count for count in range(1, 33) if header.nchans % count == 0)
    options = ["--nsubband", str(subbands), *["--cont"] * (files > 1)]
    if header.format == "PSRFITS":
        options += ["--psrfits", "--scloffs", "--wts", "--zero_off"]
    return options


def _line(candidate: Recorded) -> str:
    row = candidate.row
    # The acceleration is only another way to give F1.
    values: list[object] = [row.rank, row.ephemeris.dm, 0]
    values += [candidate.f0_hz, candidate.f1_hz_s, candidate.f2_hz_s2]
    if orbit := candidate.orbit:
        omega_rad = math.radians(orbit.omega_deg)
        values += [orbit.pb_s / DAY_S, orbit.x_lts, orbit.t0, omega_rad, orbit.ecc]
    return " ".join(map(str, [*values, row.snr_fold or 0]))


def _add_to_index(candfile: Path, ordered: Sequence[Recorded]) -> None:
    """PulsarX numbers its folds by their place in the file, whatever their ids there."""
    with candfile.with_name(INDEX).open("a", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        if not file.tell():
            writer.writerow(_INDEX_COLUMNS)
        for number, row in enumerate((candidate.row for candidate in ordered), 1):
            spin = row.ephemeris.period_s, row.ephemeris.epoch, row.ephemeris.dm
            writer.writerow([candfile.stem, number, row.rank, *spin, row.plot])


def _write_template(path: Path, header: Header) -> None:
    """The outline of a PSRFITS archive, in CFITSIO's syntax. PulsarX does not start without one."""
    telescope = re.sub("[^A-Za-z0-9_-]", "", header.telescope or "")[:20] or "unknown"
    lines = ["SIMPLE = T", "BITPIX = 8", "NAXIS = 0", "EXTEND = T", "HDRVER = '6.1'"]
    lines += ["FITSTYPE = 'PSRFITS'", f"TELESCOP = '{telescope}'", "COORD_MD = 'J2000'"]
    lines += ["EQUINOX = 2000.0", "FRONTEND = 'unknown'", "BACKEND = 'unknown'", "FD_POLN = 'LIN'"]
    lines += ["XTENSION = BINTABLE", "BITPIX = 8", "NAXIS = 2", "NAXIS2 = 0", "EXTNAME = SUBINT"]
    lines += ["INT_TYPE = 'TIME'", "INT_UNIT = 'SEC'", "SCALE = 'FluxDen'", "EPOCHS = 'VALID'"]
    for name, form in _SUBINT_COLUMNS.items():
        lines += [f"TTYPE# = {name}", f"TFORM# = {form}"]
    write_lines(path, lines)
