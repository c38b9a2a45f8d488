"""Mask, dedispersion and folding on one core, beside PRESTO's where that is on the PATH.

    python benchmarks/stages.py FOLDER

The beam has 2^20 samples of 1,024 channels at 2 bits. roemer's kernels are loaded beforehand.
"""

import argparse
import shutil
import subprocess
import time
from pathlib import Path

import numpy as np
from common import htru_beam

from roemer.dedisperse.settings import DmSettings
from roemer.dedisperse.stage import dedisperse
from roemer.fold.stage import fold_signals
from roemer.formats.observation.beam import beam_clock
from roemer.formats.observation.reader import open_observation
from roemer.formats.stores.sifted import Signal
from roemer.orbit.ephemeris import Ephemeris
from roemer.rfi.cleaning import CleanBeam
from roemer.rfi.flagging import find_mask
from roemer.rfi.settings import RfiSettings

DM_STEP, DMS, CANDIDATES = 0.4, 128, 200


def seconds(function, rounds):
    times = []
    for _ in range(rounds):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def signals(header):
    """Periods from 2 ms to 2 s, and DMs from 0 to 500."""
    rng, epoch = np.random.default_rng(0), beam_clock(header).origin
    periods_s, dms = 2e-3 * 1000 ** rng.random(CANDIDATES), rng.uniform(0, 500, CANDIDATES)
    return [
        Signal(
            "plain", 0, 0, header.duration_s, Ephemeris(p, epoch, dm), 4, 8, 0, (0, 500), (0,) * 8
        )
        for p, dm in zip(periods_s, dms, strict=True)
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder.resolve()
    folder.mkdir(parents=True, exist_ok=True)
    observation = open_observation(htru_beam(folder / "stages.fil", 2**20 * 64e-6))
    beam = CleanBeam(observation, find_mask(observation, RfiSettings()))
    trials = DmSettings(values=tuple(DM_STEP * np.arange(DMS)), resolution_us=256)
    to_fold = signals(observation.header)
    rows = [
        ("mask", 1, lambda: find_mask(observation, RfiSettings()), "rfifind -time 1 -o presto"),
        (
            f"dedisperse, {DMS} DMs, downsampled by 4",
            1,
            lambda: dedisperse(beam, trials, folder / "series.h5"),
            f"prepsubband -nobary -nsub 32 -lodm 0 -dmstep {DM_STEP} -numdms {DMS} -downsamp 4 "
            "-mask presto_rfifind.mask -o presto",
        ),
        (
            f"fold, refine and plot, for each of {CANDIDATES} candidates",
            CANDIDATES,
            lambda: fold_signals(beam, to_fold, "p", "01", folder, folder / "plots"),
            "prepfold -noxwin -topo -nosearch -p 0.0227 -dm 148.9 -mask presto_rfifind.mask",
        ),
    ]
    print("| Work | roemer (s) | PRESTO (s) | Ratio |\n| --- | --- | --- | --- |")
    for name, count, ours, command in rows:
        ours_s, cells = seconds(ours, 2 if count > 1 else 3) / count, "not on the PATH | "
        if shutil.which(command.split()[0]):
            start = time.perf_counter()
            subprocess.run(
                [*command.split(), "stages.fil"], cwd=folder, capture_output=True, check=True
            )
            theirs_s = time.perf_counter() - start
            cells = f"{theirs_s:.1f} | {theirs_s / ours_s:.1f} ×"
        print(f"| {name} | {ours_s:.3g} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
