"""One survey is run, and each test changes a copy of it."""

import json
import os
import signal
import subprocess

import pytest
from formats.foreign_files import write_rfifind
from tiny_survey import (
    PERIOD_S,
    SETTINGS,
    beam_folder,
    candidates,
    change_config,
    command,
    copy_survey,
    file_dates,
    finished_jobs,
    roemer,
    wait_for,
    write_beam,
    write_survey,
)

from roemer.cost.plan import plan_survey
from roemer.errors import UsageError
from roemer.run.driver import run_survey
from roemer.survey.layout import Layout
from roemer.survey.lock import is_running
from roemer.survey.status import survey_status

pytestmark = pytest.mark.slow

POINTING = "../é {x}; rm b"
ROWS = [
    (POINTING, "01", "data/it's: {1}.fil"),
    (POINTING, "1", "data/series.tim"),
    (POINTING, "missing", "data/missing.tim"),
    (POINTING, "empty", "data/empty.tim"),
    (POINTING, "cut", "data/cut.tim"),
]


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run") / 'a {b}: "c" it\'s $(é)'
    config = write_survey(folder, ROWS)
    for seed, row in enumerate(ROWS[:2]):
        write_beam(folder / row[2], seed)
    (folder / "data/empty.tim").touch()
    (folder / "data/cut.tim").write_bytes((folder / "data/series.tim").read_bytes()[:60])
    plan = plan_survey(config, cores=2)
    return config, plan, roemer("run", config, "--cores", 2, PATH=os.defpath)


@pytest.fixture
def config(first_run, tmp_path):
    return copy_survey(first_run[0], tmp_path / "moved")


def states(config):
    return {beam["beam"]: beam["state"] for beam in survey_status(config)["beams"]}


def planned(config):
    stages = plan_survey(config, cores=2)["stages"]
    return {stage: cost["jobs"] for stage, cost in stages.items() if cost["jobs"]}


def test_bad_beams_fail_alone_with_their_causes(first_run):
    config, _, run = first_run
    assert run.returncode == 1, run.stderr
    beams = json.loads(roemer("status", config, "--json").stdout)["beams"]
    assert [(beam["pointing"], beam["beam"]) for beam in beams] == [row[:2] for row in ROWS]
    assert [beam["state"] for beam in beams] == ["done"] * 2 + ["failed"] * 3
    for beam, cause in zip(beams[2:], ["not exist", "is empty", "inside its header"], strict=True):
        assert cause in beam["reason"]
        assert beam["reason"] in run.stderr
    rows = candidates(config)
    assert sorted((row["pointing"], row["beam"]) for row in rows) == [row[:2] for row in ROWS[:2]]
    for row in rows:
        assert float(row["period_s"]) == pytest.approx(PERIOD_S, rel=1e-3)
        assert (config.parent / "results" / row["plot"]).read_bytes().startswith(b"\x89PNG")
    assert not list((config.parent / "results/work/scratch").iterdir())


def test_the_plan_counted_the_jobs_that_ran_and_the_beams_shared_a_bank(first_run):
    config, plan, _ = first_run
    jobs = finished_jobs(config)
    assert (plan["beams"], plan["jobs"]) == (2, len(jobs))
    assert sum(job.startswith("banks/") for job in jobs) == 1


def test_a_second_run_touches_nothing(first_run):
    config = first_run[0]
    before = file_dates(config.parent)
    assert run_survey(config) == 1
    assert run_survey(config, beams=["01", "1"]) == 0
    assert file_dates(config.parent) == before


def test_a_moved_survey_runs_only_the_repaired_beam(config):
    assert planned(config) == {}
    before = finished_jobs(config)
    write_beam(config.parent / "data/cut.tim", seed=5)
    assert states(config)["cut"] == "pending"
    assert run_survey(config, failed_only=True) == 1
    new = sorted(set(finished_jobs(config)) - set(before))
    assert len(finished_jobs(config)) == len(before) + 5
    assert all("_cut_" in job for job in new)
    assert sorted(row["beam"] for row in candidates(config)) == ["01", "1", "cut"]


