"""How the run takes refusals, silence and forgotten jobs, with no cluster."""

import time
from types import SimpleNamespace

import pytest

from roemer.errors import UsageError
from roemer.run import executor
from roemer.run.profile import Profile
from roemer.run.slurm_words import Refusal, kind_of_refusal
from roemer.run.submitter import Request, Submitter
from roemer.run.waiting import Watch
from roemer.survey import slurm
from roemer.survey.layout import Layout

FAILED = "sbatch: error: Batch job submission failed: "
POLICY = FAILED + (
    "Job violates accounting/QOS policy (job submit limit, user's size and/or time limits)"
)
LIMIT = f"sbatch: error: QOSMaxSubmitJobPerUserLimit {POLICY}"
ACCOUNT = FAILED + "Invalid account or account/partition combination specified"
QUOTAS = "QOSMaxMemoryPerUser", "QOSMaxGRESPerUser", "AssocGrpCpuLimit", "MaxCpuPerAccount"
MEMORY = "sbatch: error: Memory specification can not be satisfied"


@pytest.mark.parametrize(
    "message, kind",
    [
        (LIMIT, Refusal.PASSING),
        (POLICY, Refusal.PASSING),
        (FAILED + "Unable to contact slurm controller (connect failure)", Refusal.PASSING),
        (FAILED + "Socket timed out on send/recv operation", Refusal.PASSING),
        (FAILED + "Resource temporarily unavailable", Refusal.PASSING),
        (ACCOUNT, Refusal.LASTING),
        (FAILED + "Invalid qos specification", Refusal.LASTING),
        (f"sbatch: error: QOSMaxWallDurationPerJobLimit {POLICY}", Refusal.UNCLEAR),
        *((f"sbatch: error: {limit} {POLICY}", Refusal.UNCLEAR) for limit in QUOTAS),
        (f"sbatch: error: AssocGrpSubmitJobsLimit {POLICY}", Refusal.PASSING),
        (f"sbatch: error: MaxSubmitJobsPerAccount {POLICY}", Refusal.PASSING),
        (FAILED + "Rate limit exceeded", Refusal.PASSING),
        (FAILED + "Unexpected missing socket error", Refusal.PASSING),
        (FAILED + "Message send failure", Refusal.PASSING),
        (FAILED + "Message receive failure", Refusal.PASSING),
        (MEMORY, Refusal.UNCLEAR),
        ("sbatch: error: Please submit with a project code", Refusal.UNCLEAR),
    ],
)
def test_refusals_are_told_apart(message, kind):
    assert kind_of_refusal(message) is kind


class Site:
    """Refuses the jobs in `refusals`, and keeps what the submitter reports."""

    def __init__(self, **refusals):
        self.refusals, self.queue, self.sent, self.events = refusals, {}, [], []
        self.submitter = Submitter(self, self.send)

    def add(self, job, partition="cpus"):
        self.submitter.add(Request(job, "search", partition, "", ""))

    def send(self, request):
        self.sent.append(request.job)
        return (None, self.refusals[request.job]) if request.job in self.refusals else ("1", "")

    def find_in_queue(self, request):
        return self.queue.get(request.job)

    def accepted(self, request, job_id):
        self.events.append(("accepted", request.job))

    def given_up(self, request, message):
        self.events.append(("given up", request.job))

    def refused(self, message):
        self.events.append(("refused", message))

    def delayed(self, message):
        self.delay = message


def test_a_submit_limit_is_waited_out_for_days_and_holds_up_only_its_partition():
    site = Site(a=LIMIT, b=LIMIT)
    site.add("a", "gpus"), site.add("b", "gpus"), site.add("c")
    assert not site.submitter.try_all(0)
    assert not site.submitter.try_all(1e6)
    assert (site.events, site.sent, site.delay) == ([("accepted", "c")], ["a", "c", "a"], LIMIT)
    site.refusals.clear()
    assert site.submitter.try_all(2e6)
    assert (site.events[1:], site.delay) == ([("accepted", "a"), ("accepted", "b")], "")


def test_a_wrong_account_stops_everything_at_once():
    site = Site(a=ACCOUNT)
    site.add("a"), site.add("b")
    site.submitter.try_all(0)
    assert (site.events, site.sent) == ([("refused", ACCOUNT)], ["a"])


