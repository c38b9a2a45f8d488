"""A user's population: a table with one pulsar a row, or the ATNF catalogue."""

import math
import re
import unicodedata
from pathlib import Path

import numpy as np

from roemer.errors import InputError
from roemer.formats.ancillary.catalogue import is_keyed
from roemer.formats.ancillary.catalogue_entries import Entry, record_entries
from roemer.formats.ancillary.catalogue_table import TITLES, entries_of
from roemer.formats.table import parse_table
from roemer.formats.text import read_text
from roemer.orbit.epoch import DAY_S
from roemer.orbit.kepler import top_speed
from roemer.population.pulsars import Population

MAX_KINDS = 100

_OWN_TITLES = {
    "SNR": ["SNR", "S/N"],
    "FLUX": ["FLUX", "FLUX_DENSITY"],
    "DUTY": ["DUTY", "DUTY_CYCLE"],
    "WEIGHT": ["WEIGHT"],
    "KIND": ["KIND", "CLASS"],
}
_OF_CATALOGUES = ["S1400", "PSRJ", "RAJ", "RAJD"]
_REQUIRED = [
    ["period_ms", *TITLES["P0"], *TITLES["F0"]],
    ["dm"],
    ["snr", "flux_mjy", *_OWN_TITLES["SNR"], *_OWN_TITLES["FLUX"], *_OF_CATALOGUES],
]
_SPOKEN = {"P0": "the period", "PB": "the orbital period", "A1": "x", "SNR": "the S/N"}
_SPREADSHEET_ERROR = re.compile(r'^"?(#(VALUE!|REF!|DIV/0!|N/A|NAME\?|NUM!))', re.MULTILINE)
_SPECTRAL_INDEX = -1.6
_FASTEST = 0.09  # of the speed of light, at periastron

_Row = tuple[str, float, float, float, float, float, float, float, float, float]


def read_population(
    path: Path, warnings: list[str] | None = None, centre_mhz: float | None = None
) -> Population:
    """A table's bad row is refused. A catalogue's is left out, as many of them lack something.

    `S1400` is carried to `centre_mhz`.
    """
    warnings = [] if warnings is None else warnings
    entries, is_catalogue = _entries(path, warnings)
    rows, faults = [], []
    for entry in entries:
        try:
            rows.append(_row(entry, is_catalogue, ((centre_mhz or 1400) / 1400) ** _SPECTRAL_INDEX))
        except InputError as error:
            if not is_catalogue:
                raise
            faults.append(str(error))
    if not any(row[-1] for row in rows):
        raise InputError(f"{path} lists no pulsar with any weight. {''.join(faults[:1])}".strip())
    if faults:
        warnings.append(f"{len(faults):,} of {len(entries):,} are left out. The first: {faults[0]}")
    pulsars = Population(*map(np.array, zip(*rows, strict=True)))
    if (kinds := len(set(pulsars.kind))) > MAX_KINDS:
        raise InputError(f"{path} has {kinds:,} kinds, and the limit is {MAX_KINDS}. Join some.")
    return pulsars.at(pulsars.weight > 0)


def _entries(path: Path, warnings: list[str]) -> tuple[list[Entry], bool]:
    if is_keyed(text := read_text(path)):
        return record_entries(text, path), True
    if found := _SPREADSHEET_ERROR.search(text):  # which would pass for a comment
        line = text.count("\n", 0, found.start()) + 1
        raise InputError(f"{path}, line {line}: the first cell is {found[1]}, and no number.")
    advice = "A population has the columns period_ms, dm, and snr or flux_mjy."
    table = parse_table(text, path, _REQUIRED, advice)
    is_own = table.column(*_OWN_TITLES["SNR"], *_OWN_TITLES["FLUX"]) is not None
    return entries_of(table, TITLES | _OWN_TITLES, warnings), not is_own


def _row(entry: Entry, is_catalogue: bool, flux_scale: float) -> _Row:
    if entry.flaw:
        raise InputError(entry.flaw)

    def number(key: str, least: float, most: float, otherwise: float = math.nan) -> float:
        try:
            value = entry.number(key, least, most)
        except InputError as error:
            spoken = _SPOKEN.get(key, f"the {key.lower()}")
            raise InputError(str(error).replace(f"{key} of unnamed", spoken)) from error
        return otherwise if value is None else value

    def fault(cause: str) -> InputError:
        line = min(entry.lines.values(), default=None)
        return InputError(f"{entry.path}{f', line {line}' if line else ''}: {cause}.")

    period_s = number("P0", 1e-4, 1e5, 1 / number("F0", 1e-5, 1e4))
    pb_s = DAY_S * number("PB", 0, 1e7) or math.nan
    x_lts, ecc, dm = number("A1", 0, 1e6), number("ECC", 0, 0.999, 0), number("DM", 0, 1e5)
    snr = number("SNR", 0, 1e6)
    flux_mjy = number("FLUX", 0, 1e9, flux_scale * number("S1400", 0, 1e9))
    if math.isnan(period_s + dm):
        raise fault(f"this pulsar has no {'DM' if math.isnan(dm) else 'period'}")
    if not is_catalogue and math.isnan(snr) and math.isnan(flux_mjy):
        raise fault("this pulsar has neither `snr` nor `flux_mjy`")
    if x_lts == 0 or (math.isnan(pb_s) and math.isnan(x_lts) and "BINARY" not in entry.cells):
        pb_s, x_lts, ecc = math.inf, 0.0, 0.0
    elif math.isnan(pb_s + x_lts):
        raise fault("an orbit needs both its period, `pb_h`, and its size, `x_lts`")
    elif (speed := top_speed(2 * math.pi / pb_s, x_lts, ecc)) > _FASTEST:
        raise fault(f"this orbit reaches {speed:.2g} of the speed of light. Check its units")
    kind = entry.cells.get("KIND", "binary" if x_lts else "isolated")
    kind = " ".join(unicodedata.normalize("NFC", kind[:100]).split())
    duty, weight = number("DUTY", 0.001, 0.5), number("WEIGHT", 0, 1e12, 1)
    return kind, period_s, pb_s, x_lts, ecc, dm, duty, snr, flux_mjy, weight
