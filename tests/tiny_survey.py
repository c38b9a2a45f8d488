"""Surveys small enough to run in a test, and ways to see what a run did."""

import csv
import io
import os
import re
import shutil
import subprocess
import sys
import time
from contextlib import redirect_stderr, redirect_stdout
from unittest import mock

import pytest
import yaml

from roemer.cli import app
from roemer.cost.steps import Planner
from roemer.run.batcher import add_beam, empty_batch
from roemer.run.job import run_job
from roemer.simulate.beam import simulate_beam
from roemer.simulate.spec import BeamSpec, Pulsar
from roemer.survey.publish import publish
from roemer.survey.state import Survey

PERIOD_S = 0.1234

SETTINGS = {
    "manifest": "beams.csv",
    "dm": {"values": [20, 30]},
    "searches": {"plain": {"orbit": "isolated"}},
    "fold": {"max_candidates": 1},
}


def write_beam(path, seed=0, duration_s=16.384):
    """A bright pulsar, as a filterbank or a time series according to the name."""
    pulsar = Pulsar(PERIOD_S, dm=30, snr=40)
    spec = BeamSpec(
        duration_s, 1e-3, nchans=16, seed=seed, pulsars=(pulsar,), telescope=None, ra_deg=None,
        dec_deg=None,
    )  # fmt: skip
    path.parent.mkdir(parents=True, exist_ok=True)
    simulate_beam(path, spec)


def write_survey(folder, rows, **settings):
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "beams.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([("pointing", "beam", "path"), *rows])
    (folder / "config.yaml").write_text(yaml.safe_dump(SETTINGS | settings))
    return folder / "config.yaml"


def change_config(config, **settings):
    config.write_text(yaml.safe_dump(yaml.safe_load(config.read_text()) | settings))


def copy_survey(config, folder):
    """As `cp -r` does it: every date is new."""
    shutil.copytree(config.parent, folder, copy_function=shutil.copyfile, symlinks=True)
    return folder / config.name


def batch_of(survey, beam):
    """The jobs that are left for the beam, which is noted as begun."""
    reading, batch = survey.read(beam), empty_batch(survey)
    planner = Planner(survey.layout, 1)
    work = planner.work(reading.header, reading.products, survey.finished(reading.products))
    survey.note_start(reading)
    add_beam(batch, reading, work, work.steps)
    return batch


def run_here(config, outdated=False):
    """Run the jobs of the beams whose files exist in this process. Returns them by output."""
    survey, jobs = Survey.open(config, redo_outdated=outdated), {}
    for state in survey.states():
        if survey.is_due(state) and state.beam.files()[0].exists():
            batch = batch_of(survey, state.beam)
            for output in batch.jobs:
                run_job(batch, output, 1)
            jobs |= batch.jobs
            shutil.rmtree(survey.layout.scratch / state.beam.id, ignore_errors=True)
    publish(survey, survey.states())
    return jobs


def command(*arguments):
    return [sys.executable, "-m", "roemer", *map(str, arguments)]


def roemer(*arguments, **environment):
    """Run the command in this process, or in a new one if it needs its own environment."""
    line = command(*arguments)
    if environment:
        variables = os.environ | environment
        return subprocess.run(line, capture_output=True, text=True, timeout=900, env=variables)
    with (
        mock.patch.object(sys, "argv", line[2:]),
        redirect_stdout(io.StringIO()) as out,
        redirect_stderr(io.StringIO()) as messages,
        pytest.raises(SystemExit) as stop,
    ):
        app.main()
    return subprocess.CompletedProcess(line, stop.value.code, out.getvalue(), messages.getvalue())


def candidates(config):
    with (config.parent / "results/candidates.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def assert_same_but_for_rounding(config, other):
    """A GPU whitens with other last bits, which the chance of a bright pulsar magnifies."""
    for row, expected in zip(candidates(config), candidates(other), strict=True):
        for name in (name for name in expected if row[name] != expected[name]):
            error = 0.01 if name.endswith("false_alarms") else 1e-6
            assert float(row[name]) == pytest.approx(float(expected[name]), rel=error, abs=0), name


def finished_jobs(config):
    """The output of every job that has ever finished, from the logs."""
    logs = (config.parent / "results/work").rglob("log.txt")
    return sorted(name for log in logs for name in re.findall(r"making (\S+)", log.read_text()))


def beam_folder(config, name):
    (folder,) = (config.parent / "results/work/beams").glob(f"*_{name}_*")
    return folder


def file_dates(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}


def wait_for(condition, what, timeout_s=300):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.2)
    return result
