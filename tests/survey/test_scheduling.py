"""What the driver hands to Snakemake, looked at without running it."""

import os
import shutil
import time
from types import SimpleNamespace

import pytest
from tiny_survey import change_config, write_beam, write_survey

from roemer.config.manifest import read_manifest
from roemer.cost.plan import plan_survey
from roemer.cost.rates import Rates
from roemer.cost.steps import CLUSTER_BATCHES, Planner
from roemer.errors import UsageError
from roemer.formats.stores.store import create_store
from roemer.run.batcher import Batcher
from roemer.run.driver import run_survey
from roemer.run.scratch import Scratch
from roemer.run.session import Session
from roemer.survey.layout import Layout
from roemer.survey.lock import hold_lock
from roemer.survey.records import write_record
from roemer.survey.selection import select_beams
from roemer.survey.state import Survey
from roemer.survey.status import survey_status

ACCELERATION = {"orbit": "acceleration", "min_spin_period_ms": 1, "max_acceleration_ms2": 1e6}


@pytest.fixture
def config(tmp_path):
    write_beam(tmp_path / "a.fil")
    rows = [(f"p{row // 13}", f"{row % 13 + 1:02}", "a.fil") for row in range(26)]
    return write_survey(tmp_path, rows)


def open_batcher(path):
    survey = Survey.open(path)
    scratch = Scratch(survey.config, survey.layout)
    scratch.prepare({})
    planner = Planner(survey.layout, 1)
    batcher = Batcher(survey, planner, scratch, lambda _, failure: pytest.fail(failure.reason))
    batcher.waiting.extend(survey.beams)
    return batcher


def of_stage(jobs, stage):
    return [output for output, job in jobs.jobs.items() if job.stage == stage]


def test_batches_stay_within_scratch_and_go_on_as_it_is_freed(config):
    change_config(config, scratch_gb=plan_survey(config)["scratch_gb"] / 26 * 8.5)
    batcher = open_batcher(config)
    size = batcher.scratch.capacity_bytes() // 2
    first = batcher.take(size, [])
    assert len(first.beams) == 4
    assert batcher.take(size, [first]) is None, "the first batch is still building the bank"
    del first.jobs[of_stage(first, "bank")[0]]
    assert len(batcher.take(size, [first]).beams) == 4
    assert batcher.take(size, [first]) is None
    for beam in first.beams:
        batcher.scratch.release(beam)
    assert len(batcher.take(size, [first]).beams) == 4


def test_scratch_outlasts_the_pruning_with_which_snakemake_ends_a_batch(config):
    batcher = open_batcher(config)
    folder = batcher.survey.layout.scratch / batcher.survey.beams[0].id
    folder.mkdir()
    os.removedirs(folder)
    assert len(batcher.take(batcher.scratch.capacity_bytes(), []).beams) == 26


def test_a_disk_smaller_than_the_limit_is_still_shared_among_batches(config):
    change_config(config, scratch_gb=1e9)
    batcher = open_batcher(config)
    size = batcher.scratch.capacity_bytes() // CLUSTER_BATCHES
    assert 0 < size < shutil.disk_usage(config.parent).total
    batcher.waiting.pop()
    first = batcher.take(size, [])
    del first.jobs[of_stage(first, "bank")[0]]
    batcher.waiting.append(batcher.survey.beams[-1])
    assert len(batcher.take(size, [first]).beams) == 1


def test_a_beam_too_large_for_scratch_fails_with_that_cause(config):
    change_config(config, scratch_gb=1e-6)
    assert run_survey(config) == 1
    assert "scratch_gb is 1e-06" in survey_status(config)["beams"][25]["reason"]


def test_beams_of_nearly_one_length_share_a_bank(tmp_path):
    for name, duration_s in {"a": 16.384, "b": 16.38, "c": 20}.items():
        write_beam(tmp_path / f"{name}.tim", duration_s=duration_s)
    config = write_survey(tmp_path, [("p", name, f"{name}.tim") for name in "abc"])
    jobs = open_batcher(config).take(10**9, [])
    durations = [jobs.jobs[bank].arguments["duration_s"] for bank in of_stage(jobs, "bank")]
    assert len(durations) == 2
    assert 16.384 <= durations[0] < 16.384 * 1.01


def test_chunks_are_cut_to_a_wall_time_and_fixed_once_one_is_done(config):
    summed = ACCELERATION | {"harmonics": 16}  # in phase, so small a bank is not cut
    write_survey(config.parent, [("p", "1", "a.fil")], searches={"s": summed})
    whole_min = plan_survey(config, cores=1)["stages"]["search"]["cpu_hours"] * 60
    change_config(config, cluster={"chunk_minutes": whole_min / 3.5})
    jobs = open_batcher(config).take(10**9, [])
    chunks = of_stage(jobs, "search")
    assert len(chunks) == 4
    with create_store(jobs.work / chunks[1], "peaks", 1, {}):
        pass
    change_config(config, cluster={"chunk_minutes": 60})
    jobs = open_batcher(config).take(10**9, [])
    assert of_stage(jobs, "search") == [chunks[0], *chunks[2:]]
    assert jobs.jobs[of_stage(jobs, "sift")[0]].inputs["search"] == {"s": chunks}


def test_memory_and_time_grow_with_each_attempt_up_to_the_time_limit(config):
    change_config(config, cluster={"max_minutes": 30})
    jobs = open_batcher(config).take(10**9, [])
    resources = Session(SimpleNamespace(included_stack=[]), jobs).rules()[-1].resources()
    _, beam, name = of_stage(jobs, "fold")[0].split("/")
    fold = {"beam": beam, "key": name[5:-5]}
    first_mb = jobs.jobs[f"beams/{beam}/{name}"].mem_mb
    asked_mb = [resources["mem_mb"](fold, attempt) for attempt in (1, 2, 3)]
    assert asked_mb == pytest.approx([first_mb, 1.5 * first_mb, 2.25 * first_mb], abs=1)
    assert [resources["runtime"](fold, attempt) for attempt in (1, 2, 3)] == [11, 22, 30]


def test_finished_jobs_correct_the_rates_of_jobs_like_them(tmp_path):
    layout = Layout(tmp_path)
    short, long, longer = ({"start_mask": 1, "mask_value": n} for n in (1e3, 1e12, 1e13))
    rates = Rates(layout)
    before = [rates.seconds("mask", units) for units in (short, long, longer)]
    rates.learn("mask", long, cpu_s=3 * before[1], wall_s=1)
    rates.save()
    after = [Rates(layout).seconds("mask", units) for units in (short, long, longer)]
    assert after == pytest.approx([before[0], 3 * before[1], 3 * before[2]])
    assert "finished jobs" in Rates(layout).source("mask", longer)


def test_beams_are_chosen_by_name_or_pattern(config):
    beams = read_manifest(config.parent / "beams.csv")
    chosen = select_beams(beams, ["p1"], ["01", "1[23]"])
    assert [str(beam) for beam in chosen] == ["p1, beam 01", "p1, beam 12", "p1, beam 13"]
    with pytest.raises(UsageError, match="--beam 1 matches no beam"):
        select_beams(beams, [], ["1"])


def test_a_driver_on_another_node_holds_the_survey_until_it_falls_silent(tmp_path):
    layout = Layout(tmp_path)
    record = {"host": "another-node", "pid": 1, "beat": time.time()}
    write_record(layout.work / "driver.json", record)
    with pytest.raises(UsageError, match="on another-node"), hold_lock(layout):
        pass
    write_record(layout.work / "driver.json", record | {"beat": time.time() - 100})
    with hold_lock(layout) as lock:
        assert lock > 0
