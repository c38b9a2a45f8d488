"""`status` gives the time left only when the run has a pace to go by."""

import json
import os
import time
from dataclasses import replace

import pytest
from tiny_survey import write_beam, write_survey

from roemer.run.batcher import Batcher
from roemer.run.dispatch import Dispatch
from roemer.run.profile import Profile
from roemer.run.snakemake_process import SnakemakeProcess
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
        self.driver, self.beams = Dispatch(survey, states, Profile.find("local"), 4), len(rows)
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

    def left_s(self, elapsed_s):
        self.driver._note_activity(self.beams)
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
