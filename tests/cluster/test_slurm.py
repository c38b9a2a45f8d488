"""Surveys on real SLURM daemons. Each must end with the candidates of a local run."""

import os
import re
import secrets
import shutil
import signal
import subprocess
from collections import Counter
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
from gpu import toolchain
from slurm_cluster import GPU_TYPE, USER, Cluster, why_not_available
from tiny_survey import (
    assert_same_but_for_rounding,
    beam_folder,
    candidates,
    change_config,
    copy_survey,
    roemer,
    run_here,
    wait_for,
    write_beam,
    write_survey,
)

from roemer.config.file import load_config
from roemer.cost.plan import plan_survey
from roemer.installation import bundled
from roemer.orbit.ephemeris import Orbit
from roemer.orbit.epoch import Mjd
from roemer.run.cluster_check import check_cluster
from roemer.simulate.beam import simulate_beam
from roemer.simulate.spec import BeamSpec, Pulsar
from roemer.survey.slurm import Slurm
from roemer.survey.status import survey_status

pytestmark = pytest.mark.slow

ROWS = [
    ("2011-02-03-04:05:06", f"{n:02}", f"{n:02}.{'tim' if n > 1 else 'fil'}") for n in range(1, 7)
]
CLUSTER = {
    "cpu_partition": "cpus",
    "gpu_partition": "gpus",
    "gpu_type": GPU_TYPE,
    "cores_per_job": 1,
}


def unavailable(reason):
    (pytest.fail if os.environ.get("ROEMER_REQUIRE_SLURM") else pytest.skip)(reason)


@pytest.fixture(scope="module")
def daemons():
    if reason := why_not_available():
        unavailable(reason)
    cluster = Cluster()
    with pytest.MonkeyPatch.context() as patch:
        for name, value in cluster.environment.items():
            patch.setenv(name, value)
        try:
            cluster.start()
            yield cluster
        finally:
            cluster.stop()


@pytest.fixture
def cluster(daemons):
    yield daemons
    daemons.start_controller()
    daemons.start_nodes()
    daemons.ask("scontrol", "update", "PartitionName=cpus", "State=UP")
    daemons.drain()


@pytest.fixture
def home(daemons):
    """A folder that the user can reach, as pytest's own are not."""
    (folder := daemons.folder / "home" / secrets.token_hex(4)).mkdir()
    return folder


@pytest.fixture(scope="module")
def local(daemons, tmp_path_factory):
    """The pointing, searched without SLURM."""
    folder = tmp_path_factory.mktemp("local")
    for seed, row in enumerate(ROWS):
        write_beam(folder / row[2], seed)
    run_here(config := write_survey(folder, ROWS, cluster=CLUSTER))
    assert len(candidates(config)) == len(ROWS)
    return config


def unfinished_copy(local, folder, beams, lost):
    config = copy_survey(local, folder)
    for beam in beams:
        for pattern in ("done-*", *lost):
            next(beam_folder(config, beam).glob(pattern)).unlink()
    return config


def profile_with(folder, **options):
    profile = shutil.copytree(bundled("profiles/slurm"), folder / "profile")
    change_config(profile / "config.yaml", **options)
    return profile


def fold_of(beam):
    return f"*_{beam}_*/done-*"


@contextmanager
def driving(cluster, config, profile="slurm"):
    with cluster.drive(config, profile, stderr=subprocess.PIPE, text=True) as driver:
        try:
            yield driver
        finally:
            driver.kill()


def ended(driver, status):
    said = driver.communicate(timeout=300)[1]
    assert driver.returncode == status, said
    return said


def waits_for(config, words):
    def is_so():
        return words in ((survey_status(config)["run"] or {}).get("waiting_for") or "")

    wait_for(is_so, f"the status to say {words}", 120)


def rule_of(job):
    return job["Comment"].split("_")[1]


def entry(config, beam):
    return next(entry for entry in survey_status(config)["beams"] if entry["beam"] == beam)


def test_the_daemons_listen_on_loopback_only(cluster):
    links = (fd for d in cluster.daemons.values() for fd in Path(f"/proc/{d.pid}/fd").iterdir())
    inodes = {re.sub(r"\D", "", str(fd.readlink())) for fd in links if fd.is_socket()}
    tables = [Path(f"/proc/net/{name}") for name in ("tcp", "tcp6")]
    rows = [line.split() for t in tables if t.exists() for line in t.read_text().splitlines()[1:]]
    listening = [row[1] for row in rows if row[3] == "0A" and row[9] in inodes]
    assert len(listening) == 4
    assert all(address.split(":")[0].endswith("7F") for address in listening)


