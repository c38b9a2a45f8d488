"""Timing solutions (.par) from TEMPO, TEMPO2, PINT and the ATNF catalogue."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import erfa

from roemer.errors import InputError
from roemer.formats import angles
from roemer.formats.limits import MJD_RANGE
from roemer.formats.text import plain_number, read_text
from roemer.orbit.ephemeris import Ephemeris, Orbit
from roemer.orbit.epoch import DAY_S, Mjd

MAX_PAR_BYTES = 16 * 2**20

# TCB runs faster than TDB by this fraction, and the two agreed at this date. As in PINT and TEMPO2.
_TCB_EXCESS = 1.55051979176e-8
_TCB_ORIGIN = Mjd.from_days("43144.0003725")

_SYNONYMS = {"E": "ECC", "F": "F0", "P": "P0", "X": "A1", "RA": "RAJ", "DEC": "DECJ"}
_SYNONYMS |= {"LAMBDA": "ELONG", "BETA": "ELAT"}
_ORBIT_KEYS = ("PB", "FB0", "A1", "T0", "TASC")
_CHANGING_ORBIT = ("OMDOT", "PBDOT", "FB1", "XDOT", "A1DOT", "EDOT", "EPS1DOT", "EPS2DOT", "A1_2")
_FIT_FLAGS = ("0", "1", "2")


@dataclass(frozen=True)
class Par:
    """A timing solution in TDB, with its orbit in the conventions of the BT model."""

    name: str
    ra_deg: float | None
    dec_deg: float | None
    ephemeris: Ephemeris
    f1_hz_s: float
    # One sigma of pb_s, x_lts, ecc, omega_deg and t0_s, where the file gives it. In a nearly
    # circular orbit the last two are large, and all but cancel in the time of the ascending node.
    errors: dict[str, float]
    warnings: tuple[str, ...] = ()


class _Entries:
    """A file's lines by key: a value, then perhaps a fit flag, then perhaps an error."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.lines: dict[str, list[tuple[int, list[str]]]] = {}
        for number, line in enumerate(read_text(path, MAX_PAR_BYTES).split("\n"), 1):
            line = line.split("#")[0].replace('"', "")
            separators = r"[\s;=,]+" if re.match(r"\s*\w+\s*,", line) else r"[\s;=]+"
            key, *words = [word for word in re.split(separators, line) if word] or [""]
            key = key.upper().rstrip(":")
            self.lines.setdefault(_SYNONYMS.get(key, key), []).append((number, words))

    def __contains__(self, key: str) -> bool:
        return key in self.lines

    def words(self, key: str) -> list[str]:
        if key not in self:
            raise InputError(f"{self.path} has no {key}. Add it; or is this not a .par file?")
        (line, words), *again = self.lines[key]
        if not words:
            raise self.fault(key, "has no value")
        if other := next((number for number, others in again if others[:1] != words[:1]), None):
            raise InputError(f"{self.path}, lines {line} and {other}: {key} differs. Keep one.")
        return words

    def text(self, key: str) -> str:
        return self.words(key)[0] if key in self else ""

    def digits(self, key: str, word: str) -> str:
        if (digits := plain_number(word)) is None or abs(float(digits)) > 1e15:
            raise self.fault(key, f"has {word[:40]!r}, which is not a usable number")
        return digits

    def number(self, key: str, default: float | None = None) -> float:
        if key not in self and default is not None:
            return default
        return float(self.digits(key, self.words(key)[0]))

    def positive(self, key: str) -> float:
        if (number := self.number(key)) < 1e-15:
            raise self.fault(key, "must be positive")
        return number

    def date(self, key: str, rate: float) -> Mjd:
        if not MJD_RANGE[0] <= self.number(key) <= MJD_RANGE[1]:
            raise self.fault(key, "is not an MJD")
        date = Mjd.from_days(self.digits(key, self.text(key)))
        return (
            date if rate == 1 else date.plus(-date.seconds_since(_TCB_ORIGIN) * _TCB_EXCESS / rate)
        )

    def error(self, key: str) -> float:
        """Zero where none is given."""
        rest = self.words(key)[1:] if key in self else []
        if rest and (rest[0] in _FIT_FLAGS or rest[0].upper() in ("Y", "N")):
            rest = rest[1:]
        is_given = rest and not rest[0][0].isalpha()
        return abs(float(self.digits(key, rest[0]))) if is_given else 0.0

    def fault(self, key: str, cause: str) -> InputError:
        line = self.lines[key][0][0]
        return InputError(f"{self.path}, line {line}: {key} {cause}. Mend the line.")


