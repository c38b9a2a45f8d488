import numpy as np
import pytest
from scipy.optimize import brentq

from roemer.coherent import motion
from roemer.orbit import kepler

SPIN_HZ, EPOCH_S = 300.0, 700.0
TIMES_S = np.linspace(-3000, 3000, 41)


def rows(ecc):
    for phi, omega in np.random.default_rng(1).uniform(0, 2 * np.pi, (6, 2)):
        omega *= ecc > 0
        yield kepler.motions(n_rad_s=2e-3, x_lts=1.5, phi_rad=phi, omega_rad=omega, ecc=ecc)[0]


def turns_behind(row, arrival_s):
    """By bisection on the eccentric anomaly."""
    n, x, phi, omega, ecc = row[:5]

    def delay_s(anomaly):
        along = np.sqrt(1 - ecc**2) * np.sin(anomaly) * np.cos(omega)
        return x * ((np.cos(anomaly) - ecc) * np.sin(omega) + along)

    def early_s(anomaly):
        return (anomaly - ecc * np.sin(anomaly) + phi) / n + delay_s(anomaly) - arrival_s

    return SPIN_HZ * delay_s(brentq(early_s, -50, 50, xtol=1e-13))


@pytest.mark.parametrize("ecc", [0, 0.1, 0.6, 0.9])
def test_a_path_follows_the_orbit_in_arrival_time(ecc):
    for row in rows(ecc):
        path = motion.path_of(row, SPIN_HZ, EPOCH_S)
        found = motion.traced(path, SPIN_HZ, TIMES_S)[:, motion.VALUE]
        wanted = [-turns_behind(row, EPOCH_S + time_s) for time_s in TIMES_S]
        assert found == pytest.approx(wanted, abs=1e-3)
        again, spin_hz = motion.motion_of(path, SPIN_HZ, EPOCH_S)
        assert again == pytest.approx(row, abs=1e-7) and spin_hz == pytest.approx(SPIN_HZ, 1e-12)


@pytest.mark.parametrize("ecc", [0, 0.5, 0.9])
def test_its_derivatives_are_exact(ecc):
    for row in rows(ecc):
        path = motion.path_of(row, SPIN_HZ, EPOCH_S)
        traced = motion.traced(path, SPIN_HZ, TIMES_S)
        for index, slopes in enumerate(traced.T[: motion.PARAMETERS]):
            step = np.eye(motion.PARAMETERS)[index] * 0.1 / np.abs(slopes).max()
            up, down = (motion.traced(path + way, SPIN_HZ, TIMES_S) for way in (step, -step))
            assert (up - down)[:, motion.VALUE] / 2 == pytest.approx(slopes * step[index], abs=1e-4)
        up, down = (motion.traced(path, SPIN_HZ, TIMES_S + way) for way in (0.05, -0.05))
        assert (up - down)[:, motion.VALUE] / 0.1 == pytest.approx(traced[:, motion.RATE], abs=1e-3)
