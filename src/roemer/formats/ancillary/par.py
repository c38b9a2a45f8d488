"""Timing solutions (.par) from TEMPO, TEMPO2, PINT and the ATNF catalogue."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

from roemer.errors import InputError
from roemer.formats import angles
from roemer.formats.ancillary.par_drift import YEAR_S, Drift, read_drift, taylor
from roemer.formats.ancillary.par_entries import TCB_EXCESS, ParEntries, period_derivative
from roemer.formats.ancillary.par_unused import unused_keys
from roemer.orbit.ephemeris import Ephemeris, Orbit
from roemer.orbit.epoch import DAY_S, Mjd
from roemer.orbit.kepler import LIGHT_M_S
from roemer.orbit.secular import OrbitRates, orbit_at, relativistic_rates
from roemer.terminal import first_few

_ORBIT_KEYS = ("PB", "FB0", "A1", "T0", "TASC")
_ANY_DATE = Mjd(50000, 0.0)
_MAX_ORBITAL_DERIVATIVES = 20
_MAX_SPIN_DOWN_MS2 = 0.5  # c Ṗ/P is under 0.05 m/s² even in magnetars


@dataclass(frozen=True)
class Par:
    """A timing solution in TDB, with its orbit in the conventions of the BT model."""

    name: str
    ra_deg: float | None
    dec_deg: float | None
    ephemeris: Ephemeris
    f1_hz_s: float
    drift: Drift
    # One sigma of pb_s, x_lts, ecc, omega_deg and t0_s, where the file gives it. In a nearly
    # circular orbit the last two are large, and all but cancel in the time of the ascending node.
    errors: dict[str, float]
    warnings: tuple[str, ...] = ()
    rates: OrbitRates | None = None  # if the orbit changes

    def at(self, date: Mjd) -> "Par":
        """With its orbit as it is at this date."""
        if not (self.rates and self.ephemeris.orbit):
            return self
        try:
            orbit = orbit_at(self.ephemeris.orbit, self.rates, date)
        except (ValueError, OverflowError) as error:
            raise InputError(f"The solution of {self.name} is not usable: {error}.") from error
        return replace(self, ephemeris=replace(self.ephemeris, orbit=orbit), rates=None)

    def during(self, middle: Mjd, duration_s: float, warnings: list[str]) -> Ephemeris:
        """The solution for an observation, with its spin-down as an acceleration and a jerk."""
        given, half_s = self.at(middle).ephemeris, duration_s / 2
        since_s = middle.seconds_since(given.epoch)
        spin = (1 / given.period_s, self.f1_hz_s, *self.drift.spin_derivatives)
        if abs(spin[1] / spin[0]) * LIGHT_M_S > _MAX_SPIN_DOWN_MS2 and abs(since_s) > 3 * half_s:
            warnings.append(
                "F1 is so large that it is an orbit's acceleration, which does not hold "
                f"{abs(since_s) / 3600:,.1f} h from PEPOCH. It is left out. Search this beam "
                "instead."
            )
            spin = spin[:1]
        glitched = self.drift.glitched(middle)
        f0, f1, f2 = (taylor(spin[order:], since_s) + glitched[order] for order in range(3))
        if not f0 > 0:
            raise InputError(f"By its spin-down, {self.name} has stopped at MJD {middle.day}.")
        if any(abs(middle.seconds_since(one.epoch)) < half_s for one in self.drift.glitches):
            warnings.append("A GLEP falls within the observation. The spin at its middle is used.")
        acceleration_ms2 = jerk_ms3 = None
        if abs(f1) * half_s**2 + abs(f2) * half_s**3 > 1e-4:  # turns
            acceleration_ms2 = -f1 / f0 * LIGHT_M_S
            jerk = (3 * (f1 / f0) ** 2 - f2 / f0) * LIGHT_M_S
            jerk_ms3 = jerk if abs(jerk) * f0 * half_s**3 / LIGHT_M_S > 1e-4 else None
        dm = given.dm + self.drift.added_dm(middle)
        return Ephemeris(1 / f0, middle, dm, given.orbit, acceleration_ms2, jerk_ms3)


def read_par(path: Path) -> Par:
    entries, warnings = ParEntries(path), list[str]()
    rate = _clock_rate(entries, warnings)
    f0_hz, f1_hz_s = _spin(entries)
    if "DM" not in entries:
        warnings.append(f"{path.name} gives no DM; zero is used.")
    # Without spin-down, any date will do for the period's epoch.
    dates = ("PEPOCH", "T0", "TASC", "TZRMJD", "POSEPOCH", "START")
    epoch = next((entries.date(key, rate) for key in dates if key in entries), _ANY_DATE)
    drift = read_drift(entries, epoch, rate)
    if (f1_hz_s or any(drift.spin_derivatives)) and "PEPOCH" not in entries:
        raise InputError(f"{path} has no PEPOCH, the date of its spin. Add it, or remove F1 or P1.")
    is_binary = "BINARY" in entries or any(key in entries for key in _ORBIT_KEYS)
    orbit, errors = _orbit(entries, rate) if is_binary else (None, {})
    name = entries.text("PSRJ") or entries.text("PSR") or entries.text("PSRB") or path.stem
    ra_deg, dec_deg = _position(entries)
    ephemeris = Ephemeris(1 / (f0_hz * rate), epoch, entries.number("DM", 0.0) * rate, orbit)
    rates = _rates(entries, orbit, rate) if orbit else None
    if unused := unused_keys(entries, ephemeris.period_s):
        keys = first_few(unused)
        warnings.append(f"{path.name} is followed without {keys}, which may move the pulse.")
    f1_hz_s *= rate**2
    return Par(name, ra_deg, dec_deg, ephemeris, f1_hz_s, drift, errors, tuple(warnings), rates)


def _spin(entries: ParEntries) -> tuple[float, float]:
    """F0 and F1. Either may be given by the period's."""
    is_period = "P0" in entries and "F0" not in entries
    f0_hz = 1 / entries.positive("P0") if is_period else entries.positive("F0")
    if "F1" in entries:
        return f0_hz, entries.number("F1")
    return f0_hz, -period_derivative(entries.number("P1", 0.0)) * f0_hz**2 + 0.0