def test_rows_go_with_their_beam_and_come_back_at_no_cost(config):
    listed, jobs = candidates(config), finished_jobs(config)
    write_survey(config.parent, ROWS[1:])
    run_survey(config)
    assert [row["beam"] for row in candidates(config)] == ["1"]
    series = config.parent / "data/series.tim"
    series.rename(config.parent / "elsewhere")
    assert run_survey(config) == 1
    assert candidates(config) == []
    assert (config.parent / "results/candidates.csv").read_text().startswith("pointing,beam,")
    (config.parent / "elsewhere").rename(series)
    write_survey(config.parent, ROWS[:2])
    assert run_survey(config) == 0
    assert (candidates(config), finished_jobs(config)) == (listed, jobs)


def test_an_added_search_keeps_the_other_and_a_removed_one_leaves_no_rows(config):
    listed = candidates(config)
    more = {"a; b": {"orbit": "isolated", "harmonics": 4}}
    change_config(config, searches=SETTINGS["searches"] | more)
    assert planned(config) == {"dedisperse": 2, "search": 2, "sift": 2, "fold": 2}
    assert plan_survey(config)["beams_out_of_date"] == 2
    run_survey(config, beams=["missing"])
    assert candidates(config) == listed
    change_config(config, searches=more)
    assert run_survey(config, beams=["1"]) == 0
    assert [(row["beam"], row["search"]) for row in candidates(config)] == [("1", "a; b")]


def test_a_changed_file_redoes_its_beam_even_with_its_old_size_and_date(config):
    run_survey(config, beams=["1"])
    path = config.parent / ROWS[0][2]
    before = path.stat()
    write_beam(path, seed=9)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert planned(config) == dict.fromkeys(["mask", "dedisperse", "search", "sift", "fold"], 1)


def test_files_that_are_cut_short_are_made_again(config):
    listed = candidates(config)
    folder = beam_folder(config, "01")
    expected = {"fold": 1}
    for pattern, stages in [
        ("candidates.csv", []),
        ("mask-*", ["mask"]),
        ("sifted-*", ["dedisperse", "sift"]),
        ("peaks-*", ["search"]),
        ("../../banks/*.h5", ["bank"]),
    ]:
        (path,) = folder.glob(pattern)
        os.truncate(path, path.stat().st_size - 20)
        expected |= dict.fromkeys(stages, 1)
        assert planned(config) == expected
    assert run_survey(config, beams=["01"]) == 0
    assert candidates(config) == listed


def test_a_lost_plot_is_drawn_again(config):
    (config.parent / "results" / candidates(config)[0]["plot"]).unlink()
    assert planned(config) == {"fold": 1}


def test_a_job_that_fails_names_its_stage_cause_and_log(config):
    write_rfifind(config.parent / "all.mask", 16, [range(16)], length=10**6)  # flags all its time
    change_config(config, rfi={"killfile": "all.mask"})
    assert run_survey(config, beams=["01", "1"]) == 1
    failed, done = survey_status(config)["beams"][:2]
    assert (failed["state"], failed["stage"], done["state"]) == ("failed", "mask", "done")
    assert "Check the killfile" in failed["reason"]
    with open(failed["log"], encoding="utf-8") as log:  # noqa: PTH123
        assert failed["reason"] in log.read()
    assert [row["beam"] for row in candidates(config)] == ["1"]


def test_a_live_driver_refuses_another_and_a_killed_one_needs_no_unlocking(config):
    listed = candidates(config)
    folder = beam_folder(config, "1")
    for path in [*folder.glob("sifted-*"), *folder.glob("done-*")]:
        path.unlink()
    with subprocess.Popen(command("run", config, "--beam", "1")) as driver:
        try:
            wait_for(lambda: states(config)["1"] == "running", "a job to start")
            driver.send_signal(signal.SIGSTOP)
            assert survey_status(config)["run"]["pid"] == driver.pid
            with pytest.raises(UsageError, match=f"process {driver.pid} .* already running"):
                run_survey(config)
        finally:
            driver.kill()
    wait_for(lambda: not is_running(Layout(config.parent / "results")), "Snakemake to die", 30)
    assert run_survey(config, beams=["1"]) == 0
    assert candidates(config) == listed
