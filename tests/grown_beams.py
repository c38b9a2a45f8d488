"""Series a sixteenth as long as HTRU's, and their way through the stages."""

import numpy as np

from roemer.config.model import Config
from roemer.formats.observation.reader import open_observation
from roemer.formats.stores.series import DmPlan
from roemer.jobs.stage import Task
from roemer.orbit.ephemeris import Orbit
from roemer.orbit.epoch import Mjd
from roemer.simulate.beam import simulate_beam
from roemer.simulate.spec import BeamSpec, Pulsar

DURATION_S, TSAMP_S = 262.144, 5e-4


def binary(period_s=0.00625, snr=13.0, ecc=0.0, pb_s=480.0, x_lts=0.2):
    return Pulsar(period_s, 30, snr, orbit=Orbit(pb_s, x_lts, ecc, 70.0, Mjd(60000, 21700.0)))


def write_beam(folder, *pulsars, seed=0, **more):
    simulate_beam(
        folder / "a.tim", BeamSpec(DURATION_S, TSAMP_S, seed=seed, pulsars=pulsars, **more)
    )
    return folder / "a.tim"


def result_of(stage, beam, search, threads=1, max_false_alarms=0.01, **arguments):
    sift = {"max_false_alarms": max_false_alarms}
    config = Config(manifest="unused", searches={"s": search}, sift=sift)
    task = Task(config, open_observation(beam), threads, "s", arguments=arguments)
    with task.files:
        return task.result(stage)


def one_series(duration_s, tsamp_s=TSAMP_S):
    return DmPlan(np.array([30.0]), np.ones(1, int), round(duration_s / tsamp_s), tsamp_s, 0, 0, 0)


def found(signals, *pulsars):
    return [
        [s for s in signals if abs(s.ephemeris.period_s / pulsar.period_s - 1) < 0.004]
        for pulsar in pulsars
    ]
