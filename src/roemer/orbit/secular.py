"""The slow changes of an orbit, which a timing solution gives as rates.

Over one observation the orbit is Keplerian. Years from the solution's epoch it is another one:
the double pulsar's periastron turns by 17° a year.
"""

import math
from dataclasses import dataclass

from roemer.orbit.ephemeris import Orbit
from roemer.orbit.epoch import Mjd
from roemer.orbit.kepler import SUN_MASS_S

_NEARLY_CIRCULAR = 0.3


@dataclass(frozen=True)
class OrbitRates:
    """Per second, from `epoch`."""

    epoch: Mjd
    orbital_hz_derivatives: tuple[float, ...] = ()  # FB1, FB2, …
    x_lts: float = 0.0
    ecc: float = 0.0
    omega_rad: float = 0.0
    eps: tuple[float, float] = (0.0, 0.0)  # of e sin ω and e cos ω
    gamma_s: float = 0.0  # the Einstein delay, γ sin E, which is no rate
    from_node: bool = False  # as in ELL1, whose period is from node to node


def orbit_at(orbit: Orbit, rates: OrbitRates, date: Mjd) -> Orbit:
    """The fixed orbit that gives the same delays around `date`.

    Its `t0` lies as many of its own periods before `date` as the solution counts, so an error of
    the period still adds up from there.
    """
    elapsed_s = date.seconds_since(rates.epoch)
    turns, orbital_hz = date.seconds_since(orbit.t0) / orbit.pb_s, 1 / orbit.pb_s
    for order, derivative in enumerate(rates.orbital_hz_derivatives, 1):
        orbital_hz += derivative * elapsed_s**order / math.factorial(order)
        turns += derivative * elapsed_s ** (order + 1) / math.factorial(order + 1)
    x_lts, ecc = orbit.x_lts + rates.x_lts * elapsed_s, orbit.ecc + rates.ecc * elapsed_s
    first_omega = math.radians(orbit.omega_deg)
    omega = first_omega + rates.omega_rad * elapsed_s
    if any(rates.eps):
        eps1 = ecc * math.sin(omega) + rates.eps[0] * elapsed_s
        eps2 = ecc * math.cos(omega) + rates.eps[1] * elapsed_s
        ecc, omega = math.hypot(eps1, eps2), math.atan2(eps1, eps2)
    if rates.from_node:
        turns -= math.remainder(omega - first_omega, math.tau) / math.tau
    elif ecc < _NEARLY_CIRCULAR:  # the delay follows M + ω, and so does the period
        orbital_hz += rates.omega_rad / math.tau
    if ecc < 0:
        ecc, omega, turns = -ecc, omega + math.pi, turns - 0.5
    if not (orbital_hz > 0 and x_lts >= 0 and ecc < 1 and math.isfinite(turns)):
        raise ValueError(f"its rates leave no orbit at MJD {date.day}")
    if rates.gamma_s:  # it has the form of the Rømer delay's term in sin E
        along_cos = x_lts * math.sin(omega)
        along_sin = x_lts * math.cos(omega) + rates.gamma_s / math.sqrt(1 - ecc**2)
        x_lts, omega = math.hypot(along_cos, along_sin), math.atan2(along_cos, along_sin)
    t0 = date.plus(-turns / orbital_hz)
    return Orbit(1 / orbital_hz, x_lts, ecc, math.degrees(omega) % 360, t0)


def relativistic_rates(
    orbit: Orbit, total_msun: float, companion_msun: float
) -> tuple[float, float, float]:
    """ω̇ in rad/s, Ṗb and γ in s, as general relativity gives them (Taylor & Weisberg 1989)."""
    n, ecc = math.tau / orbit.pb_s, orbit.ecc
    speed_squared = (n * total_msun * SUN_MASS_S) ** (2 / 3)
    part = companion_msun / total_msun
    eccentric = (1 + 73 / 24 * ecc**2 + 37 / 96 * ecc**4) / (1 - ecc**2) ** 3.5
    return (
        3 * n * speed_squared / (1 - ecc**2),
        -192 * math.pi / 5 * speed_squared**2.5 * part * (1 - part) * eccentric,
        ecc / n * speed_squared * part * (1 + part),
    )
