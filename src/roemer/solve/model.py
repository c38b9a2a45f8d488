"""The timing model of a trial orbit, with its derivatives, and what is expected of it beforehand.

A pulse that arrives at t has turned (t + lead) / P times, for a reference period P. With τ = t − Δ,

    lead = c τ + (1 + c) g τ²/2 − Δ + sky · offset,    Δ = Im[Z exp(i (ω̇ t − M₀)) R],

where R = cos E − e + i √(1 − e²) sin E, at the mean anomaly M₀ + (n − ω̇) t + ṅ t²/2. That is the BT
model. Its parameters are c; Z = x exp(i (M₀ + ω₀)); the sidereal n; e exp(i M₀); ω̇; ṅ; g = ḟ/f; and
the offset from the assumed position. They stay smooth as e vanishes, and c and Z enter linearly.
"""

import cmath
import math

import numpy as np

from roemer.arrays import Floats
from roemer.jit import kernel_using
from roemer.orbit import kepler
from roemer.orbit.epoch import DAY_S

SPIN, XCOS, XSIN, N, ECOS, ESIN, ADVANCE, DECAY, SPIN_DOWN, EAST, NORTH = range(11)
PARAMETERS = VALUE = 11  # the value follows the derivatives
LINEAR = 3
SHAPE = slice(ECOS, ESIN + 1)
EXTRAS = (ADVANCE, DECAY, SPIN_DOWN, EAST, NORTH)

SHORTEST_PB_S, LONGEST_PB_S = 600.0, 365.25 * DAY_S
MAX_ECC = 0.97
FIXED = 1e-40  # the width of a parameter that is held at zero
# Three kinds of orbit, by the width of their prior on each component of e.
ROUND, SLIGHT, ECCENTRIC = 1e-9, 0.02, 0.4

_PULSAR_MSUN = 1.4
_USUAL_SIN_I, _LEAST_SIN_I = 0.87, 0.3
_MAX_MASS_FUNCTION_MSUN, _MAX_TOTAL_MSUN = 30.0, 60.0
_COS_I, _ADVANCE_SPREAD, _OTHER_ADVANCE = np.linspace(0.06, 0.94, 8), 0.12, 0.1
_MAX_SPEED = 0.1  # of light's
_LIGHT_MSUN = 5e-3  # below this mass function, tides have rounded nearly all orbits under a day
_MSP_SPIN_DOWN_PER_S = 3e-16  # a globular cluster's pull; slower pulsars slow down faster


@kernel_using(kepler)
def _evaluate(orbits: Floats, times_s: Floats, sky_s: Floats, is_rate: bool) -> Floats:
    out = np.zeros((len(orbits), len(times_s), PARAMETERS + 1))
    for index in range(len(orbits)):
        orbit = orbits[index]
        ecc = max(math.hypot(orbit[ECOS], orbit[ESIN]), 1e-7)
        first = math.atan2(orbit[ESIN], orbit[ECOS])
        along, across, root = math.cos(first), math.sin(first), math.sqrt(1 - ecc * ecc)
        size, spin = complex(orbit[XCOS], orbit[XSIN]), 1 + orbit[SPIN]
        for at in range(len(times_s)):
            moved_s = sky_s[at, 0] * orbit[EAST] + sky_s[at, 1] * orbit[NORTH]
            t, row = times_s[at] + moved_s, out[index, at]
            turn = cmath.rect(1.0, orbit[ADVANCE] * t - first)
            whole, n = size * turn, orbit[N] - orbit[ADVANCE] + orbit[DECAY] * t
            mean = first + (n - orbit[DECAY] * t / 2) * t
            lag = n * min(1.0, _MAX_SPEED * (1 - ecc) / (abs(n * size) + 1e-300))
            anomaly, delay_s = kepler.solve(mean, ecc, whole.imag, whole.real * root, lag)
            sin, cos = math.sin(anomaly), math.cos(anomaly)
            near = 1 / (1 - ecc * cos)
            place, by_mean = complex(cos - ecc, root * sin), complex(-sin, root * cos) * near
            speed = n * (whole * by_mean).imag + orbit[ADVANCE] * (whole * place).real
            doppler, emitted_s = 1 / max(1 + speed, 0.5), t - delay_s
            slowing = orbit[SPIN_DOWN] * emitted_s
            if is_rate:
                place, by_mean = by_mean, -place * near**3
                by_ecc = by_mean * sin + (place - 1j * ecc / root) * cos * near
                gain = -spin * n * doppler**2
                row[SPIN], row[SPIN_DOWN] = doppler, emitted_s
                row[VALUE] = (orbit[SPIN] + spin * slowing - speed) * doppler
            else:
                by_ecc = by_mean * sin - 1 - 1j * ecc / root * sin
                gain = -spin * doppler
                row[SPIN], row[SPIN_DOWN] = emitted_s, emitted_s**2 / 2
                row[EAST], row[NORTH] = sky_s[at, 0] * doppler, sky_s[at, 1] * doppler
                row[VALUE] = (orbit[SPIN] + spin * slowing / 2) * emitted_s + moved_s - delay_s
            linear = gain * turn * place
            in_mean, in_ecc = gain * (whole * by_mean).imag, gain * (whole * by_ecc).imag
            in_first = in_mean - (size * linear).real
            row[XCOS], row[XSIN] = linear.imag, linear.real
            row[N] = in_mean * t + ((size * linear).imag / n if is_rate else 0.0)
            row[ECOS] = in_ecc * along - in_first / ecc * across
            row[ESIN] = in_ecc * across + in_first / ecc * along
            row[ADVANCE], row[DECAY] = -in_first * t, in_mean * t * t / 2
    return out


