"""Measuring a node's rates, by running the real jobs on simulated beams of several shapes."""

import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from scipy.optimize import nnls

from roemer.config.manifest import Beam, write_manifest
from roemer.cost.rates import Rates
from roemer.cost.steps import Planner
from roemer.errors import UsageError
from roemer.formats.stores.bank import Bank, write_bank
from roemer.jobs import STAGES
from roemer.jobs.step import Case, Units
from roemer.orbit import kepler
from roemer.run.batcher import add_beam, empty_batch
from roemer.run.job import run_job
from roemer.simulate.beam import simulate_beam
from roemer.simulate.spec import BeamSpec
from roemer.survey.state import Survey

_TSAMP_S = 256e-6
_SOLUTION = "PSR any\nRAJ 17:48:00\nDECJ -24:48:00\nF0 10\nDM 0\n"  # where simulated beams point

Timing = tuple[str, Units, float]  # a job's stage, its work and its CPU seconds


_SMALLEST = Case(2**14, nchans=32, dms=2)


def measure_rates(folder: Path, advance: Callable[[float], None]) -> dict[str, float]:
    """Takes about a minute of one core. `advance` is told of each fraction of that."""
    cases = [_SMALLEST]
    for case in (case for stage in STAGES for case in stage.cases):
        cases += [case] * (case not in cases)
    timings: list[Timing] = []
    for number, case in enumerate([_SMALLEST, *cases]):
        stages = {stage.name for stage in STAGES if case in (_SMALLEST, *stage.cases)}
        config = _write_survey(folder / str(number), case, every_stage=not number)
        timed = list(_timed_jobs(config, stages))
        timings += timed if number else []  # the first loads or compiles the kernels
        advance(1 / (len(cases) + 2))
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


def _timed_jobs(config_path: Path, stages: set[str]) -> Iterator[Timing]:
    """The first job of each of these stages. None after the last is run."""
    survey = Survey.open(config_path)
    reading, batch = survey.read(survey.beams[0]), empty_batch(survey)
    work = Planner(survey.layout, 1).work(reading.header, reading.products, {})
    add_beam(batch, reading, work, work.steps)
    for output, job in batch.jobs.items():
        if stages:
            started = time.process_time()
            run_job(batch, output, 1)
            if job.stage in stages:
                stages.remove(job.stage)
                yield job.stage, job.units, time.process_time() - started
    reading.files[0].unlink()


def _start_up_costs(folder: Path, rates: dict[str, float]) -> dict[str, float]:
    """What the smallest survey costs beyond its work, when each job is a process of its own."""
    config = _write_survey(folder, _SMALLEST, every_stage=True)
    before = _children_cpu_s()
    command = [sys.executable, "-P", "-m", "roemer", "run", str(config), "--cores", "1"]
    run = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if run.returncode:
        raise UsageError(f"A small survey does not run on this node:\n{run.stderr.strip()}")
    costs = {"start_driver": _children_cpu_s() - before}
    for units, seconds in Rates(Survey.open(config).layout).finished_work():
        (start,) = (name for name in units if name.startswith("start_"))
        work_s = sum(rates[name] * amount for name, amount in units.items() if name != start)
        costs[start] = max((seconds - work_s) / units[start], 0.1)
        costs["start_driver"] -= seconds
    return costs


def _children_cpu_s() -> float:
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    return used.ru_utime + used.ru_stime


def _write_survey(folder: Path, case: Case, every_stage: bool) -> Path:
    folder.mkdir()
    name = "noise.fil" if case.nchans > 1 else "noise.tim"
    spec = BeamSpec(case.samples * _TSAMP_S, _TSAMP_S, case.nchans, 1580.0, -400 / case.nchans, 2)
    simulate_beam(folder / name, spec)
    write_manifest(folder / "beams.csv", [Beam("noise", "01", name, folder)])
    search = dict(case.search) or {"orbit": "isolated"}
    if case.templates > 1:
        write_bank(folder / "bank.h5", _random_bank(case.templates, spec.duration_s))
        search = {**case.search, "bank": "bank.h5"}
    others = {stage.name: stage.smallest_search for stage in STAGES if stage.smallest_search}
    settings = {
        "manifest": "beams.csv",
        "dm": {"values": [0.2 * trial for trial in range(case.dms)]},
        "searches": {"timed": search, **(others if every_stage else {})},
        "sift": {"max_false_alarms": 30},
        "fold": {"max_candidates": case.candidates},
    }
    if every_stage:
        (folder / "any.par").write_text(_SOLUTION)
        settings["known_pars"] = "any.par"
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
