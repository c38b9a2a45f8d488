"""Known pulsars: the ATNF catalogue as CSV, a .par file, or a folder of them."""

import csv
import math
from dataclasses import dataclass
from pathlib import Path

from roemer.errors import InputError
from roemer.formats.angles import sexagesimal
from roemer.formats.text import plain_number, read_text
from roemer.orbit.epoch import DAY_S

_UNKNOWN_ORBIT_SPEED = 1e-3


@dataclass(frozen=True)
class KnownPulsar:
    name: str
    ra_deg: float
    dec_deg: float
    frequency_hz: float
    f1_hz_s: float
    epoch_mjd: float | None
    dm: float | None
    speed: float  # the largest v/c in its orbit
    s1400_mjy: float | None = None

    def frequency_at_hz(self, mjd: float) -> float:
        known = self.epoch_mjd is not None and mjd > 0
        return self.frequency_hz + self.f1_hz_s * DAY_S * (mjd - (self.epoch_mjd or 0)) * known


def catalogue_files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    if not (files := sorted(file for file in path.iterdir() if file.suffix.lower() == ".par")):
        raise InputError(f"{path} holds no .par files.")
    return files


def read_catalogue(path: Path) -> list[KnownPulsar]:
    """Entries of the ATNF catalogue that lack a position or a spin are left out."""
    return [
        pulsar
        for file in catalogue_files(path)
        for pulsar in ([_from_par(file)] if file.suffix.lower() == ".par" else _from_table(file))
    ]


def _speed(pb_s: float, x_lts: float, ecc: float) -> float:
    return 2 * math.pi * x_lts / pb_s * math.sqrt((1 + ecc) / (1 - ecc))


def _from_par(path: Path) -> KnownPulsar:
    from roemer.formats.ancillary.par import read_par  # loads Numba, which a driver does without

    par = read_par(path)
    if par.ra_deg is None or par.dec_deg is None:
        raise InputError(f"{path} gives no position, so it cannot be matched. Add RAJ and DECJ.")
    spin, orbit = par.ephemeris, par.ephemeris.orbit
    speed = _speed(orbit.pb_s, orbit.x_lts, orbit.ecc) if orbit else 0.0
    return KnownPulsar(
        par.name, par.ra_deg, par.dec_deg, 1 / spin.period_s, par.f1_hz_s or 0.0,
        spin.epoch.days, spin.dm or None, speed,
    )  # fmt: skip


def _from_table(path: Path) -> list[KnownPulsar]:
    lines = read_text(path).split("\n")
    start = next((at for at, line in enumerate(lines[:50]) if "RAJ" in line.upper()), None)
    if start is None:
        raise InputError(
            f"{path} has no header with RAJ. Save the ATNF catalogue as CSV, with NAME or PSRJ, "
            "RAJ, DECJ, F0 or P0, and DM."
        )
    reader = csv.reader(lines[start:], delimiter=max(";\t,", key=lines[start].count))
    pulsars = []
    try:
        names = [name.strip().upper() for name in next(reader)]
        for wanted in (("NAME", "PSRJ"), ("RAJ",), ("DECJ",), ("F0", "P0")):
            if not set(wanted) & set(names):
                raise ValueError(f"there is no column {' or '.join(wanted)}")
        for cells in reader:
            row = {name: cell.strip() for name, cell in zip(names, cells, strict=False)}
            row = {name: cell for name, cell in row.items() if cell not in ("", "*")}
            if row.get("RAJ", "(").startswith(("(", "RAJ")) or row.get("#", "").startswith("#"):
                continue  # no position, or the row of units
            if len(cells) < len(names) - 1:
                raise ValueError(f"it has {len(cells)} of {len(names)} columns")
            if "DECJ" in row and ("F0" in row or "P0" in row):
                pulsars.append(_from_row(row))
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path}, line {start + reader.line_num}: {error}.") from error
    if not pulsars:
        raise InputError(f"{path} lists no pulsar with a position and a spin.")
    return pulsars


def _from_row(row: dict[str, str]) -> KnownPulsar:
    def number(name: str) -> float | None:
        if name not in row:
            return None
        plain = plain_number(row[name].replace(",", "."))
        if plain is None or not math.isfinite(float(plain)):
            raise ValueError(f"{name} is {row[name]!r}, which is not a number")
        return float(plain)

    spin, pb_d, x_lts = number("F0") or number("P0") or 0.0, number("PB"), number("A1")
    ra_deg, dec_deg = (sexagesimal(row[name].replace(",", ".")) for name in ("RAJ", "DECJ"))
    if spin <= 0 or not 0 <= ra_deg <= 24 or not abs(dec_deg) <= 90:
        raise ValueError("the spin or the position is out of range")
    speed = _UNKNOWN_ORBIT_SPEED if "BINARY" in row or pb_d else 0.0
    if pb_d and x_lts:
        speed = _speed(abs(pb_d) * DAY_S, abs(x_lts), min(abs(number("ECC") or 0.0), 0.999))
    frequency_hz = spin if "F0" in row else 1 / spin
    return KnownPulsar(
        row.get("NAME") or row.get("PSRJ", "unnamed"), 15 * ra_deg, dec_deg, frequency_hz,
        number("F1") or -(number("P1") or 0.0) * frequency_hz**2,
        number("PEPOCH"), number("DM"), speed, number("S1400"),
    )  # fmt: skip