def evaluate(
    orbits: Floats, times_s: Floats, sky_s: Floats | None = None, is_rate: bool = False
) -> Floats:
    """The lead in seconds, or its rate, after its derivatives: (orbits, times, parameters + 1).

    `sky_s` is how much later each pulse reaches the barycentre for a radian east, and north.
    """
    sky_s = np.zeros((len(times_s), 2)) if sky_s is None else sky_s
    given = (np.atleast_2d(orbits), times_s, sky_s)
    orbits, times_s, sky_s = (np.array(one, dtype=np.float64, order="C") for one in given)
    return _evaluate(orbits, times_s, sky_s, is_rate)


def x_lts(orbits: Floats) -> Floats:
    return np.asarray(np.hypot(orbits[..., XCOS], orbits[..., XSIN]))


def ecc(orbits: Floats) -> Floats:
    return np.asarray(np.hypot(orbits[..., ECOS], orbits[..., ESIN]))


def mass_function_msun(orbits: Floats) -> Floats:
    return np.asarray(orbits[..., N] ** 2 * x_lts(orbits) ** 3 / kepler.SUN_MASS_S)


def companion_msun(mass_function: Floats, sin_i: Floats | float) -> Floats:
    mass = np.ones_like(mass_function)
    for _ in range(20):
        mass = np.cbrt(mass_function * (_PULSAR_MSUN + mass) ** 2) / sin_i
    return mass


def heaviest_total_msun(mass_function: Floats) -> Floats:
    return (_PULSAR_MSUN + companion_msun(mass_function, _LEAST_SIN_I)).clip(0, _MAX_TOTAL_MSUN)


def advance_rad_s(n: Floats | float, e: Floats | float, total_msun: Floats | float) -> Floats:
    """ω̇ in general relativity."""
    return np.asarray(3 * n * np.cbrt(n * total_msun * kepler.SUN_MASS_S) ** 2 / (1 - e**2))


def bounded(orbits: Floats) -> Floats:
    orbits = orbits.copy()
    orbits[:, N] = orbits[:, N].clip(math.pi / LONGEST_PB_S, 2.2 * math.pi / SHORTEST_PB_S)
    orbits[:, SHAPE] *= (MAX_ECC / ecc(orbits).clip(MAX_ECC))[:, None]
    orbits[:, ADVANCE] = orbits[:, ADVANCE].clip(-0.1 * orbits[:, N], 0.1 * orbits[:, N])
    return orbits


def prior_widths(orbits: Floats, kinds: Floats, period_s: float, offset_rad: float) -> Floats:
    """Of Gaussians around zero. Relativity sets only the scale of ω̇ and ṅ, not their values."""
    n, e, mass_function = orbits[:, N], ecc(orbits), mass_function_msun(orbits)
    companion = companion_msun(mass_function, _USUAL_SIN_I).clip(0, _MAX_TOTAL_MSUN)
    total = _PULSAR_MSUN + companion
    widths = np.full(orbits.shape, np.inf)
    widths[:, XCOS] = widths[:, XSIN] = _MAX_SPEED / n
    widths[:, ECOS] = widths[:, ESIN] = kinds
    widths[:, ADVANCE] = advance_rad_s(n, e, heaviest_total_msun(mass_function)) * 0.7
    chirp = (n * total * kepler.SUN_MASS_S) ** (5 / 3) * _PULSAR_MSUN * companion / total**2
    # Gravitational waves (Peters 1964), and the tides of a light companion, which give Ṗb to 1e-10.
    decay = 96 / 5 * chirp * (1 + 73 / 24 * e**2 + 37 / 96 * e**4) / (1 - e**2) ** 3.5
    widths[:, DECAY] = n**2 * (2 * decay + 1e-11)
    widths[:, SPIN_DOWN] = _MSP_SPIN_DOWN_PER_S * np.clip(period_s / 0.02, 1, 15) ** 3
    widths[:, EAST] = widths[:, NORTH] = max(offset_rad, FIXED)
    return widths


def log_relativity(orbits: Floats, variances: Floats, widths: Floats) -> Floats:
    """What the evidence gains if ω̇ is expected near relativity's, and not anywhere in its width.

    `variances` and `widths` are those of ω̇. A share is left to other causes.
    """
    companions = companion_msun(mass_function_msun(orbits), np.sqrt(1 - _COS_I[:, None] ** 2))
    totals = (_PULSAR_MSUN + companions).clip(0, _MAX_TOTAL_MSUN)
    rates = advance_rad_s(orbits[:, N], ecc(orbits), totals)
    spread = (_ADVANCE_SPREAD * rates) ** 2
    fitted, wide = variances + spread, widths**2 + spread
    exponents = (rates**2 / wide - (rates - orbits[:, ADVANCE]) ** 2 / fitted) / 2
    ratios = np.mean(np.sqrt(wide / fitted) * np.exp(exponents.clip(None, 20)), axis=0)
    return np.asarray(np.log(_OTHER_ADVANCE + (1 - _OTHER_ADVANCE) * ratios))


def log_prior(orbits: Floats, kinds: Floats) -> Floats:
    """Of what has no Gaussian prior: even in the logarithms of n and x, and the kind's share."""
    n, mass_function = orbits[:, N], mass_function_msun(orbits).clip(1e-300)
    is_tidal = (mass_function < _LIGHT_MSUN) & (n * DAY_S > 2 * math.pi)
    share = np.where(is_tidal, 0.03, np.where(kinds == SLIGHT, 0.15, 0.4))
    share = np.where(kinds == ROUND, np.where(is_tidal, 0.94, 0.45), share)
    too_heavy = np.log(mass_function / _MAX_MASS_FUNCTION_MSUN).clip(0)
    return np.asarray(np.log(share / (n * x_lts(orbits).clip(1e-12) ** 2)) - 3 * too_heavy)
