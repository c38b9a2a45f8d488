"""`status` gives the time left only when the run has a pace to go by."""

import json
import os
import time
from dataclasses import replace

import pytest
from tiny_survey import write_beam, write_survey

from roemer import progress
from roemer.cli.status import status
from roemer.run import pace
from roemer.run.batcher import Batcher
from roemer.run.dispatch import Dispatch
from roemer.run.profile import Profile
from roemer.run.snakemake_process import SnakemakeProcess
from roemer.survey.lock import announcing, hold_lock
from roemer.survey.state import Survey
from roemer.survey.status import _run

SECONDS = {"bank": 1, "mask": 1, "dedisperse": 1, "search": 24, "sift": 0.5, "fold": 0.5}


class Rehearsal:
    """A driver with one good beam of four search jobs, whose Snakemake the test plays."""

    def __init__(self, folder, monkeypatch, missing):
        write_beam(folder / "a.fil")
        rows = [*(("p", f"gone{n}", "gone.fil") for n in range(missing)), ("p", "01", "a.fil")]
        searches = {name: {"orbit": "isolated", "harmonics": 2**n} for n, name in enumerate("abcd")}
        survey = Survey.open(write_survey(folder, rows, searches=searches))
        states = {one.beam.id: one for one in survey.states()}
        self.driver = Dispatch(survey, states, list(states.values()), Profile.find("local"), 4)
        self.config = folder
        self.driver._scratch.prepare({})
        self.driver._batcher.waiting.extend(survey.beams)
        self.pipe = os.pipe()
        monkeypatch.setattr(SnakemakeProcess, "start", lambda *_: None)
        monkeypatch.setattr(SnakemakeProcess, "_events", self.pipe[0], raising=False)
        monkeypatch.setattr(Batcher, "take", priced(Batcher.take))
        self.driver._start_processes(-1)
        (self.process,) = self.driver._processes

    def __del__(self):
        for end in self.pipe:
            os.close(end)

    def tell(self, event, *stages, count=None):
        outputs = [name for name, job in self.process.open.items() if job.stage in stages]
        for output in outputs[:count]:
            os.write(self.pipe[1], json.dumps([event, output, ""]).encode() + b"\n")
        self.driver._follow_processes()

    def log(self, text):
        for output in self.process._active:
            (path := self.driver._layout.log(output)).parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text)
        self.process._look_after = 0

    def left_s(self, elapsed_s):
        self.driver._note_activity()
        said = {"host": "h", "pid": 1, "started": time.time() - elapsed_s}
        return _run(self.driver._activity | said)["left_s"]


def priced(take):
    def taking(*arguments):
        batch = take(*arguments)
        for name, job in batch.jobs.items():
            batch.jobs[name] = replace(job, seconds=SECONDS[job.stage])
        return batch

    return taking


@pytest.mark.parametrize("missing", [0, 3])
def test_the_time_left_follows_the_main_work_and_not_the_start(tmp_path, monkeypatch, missing):
    run = Rehearsal(tmp_path, monkeypatch, missing)
    run.tell("finished", "bank", "mask", "dedisperse")
    assert run.left_s(200) is None
    run.tell("started", "search")
    run.tell("finished", "search", count=1)
    assert run.left_s(3000) is None
    run.tell("finished", "search", count=1)
    assert run.left_s(3000) == pytest.approx(3000, rel=0.1)


def test_a_small_search_sets_no_pace_for_a_large_one_that_waits(tmp_path, monkeypatch):
    run = Rehearsal(tmp_path, monkeypatch, 0)
    [job for job in run.process.open.values() if job.stage == "search"][-1].seconds = 500
    run.tell("finished", "search", count=3)
    assert run.left_s(200) is None


def test_a_start_is_told_at_once_and_a_running_job_shows_how_far_it_is(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(pace, "_LINE_EVERY_S", 0)
    run = Rehearsal(tmp_path, monkeypatch, 0)
    run.tell("finished", "bank", "mask", "dedisperse")
    run.tell("started", "search", count=1)
    assert "started p, beam 01 (search)" in capsys.readouterr().err
    assert " started beams/p_01_" in next(tmp_path.glob("results/work/beams/*/log.txt")).read_text()
    run.log("making it\n")
    assert run.left_s(100) is None
    assert "left by the plan; 0 of 1 beam ended; running: 1 search" in capsys.readouterr().err
    run.log("making it\nprogress: 20%\nprogress: 75%\n")
    assert run.left_s(100) == pytest.approx(100 * 79 / 20)
    assert "progress 20% after" in capsys.readouterr().err
    layout = run.driver._layout
    with hold_lock(layout), announcing(layout, lambda: run.driver._activity):
        status(run.config)
    assert "search a: 75%, after" in capsys.readouterr().out


def test_a_job_logs_each_percent_at_most_once(monkeypatch, capsys):
    progress.reached(1, 2)
    for name, value in {"is_open": True, "percent": 0, "written_at": 0}.items():
        monkeypatch.setattr(progress._JobLog, name, value)
    monkeypatch.setattr(progress, "_EVERY_S", 0)
    for done in range(401):
        progress.reached(done, 1000)
    log = capsys.readouterr().out
    assert (log.count("\n"), progress.logged_progress(log)) == (40, 0.4)
    assert progress.without_progress(f"a\n{log}b\n") == "a\nb\n"
