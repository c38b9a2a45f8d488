import bank_oracle
import numpy as np
import pytest

from roemer.bank.build import build_bank
from roemer.bank.estimate import estimate_templates
from roemer.bank.limits import orbit_space, polynomial_limits
from roemer.bank.overlap import true_mismatch
from roemer.bank.request import BankRequest
from roemer.orbit import kepler

T, C = 600.0, 299_792_458.0


def best_power(bank, acceleration, jerk, frequency_hz):
    """By brute force over templates, and over frequency with a padded FFT."""
    tau = (np.arange(64) + 0.5) * T / 64 - T / 2
    a, j = (bank.motions[:, 5:7] - (acceleration, jerk)).T[:, :, None]
    phase = 2 * np.pi * frequency_hz * (a * tau**2 / 2 + j * tau**3 / 6) / C
    near = np.exp(1j * phase[np.ptp(phase, axis=1) < 30])
    return np.abs(np.fft.fft(near, 2048)).max() ** 2 / 64**2


@pytest.mark.parametrize(
    ("acceleration", "jerk"), [(0.01, None), (100, None), (100, 0.002), (30, 0.1), (100, 0.5)]
)
def test_grid_covers_its_limits_and_its_size_is_known_beforehand(acceleration, jerk):
    limits = {"max_acceleration_ms2": acceleration, "max_jerk_ms3": jerk}
    asked = BankRequest(orbit="jerk" if jerk else "acceleration", min_spin_period_ms=2, **limits)
    bank = build_bank(asked, T)
    assert len(bank.motions) == estimate_templates(asked, T)
    assert (bank.motions[:, kepler.REFERENCE] == T / 2).all()
    assert not bank.motions[0, : kepler.REFERENCE].any()
    signals = np.random.default_rng(0).uniform(-1, 1, (300, 2)) * (acceleration, jerk or 0)
    found = np.mean([best_power(bank, *signal, 500) >= 0.8 for signal in signals])
    assert found >= 0.9
    assert bank.verification.coverage == pytest.approx(found, abs=0.04)
    assert min(cell["coverage"] for cell in bank.verification.cells) >= 0.9


def test_acceleration_steps_are_as_wide_as_the_mismatch_allows():
    bank = build_bank(
        BankRequest(orbit="acceleration", min_spin_period_ms=2, max_acceleration_ms2=100), T
    )
    step = np.diff(np.sort(bank.motions[:, kepler.ACCELERATION]))[0]
    assert 0.8 < best_power(bank, step / 2, 0, 500) < 0.81


@pytest.mark.parametrize("ecc", [0, 0.5])
def test_limits_from_orbits_are_the_largest_that_the_orbits_reach(ecc):
    keys = {"min_spin_period_ms": 10, "orbital_period_h": (6, 12), "max_eccentricity": ecc}
    asked = BankRequest(orbit="jerk", **keys)
    orbits = bank_oracle.draw_orbits(300, (6, 6), (ecc, ecc), (1, 1))
    metres = C * bank_oracle.roemer_delay(orbits, np.arange(0, 21_700, 20.0))
    reached = [np.abs(np.diff(metres, order)).max() / 20**order for order in (2, 3)]
    assert polynomial_limits(asked, orbit_space(asked, T, None)) == pytest.approx(reached, rel=0.01)


def test_an_acceleration_bank_says_how_few_of_the_orbits_it_follows():
    asked = BankRequest(orbit="acceleration", min_spin_period_ms=15, orbital_period_h=(6, 12))
    assert build_bank(asked, 4295).verification.orbit_coverage < 0.4
    assert build_bank(asked, 500).verification.orbit_coverage > 0.95


def test_true_mismatch_equals_the_peak_of_a_resampled_spectrum():
    signal = np.pad(bank_oracle.draw_orbits(1, (2, 2), (0.3, 0.3), (1, 1)), ((0, 0), (0, 3)))
    templates = signal * (1 + np.outer([0, 0.003, 0.006, 0.009], np.eye(8)[kepler.X]))
    found = true_mismatch(signal.repeat(4, axis=0), templates, 4295, 10, 32)
    for template, loss in zip(templates[:, None], found, strict=True):
        first, last = [0, 4295] - bank_oracle.delay(template, np.array([0, 4295]), "exact")[0]
        emission = np.linspace(first, last, 1024)
        arrival = emission + bank_oracle.roemer_delay(template, emission)[0]
        turns = 10 * (arrival - bank_oracle.delay(signal, arrival, "exact")[0] - emission)
        peak = np.abs(np.fft.fft(np.exp(2j * np.pi * turns), 2**17)).max() / 1024
        assert loss == pytest.approx(1 - peak**2, abs=0.005)
    assert found.max() > 0.2
