"""Surveys on real SLURM daemons. Each must end with the candidates of a local run."""

import os
import re
import shutil
import subprocess
from collections import Counter
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
from gpu import toolchain
from slurm_cluster import Cluster, why_not_available
from tiny_survey import (
    beam_folder,
    candidates,
    change_config,
    command,
    copy_survey,
    roemer,
    wait_for,
    write_beam,
    write_survey,
)

from roemer.cost.plan import plan_survey
from roemer.installation import bundled
from roemer.survey.status import survey_status

pytestmark = pytest.mark.xdist_group("slurm")

ROWS = [
    ("2011-02-03-04:05:06", f"{n:02}", f"{n:02}.{'tim' if n > 1 else 'fil'}") for n in range(1, 14)
]
CLUSTER = {"cpu_partition": "cpus", "gpu_partition": "gpus", "gpu_type": "a100", "cores_per_job": 1}


def unavailable(reason):
    (pytest.fail if os.environ.get("ROEMER_REQUIRE_SLURM") else pytest.skip)(reason)


@pytest.fixture(scope="module")
def daemons(tmp_path_factory):
    if reason := why_not_available():
        unavailable(reason)
    cluster = Cluster(tmp_path_factory.mktemp("slurm"))
    with pytest.MonkeyPatch.context() as patch:
        for name, value in (cluster.environment | {"XDG_CONFIG_HOME": str(cluster.folder)}).items():
            patch.setenv(name, value)
        try:
            cluster.start()
            yield cluster
        finally:
            cluster.stop()


@pytest.fixture
def cluster(daemons):
    yield daemons
    daemons.start_nodes()
    daemons.drain()


@pytest.fixture(scope="module")
def local(daemons, tmp_path_factory):
    """The pointing, searched without SLURM."""
    folder = tmp_path_factory.mktemp("local")
    for seed, row in enumerate(ROWS):
        write_beam(folder / row[2], seed)
    config = write_survey(folder, ROWS, cluster=CLUSTER)
    run = roemer("run", config)
    assert run.returncode == 0, run.stderr
    assert len(candidates(config)) == 13
    return config


def unfinished_copy(local, folder, beams, lost):
    config = copy_survey(local, folder)
    for beam in beams:
        for pattern in ("done-*", *lost):
            next(beam_folder(config, beam).glob(pattern)).unlink()
    return config


@contextmanager
def driving(config, profile="slurm"):
    arguments = ["run", str(config), "--profile", str(profile)]
    with subprocess.Popen(command(*arguments), stderr=subprocess.PIPE, text=True) as driver:
        try:
            yield driver
        finally:
            driver.kill()


def ended(driver, status):
    said = driver.communicate(timeout=600)[1]
    assert driver.returncode == status, said
    return said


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
    cluster, local, tmp_path, monkeypatch
):
    emulation = toolchain.emulated_node(tmp_path, toolchain.compile_for_host(tmp_path))
    monkeypatch.setenv("PYTHONPATH", emulation["PYTHONPATH"])
    folder = tmp_path / 'a {b}: "c" it\'s $(é)'
    copy_survey(local, folder)
    shutil.rmtree(folder / "results")
    (folder / "bad.fil").write_bytes(b"not a filterbank")
    config = write_survey(
        folder,
        [(ROWS[0][0], "00", "bad.fil"), *ROWS],
        backend="gpu",
        scratch=str(tmp_path / "scratch"),
        cluster=CLUSTER | {"max_jobs": 12, "account": "0123"},
    )
    limit_bytes = 0.8 * plan_survey(config)["scratch_gb"] * 1e9
    change_config(config, scratch_gb=limit_bytes / 1e9)
    samples = []

    def watch():
        with suppress(FileNotFoundError):
            used = sum(path.stat().st_size for path in tmp_path.glob("scratch/*/*/*"))
            queued = len(cluster.ask("squeue", "--noheader", "--states=PD,R").splitlines())
            samples.append((used, queued, len(candidates(config))))
        return driver.poll() is not None

    with driving(config) as driver:
        wait_for(watch, "the survey", 1500)
        assert "13 of 14 beams done, 1 failed" in ended(driver, 1)
    assert candidates(config) == candidates(local)
    used, queued, listed = zip(*samples, strict=True)
    assert 0 < max(used) <= limit_bytes
    assert 0 < max(queued) <= 12
    assert set(listed) - {0, 13}, "results appear as beams finish"
    assert not list(tmp_path.glob("scratch/*/*"))
    jobs = cluster.records(tmp_path)
    each = dict.fromkeys(["dedisperse", "search", "sift", "fold"], 13)
    assert Counter(map(rule_of, jobs)) == each | {"bank": 1, "mask": 1}
    for job in jobs:
        wanted = ("gpus", "gres:gpu:a100:1") if rule_of(job) == "search" else ("cpus", None)
        assert (job["Partition"], job.get("TresPerJob")) == wanted
        assert job["Account"] == "0123"


