"""A long job that is killed goes on from where it was, and gives the same bits."""

from contextlib import nullcontext
from contextvars import copy_context

import numpy as np
import pytest
from tiny_survey import batch_of, open_survey, write_beam, write_survey

from roemer.formats.stores import checkpoint
from roemer.formats.stores.peaks import read_peaks
from roemer.formats.stores.store import REVISIONS
from roemer.run.job import run_job
from roemer.search import layout

BINARY = {"orbit": "circular", "min_spin_period_ms": 50, "orbital_period_h": [0.01, 0.02]}
SEARCHES = {
    "sums": BINARY | {"harmonics": 16},
    "narrow": {"orbit": "isolated"},
    "grow": BINARY | {"grow_from_segments": 4, "growth_effort": 1},
}


class Preempted(BaseException):
    pass


@pytest.mark.parametrize(
    "name", ["sums", *(pytest.param(name, marks=pytest.mark.slow) for name in ("narrow", "grow"))]
)
def test_a_killed_job_repeats_no_saved_work_and_finds_the_same_peaks(tmp_path, monkeypatch, name):
    write_beam(tmp_path / "a.fil")
    config = write_survey(
        tmp_path,
        [("p", "01", "a.fil")],
        searches={name: SEARCHES[name]},
        dm={"values": [30, 60, 120, 240]},
    )
    survey, stage = open_survey(config), "grow" if name == "grow" else "search"
    batch = batch_of(survey, survey.beams[0])
    for output, job in batch.jobs.items():
        run_job(batch, output, 1)
        if job.stage == stage:
            break
    path = batch.work / output
    whole = read_peaks([path])
    path.unlink()

    saves, save, stops = [], checkpoint.Checkpoint.save, [2, 1]

    def saving(self, done, *arrays):
        save(self, done, *arrays)
        saves.append(done)
        if stops and done == stops[-1]:
            raise Preempted(stops.pop())

    monkeypatch.setattr(checkpoint, "EVERY_S", 0)
    monkeypatch.setattr(checkpoint.Checkpoint, "save", saving)
    if name == "sums":
        monkeypatch.setattr(layout, "_BLOCK_SAMPLES", 2**11)
    for attempt in range(3):
        with pytest.raises(Preempted) if attempt < 2 else nullcontext():
            run_job(batch, output, 1)
    resumed = read_peaks([path])
    assert saves == list(range(1, len(saves) + 1))
    assert len(saves) > (8 if name == "sums" else 2)
    assert len(whole.peaks) + len(whole.pulses) > 0
    assert resumed.peaks.tobytes() == whole.peaks.tobytes()
    assert resumed.pulses.tobytes() == whole.pulses.tobytes()
    assert not list(path.parent.glob(".checkpoint-*"))


@pytest.mark.parametrize("change", ["nothing", "damage", "work", "revision", "columns"])
def test_only_a_whole_checkpoint_of_the_same_work_counts(tmp_path, change):
    def save_and_load():
        checkpoint.CHECKPOINT_FILE.set(path := tmp_path / "checkpoint.h5")
        checkpoint.Checkpoint(10).save(3, np.ones(500))
        if change == "damage":
            path.write_bytes(path.read_bytes()[:3000])
        if change == "revision":
            REVISIONS.set({"search": 99})
        empty = np.zeros(0, "f4" if change == "columns" else "f8")
        return checkpoint.Checkpoint(11 if change == "work" else 10).load(empty)

    done, (array,) = copy_context().run(save_and_load)
    assert (done, array.sum()) == ((3, 500) if change == "nothing" else (0, 0))
