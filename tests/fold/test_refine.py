from dataclasses import replace

import numpy as np
import pytest

from roemer.fold.filling import fold_cubes
from roemer.fold.measure import measure_refined
from roemer.formats.observation.reader import open_observation
from roemer.formats.stores.sifted import Signal
from roemer.orbit.ephemeris import Orbit
from roemer.orbit.epoch import Mjd
from roemer.rfi.cleaning import CleanBeam
from roemer.rfi.flagging import find_mask
from roemer.rfi.settings import RfiSettings
from roemer.simulate.beam import simulate_beam
from roemer.simulate.spec import BeamSpec, Pulsar


@pytest.mark.parametrize("error_rad", [0.45, 1.5, 2.5, 3.5])
def test_a_template_that_is_off_by_little_or_by_whole_turns_is_refined(tmp_path, error_rad):
    orbit = Orbit(880.0, 0.4, 0.09, 87.0, Mjd(60000, 300.0))
    spec = BeamSpec(540, 1e-3, pulsars=(Pulsar(0.0227, snr=30, orbit=orbit),))
    simulate_beam(tmp_path / "beam.tim", spec)
    truth, origin, times_s = spec.ephemeris(spec.pulsars[0]), spec.clock().origin, np.arange(540.0)

    def wrong_by(share):
        """The ephemeris with a larger orbit, at its best period, and its r.m.s. phase error."""
        wrong = replace(truth, orbit=replace(orbit, x_lts=orbit.x_lts * (1 + share)))
        turns = wrong.turns(origin, times_s) - truth.turns(origin, times_s)
        line = np.polyfit(times_s, turns, 1)
        wrong = replace(wrong, period_s=1 / (1 / wrong.period_s - line[0]))
        return wrong, 2 * np.pi * np.std(turns - np.polyval(line, times_s))

    template = wrong_by(0.01 * error_rad / wrong_by(0.01)[1])[0]
    signal = Signal("s", 0, 0, 540, template, 2, 8, 0, (0, 0), (0.0072, 0.5, 6, 6, 0.09, 0, 0, 0))
    observation = open_observation(tmp_path / "beam.tim")
    (cube,) = fold_cubes(CleanBeam(observation, find_mask(observation, RfiSettings())), [signal])
    assert measure_refined(cube).fold().pulse.snr == pytest.approx(30, rel=0.1)
