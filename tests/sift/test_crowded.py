"""Beams with many signals."""

import tracemalloc

import numpy as np
from pipeline import sift_beam

from roemer.simulate.beam import simulate_beam
from roemer.simulate.spec import BeamSpec, Pulsar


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
