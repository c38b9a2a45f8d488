"""A Keplerian orbit as a path of spin phase, in parameters that stay smooth in a short stretch.

With D the eccentric anomaly since the path's epoch, C = 1 − cos D and S = D − sin D, both the
time and the delay are linear in D, C and S, as in Lagrange's f and g functions. So

    phase = φ₀ + f t + α C + β S,    ν t = D + c′ S + s′ C

is exact at any eccentricity, and in arrival time too, which only shifts c′ and s′ by v/c.

The parameters are the phase and its first three derivatives at the epoch, on which the phase
depends linearly; ν², the square of dD/dt there; and e cos E and e sin E there. A short stretch
leaves x, the orbital phase and ω degenerate, but measures these one after the other.

Phase and time may have any units. The phase counts from that of a steady `spin`.
"""

import math

import numpy as np

from roemer.arrays import Floats
from roemer.jit import kernel
from roemer.orbit import kepler

PHASE, SPIN, ACCELERATION, JERK, NU2, ECOS, ESIN = range(7)
PARAMETERS = 7
VALUE, RATE = PARAMETERS, PARAMETERS + 1  # the columns of a trace after its derivatives

_MOST_LAG = 0.05  # v/c, beyond which a trial path is no orbit anyway
_LONGEST_STEP = 0.3  # of D, for which the series of its sine and cosine hold


@kernel
def trace(path: Floats, spin: float, times: Floats, start: float, out: Floats) -> None:
    """At each of `start` + `times`: the phase's derivative by each parameter, it, and its rate."""
    nu, near = math.sqrt(path[NU2]), 1 / (1 - path[ECOS])
    by_nu, c, s = 1 / nu, path[ECOS] * near, path[ESIN] * near
    alpha, cubic = path[ACCELERATION] * by_nu**2, path[JERK] * by_nu**3
    beta = cubic + 3 * s * alpha
    lag = nu / (spin + path[SPIN])
    lag *= min(1.0, _MOST_LAG * near / (abs(lag) * (abs(alpha) + abs(beta)) + 1e-300))
    late_c, late_s = c - lag * beta, s - lag * alpha
    for knot in range(len(times)):
        time = start + times[knot]
        anomaly = (nu * time - late_s) / (1 + late_c)
        sin, cos = math.sin(anomaly), math.cos(anomaly)
        for _ in range(40):
            miss = nu * time - anomaly - late_c * (anomaly - sin) - late_s * (1 - cos)
            stretch = max(1 + late_c * (1 - cos) + late_s * sin, 0.02)
            step = min(max(miss / stretch, -_LONGEST_STEP), _LONGEST_STEP)
            square = step * step
            turn_sin = step * (1 - square / 6 * (1 - square / 20 * (1 - square / 42)))
            turn_cos = 1 - square / 2 * (1 - square / 12 * (1 - square / 30 * (1 - square / 56)))
            sin, cos = sin * turn_cos + cos * turn_sin, cos * turn_cos - sin * turn_sin
            anomaly += step
            if square < 1e-7:  # the error left is of that order
                break
        even, odd = 1 - cos, anomaly - sin
        slope = (alpha * sin + beta * even) / max(1 + late_c * even + late_s * sin, 0.02)
        bend, direct = alpha * even + beta * odd, 1 + slope * lag
        by_alpha, by_beta = (even + 3 * s * odd) * direct, odd * direct
        by_s = 3 * alpha * by_beta - slope * even
        in_nu = slope * (nu * time + bend * lag) - 2 * alpha * by_alpha - 3 * cubic * by_beta
        out[knot, PHASE], out[knot, SPIN] = 1.0, time - slope * bend * lag * lag * by_nu
        out[knot, ACCELERATION], out[knot, JERK] = by_alpha * by_nu**2, by_beta * by_nu**3
        out[knot, NU2] = in_nu * by_nu**2 / 2
        out[knot, ECOS] = (path[ESIN] * by_s - slope * odd) * near**2
        out[knot, ESIN] = by_s * near
        out[knot, VALUE] = path[PHASE] + path[SPIN] * time + bend
        out[knot, RATE] = path[SPIN] + slope * nu


