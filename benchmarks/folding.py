"""The CPU time to fold, refine and plot many candidates of a beam of HTRU's shape.

    python benchmarks/folding.py FOLDER [--gigabytes 16] [--candidates 1000]

The beam is random bytes: 2 bits, 1,024 channels, 64 µs. 16 GB is the full 72 minutes. Each DM trial
up to 1,000 is as likely. Periods are uniform in the logarithm from 1 ms, or from two of the trial's
samples, to 5 s. Half the candidates have elliptical orbits.
The mask is made first, and is not counted.
"""

import argparse
import math
import resource
import time
from pathlib import Path

import numpy as np

from roemer.dedisperse.plan import plan_trials
from roemer.dedisperse.settings import DmSettings
from roemer.fold.stage import fold_signals
from roemer.formats.observation.beam import beam_clock
from roemer.formats.observation.reader import open_observation
from roemer.formats.stores.sifted import Signal
from roemer.orbit.ephemeris import Ephemeris, Orbit
from roemer.rfi.cleaning import CleanBeam
from roemer.rfi.flagging import find_mask
from roemer.rfi.settings import RfiSettings
from roemer.simulate.beam import simulate_beam
from roemer.simulate.spec import BeamSpec

BAND = {"nchans": 1024, "fch1_mhz": 1581.8046875, "foff_mhz": -0.390625, "nbits": 2}
PIECE_BYTES = 1 << 24
ENVELOPE = (2 * math.pi / 21600, 14.0, 6.3, 6.3, 0.1, 0, 0, 0)


def noise_beam(path, gigabytes):
    if not path.exists():
        simulate_beam(path, BeamSpec(256 * 64e-6, 64e-6, **BAND))
        rng = np.random.default_rng(0)
        with path.open("ab") as file:
            for _ in range(round(gigabytes * 2**30 / PIECE_BYTES)):
                file.write(rng.bit_generator.random_raw(PIECE_BYTES // 8).data)
    return path


def draw_signals(header, count):
    rng, plan = np.random.default_rng(0), plan_trials(header, DmSettings(max=1000))
    epoch = beam_clock(header).origin.plus(header.duration_s / 2)
    for index in range(count):
        shape = rng.uniform((21600, 0, 0, 0), (43200, 9, 0.1, 360)).tolist()
        orbit = Orbit(*shape, epoch.plus(rng.uniform(0, 43200))) if index % 2 else None
        trial = rng.integers(len(plan.dms))
        shortest_s = max(1e-3, 2 * header.tsamp_s * plan.downsamples[trial])
        period_s = float(shortest_s * (5 / shortest_s) ** rng.random())
        ephemeris = Ephemeris(period_s, epoch, float(plan.dms[trial]), orbit)
        found = int(rng.choice([1, 2, 4, 8, 16])), 6.5, 1.0 + index, (0, 1000)
        yield Signal(
            "s", 0, 0, header.duration_s, ephemeris, *found, ENVELOPE if orbit else (0,) * 8
        )


class TimedBeam:
    """Counts the passes over a beam, and the time spent in reading and cleaning it."""

    def __init__(self, beam):
        self.header, self._beam, self.passes, self.reading_s, self.passes_s = (
            beam.header,
            beam,
            0,
            0,
            0,
        )

    def blocks(self, *arguments):
        self.passes += 1
        first = start = time.process_time()
        for block in self._beam.blocks(*arguments):
            self.reading_s += time.process_time() - start
            yield block
            start = time.process_time()
        self.passes_s += time.process_time() - first


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--gigabytes", type=float, default=16)
    parser.add_argument("--candidates", type=int, default=1000)
    arguments = parser.parse_args()
    folder, size = arguments.folder, arguments.gigabytes
    folder.mkdir(parents=True, exist_ok=True)
    observation = open_observation(noise_beam(folder / f"noise{size:g}GB.fil", size))
    beam = TimedBeam(CleanBeam(observation, find_mask(observation, RfiSettings())))
    signals = list(draw_signals(observation.header, arguments.candidates))
    start = time.process_time()
    rows = fold_signals(beam, signals, "p", "01", folder, folder / "plots")
    total_s = time.process_time() - start
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(
        f"{len(rows)} candidates of {size:g} GB: {total_s:.1f} CPU s, {megabytes:.0f} MB, "
        f"passes: {beam.passes}\n"
        f"read and clean {beam.reading_s:.1f} s, sub-bands and folds "
        f"{beam.passes_s - beam.reading_s:.1f} s, refine and plot {total_s - beam.passes_s:.1f} s"
    )


if __name__ == "__main__":
    main()