def test_a_pointing_with_a_bad_beam_matches_the_local_run_within_its_bounds(
    cluster, local, home, monkeypatch
):
    emulation = toolchain.emulated_node(home)
    monkeypatch.setenv("PYTHONPATH", emulation["PYTHONPATH"])
    folder = home / 'a {b}: "c" it\'s $(é)'
    copy_survey(local, folder)
    shutil.rmtree(folder / "results")
    (folder / "bad.fil").write_bytes(b"not a filterbank")
    config = write_survey(
        folder,
        [(ROWS[0][0], "00", "bad.fil"), *ROWS],
        backend="gpu",
        scratch=str(home / "scratch"),
        cluster=CLUSTER | {"max_jobs": 4, "account": "0123"},
    )
    limit_bytes = 0.8 * plan_survey(config)["scratch_gb"] * 1e9
    change_config(config, scratch_gb=limit_bytes / 1e9)
    samples = []

    def watch():
        with suppress(FileNotFoundError):
            used = sum(path.stat().st_size for path in home.glob("scratch/*/*/*"))
            queued = len(cluster.ask("squeue", "--noheader", "--states=PD,R").splitlines())
            samples.append((used, queued, len(candidates(config))))
        return driver.poll() is not None

    with driving(cluster, config) as driver:
        wait_for(watch, "the survey", 600)
        assert "6 of 7 beams done, 1 failed" in ended(driver, 1)
    assert_same_but_for_rounding(config, local)
    used, queued, listed = zip(*samples, strict=True)
    assert 0 < max(used) <= limit_bytes
    assert 0 < max(queued) <= 4
    assert set(listed) - {0, 6}, "results appear as beams finish"
    assert not list(home.glob("scratch/*/*"))
    jobs = cluster.records(home)
    each = dict.fromkeys(["dedisperse", "search", "sift", "fold", "mask"], 6)
    assert Counter(map(rule_of, jobs)) == each | {"bank": 1}
    for job in jobs:
        wanted = ("gpus", f"gres:gpu:{GPU_TYPE}:1") if rule_of(job) == "search" else ("cpus", None)
        assert (job["Partition"], job.get("TresPerJob")) == wanted
        assert job["Account"] == "0123"
        assert job["UserId"].startswith(USER)


def test_a_cancelled_job_a_time_out_and_a_dead_node_are_retried_with_more(cluster, local, home):
    fates = {"02": "CANCELLED", "03": "TIMEOUT", "04": "NODE_FAIL"}
    config = unfinished_copy(local, home / "survey", fates, [])
    for beam in fates:
        cluster.hold(beam, fold_of(beam))
    with driving(cluster, config) as driver:
        held = {beam: cluster.held_job(beam) for beam in fates}
        wait_for(lambda: entry(config, "03")["stage"] == "fold", "status to show the job")
        cluster.ask("scancel", held["02"][0])
        cluster.ask("scontrol", "update", f"JobId={held['03'][0]}", "EndTime=now+1")
        for beam in ("02", "03"):
            wait_for(lambda pid=held[beam][1]: not Path(f"/proc/{pid}").exists(), "the job's end")
        cluster.kill_node(cluster.node_of(held["04"][0]))
        for beam in fates:
            cluster.release(beam)
        ended(driver, 0)
    assert candidates(config) == candidates(local)
    for beam, fate in fates.items():
        first, *_, last = (j for j in cluster.records(home) if f"_{beam}_" in j["Comment"])
        assert (first["JobState"], last["JobState"]) == (fate, "COMPLETED")
        assert int(last["MinMemoryNode"][:-1]) > int(first["MinMemoryNode"][:-1])
        assert last["TimeLimit"] > first["TimeLimit"]


