"""Bending a signal's phase towards a pulse."""

import numpy as np
import pytest

from roemer.coherent.climb import climb, directions, nearest_steps
from roemer.coherent.pulse import gaussian_harmonics, phasors

TIMES = np.linspace(-1, 1, 32)
CURVES = directions(TIMES ** np.arange(4)[:, None])[0]


def test_directions_are_orthonormal_and_keep_the_spread():
    slopes = np.random.default_rng(0).normal(size=(2, 3, 40))
    curves, sizes = directions(slopes)
    assert curves[1] @ curves[1].T / 40 == pytest.approx(np.eye(3), abs=1e-9)
    assert (curves[1].T * sizes[1] ** 2) @ curves[1] == pytest.approx(slopes[1].T @ slopes[1])


@pytest.mark.parametrize("stiffness, kept", [(0.0, 1.0), (1e9, 0.0)])
def test_climb_straightens_two_peaks_unless_that_costs_too_much(stiffness, kept):
    pulse = gaussian_harmonics(0.08, 10) * (1 + 0.7 * phasors(-2.0, 10))
    pulse *= 20 / np.sqrt(2) / np.linalg.norm(pulse)
    true_rad, steps_rad = np.array([0.1, -0.1, 0.12, 0.05]), np.zeros(4)
    blocks = (pulse * phasors(-true_rad @ CURVES, 10) / len(TIMES)).astype("c8")
    snr, cost = climb(blocks, pulse, CURVES, np.full(4, stiffness), steps_rad, 8)
    assert steps_rad == pytest.approx(kept * true_rad, abs=0.003)
    straight = (blocks * phasors(steps_rad @ CURVES, 10)).sum(axis=0)
    assert snr == pytest.approx(np.vdot(pulse, straight).real / 10, rel=1e-5)
    assert cost < 0.01


def test_nearest_steps_follow_a_curved_model_and_leave_a_free_step_alone():
    def model(steps):
        angle = (2 + steps[1]) * TIMES
        slopes = np.c_[np.sin(angle), steps[0] * TIMES * np.cos(angle), 0 * TIMES]
        return steps[0] * np.sin(angle), slopes

    steps = nearest_steps(model, 1.5 * np.sin(2.6 * TIMES), np.array([1.0, 0, 0.5]), 1e-3)
    assert steps == pytest.approx([1.5, 0.6, 0], abs=1e-3)
