"""Measuring a node's rates, by running the real jobs on simulated beams of several shapes."""

import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import nnls

from roemer.config.file import load_config
from roemer.config.manifest import Beam, read_manifest, write_manifest
from roemer.cost.rates import Rates, Units
from roemer.cost.steps import Planner
from roemer.cost.workload import FFT_POWERS
from roemer.errors import UsageError
from roemer.formats.stores.bank import Bank, write_bank
from roemer.jobs.main import run_job
from roemer.orbit import kepler
from roemer.run.batching import add_beam, empty_slice
from roemer.simulate.beam import BeamSpec, simulate_beam
from roemer.survey.state import Finished, Survey

_TSAMP_S = 256e-6

Timing = tuple[str, Units, float]  # a job's stage, its work and its CPU seconds


@dataclass(frozen=True)
class Case:
    """A survey of one beam of noise, in which one or two kinds of work outweigh the others."""

    stages: tuple[str, ...]
    """Those that are timed. None after the last is run."""
    samples: int
    nchans: int = 1
    dms: int = 1
    templates: int = 1
    candidates: int = 1
    search: dict[str, Any] = field(default_factory=dict)


_SMALLEST = Case(("bank", "mask", "dedisperse", "search", "sift", "fold"), 2**14, 32, 2)
_ORBITS = {"orbit": "circular", "min_spin_period_ms": 10, "max_companion_mass": 1.6}
_UNSHARED = {"share_transforms": False}
CASES = (
    _SMALLEST,
    Case(("mask", "dedisperse", "fold"), 2**18, nchans=1024, dms=2),
    Case(("dedisperse", "search"), 2**18, nchans=256, dms=120),
    Case(("sift", "fold"), 2**14, nchans=32, dms=2, candidates=8),
    Case(("sift", "fold"), 2**20, nchans=32, dms=2, candidates=6),
    # Templates are most of a survey's cost, so these last some seconds and outweigh their set-up.
    *(
        Case(("search",), 2**power, templates=min(2 ** (30 - power), 2**14), search=_UNSHARED)
        for power in FFT_POWERS
    ),
    Case(("search",), 2**21, templates=2000),
    Case(("bank",), 2**20, search=_ORBITS | {"orbital_period_h": [2, 12]}),
    Case(("bank",), 2**20, search=_ORBITS | {"orbital_period_h": [0.25, 1]}),
)


def measure_rates(folder: Path, advance: Callable[[float], None]) -> dict[str, float]:
    """Takes about a minute of one core. `advance` is told of each share of that."""
    share = 1 / (len(CASES) + 2)
    for _ in _timed_jobs(folder / "warm-up", _SMALLEST):  # loads or compiles the kernels
        advance(share / len(_SMALLEST.stages))
    timings: list[Timing] = []
    for number, case in enumerate(CASES):
        timings += _timed_jobs(folder / str(number), case)
        advance(share)
    rates = fit_rates(timings)
    return rates | _start_up_costs(folder / "run", rates)


def fit_rates(timings: list[Timing]) -> dict[str, float]:
    """The seconds for each unit, none negative, that leave the least relative error."""
    rates: dict[str, float] = {}
    for stage in dict.fromkeys(timing[0] for timing in timings):
        jobs = [(units, seconds) for name, units, seconds in timings if name == stage]
        names = sorted({name for units, _ in jobs for name in units})
        work = np.array(
            [[units.get(name, 0) / seconds for name in names] for units, seconds in jobs]
        )
        scale = work.max(axis=0)
        solution = nnls(work / scale, np.ones(len(jobs)))[0] / scale
        rates |= dict(zip(names, solution.tolist(), strict=True))
    return rates


def _timed_jobs(folder: Path, case: Case) -> Iterator[Timing]:
    config = load_config(_write_survey(folder, case))
    survey = Survey(config, read_manifest(config.manifest))
    reading, jobs = survey.read(survey.beams[0]), empty_slice(survey)
    work = Planner(survey, Rates(survey.layout), 1).work(reading.header, Finished())
    add_beam(jobs, reading, Finished(), work)
    left = set(case.stages)
    for output, job in sorted(jobs.jobs.items(), key=lambda item: item[1].stage != "bank"):
        if left:
            started = time.process_time()
            run_job(jobs, output, 1)
            if job.stage in left:
                left.remove(job.stage)
                yield job.stage, job.units, time.process_time() - started
    reading.files[0].unlink()


def _start_up_costs(folder: Path, rates: dict[str, float]) -> dict[str, float]:
    """What the smallest survey costs beyond its work, when each job is a process of its own."""
    config = _write_survey(folder, _SMALLEST)
    before = _children_cpu_s()
    command = [sys.executable, "-P", "-m", "roemer", "run", str(config), "--cores", "1"]
    run = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if run.returncode:
        raise UsageError(f"A small survey does not run on this node:\n{run.stderr.strip()}")
    costs = {"start_driver": _children_cpu_s() - before}
    for units, seconds in Rates(Survey(load_config(config), []).layout).finished_work():
        (start,) = (name for name in units if name.startswith("start_"))
        work_s = sum(rates[name] * amount for name, amount in units.items() if name != start)
        costs[start] = max(seconds - work_s, 0.1)
        costs["start_driver"] -= seconds
    return costs


def _children_cpu_s() -> float:
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    return used.ru_utime + used.ru_stime


def _write_survey(folder: Path, case: Case) -> Path:
    folder.mkdir()
    name = "noise.fil" if case.nchans > 1 else "noise.tim"
    spec = BeamSpec(case.samples * _TSAMP_S, _TSAMP_S, case.nchans, 1580.0, -400 / case.nchans, 2)
    simulate_beam(folder / name, spec)
    write_manifest(folder / "beams.csv", [Beam("noise", "01", name, folder)])
    search = case.search or {"orbit": "isolated"}
    if case.templates > 1:
        write_bank(folder / "bank.h5", _random_bank(case.templates, spec.duration_s))
        search = case.search | {"bank": "bank.h5"}
    settings = {
        "manifest": "beams.csv",
        "dm": {"values": [0.2 * trial for trial in range(case.dms)]},
        "searches": {"timed": search},
        "sift": {"max_false_alarms": 30},
        "fold": {"max_candidates": case.candidates},
    }
    (folder / "config.yaml").write_text(json.dumps(settings))
    return folder / "config.yaml"


def _random_bank(templates: int, duration_s: float) -> Bank:
    """Orbits of five observations, at up to a thousandth of the speed of light."""
    rng, n = np.random.default_rng(0), 2 * np.pi / (5 * duration_s)
    motions = np.zeros((templates, len(kepler.COLUMNS)))
    motions[:, kepler.N] = n
    motions[:, kepler.X] = rng.uniform(0, 1e-3 / n, templates)
    motions[:, kepler.PHI] = rng.uniform(0, 2 * np.pi, templates)
    return Bank(motions, "circular")
