"""Beams with many signals."""

import tracemalloc

import numpy as np
import pytest
from pipeline import sift_beam

from roemer.formats.stores.sifted import Signal
from roemer.orbit.barycentre import Clock
from roemer.orbit.ephemeris import Ephemeris
from roemer.orbit.epoch import Mjd
from roemer.sift.machinery import mark_machinery
from roemer.simulate.beam import simulate_beam
from roemer.simulate.spec import BeamSpec, Interference, Pulsar, Tone


@pytest.mark.slow
def test_thirty_pulsars_each_get_a_row_in_little_memory(tmp_path):
    periods_s = np.geomspace(0.0021, 0.93, 30)
    pulsars = tuple(Pulsar(period_s, snr=30) for period_s in periods_s)
    spec = BeamSpec(duration_s=160, tsamp_s=256e-6, nchans=1, pulsars=pulsars)
    simulate_beam(tmp_path / "beam.tim", spec)
    tracemalloc.start()
    signals = sift_beam(tmp_path / "beam.tim", tmp_path, sift={"max_false_alarms": 0.01})
    peak_mb = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    found_s = sorted(one.ephemeris.period_s for one in signals if one.sigma > 10)
    np.testing.assert_allclose(found_s, periods_s, rtol=1e-3)
    assert peak_mb < 300


@pytest.mark.parametrize("seed", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_forty_pulsars_at_random_periods_each_get_their_own_row(tmp_path, seed):
    """Some lie near a ratio, some on the far harmonics of a slow one, and some beyond the sweep."""
    periods_s = np.exp(np.random.default_rng(seed).uniform(np.log(0.0021), np.log(0.93), 40))
    pulsars = tuple(Pulsar(period_s, snr=35) for period_s in periods_s)
    spec = BeamSpec(duration_s=160, tsamp_s=256e-6, nchans=1, pulsars=pulsars, seed=seed)
    simulate_beam(tmp_path / "beam.tim", spec)
    signals = sift_beam(tmp_path / "beam.tim", tmp_path, sift={"max_false_alarms": 0.001})
    found_s = sorted(one.ephemeris.period_s for one in signals if not one.harmonic_reason)
    np.testing.assert_allclose(found_s, sorted(periods_s), rtol=1e-3)


def test_two_lines_that_happen_to_lie_on_one_comb_are_two_signals(tmp_path):
    tones = Tone(5 * 31.7, 30), Tone(11 * 31.7, 30)
    spec = BeamSpec(30, 1e-3, nchans=1, interference=Interference(tones=tones))
    simulate_beam(tmp_path / "beam.tim", spec)
    signals = sift_beam(tmp_path / "beam.tim", tmp_path, sift={"max_false_alarms": 0.001})
    found_hz = sorted(1 / one.ephemeris.period_s for one in signals)
    assert found_hz == pytest.approx([5 * 31.7, 11 * 31.7], rel=1e-3)


@pytest.mark.parametrize("rates_hz, marked", [((59.94, 12.5), 0), ((59.94, 12.5, 2.4), 3)])
def test_only_several_signals_at_the_rates_of_machines_are_marked(rates_hz, marked):
    clock = Clock.uncorrected(Mjd(60000, 0.0))
    signals = [
        Signal("s", 0, 0, 20.0, Ephemeris(1 / hz, clock.origin, 0), 4, sigma, 1e-9, (), ())
        for hz, sigma in [(7.31, 9), *((hz, 9) for hz in rates_hz)]
    ]
    reasons = [one.machine_reason for one in mark_machinery(signals, clock)]
    assert not reasons[0] and sum(map(bool, reasons)) == marked