def traced(path: Floats, spin: float, times: Floats) -> Floats:
    """`trace` into a new array, at times from the epoch."""
    out = np.empty((len(times), RATE + 1))
    trace(np.ascontiguousarray(path), float(spin), np.ascontiguousarray(times), 0.0, out)
    return out


@kernel
def mean_motion2(path: Floats) -> float:
    """n², the square of 2π over the orbital period."""
    return float(path[NU2] * (1 - path[ECOS]) ** 2)


@kernel
def amplitudes(path: Floats) -> tuple[float, float]:
    """The phase that the orbit delays is P cos D + Q sin D, and a constant. These are P and Q."""
    alpha, s = path[ACCELERATION] / path[NU2], path[ESIN] / (1 - path[ECOS])
    q = (path[JERK] / (path[NU2] * math.sqrt(path[NU2])) + 3 * s * alpha) * (1 - path[ECOS])
    return alpha - q * s, q


def motion_of(path: Floats, spin: float, epoch_s: float) -> tuple[Floats, float]:
    """The row of `kepler.COLUMNS` and the spin without the orbit, of a path in seconds.

    `epoch_s` is the time of arrival at the path's epoch, on the row's clock.
    """
    apparent = spin + path[SPIN]
    p_s, q_s = np.divide(amplitudes(path), apparent)
    doppler = 1 / (1 - q_s * math.sqrt(path[NU2]))
    n = math.sqrt(mean_motion2(path)) * doppler
    ecc, anomaly = math.hypot(path[ECOS], path[ESIN]), math.atan2(path[ESIN], path[ECOS])
    along_cos = p_s * math.cos(anomaly) - q_s * math.sin(anomaly)
    along_sin = (p_s * math.sin(anomaly) + q_s * math.cos(anomaly)) / math.sqrt(1 - ecc**2)
    emitted_s = epoch_s - (p_s - ecc * along_cos)
    rows = kepler.motions(
        n_rad_s=n,
        x_lts=math.hypot(along_cos, along_sin),
        phi_rad=(n * emitted_s - anomaly + path[ESIN]) % (2 * math.pi),
        omega_rad=math.atan2(along_cos, along_sin) % (2 * math.pi),
        ecc=ecc,
    )
    if not ecc:  # the phase then counts from the ascending node
        rows[:, kepler.PHI] = (rows[:, kepler.PHI] - rows[:, kepler.OMEGA]) % (2 * math.pi)
        rows[:, kepler.OMEGA] = 0
    return rows[0], float(apparent * doppler)


def path_of(rows: Floats, spin: float, epoch_s: float) -> Floats:
    """The inverse of `motion_of`, for one row or many. A path counts from its orbit's `spin`."""
    n, x_lts, phi, omega, ecc = np.atleast_2d(rows).T[: kepler.ACCELERATION]
    delay_s = kepler.delay_at_arrival_s(rows, np.array([epoch_s]))[:, 0]
    # The delays of unit orbits at two values of ω are the sine and cosine of E.
    sin, cos = (
        kepler.delay_at_emission_s(
            kepler.motions(n_rad_s=n, x_lts=1, phi_rad=phi, omega_rad=angle, ecc=ecc),
            (epoch_s - delay_s)[:, None],
        )[:, 0]
        for angle in (0, math.pi / 2)
    )
    root = np.sqrt(1 - ecc**2)
    sin, cos = sin / root, cos + ecc
    along_cos, along_sin = x_lts * np.sin(omega), x_lts * np.cos(omega) * root
    p_s, q_s = along_cos * cos + along_sin * sin, along_sin * cos - along_cos * sin
    near = 1 / (1 - ecc * cos)
    doppler, s = 1 + q_s * n * near, ecc * sin * near
    nu, apparent = n * near / doppler, spin / doppler
    alpha = apparent * (p_s + q_s * s)
    jerk = (apparent * q_s * near - 3 * s * alpha) * nu**3
    columns = -spin * delay_s, apparent - spin, alpha * nu**2, jerk, nu**2, ecc * cos, ecc * sin
    return np.stack(columns, axis=1).reshape(*rows.shape[:-1], PARAMETERS)
