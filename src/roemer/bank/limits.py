"""From a request to the space of orbits that it describes."""

import math
from collections import defaultdict

import numpy as np

from roemer.bank.request import BankRequest
from roemer.bank.space import TURN, OrbitSpace, Range
from roemer.errors import InputError, UsageError
from roemer.formats.ancillary.par import read_par
from roemer.orbit.epoch import Mjd
from roemer.orbit.kepler import LIGHT_M_S

PAR_SIGMAS = 3.0
_USUAL_ECCENTRICITY = 0.1
_FASTEST = 0.3  # of the speed of light


def orbit_space(request: BankRequest, duration_s: float, origin: Mjd | None) -> OrbitSpace:
    """Without an `origin`, a request that is tied to a date gets every orbital phase."""
    known, date, is_node = _known_orbit(request, origin and origin.plus(duration_s / 2))
    if hours := request.orbital_period_h:
        known["pb_s"] = (hours[0] * 3600, hours[1] * 3600)
    least, most = known.get("ecc", (0, _USUAL_ECCENTRICITY * (request.orbit == "elliptical")))
    if request.max_eccentricity is not None:
        least, most = request.min_eccentricity or 0, request.max_eccentricity
    ecc = (0.0, 0.0) if request.orbit == "circular" else (float(least), float(most))
    omega = np.radians(request.omega_deg or known.get("omega_deg", (0, 360)))
    omega_rad = TURN if np.ptp(omega) > 0.999 * TURN[1] else (float(omega[0]), float(omega[1]))

    t0_s = None
    if date and origin and request.t0_mjd != "any":
        since_s = date.seconds_since(origin)
        t0_s = (since_s + known["t0_s"][0], since_s + known["t0_s"][1])
        if np.ptp(np.divide.outer(t0_s, known["pb_s"])) >= 1:  # the count of orbits is lost
            t0_s = None
    if not ecc[1] and (t0_s is None or is_node or request.orbit == "circular"):
        omega_rad = (0.0, 0.0)
    space = OrbitSpace(
        duration_s,
        known["pb_s"],
        ecc,
        omega_rad,
        request.max_companion_mass,
        request.min_pulsar_mass,
        request.projected_radius_lts or known.get("x_lts"),
        t0_s,
        is_node,
    )
    if (speed := _largest_derivative(space, 1) / LIGHT_M_S) > _FASTEST:
        raise UsageError(
            f"These orbits reach {speed:.2g} of the speed of light, where Kepler's laws fail. "
            "Lengthen `orbital_period_h`, or lower the companion's mass or a sin i."
        )
    return space


def reference_date(request: BankRequest) -> Mjd | None:
    """The date to which the request ties the orbital phase, if any."""
    return _known_orbit(request, None)[1] if request.depends_on_epoch else None


def polynomial_limits(request: BankRequest, space: OrbitSpace | None) -> tuple[float, float]:
    """The largest acceleration in m/s² and jerk in m/s³: as given, or else as the orbits reach."""
    reached = [_largest_derivative(space, order) if space else 0.0 for order in (2, 3)]
    jerk_ms3 = (request.max_jerk_ms3 or reached[1]) if request.orbit == "jerk" else 0.0
    return request.max_acceleration_ms2 or reached[0], jerk_ms3


def _largest_derivative(space: OrbitSpace, order: int) -> float:
    """Velocity, acceleration or jerk along the line of sight, in SI. All peak at periastron."""
    period_s, ecc = space.period_s[0], space.ecc[1]
    x_lts = float(space.x_range_lts(np.array(period_s))[1])
    root = math.sqrt(1 - ecc**2)
    factor = {1: root / (1 - ecc), 2: (1 - ecc) ** -2, 3: root / (1 - ecc) ** 4}[order]
    return LIGHT_M_S * x_lts * (2 * math.pi / period_s) ** order * factor


def _known_orbit(
    request: BankRequest, now: Mjd | None
) -> tuple[dict[str, Range], Mjd | None, bool]:
    """Ranges from the .par file; the date from which `t0_s` counts; whether it is the node's."""
    known, date, is_node = _par_ranges(request, now) if request.par else ({}, None, False)
    if isinstance(request.t0_mjd, tuple):
        date, last = (Mjd.from_days(repr(days)) for days in request.t0_mjd)
        known["t0_s"], is_node = (0.0, last.seconds_since(date)), False
    return known, date, is_node


def _par_ranges(request: BankRequest, now: Mjd | None) -> tuple[dict[str, Range], Mjd, bool]:
    assert request.par and request.design_frequency_hz
    par = read_par(request.par).at(now) if now else read_par(request.par)
    if not (orbit := par.ephemeris.orbit):
        raise InputError(f"{request.par} holds no orbit. Give its search `orbit: isolated`.")
    # The second harmonic of the orbit, of amplitude x·e/2, is what a circular template lacks.
    lacking_rad = math.pi * request.design_frequency_hz * orbit.x_lts * orbit.ecc
    if request.orbit == "circular" and lacking_rad > 0.1:
        raise UsageError(
            f"{request.par} has an eccentricity of {orbit.ecc:.3g}, which circular templates "
            "cannot follow at this spin. Use `orbit: elliptical`."
        )
    errors, date = defaultdict(float, par.errors), orbit.t0
    is_node = request.orbit == "circular" or (orbit.ecc < 0.25 and not request.omega_deg)
    if is_node:
        # In a nearly circular orbit, the errors of T0 and ω cancel at the node but for a part in e.
        date = orbit.t0.plus(-math.remainder(orbit.omega_deg, 360) / 360 * orbit.pb_s)
        t0_s, turning_s = errors["t0_s"], errors["omega_deg"] / 360 * orbit.pb_s
        errors["t0_s"] = max(math.sqrt(abs(t0_s**2 - turning_s**2)), 2 * orbit.ecc * t0_s)
    known = {}
    for name in ("pb_s", "x_lts", "ecc", "omega_deg", "t0_s"):
        centre, reach = getattr(orbit, name, 0.0), PAR_SIGMAS * errors[name]
        least = 0.0 if name in ("x_lts", "ecc") else -math.inf
        known[name] = (max(centre - reach, least), centre + reach)
    if known["pb_s"][0] <= 0 or known["ecc"][1] > 0.95:
        raise InputError(
            f"{request.par}: within {PAR_SIGMAS:g} times the errors, the period is not positive "
            "or the eccentricity passes 0.95. Give the limits as keys of the search instead."
        )
    return known, date, is_node


def lone_template_doubt(request: BankRequest) -> str:
    """A warning, if a search rests on its `par` being exact."""
    if not (request.par and request.depends_on_epoch):
        return ""
    space = orbit_space(request, 1.0, reference_date(request))
    ranges = space.period_s, space.ecc, space.omega_rad, space.x_lts, space.t0_s
    if not all(one and one[0] == one[1] for one in ranges):
        return ""
    return (
        f"{request.par} gives no errors, so its bank has one template. That finds the "
        "pulsar only if the orbit still holds to a part of a turn, which one day's fit does not. "
        "Else free it with `t0_mjd: any`, `orbital_period_h` and `projected_radius_lts`."
    )