def test_a_run_outlasts_a_closed_partition_preemption_and_outages_with_no_attempt_to_spare(
    cluster, local, home
):
    beams = "02", "03", "04"
    config = unfinished_copy(local, home / "survey", beams, [])
    profile = profile_with(home, retries=0, **{"latency-wait": 3})
    for beam in beams:
        cluster.hold(beam, fold_of(beam))
    cluster.ask("scontrol", "update", "PartitionName=cpus", "State=DRAIN")
    with driving(cluster, config, profile) as driver:
        waits_for(config, "Required partition not available")
        cluster.ask("scontrol", "update", "PartitionName=cpus", "State=DOWN")
        waits_for(config, "3 jobs pending (PartitionDown)")
        assert "It waits for 3 jobs pending" in roemer("status", config).stdout
        cluster.ask("scontrol", "update", "PartitionName=cpus", "State=UP")

        held = {beam: cluster.held_job(beam) for beam in beams}
        cluster.preempt("cpu1", "cpu2")
        held = {beam: cluster.held_job(beam, other_than=held[beam][0]) for beam in beams}
        waits_for(config, "3 jobs running after preemption")
        jobs = [(job["JobState"], job["MinMemoryNode"]) for job in cluster.records(home)]
        assert Counter(state for state, _ in jobs) == {"PREEMPTED": 3, "RUNNING": 3}
        assert len({memory for _, memory in jobs}) == 1

        cluster.stop_controller()
        waits_for(config, "SLURM to answer")
        cluster.start_controller()
        cluster.release("02")
        wait_for(lambda: len(candidates(config)) == 4, "a job that outlived the outage")
        assert len(cluster.records(home)) == 6

        # The next controller knows neither job. One has finished meanwhile, and one has died.
        cluster.stop_controller()
        os.kill(held["04"][1], signal.SIGKILL)
        for beam in ("03", "04"):
            cluster.release(beam)
        wait_for(lambda: list(beam_folder(config, "03").glob("done-*")), "the job's output")
        cluster.start_controller(forgetting=True)
        said = ended(driver, 0)
    assert candidates(config) == candidates(local)
    assert ["_04_" in job["Comment"] for job in cluster.records(home)] == [True]
    assert "Waiting for SLURM to accept more jobs (sbatch: error:" in said
    assert "Waiting for SLURM to answer" in said


def test_a_killed_drivers_job_goes_on_and_none_runs_twice(cluster, local, home, monkeypatch):
    for name in ("SQUEUE_PARTITION", "SQUEUE_ACCOUNT", "SINFO_PARTITION"):  # the user's defaults
        monkeypatch.setenv(name, "other")
    monkeypatch.setenv("SQUEUE_STATES", "PENDING")
    config = unfinished_copy(local, home / "survey", ["05"], ["sifted-*"])
    cluster.hold("sift", "*/sifted-*")
    with driving(cluster, config) as driver:
        job, _ = cluster.held_job("sift")
        second = roemer("run", config, "--profile", "slurm")
        assert second.returncode == 2
        assert "already running" in second.stderr
        driver.kill()
    assert entry(config, "05")["state"] == "running"
    with driving(cluster, config) as driver:
        assert driver.stderr.readline() == f"Waiting for 1 SLURM job of an earlier run: {job}\n"
        waits_for(config, "1 job of an earlier run running")
        cluster.release("sift")
        ended(driver, 0)
    assert candidates(config) == candidates(local)
    jobs = [(rule_of(job), job["JobState"]) for job in cluster.records(home)]
    assert jobs == [("dedisperse", "COMPLETED"), ("sift", "COMPLETED"), ("fold", "COMPLETED")]


def test_a_job_held_after_a_requeue_is_named_and_no_later_run_waits_for_it(cluster, local, home):
    config = unfinished_copy(local, home / "survey", ["02"], [])
    cluster.hold("fold", fold_of("02"))
    with driving(cluster, config) as driver:
        job, _ = cluster.held_job("fold")
        cluster.ask("scontrol", "update", f"JobId={job}", "Requeue=1")
        cluster.ask("scontrol", "requeuehold", job)
        waits_for(config, f"scontrol release {job}")
    cluster.release("fold")
    with driving(cluster, config) as driver:
        ended(driver, 0)
    assert candidates(config) == candidates(local)
    assert [job["JobState"] for job in cluster.records(home)] == ["CANCELLED", "COMPLETED"]