def test_a_policy_that_names_no_limit_is_waited_out_for_hours_but_not_for_ever():
    site = Site(a=POLICY)
    site.add("a")
    for hours in range(6):
        assert not site.submitter.try_all(3600 * hours)
    site.submitter.try_all(3600 * 7)
    assert site.events == [("refused", POLICY)]


@pytest.mark.parametrize("refusal", [MEMORY, f"sbatch: error: {QUOTAS[0]} {POLICY}"])
@pytest.mark.parametrize("has_company, end", [(True, "given up"), (False, "refused")])
def test_a_job_that_is_too_large_fails_alone_if_others_like_it_were_taken(
    refusal, has_company, end
):
    site = Site(a=refusal)
    site.add("a")
    if has_company:
        site.add("b")
    assert not site.submitter.try_all(0)
    site.submitter.try_all(400)
    assert [event for event, _ in site.events] == ["accepted"] * has_company + [end]


def test_a_job_whose_answer_was_lost_is_not_submitted_twice():
    site = Site(a=FAILED + "Socket timed out on send/recv operation")
    site.add("a")
    site.submitter.try_all(0)
    site.queue["a"] = "7"
    assert site.submitter.try_all(1)
    assert (site.events, site.sent) == ([("accepted", "a")], ["a"])


@pytest.mark.parametrize(
    "slurm_log, job_log, accounting, fate",
    [
        ("*** JOB 7 ON n1 CANCELLED AT 12:00 DUE TO PREEMPTION ***", "", None, "PREEMPTED"),
        ("*** STEP 7.0 ON n1 CANCELLED AT 12:00 DUE TO TIME LIMIT ***", "", None, "TIMEOUT"),
        ("slurmstepd: error: Detected 1 oom_kill event", "", None, "OUT_OF_MEMORY"),
        ("", "making it\nfailed: a bad beam\n", None, "FAILED"),
        ("", "", "CANCELLED by 1234\n", "CANCELLED"),
        ("", "", "RUNNING\n", "LOST"),
        ("", "", None, "LOST"),
    ],
)
def test_the_fate_of_a_forgotten_job_is_found_out(
    tmp_path, monkeypatch, slurm_log, job_log, accounting, fate
):
    def sacct(*_):
        if accounting is None:
            raise UsageError("Slurm accounting storage is disabled")
        return accounting

    monkeypatch.setattr(slurm, "_ask", sacct)
    (tmp_path / "7.log").write_text(slurm_log)
    (tmp_path / "job.log").write_text(job_log)
    follower = object.__new__(executor.Executor)
    follower._slurm, follower.run_uuid = slurm.Slurm(), "roemer-1"
    follower.workflow = SimpleNamespace(execution_settings=SimpleNamespace(latency_wait=0))
    job = SimpleNamespace(log=[tmp_path / "job.log"])
    info = executor.SubmittedJobInfo(job, "7", {})
    assert follower._fate(info, tmp_path / "7.log") == fate


@pytest.mark.parametrize(
    "state, reason, minutes, is_ended",
    [
        ("RESV_DEL_HOLD", "ReservationDeleted", 0, True),
        ("PENDING", "launch failed requeued held", 0, True),
        ("REQUEUE_HOLD", "job requeued in held state", 29, False),
        ("REQUEUE_HOLD", "job requeued in held state", 31, True),
        ("PENDING", "job requeued in held state", 31, True),
        ("PENDING", "JobHeldAdmin", 10**6, False),
    ],
)
def test_only_slurms_own_holds_are_ended(state, reason, minutes, is_ended):
    follower, cancelled = object.__new__(executor.Executor), []
    follower._slurm = SimpleNamespace(cancel=cancelled.extend)
    listed = slurm.QueuedJob("", "7", "roemer-1", "", state, False, reason, "")
    info = executor.SubmittedJobInfo(None, "7", {"held_at": time.monotonic() - 60 * minutes})
    assert follower._ends_hold(info, listed) == is_ended
    assert cancelled == [listed] * is_ended