def test_a_cancelled_job_a_time_out_and_a_dead_node_are_retried_with_more(cluster, local, tmp_path):
    fates = {"02": "CANCELLED", "03": "TIMEOUT", "04": "NODE_FAIL"}
    config = unfinished_copy(local, tmp_path / "survey", fates, [])
    for beam in fates:
        cluster.hold(beam, f"rule_fold_*_{beam}_*")
    with driving(config) as driver:
        held = {beam: cluster.held_job(beam) for beam in fates}
        wait_for(lambda: entry(config, "03")["stage"] == "fold", "status to show the job")
        cluster.ask("scancel", held["02"][0])
        cluster.ask("scontrol", "update", f"JobId={held['03'][0]}", "EndTime=now+1")
        for beam in ("02", "03"):
            wait_for(lambda pid=held[beam][1]: not Path(f"/proc/{pid}").exists(), "the job's end")
        cluster.kill_node_of(*held["04"])
        for beam in fates:
            cluster.release(beam)
        ended(driver, 0)
    assert candidates(config) == candidates(local)
    for beam, fate in fates.items():
        first, *_, last = (j for j in cluster.records(tmp_path) if f"_{beam}_" in j["Comment"])
        assert (first["JobState"], last["JobState"]) == (fate, "COMPLETED")
        assert int(last["MinMemoryNode"][:-1]) > int(first["MinMemoryNode"][:-1])
        assert last["TimeLimit"] > first["TimeLimit"]


def test_a_killed_drivers_job_goes_on_and_none_runs_twice(cluster, local, tmp_path):
    config = unfinished_copy(local, tmp_path / "survey", ["05"], ["sifted-*"])
    cluster.hold("sift", "rule_sift_*")
    with driving(config) as driver:
        job, _ = cluster.held_job("sift")
        second = roemer("run", config, "--profile", "slurm")
        assert second.returncode == 2
        assert "already running" in second.stderr
        driver.kill()
    assert entry(config, "05")["state"] == "running"
    with driving(config) as driver:
        assert driver.stderr.readline() == f"Waiting for 1 SLURM job of an earlier run: {job}\n"
        cluster.release("sift")
        ended(driver, 0)
    assert candidates(config) == candidates(local)
    jobs = [(rule_of(job), job["JobState"]) for job in cluster.records(tmp_path)]
    assert jobs == [("dedisperse", "COMPLETED"), ("sift", "COMPLETED"), ("fold", "COMPLETED")]


@pytest.fixture
def small_disk(daemons, tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=4m", "tmpfs", disk]).returncode:
        unavailable("a small disk cannot be mounted here")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


def test_a_full_scratch_disk_fails_the_beam_frees_its_space_and_loses_nothing(
    cluster, local, small_disk, tmp_path
):
    config = unfinished_copy(local, tmp_path / "survey", ["06"], ["sifted-*"])
    change_config(config, scratch=str(small_disk))
    profile = shutil.copytree(bundled("profiles/slurm"), tmp_path / "profile")
    change_config(profile / "config.yaml", retries=0)
    cluster.hold("dedisperse", "rule_dedisperse_*")
    with driving(config, profile=profile) as driver:
        cluster.held_job("dedisperse")
        (small_disk / "filler").write_bytes(bytes(shutil.disk_usage(small_disk).free - 8192))
        cluster.release("dedisperse")
        ended(driver, 1)
    failed = entry(config, "06")
    assert (failed["state"], failed["stage"]) == ("failed", "dedisperse")
    assert "No space left on device" in failed["reason"]
    assert not list(small_disk.glob("*/*"))
    assert len(candidates(config)) == 12
    submitted = len(cluster.records(tmp_path))
    with driving(config) as driver:
        assert "GB free" in ended(driver, 1)
    assert len(cluster.records(tmp_path)) == submitted, "no job starts on a disk known to be full"
    (small_disk / "filler").unlink()
    with driving(config) as driver:
        ended(driver, 0)
    assert candidates(config) == candidates(local)
    assert "search" not in map(rule_of, cluster.records(tmp_path))


def test_an_unknown_partition_is_refused_before_anything_starts(cluster, tmp_path):
    config = write_survey(tmp_path, ROWS, cluster={"cpu_partition": "typo"})
    run = roemer("run", config, "--profile", "slurm")
    assert run.returncode == 2
    assert "no partition typo. It has other, cpus, gpus" in run.stderr
