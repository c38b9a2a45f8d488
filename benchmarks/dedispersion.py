"""The mask and dedispersion of a beam of noise, with one thread and with more.

    python benchmarks/dedispersion.py FOLDER [--band htru|wide] [--seconds 430] [--threads 1 2]
                                             [--against OTHER/src]

`htru` is HTRU's band at 128 µs and DM 0 to 3,000, and `wide` Parkes's at 64 µs and DM 0 to 200.
`--against` first times another checkout, with one thread. The kernels are loaded beforehand.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from roemer import simulate_beam
from roemer.dedisperse.settings import DmSettings
from roemer.dedisperse.stage import dedisperse
from roemer.formats.observation.reader import open_observation
from roemer.rfi.cleaning import CleanBeam
from roemer.rfi.flagging import find_mask
from roemer.rfi.settings import RfiSettings

BANDS = {
    "htru": ((1024, 1581.8046875, -0.390625), {"max": 3000, "resolution_us": 128}),
    "wide": ((3328, 4031.5, -1.0), {"max": 200}),
}
TSAMP_S, SEED_SAMPLES = 64e-6, 2**13


def noise_beam(folder, band, seconds):
    """A short simulated beam, and a long one of its samples in ever new orders."""
    seed, path = folder / f"{band}-seed.fil", folder / f"{band}-{seconds:g}.fil"
    nchans, fch1_mhz, foff_mhz = BANDS[band][0]
    if not seed.exists():
        channels = {"nchans": nchans, "fch1_mhz": fch1_mhz, "foff_mhz": foff_mhz, "nbits": 2}
        simulate_beam(seed, duration_s=SEED_SAMPLES * TSAMP_S, tsamp_s=TSAMP_S, **channels)
    if not path.exists():
        stored, size = seed.read_bytes(), SEED_SAMPLES * nchans // 4
        rng, samples = np.random.default_rng(0), np.frombuffer(stored[-size:], np.uint8)
        with path.open("wb") as file:
            file.write(stored[:-size])
            for _ in range(round(seconds / TSAMP_S / SEED_SAMPLES)):
                file.write(np.roll(samples, rng.integers(size)).data)
    return seed, path


def clocks():
    return np.array([time.process_time(), time.perf_counter()])


def timed(path, settings, threads):
    """The CPU and wall seconds of each stage, the series' gigabytes, and the megabytes held."""
    observation, out, start = open_observation(path), path.with_name("series.h5"), clocks()
    mask = find_mask(observation, RfiSettings(), threads)
    masked = clocks()
    dedisperse(CleanBeam(observation, mask, threads), DmSettings(**settings), out, threads)
    seconds, gigabytes = [*(masked - start), *(clocks() - masked)], out.stat().st_size / 1e9
    out.unlink()
    return *seconds, gigabytes, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--band", choices=BANDS, default="htru")
    parser.add_argument("--seconds", type=float, default=430)
    parser.add_argument("--threads", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--against", type=Path)
    parser.add_argument("--child", type=int, help=argparse.SUPPRESS)
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    seed, path = noise_beam(given.folder, given.band, given.seconds)
    if given.child:
        timed(seed, BANDS[given.band][1] | {"max": 2}, 1)
        print(json.dumps(timed(path, BANDS[given.band][1], given.child)))
        return
    runs = [("the other", 1, {"PYTHONPATH": str(given.against)})] * bool(given.against)
    print("| Code | Threads | Mask: CPU s | Wall s | Dedisperse: CPU s | Wall s | GB | MB |")
    print("| --- " * 8 + "|")
    for name, threads, path_of_code in runs + [("this", count, {}) for count in given.threads]:
        command = [sys.executable, __file__, *sys.argv[1:], "--child", str(threads)]
        figures = json.loads(subprocess.check_output(command, env=os.environ | path_of_code))
        print(f"| {name} | {threads} | " + " | ".join(f"{one:.4g}" for one in figures), "|")


if __name__ == "__main__":
    main()