def read_par(path: Path) -> Par:
    entries, warnings = _Entries(path), list[str]()
    rate = _clock_rate(entries, warnings)
    if "F0" in entries or "P0" not in entries:
        f0_hz, f1_hz_s = entries.positive("F0"), entries.number("F1", 0.0)
    else:
        f0_hz, pdot = 1 / entries.positive("P0"), entries.number("P1", 0.0)
        # TEMPO writes P1 in units of 1e-15, the catalogue as it is. No pulsar is in between.
        f1_hz_s = -pdot * (1e-15 if abs(pdot) > 1e-7 else 1) * f0_hz**2
    if "DM" not in entries:
        warnings.append(f"{path.name} gives no DM; zero is used.")
    # Without spin-down, any date will do for the period's epoch.
    dates = ("PEPOCH",) if f1_hz_s else ("PEPOCH", "T0", "TASC", "TZRMJD", "POSEPOCH", "START")
    epoch = entries.date(next((key for key in dates if key in entries), "PEPOCH"), rate)
    is_binary = "BINARY" in entries or any(key in entries for key in _ORBIT_KEYS)
    orbit, errors = _orbit(entries, rate) if is_binary else (None, {})
    if changing := [key for key in _CHANGING_ORBIT if entries.number(key, 0.0)]:
        warnings.append(f"{path.name}: the orbit is held fixed, without {', '.join(changing)}.")
    name = entries.text("PSRJ") or entries.text("PSR") or entries.text("PSRB") or path.stem
    ra_deg, dec_deg = _position(entries)
    ephemeris = Ephemeris(1 / (f0_hz * rate), epoch, entries.number("DM", 0.0) * rate, orbit)
    return Par(name, ra_deg, dec_deg, ephemeris, f1_hz_s * rate**2, errors, tuple(warnings))


def _clock_rate(entries: _Entries, warnings: list[str]) -> float:
    """Seconds of the file's time scale in one of TDB."""
    units = entries.text("UNITS").upper()
    if not units and entries.number("EPHVER", 0.0) >= 5:
        units = "TCB"
        warnings.append(f"{entries.path.name} has EPHVER 5 and no UNITS, which means TCB.")
    if units not in ("", "TDB", "TCB", "SI"):
        raise entries.fault("UNITS", "must be TDB or TCB")
    return 1 + _TCB_EXCESS if units in ("TCB", "SI") else 1.0


def _position(entries: _Entries) -> angles.Position:
    if "RAJ" in entries or "DECJ" in entries:
        ra_hours, dec_deg = (angles.sexagesimal(entries.words(key)[0]) for key in ("RAJ", "DECJ"))
        for key, valid in (("RAJ", 0 <= ra_hours <= 24), ("DECJ", abs(dec_deg) <= 90)):
            # With spaces for colons, the minutes would pass for a fit flag or an error.
            if not valid or (":" not in entries.text(key) and len(entries.words(key)) > 2):
                raise entries.fault(key, "is not an angle such as 17:48:02.25")
        return angles.sky_position(ra_hours, dec_deg, [])
    if "ELONG" in entries or "ELAT" in entries:
        ecliptic = erfa.s2c(*(math.radians(entries.number(key)) for key in ("ELONG", "ELAT")))
        to_equator = erfa.rx(-erfa.obl06(erfa.DJ00, 0.0), erfa.ir())
        ra_rad, dec_rad = erfa.c2s(to_equator @ ecliptic)
        return math.degrees(ra_rad) % 360, math.degrees(dec_rad)
    return None, None


def _orbit(entries: _Entries, rate: float) -> tuple[Orbit, dict[str, float]]:
    if "PB" in entries or "FB0" not in entries:
        pb_s, pb_error_s = entries.positive("PB") * DAY_S / rate, entries.error("PB") * DAY_S
    else:
        pb_s = 1 / entries.positive("FB0") / rate
        pb_error_s = entries.error("FB0") * pb_s**2
    if (x_lts := entries.number("A1") / rate) < 0:
        raise entries.fault("A1", "must not be negative")
    is_ell1 = "TASC" in entries and ("T0" not in entries or "EPS1" in entries or "EPS2" in entries)
    if is_ell1 and ("EPS1" in entries or "EPS2" in entries or "ECC" not in entries):
        ecc, omega_deg, ecc_error, omega_error_deg = _from_laplace_lagrange(entries)
    else:
        ecc, ecc_error = entries.number("ECC", 0.0), entries.error("ECC")
        omega_deg, omega_error_deg = entries.number("OM", None if ecc else 0.0), entries.error("OM")
    if not 0 <= ecc < 1:
        key = next(key for key in ("ECC", "EPS1", "EPS2") if key in entries)
        raise entries.fault(key, f"gives an eccentricity of {ecc:g}")
    if is_ell1:
        t0 = entries.date("TASC", rate).plus(pb_s * math.remainder(omega_deg, 360) / 360)
        t0_error_s = math.hypot(entries.error("TASC") * DAY_S, pb_s * omega_error_deg / 360)
    else:
        t0, t0_error_s = entries.date("T0", rate), entries.error("T0") * DAY_S
    errors = {
        "pb_s": pb_error_s,
        "x_lts": entries.error("A1"),
        "ecc": ecc_error,
        "omega_deg": omega_error_deg,
        "t0_s": t0_error_s,
    }
    orbit = Orbit(pb_s, x_lts, ecc, omega_deg % 360, t0)
    return orbit, {name: error for name, error in errors.items() if error}


def _from_laplace_lagrange(entries: _Entries) -> tuple[float, float, float, float]:
    """e and ω in degrees, then their errors, from ε₁ = e sin ω and ε₂ = e cos ω."""
    eps1, eps2 = entries.number("EPS1", 0.0), entries.number("EPS2", 0.0)
    error1, error2 = entries.error("EPS1"), entries.error("EPS2")
    if not (ecc := math.hypot(eps1, eps2)):
        return 0.0, 0.0, max(error1, error2), 0.0
    omega = math.atan2(eps1, eps2)
    along = math.hypot(error1 * math.sin(omega), error2 * math.cos(omega))
    across = math.hypot(error1 * math.cos(omega), error2 * math.sin(omega))
    return ecc, math.degrees(omega), along, math.degrees(min(across / ecc, math.pi))
