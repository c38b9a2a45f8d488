import numpy as np
import pytest
from bank_oracle import Oracle, draw_orbits
from pydantic import ValidationError

from roemer.bank.build import build_bank
from roemer.bank.request import BankRequest
from roemer.errors import InputError, UsageError
from roemer.orbit import kepler
from roemer.orbit.epoch import Mjd

T = 1800.0
START = Mjd.from_days("60100.25")
SPIN = "PSRJ J0000+0000\nF0 100\nPEPOCH 60000\nDM 10\n"
BT = "BINARY BT\nPB 0.25 1 2e-6\nA1 2.0 1 0.002\nT0 60000.02 1 1e-5\nOM 75 1 0.05\nECC 0.4 1 3e-4\n"
ELL1 = (
    "BINARY ELL1\nPB 0.25 1 1e-11\nA1 2.0 1 1e-6\nTASC 60000.1 1 1e-8\n"
    "EPS1 3e-6 1 1e-6\nEPS2 -2e-6 1 1e-6\n"
)


def from_par(tmp_path, orbit_lines, **keys):
    (tmp_path / "a.par").write_text(SPIN + orbit_lines)
    usual = {"orbit": "elliptical", "min_spin_period_ms": 10, "par": tmp_path / "a.par"}
    return BankRequest(**usual | keys)


def rows(pb_d, x, t0_d, omega_deg, ecc):
    phi = 2 * np.pi * (t0_d - 60100.25) / pb_d
    return np.column_stack([2 * np.pi / 86400 / pb_d, x, phi, np.radians(omega_deg), ecc])


def test_a_par_bank_covers_the_solution_and_its_errors(tmp_path):
    asked = from_par(tmp_path, BT)
    bank = build_bank(asked, T, origin=START)
    assert asked.depends_on_epoch and bank.start_mjd == str(START)
    centres, errors = (0.25, 2, 60000.02, 75, 0.4), (2e-6, 0.002, 1e-5, 0.05, 3e-4)
    orbits = rows(*np.random.default_rng(0).normal(centres, errors, (2000, 5)).T)
    assert Oracle(bank.motions, T, 100, "exact").coverage(orbits) >= 0.9
    assert 1 < len(bank.motions) < 60


@pytest.mark.parametrize("orbit", ["circular", "elliptical"])
def test_a_well_timed_round_orbit_needs_one_template_though_omega_is_loose(tmp_path, orbit):
    bank = build_bank(from_par(tmp_path, ELL1, orbit=orbit), T, origin=START)
    assert len(bank.motions) == 1
    assert Oracle(bank.motions, T, 100, "exact").mismatch(rows(0.25, 2, 60000.1, 0, 0)) < 0.001


def test_without_a_date_every_orbital_phase_is_covered(tmp_path):
    freed = from_par(tmp_path, ELL1, t0_mjd="any")
    bank = build_bank(freed, T, origin=START)
    assert not freed.depends_on_epoch and bank.start_mjd is None
    assert np.array_equal(bank.motions, build_bank(from_par(tmp_path, ELL1), T).motions)
    orbits = draw_orbits(3000, (6, 6))
    orbits[:, 1] = 2
    assert Oracle(bank.motions, T, 100, "exact").coverage(orbits) >= 0.9


def test_fixed_parameters_stay_fixed_and_narrowed_ones_stay_inside():
    keys = {"orbital_period_h": 4, "projected_radius_lts": (1, 1.5), "omega_deg": (350, 370)}
    keys |= {"min_eccentricity": 0.3, "max_eccentricity": 0.3, "t0_mjd": (60100.26, 60100.27)}
    bank = build_bank(
        BankRequest(orbit="elliptical", min_spin_period_ms=30, **keys), T, origin=START
    )
    n, x, _, omega, ecc = bank.motions[:, :5].T
    assert np.allclose(n, 2 * np.pi / 14400) and (ecc == 0.3).all()
    assert 1 <= x.min() < x.max() <= 1.5 and np.cos(omega).min() >= np.cos(np.radians(10.001))
    limits = (1 / 6, 1, 60100.26, 350, 0.3), (1 / 6, 1.5, 60100.27, 370, 0.3)
    orbits = rows(*np.random.default_rng(1).uniform(*limits, (3000, 5)).T)
    assert Oracle(bank.motions, T, 1000 / 30, "exact").coverage(orbits) >= 0.9


@pytest.mark.parametrize("method", ["covering", "stochastic"])
def test_an_orbit_with_nothing_free_is_its_own_bank(method):
    keys = {"orbital_period_h": 6, "projected_radius_lts": 2, "t0_mjd": 60100.3125}
    asked = BankRequest(orbit="circular", min_spin_period_ms=5, method=method, **keys)
    (row,) = build_bank(asked, T, origin=START).motions
    assert row[: kepler.ACCELERATION] == pytest.approx([2 * np.pi / 21600, 2, np.pi / 2, 0, 0])


def test_pars_that_cannot_serve_are_refused(tmp_path):
    with pytest.raises(InputError, match="holds no orbit"):
        build_bank(from_par(tmp_path, ""), T)
    with pytest.raises(UsageError, match="orbit: elliptical"):
        build_bank(from_par(tmp_path, BT, orbit="circular"), T)
    with pytest.raises(UsageError, match="speed of light"):
        build_bank(from_par(tmp_path, BT, projected_radius_lts=5000), T)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"orbit": None}, "give `orbit`"),
        ({"bank": "a.txt"}, "in place of"),
        ({"min_spin_period_ms": None}, "give `min_spin_period_ms`"),
        ({"orbital_period_h": None}, "give `orbital_period_h`"),
        ({"orbital_period_h": [12, 6]}, "lowest value comes first"),
        ({"orbital_period_h": [0, 6]}, "must lie between"),
        ({"orbital_period_h": [1, 2, 3]}, "one number"),
        ({"orbit": "acceleration", "orbital_period_h": None}, "give `max_acceleration_ms2`"),
        ({"orbit": "jerk", "orbital_period_h": None, "max_acceleration_ms2": 5}, "max_jerk_ms3"),
        ({"orbit": "jerk", "method": "random"}, "circular or elliptical"),
        ({"max_jerk_ms3": 1}, "needs `orbit: jerk`"),
        ({"omega_deg": 10}, "need `orbit: elliptical`"),
        ({"orbit": "elliptical", "min_eccentricity": 0.3}, "no smaller"),
        ({"orbit": "isolated", "t0_mjd": 60000}, "remove `t0_mjd`"),
        ({"bank_format": "peasoup"}, "none is given"),
    ],
)
def test_contradictory_requests_say_what_to_change(keys, message):
    usual = {"orbit": "circular", "min_spin_period_ms": 15, "orbital_period_h": [6, 12]}
    with pytest.raises(ValidationError, match=message):
        BankRequest(**usual | keys)
