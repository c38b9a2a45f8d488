"""The time to fold, refine and plot the candidates of a beam of HTRU's shape.

    python benchmarks/folding.py FOLDER [--gigabytes 16] [--candidates 1000] [--threads 1 2]

The beam is random bytes: 2 bits, 1,024 channels, 64 µs. 16 GB is the full 72 minutes. The first
three candidates are binaries of S/N 15 that are planted in it, and the rest are noise. For those
each DM trial up to 1,000 is as likely, and periods are uniform in the logarithm from 1 ms, or from
two of the trial's samples, to 5 s. Half of them have elliptical orbits.
The mask and the compiling come first, and are not counted. To time another commit beside this one,
run this file with that commit's `src` in PYTHONPATH.
"""

import argparse
import math
import os
import resource
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from roemer.dedisperse.plan import plan_trials
from roemer.dedisperse.settings import DmSettings
from roemer.fold import passes
from roemer.fold.stage import fold_signals
from roemer.formats.observation.beam import beam_clock, channel_sweep_s, top_delay_s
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
BINARIES = (0.003317, 49.0, 1.0), (0.0089, 110.0, 0.3), (0.0227, 30.0, 1.4)  # period, DM and x
SNR, DUTY = 15, 0.1


def noise_beam(path, gigabytes):
    if not path.exists():
        simulate_beam(path, BeamSpec(256 * 64e-6, 64e-6, **BAND))
        rng = np.random.default_rng(0)
        with path.open("ab") as file:
            for _ in range(round(gigabytes * 2**30 / PIECE_BYTES)):
                file.write(rng.bit_generator.random_raw(PIECE_BYTES // 8).data)
        plant(path, rng)
    return path


def binaries(header):
    epoch = beam_clock(header).origin.plus(header.duration_s / 2)
    for period_s, dm, x_lts in BINARIES:
        orbit = Orbit(2 * header.duration_s, x_lts * header.duration_s / 4295, 0.05, 40, epoch)
        yield Ephemeris(period_s, epoch, dm, orbit)


def plant(path, rng):
    """Each pulse sets a few random values to their highest level, which adds 1.34σ to each."""
    header = open_observation(path).header
    clock, cells = beam_clock(header), header.nsamples * header.nchans
    data = np.memmap(path, np.uint8, "r+")[-cells // 4 :]
    for pulsar in binaries(header):
        count = round(SNR / 1.34 * math.sqrt(cells * DUTY * 1.8))
        knots_s = np.linspace(0, header.duration_s, 100_000)
        late_s = pulsar.dm * top_delay_s(header)
        turns = pulsar.turns(clock.origin, clock.arrival_s(knots_s) - late_s)
        pulses = rng.integers(turns[0] + 2, turns[-1] - 2, count) + rng.normal(
            0, DUTY / 2.355, count
        )
        channels = rng.integers(header.nchans, size=count)
        times_s = np.interp(pulses, turns, knots_s) + pulsar.dm * channel_sweep_s(header)[channels]
        at = np.rint(times_s / header.tsamp_s).astype(int) * header.nchans + channels
        at = np.sort(at[at < cells])
        data[at // 4] |= (3 << 2 * (at % 4)).astype(np.uint8)


def draw_signals(header, count):
    rng, plan = np.random.default_rng(0), plan_trials(header, DmSettings(max=1000))
    epoch = beam_clock(header).origin.plus(header.duration_s / 2)
    for pulsar in binaries(header):
        found = replace(pulsar, dm=pulsar.dm + 0.1)
        yield Signal("s", 0, 0, header.duration_s, found, 4, 12, 1e-20, (0, 1000), ENVELOPE)
    for index in range(count - len(BINARIES)):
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


class TimedPasses:
    """Stands in for the function that makes a pass over a beam."""

    def __init__(self):
        self.count, self.seconds = 0, np.zeros(3)

    def __call__(self, beam, cubes, threads, fill=passes.fill):
        start, self.count = clocks(), self.count + bool(cubes)
        fill(beam, cubes, threads)
        self.seconds += clocks() - start


def clocks():
    """CPU seconds, wall seconds, and the CPU seconds of the thread that hands out the work."""
    return np.array([sum(os.times()[:4]), time.perf_counter(), time.thread_time()])


def timed(folder, gigabytes, count, all_threads):
    observation = open_observation(noise_beam(folder / f"beam{gigabytes:g}GB.fil", gigabytes))
    mask = find_mask(observation, RfiSettings())
    signals = list(draw_signals(observation.header, count))
    for threads in all_threads:
        passes.fill = passed = TimedPasses()
        beam, start = CleanBeam(observation, mask, threads), clocks()
        rows = fold_signals(beam, signals, "p", "01", folder, folder / "plots", threads)
        cpu_s, wall_s, serial_s = clocks() - start
        seconds = [*passed.seconds[:2], cpu_s, wall_s, 100 * serial_s / cpu_s]
        snrs = ", ".join(f"{row.snr_fold:.1f}" for row in rows[: len(BINARIES)])
        yield f"| {threads} | {passed.count} | {' | '.join(f'{s:.1f}' for s in seconds)} | {snrs} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--gigabytes", type=float, default=16)
    parser.add_argument("--candidates", type=int, default=1000)
    parser.add_argument("--threads", type=int, nargs="+", default=[1])
    arguments = parser.parse_args()
    (folder := arguments.folder).mkdir(parents=True, exist_ok=True)
    list(timed(folder, 1 / 64, 6, [1]))
    print("| Threads | Passes | Their CPU s | Wall s | All: CPU s | Wall s | Serial % ", end="")
    print("| The binaries' S/N |\n" + "| --- " * 8 + "|")
    for line in timed(folder, arguments.gigabytes, arguments.candidates, arguments.threads):
        print(line, flush=True)
    print(f"\n{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")


if __name__ == "__main__":
    main()
