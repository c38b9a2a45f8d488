"""How the run takes refusals, silence and forgotten jobs, with no cluster."""

from types import SimpleNamespace

import pytest

from roemer.errors import UsageError
from roemer.run import executor
from roemer.run.slurm_words import Refusal, kind_of_refusal
from roemer.run.submitter import Request, Submitter
from roemer.run.waiting import Watch

FAILED = "sbatch: error: Batch job submission failed: "
POLICY = FAILED + (
    "Job violates accounting/QOS policy (job submit limit, user's size and/or time limits)"
)
LIMIT = f"sbatch: error: QOSMaxSubmitJobPerUserLimit {POLICY}"
ACCOUNT = FAILED + "Invalid account or account/partition combination specified"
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


@pytest.mark.parametrize("has_company, end", [(True, "given up"), (False, "refused")])
def test_a_job_that_is_too_large_fails_alone_if_others_like_it_were_taken(has_company, end):
    site = Site(a=MEMORY)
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

    monkeypatch.setattr(executor, "ask_slurm", sacct)
    (tmp_path / "7.log").write_text(slurm_log)
    (tmp_path / "job.log").write_text(job_log)
    follower = object.__new__(executor.Executor)
    follower.workflow = SimpleNamespace(execution_settings=SimpleNamespace(latency_wait=0))
    job = SimpleNamespace(log=[tmp_path / "job.log"])
    info = executor.SubmittedJobInfo(job, "7", {})
    assert follower._fate(info, tmp_path / "7.log") == fate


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