def _clock_rate(entries: ParEntries, warnings: list[str]) -> float:
    """Seconds of the file's time scale in one of TDB."""
    units = entries.text("UNITS").upper()
    version = entries.text("EPHVER").upper()
    if not units and version != "TEMPO1" and "TEMPO1" not in entries:
        units = "TCB" if version == "TEMPO2" or entries.number("EPHVER", 0.0) >= 5 else ""
        if units:
            warnings.append(
                f"{entries.path.name} has EPHVER {version} and no UNITS, which means TCB."
            )
    if units not in ("", "TDB", "TCB", "SI"):
        raise entries.fault("UNITS", "must be TDB or TCB")
    return 1 + TCB_EXCESS if units in ("TCB", "SI") else 1.0


def _position(entries: ParEntries) -> angles.Position:
    if "RAJ" in entries or "DECJ" in entries:
        ra_hours = angles.right_ascension_hours(entries.words("RAJ")[0])
        dec_deg = angles.sexagesimal(entries.words("DECJ")[0])
        for key, valid in (("RAJ", 0 <= ra_hours <= 24), ("DECJ", abs(dec_deg) <= 90)):
            # With spaces for colons, the minutes would pass for a fit flag or an error.
            if not valid or (":" not in entries.text(key) and len(entries.words(key)) > 2):
                raise entries.fault(key, "is not an angle such as 17:48:02.25")
            entries.value(key)
        return angles.sky_position(ra_hours, dec_deg, [])
    if "ELONG" in entries or "ELAT" in entries:
        return angles.from_ecliptic(entries.number("ELONG"), entries.number("ELAT"))
    return None, None


def _orbit(entries: ParEntries, rate: float) -> tuple[Orbit, dict[str, float]]:
    if "PB" in entries or "FB0" not in entries:
        pb_s, pb_error_s = entries.positive("PB") * DAY_S / rate, entries.error("PB") * DAY_S
    else:
        pb_s = 1 / entries.positive("FB0") / rate
        pb_error_s = entries.error("FB0") * pb_s**2
    if (x_lts := entries.number("A1") / rate) < 0:
        raise entries.fault("A1", "must not be negative")
    is_ell1 = _is_ell1(entries)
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


def _is_ell1(entries: ParEntries) -> bool:
    return "TASC" in entries and ("T0" not in entries or "EPS1" in entries or "EPS2" in entries)


def _rates(entries: ParEntries, orbit: Orbit, rate: float) -> OrbitRates | None:
    def per_second(key: str) -> float:
        """TEMPO writes these in units of 1e-12. As in TEMPO2 and PINT, their size tells."""
        value = entries.number(key, 0.0)
        return value * 1e-12 if abs(value) > 1e-7 else value

    pbdot, gamma_s = per_second("PBDOT"), entries.number("GAMMA", 0.0)
    omega_rad_s = math.radians(entries.number("OMDOT", 0.0)) / YEAR_S
    if entries.text("BINARY").upper() == "DDGR" and "MTOT" in entries:
        masses = entries.positive("MTOT"), entries.number("M2", 0.0)
        omega_rad_s, radiated, gamma_s = relativistic_rates(orbit, *masses)
        omega_rad_s += math.radians(entries.number("XOMDOT", 0.0)) / YEAR_S
        pbdot = pbdot or radiated
    orders = range(1, _MAX_ORBITAL_DERIVATIVES + 1)
    derivatives = [entries.number(f"FB{order}", 0.0) * rate ** (order + 1) for order in orders]
    derivatives[0] = derivatives[0] or -(pbdot + per_second("XPBDOT")) / orbit.pb_s**2
    still = OrbitRates(entries.date("TASC" if _is_ell1(entries) else "T0", rate))
    rates = replace(
        still,
        orbital_hz_derivatives=tuple(derivatives) if any(derivatives) else (),
        x_lts=per_second("XDOT"),
        ecc=per_second("EDOT"),
        omega_rad=omega_rad_s * rate,
        eps=(per_second("EPS1DOT"), per_second("EPS2DOT")),
        gamma_s=gamma_s,
    )
    return None if rates == still else replace(rates, from_node=_is_ell1(entries))


def _from_laplace_lagrange(entries: ParEntries) -> tuple[float, float, float, float]:
    """e and ω in degrees, then their errors, from ε₁ = e sin ω and ε₂ = e cos ω."""
    eps1, eps2 = entries.number("EPS1", 0.0), entries.number("EPS2", 0.0)
    error1, error2 = entries.error("EPS1"), entries.error("EPS2")
    if not (ecc := math.hypot(eps1, eps2)):
        return 0.0, 0.0, max(error1, error2), 0.0
    omega = math.atan2(eps1, eps2)
    along = math.hypot(error1 * math.sin(omega), error2 * math.cos(omega))
    across = math.hypot(error1 * math.cos(omega), error2 * math.sin(omega))
    return ecc, math.degrees(omega), along, math.degrees(min(across / ecc, math.pi))
