"""How local jobs share cores and cards."""

import threading
from collections import Counter
from contextlib import ExitStack

import pytest

from roemer.run.batch import Batch, Job
from roemer.run.seats import Machine, seated, share


def batch_of(work, beams, machine, search_s=400):
    """Every job would take the whole machine, or eight cores beside a card."""
    batch = Batch(work, {}, {"": {}}, {str(beam): {} for beam in range(beams)})
    for beam in batch.beams:
        for stage, search, seconds in (("dedisperse", "", 450), ("search", "s", search_s)):
            on_gpu = bool(search and machine.cards)
            threads = min(machine.cores, 8 if on_gpu else 32)
            facts = {}, not search, "", {}, {}, seconds, threads, 2000, 1, on_gpu
            batch.jobs[f"{stage}{beam}"] = Job(stage, beam, search, *facts)
    share(batch, machine)
    return batch


def at_once(batch):
    """The jobs that fit in the pools together, by stage, and their threads."""
    free, stages, threads = Counter(batch.pools), Counter(), 0
    for job in batch.jobs.values():
        if Counter(job.seats) <= free:
            free -= Counter(job.seats)
            stages[job.stage] += 1
            threads += job.threads
    return dict(stages), threads


def test_one_beam_has_all_cores_for_each_job(tmp_path):
    batch = batch_of(tmp_path, 1, Machine(16, True, 10**5, 0))
    assert [job.threads for job in batch.jobs.values()] == [16, 16]


def test_beams_stream_side_by_side_and_beside_a_search(tmp_path):
    batch = batch_of(tmp_path, 13, Machine(16, True, 10**5, 0))
    assert at_once(batch)[0] == {"dedisperse": 8, "search": 1}


@pytest.mark.parametrize("is_whole", [True, False])
@pytest.mark.parametrize("cores", [16, 64])
def test_every_card_has_a_job_while_beams_are_dedispersed(tmp_path, cores, is_whole):
    stages, _ = at_once(batch_of(tmp_path, 26, Machine(cores, is_whole, 10**6, 8)))
    assert stages["search"] == 8 and stages["dedisperse"] >= 4


@pytest.mark.parametrize("cards", [0, 1, 4])
@pytest.mark.parametrize("search_s", [10, 10**5])
def test_a_part_of_a_machine_runs_no_more_threads_than_its_cores(tmp_path, cards, search_s):
    batch = batch_of(tmp_path, 13, Machine(12, False, 10**5, cards), search_s)
    assert at_once(batch)[1] <= 12
    assert all(Counter(job.seats) <= Counter(batch.pools) for job in batch.jobs.values())


def test_a_job_waits_for_the_card_that_another_batch_holds(tmp_path):
    first, second = (batch_of(tmp_path, 2, Machine(8, True, 10**5, 2)) for _ in range(2))
    first.overlaps = second.overlaps = True
    has_card = threading.Event()

    def search():
        with seated(second, second.jobs["search0"]):
            has_card.set()

    with seated(first, first.jobs["search0"]):
        with ExitStack() as held:
            held.enter_context(seated(first, first.jobs["search1"]))
            held.enter_context(seated(second, second.jobs["dedisperse1"]))
            threading.Thread(target=search, daemon=True).start()
            assert not has_card.wait(0.5)
        assert has_card.wait(60)