def test_a_full_scratch_disk_fails_the_beam_frees_its_space_and_loses_nothing(cluster, local, home):
    small_disk = cluster.small_disk
    config = unfinished_copy(local, home / "survey", ["06"], ["sifted-*"])
    change_config(config, scratch=str(small_disk))
    profile = profile_with(home, retries=0)
    cluster.hold("dedisperse", "* scratch/*")
    with driving(cluster, config, profile=profile) as driver:
        cluster.held_job("dedisperse")
        (small_disk / "filler").write_bytes(bytes(shutil.disk_usage(small_disk).free - 8192))
        cluster.release("dedisperse")
        ended(driver, 1)
    failed = entry(config, "06")
    assert (failed["state"], failed["stage"]) == ("failed", "dedisperse")
    assert "No space left on device" in failed["reason"]
    assert not list(small_disk.glob("*/*"))
    assert len(candidates(config)) == 5
    submitted = len(cluster.records(home))
    with driving(cluster, config) as driver:
        assert "GB free" in ended(driver, 1)
    assert len(cluster.records(home)) == submitted, "no job starts on a disk known to be full"
    (small_disk / "filler").unlink()
    with driving(cluster, config) as driver:
        ended(driver, 0)
    assert candidates(config) == candidates(local)
    assert "search" not in map(rule_of, cluster.records(home))


def test_gpu_nodes_that_are_only_drained_are_not_taken_for_a_wrong_type(cluster, tmp_path):
    config = load_config(write_survey(tmp_path, ROWS, cluster=CLUSTER, backend="gpu"))
    cluster.ask("scontrol", "update", "NodeName=gpu1", "State=DRAIN", "Reason=repair")
    try:
        with pytest.raises(subprocess.CalledProcessError):
            cluster.ask("sbatch", "--test-only", "-pgpus", f"--gpus={GPU_TYPE}:1", "--wrap=true")
        check_cluster(config, Slurm())
    finally:
        cluster.ask("scontrol", "update", "NodeName=gpu1", "State=RESUME")


@pytest.mark.parametrize(
    "change, words",
    [
        ({"cpu_partition": "typo"}, "no partition typo. It has other, cpus, gpus"),
        ({"gpu_type": "h100"}, "Requested node configuration is not available"),
        ({"cpu_partition": "staff"}, "User's group not permitted to use this partition"),
    ],
)
def test_a_lasting_refusal_stops_the_run_with_slurms_words(
    cluster, local, home, monkeypatch, change, words
):
    config = unfinished_copy(local, home / "survey", ["02"], [])
    change_config(config, cluster=CLUSTER | change)
    if "gpu_type" in change:
        (home / "cupy.py").touch()
        monkeypatch.setenv("PYTHONPATH", str(home))
        change_config(config, backend="gpu")
    with driving(cluster, config) as driver:
        assert words in ended(driver, 2)
    assert not cluster.records(home)
    assert entry(config, "02")["state"] == "pending"


def test_growth_runs_on_the_gpu_partition_and_matches_the_local_run(cluster, home, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", toolchain.emulated_node(home)["PYTHONPATH"])
    orbit = Orbit(100.0, 0.015, 0.0, 0.0, Mjd(60000, 0.0))
    spec = BeamSpec(65.536, 5e-4, pulsars=(Pulsar(0.00625, 30, 20, orbit=orbit),))
    search = {"orbit": "circular", "orbital_period_h": [0.025, 0.1], "max_companion_mass": 0.3}
    search |= {"min_spin_period_ms": 6, "max_spin_period_s": 0.007, "grow_from_segments": 4}
    settings = {"searches": {"s": search}, "backend": "gpu", "cluster": CLUSTER}
    config = write_survey(home / "survey", [("P", "01", "a.tim")], **settings)
    simulate_beam(config.parent / "a.tim", spec)
    change_config(local := copy_survey(config, home / "local"), backend="cpu")
    run_here(local)
    with driving(cluster, config) as driver:
        ended(driver, 0)
    found, expected = candidates(config)[0], candidates(local)[0]
    for name, error in (("period_s", 1e-4), ("pb_s", 0.02), ("snr_fold", 0.02)):
        assert float(found[name]) == pytest.approx(float(expected[name]), rel=error), name
    assert float(found["snr_fold"]) > 17
    grown = [job for job in cluster.records(home) if rule_of(job) == "grow"]
    assert [job["Partition"] for job in grown] == ["gpus"]