@pytest.mark.parametrize(
    "reason, others, minutes, is_ended",
    [
        ("QOSMaxMemoryPerUser", "PENDING", 31, True),
        ("QOSMaxMemoryPerUser", "PENDING", 29, False),
        ("QOSMaxGRESPerUser", "RUNNING", 31, False),
        ("QOSMaxWallDurationPerJobLimit", "RUNNING", 31, True),
        ("PartitionTimeLimit", "RUNNING", 31, True),
        ("QOSMaxJobsPerUserLimit", "PENDING", 31, False),
        ("AssocGrpCpuLimit", "PENDING", 31, False),
        ("Priority", "PENDING", 10**6, False),
    ],
)
def test_a_job_that_waits_on_a_limit_which_it_exceeds_alone_is_ended(
    monkeypatch, reason, others, minutes, is_ended
):
    cancelled = []

    def ask(cluster, program, *flags):
        cancelled.extend(flags[1:] * (program == "scancel"))
        own, other = f"7|roemer-1|c|PENDING||{reason}|/|\n", f"8|other|c|{others}||None|/|\n"
        return own if "--name=roemer-1" in flags else own + other

    monkeypatch.setattr(slurm, "_ask", ask)
    follower = object.__new__(executor.Executor)
    follower._slurm, follower.run_uuid, follower._trouble = slurm.Slurm(), "roemer-1", max
    info = executor.SubmittedJobInfo(None, "7", {"too_large_at": time.monotonic() - 60 * minutes})
    assert follower._ends_hopeless_wait(info, follower._listing()["7", "c"]) == is_ended
    assert cancelled == ["7"] * is_ended


@pytest.mark.parametrize(
    "lines, variable, clusters",
    [
        ("", None, [""]),
        ("", "far", ["far"]),
        ("default-resources: {clusters: 'b,a'}", "far", ["a", "b"]),
        ("default-resources: [\"slurm_cluster='a'\", mem_mb=1]", None, ["a"]),
        ("set-resources: {search: {cluster: gpus}}", None, ["", "gpus"]),
        ("set-resources: ['search:clusters=gpus']", "far", ["far", "gpus"]),
    ],
)
def test_a_profile_knows_its_clusters(tmp_path, monkeypatch, lines, variable, clusters):
    monkeypatch.delenv("SLURM_CLUSTERS", raising=False)
    monkeypatch.setenv("SBATCH_CLUSTERS", variable or "")
    (tmp_path / "config.yaml").write_text(f"executor: slurm\n{lines}")
    assert Profile.find(str(tmp_path)).slurm.clusters == clusters


def test_each_command_goes_to_the_cluster_of_its_jobs(tmp_path, monkeypatch):
    layout = Layout(tmp_path / "a|b")
    row = f"|roemer-1|rule_bank|RUNNING|None|None|{layout.work}|"
    scripts = {
        "squeue": f"case $1 in *far) echo 'CLUSTER: far'; echo '8{row}';; *) echo '7{row}';; esac",
        "sinfo": "case $1 in *far) echo 'CLUSTER: far'; echo 'g|gpu:2';; *) echo 'c|';; esac",
        "scancel": f'echo "$@$SCANCEL_STATE" >> {tmp_path}/cancelled',
    }
    for name, script in scripts.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("SCANCEL_STATE", "PENDING")
    client = slurm.Slurm(["", "far"])
    assert list(client.partitions()) == ["c", "g"]
    client.abandon(layout)
    calls = sorted((tmp_path / "cancelled").read_text().splitlines())
    assert calls == ["--clusters=far --quiet 8", "--quiet 7"]


def reminders(capsys, queue, trouble=""):
    """The minutes of two hours at which the run speaks, and its last words."""
    now, said = [0], {}
    watch = Watch(lambda: now[0])
    for minute in range(121):
        now[0] = 60 * minute
        watch.look([queue, queue], [trouble, ""])
        if words := capsys.readouterr().err:
            said[minute] = words
    return list(said), list(said.values())[-1]


def test_a_run_in_which_nothing_moves_says_why_ever_more_rarely(capsys):
    minutes, words = reminders(capsys, {"pending (PartitionTimeLimit)": 2})
    assert minutes == [2, 4, 8, 16, 32, 64]
    assert "4 jobs pending (PartitionTimeLimit)" in words
    assert "max_minutes" in words
    assert reminders(capsys, {"running": 1})[0] == [30, 60, 120]
    assert reminders(capsys, {"running": 1}, "SLURM to answer (down)")[0][0] == 0
