"""Every stage's time and memory when one size of a beam is ten times the usual.

    python benchmarks/scaling.py FOLDER [CASE...]

Each job has one core, in a copy of a process that has loaded every kernel. So its time holds no
start-up, and its memory all stages' libraries. The last cases have real surveys' shapes.
"""

import json
import multiprocessing
import os
import shutil
import sys
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from roemer.cost.steps import Planner
from roemer.formats.tables.candidates import read_candidates
from roemer.run.batcher import add_beam, empty_batch
from roemer.run.job import run_job
from roemer.simulate.beam import simulate_beam
from roemer.simulate.spec import BeamSpec, Interference, Pulsar, Tone
from roemer.survey.state import Survey

ISOLATED = {"orbit": "isolated"}
ANY = {"orbit": "any", "cpu_hours": 0.001}
CIRCULAR = {"orbit": "circular", "min_spin_period_ms": 10, "max_companion_mass": 1.6}
CIRCULAR |= {"orbital_period_h": [2, 12]}


@dataclass(frozen=True)
class Case:
    duration_s: float = 65
    tsamp_us: float = 512
    nchans: int = 32
    band_mhz: tuple[float, float] = (1582, 1182)
    dms: int | None = 4
    max_dm: float = 60
    pulsars: int = 3
    birdies: int = 20
    false_alarms: float = 10
    solutions: int = 0
    searches: tuple[dict, ...] = (ISOLATED,)


USUAL = Case(solutions=3, searches=(ANY,))
QUIET = Case(pulsars=1, birdies=0)
CASES = {
    "usual": USUAL,
    "length": replace(USUAL, duration_s=650),
    "channels": replace(USUAL, nchans=320),
    "dms": replace(USUAL, dms=40),
    "pulsars": replace(USUAL, pulsars=30, solutions=30),
    "birdies": replace(USUAL, birdies=200),
    "candidates": replace(USUAL, false_alarms=100),
    "htru-band": replace(
        QUIET, duration_s=34, tsamp_us=64, nchans=1024, dms=None, max_dm=1000,
        searches=(CIRCULAR | {"harmonics": 16},),
    ),
    "htru-length": replace(
        QUIET, duration_s=4295, tsamp_us=256, nchans=2, dms=1, max_dm=0,
        searches=(ISOLATED, CIRCULAR | {"min_spin_period_ms": 100}),
    ),
    "wide-band": replace(
        QUIET, duration_s=8, tsamp_us=64, nchans=3328, band_mhz=(4032, 704), dms=None, max_dm=200,
        searches=(CIRCULAR | {"harmonics": 16},),
    ),
}  # fmt: skip


def write_survey(folder, case):
    rng = np.random.default_rng(1)
    dms = np.linspace(case.max_dm, 0, case.dms or 10, endpoint=False)
    pulsars = [
        Pulsar(period_s * rng.uniform(1, 1.1), dm=rng.choice(dms), snr=30)
        for period_s in np.geomspace(0.02, 0.8, case.pulsars)
    ]
    tones = [Tone(hz, snr=30) for hz in 10 ** rng.uniform(0.5, 3, case.birdies)]
    top_mhz, step_mhz = case.band_mhz[0], np.diff(case.band_mhz)[0] / case.nchans
    spec = BeamSpec(
        case.duration_s, case.tsamp_us / 1e6, case.nchans, top_mhz + step_mhz / 2, step_mhz,
        nbits=8 if case.nchans < 8 else 2, pulsars=tuple(pulsars),
        interference=Interference(tones=tuple(tones)),
    )  # fmt: skip
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / "a.fil").exists():
        simulate_beam(folder / "a.fil", spec)
    config = {
        "manifest": "beams.csv",
        "dm": {"values": dms.tolist()} if case.dms else {"max": case.max_dm},
        "searches": {f"s{number}": search for number, search in enumerate(case.searches)},
        "sift": {"max_false_alarms": case.false_alarms},
    }
    # Of pulsars too faint to be seen, so that the search is left its crowd.
    for number in range(case.solutions):
        config["known_pars"] = "pars"
        (folder / "pars").mkdir(exist_ok=True)
        place = f"RAJ 17:48:00\nDECJ -24:48:00\nF0 {7.3 + 11.1 * number}\nDM {case.max_dm}"
        (folder / f"pars/{number}.par").write_text(f"PSR {number}\n{place}\n")
    (folder / "beams.csv").write_text("pointing,beam,path\np,01,a.fil\n")
    (folder / "config.yaml").write_text(json.dumps(config))
    shutil.rmtree(folder / "results", ignore_errors=True)


def jobs_of(survey):
    reading, batch = survey.read(survey.beams[0]), empty_batch(survey)
    work = Planner(survey.layout, 1).work(reading.header, reading.products, {})
    add_beam(batch, reading, work, work.steps)
    return batch


def forked(function, *arguments):
    """Its CPU seconds and peak MB, in a copy of this process."""
    child = multiprocessing.get_context("fork").Process(target=function, args=arguments)
    child.start()
    _, status, used = os.wait4(child.pid, 0)
    assert not status
    return used.ru_utime + used.ru_stime, used.ru_maxrss / 1e3


def measure(batch):
    """By stage: the CPU seconds, and the MB used and asked for of the job that came nearest."""
    seconds, memory = Counter(), defaultdict(list)
    for output, job in batch.jobs.items():
        cpu_s, peak_mb = forked(run_job, batch, output, 1)
        seconds[job.stage] += cpu_s
        memory[job.stage].append((peak_mb / job.mem_mb, peak_mb, job.mem_mb))
    return {stage: (seconds[stage], *max(memory[stage])[1:]) for stage in seconds}


def main():
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= CASES.keys():
        sys.exit(f"{__doc__}\nThe cases: {', '.join(CASES)}")
    folder = Path(sys.argv[1], "scaling")
    write_survey(folder / "warm", USUAL)
    for output in (batch := jobs_of(Survey.open(folder / "warm"))).jobs:
        run_job(batch, output, 1)
    for name in sys.argv[2:] or CASES:
        forked(write_survey, folder / name, CASES[name])
        stages = measure(jobs_of(survey := Survey.open(folder / name)))
        rows = len(list(read_candidates(survey.layout.table(survey.beams[0].id))))
        print(f"{name}, {rows} rows")
        for stage, (cpu_s, used_mb, asked_mb) in stages.items():
            print(f"  {stage:12}{cpu_s:7.2f} CPU s, {used_mb:5.0f} of {asked_mb} MB", flush=True)


if __name__ == "__main__":
    main()
