"""The final significance: it gains on real pulses, and makes none out of noise or of lines."""

from dataclasses import replace

import numpy as np
import pytest
from pipeline import TIGHT, sift_beam
from scipy import stats

from roemer.coherent.pulse import gaussian_harmonics
from roemer.fold.chance import final_chance
from roemer.fold.filling import fold_cubes
from roemer.fold.measure import measure_refined
from roemer.formats.observation.reader import open_observation
from roemer.formats.stores.sifted import Signal
from roemer.rfi.cleaning import CleanBeam
from roemer.rfi.flagging import find_mask
from roemer.rfi.settings import RfiSettings
from roemer.simulate.beam import simulate_beam
from roemer.simulate.spec import BeamSpec

WEAK = Signal("s", 0, 0.0, 100.0, None, 2, 6.0, 3.0, (0.0, 1.0), (1.0,) * 8)


def test_a_clear_fold_makes_a_weak_peak_significant():
    shape = gaussian_harmonics(0.05, 40)
    chance = final_chance(WEAK, shape * 12 / np.sqrt(2 * shape @ shape) + 0j, np.ones(40))
    assert 11 < chance.sigma < 12
    trials = 3.0 / stats.norm.sf(6.0)
    assert chance.false_alarms == pytest.approx(trials * stats.norm.sf(chance.sigma), 1e-6, 0)


def test_a_signal_that_was_judged_in_phase_gains_nothing_twice():
    amplitudes = 3 * gaussian_harmonics(0.05, 40) + 0j
    chance = final_chance(replace(WEAK, in_phase=True), amplitudes, np.ones(40))
    assert (chance.sigma, chance.false_alarms) == (WEAK.sigma, WEAK.false_alarms)


def test_a_line_on_a_high_harmonic_adds_nothing():
    amplitudes = np.zeros(40, dtype=complex)
    amplitudes[:2], amplitudes[20] = 3, 200
    assert final_chance(WEAK, amplitudes, np.ones(40)).false_alarms > WEAK.false_alarms


@pytest.mark.slow
def test_refined_noise_gives_as_many_candidates_as_false_alarms_says(tmp_path):
    beam, found = tmp_path / "noise.tim", []
    for seed in range(6):
        simulate_beam(beam, BeamSpec(131, 5e-4, seed=seed))
        signals = sift_beam(beam, tmp_path, {"tight": TIGHT}, sift={"max_false_alarms": 30})
        observation = open_observation(beam)
        clean = CleanBeam(observation, find_mask(observation, RfiSettings()))
        folds = [measure_refined(cube).fold() for cube in fold_cubes(clean, signals)]
        found += [fold.chance.false_alarms for fold in folds]
    for limit in (0.002, 0.3, 5):
        assert np.sum(np.array(found) < limit) <= stats.poisson.isf(0.02, 6 * limit)
    assert np.sum(np.array(found) < 5) > 0.4 * 6 * 5
