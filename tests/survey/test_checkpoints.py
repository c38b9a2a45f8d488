"""A long job that is killed goes on from where it was, and gives the same bits."""

from contextlib import nullcontext
from contextvars import copy_context

import numpy as np
import pytest
from tiny_survey import batch_of, write_beam, write_survey

from roemer.bank.estimate import MAX_TEMPLATES
from roemer.config.model import SearchConfig
from roemer.cost.rates import BUILT_IN
from roemer.formats.stores import checkpoint
from roemer.formats.stores.peaks import read_peaks
from roemer.formats.stores.series import DmPlan
from roemer.formats.stores.store import REVISIONS
from roemer.jobs import growth_plan
from roemer.jobs.search_size import FFT_POWERS, _following_samples, size_of
from roemer.run.job import run_job
from roemer.search import layout
from roemer.survey.state import Survey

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
    survey, stage = Survey.open(config), "grow" if name == "grow" else "search"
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


def one_series(samples, tsamp_s=64e-6):
    return DmPlan(np.zeros(1), np.ones(1, dtype=int), samples, tsamp_s, 0, 0, 0)


@pytest.mark.parametrize("in_blocks", [False, True])
@pytest.mark.parametrize("power", range(12, 28))
def test_the_largest_bank_reaches_a_checkpoint_in_ten_minutes_at_our_rates(power, in_blocks):
    plan = one_series(2**power)
    size = size_of(plan, SearchConfig(orbit="isolated"))
    work = layout.chunk_work(layout.lay_out(plan, 1, 1e9), [MAX_TEMPLATES], 0, 1, in_blocks)
    samples = max(trial.length * len(templates) for trial, templates in work)
    rate = np.interp(power, FFT_POWERS, [BUILT_IN[f"template_sample_{n}"] for n in FFT_POWERS])
    following = sum(_following_samples(size, size.stored_samples, MAX_TEMPLATES))
    prepared = size.stored_samples + following / layout.block_count(size.samples, MAX_TEMPLATES)
    assert checkpoint.EVERY_S + samples * rate + prepared * BUILT_IN["prepare_sample"] < 600


def test_growth_at_great_effort_reaches_a_checkpoint_in_a_minute_at_its_nominal_costs():
    keys = {"min_spin_period_ms": 3, "orbital_period_h": (2, 12), "growth_effort": 100}
    search = SearchConfig(orbit="elliptical", grow_from_segments=8, **keys)
    (piece,) = growth_plan.lay_out(one_series(2**26), search, MAX_TEMPLATES).pieces
    assert max(strip.seconds for strip in piece.workload.strips) < 60
