"""What SLURM's states and messages mean for a run."""

import re
from enum import Enum, auto

ENDED = {
    "BOOT_FAIL": "Its node did not start. Run again to resume.",
    "CANCELLED": "It was cancelled. Run again to resume.",
    "COMPLETED": "",
    "DEADLINE": "It could not start before its deadline.",
    "FAILED": "",  # the job's own log says why
    "LAUNCH_FAILED": "It could not start on its node. Run again to resume.",
    "NODE_FAIL": "Its node failed. Run again to resume.",
    "OUT_OF_MEMORY": "It ran out of memory. Try more `segments` or more `downsample`.",
    "PREEMPTED": "",
    "REVOKED": "Another cluster of the federation took it. Run again to resume.",
    "TIMEOUT": "It reached its time limit. Lower chunk_minutes or raise max_minutes, then rerun.",
}
"""The states from which a job does not go on, and what to tell the user of each."""

HELD = {
    "REQUEUE_HOLD": "SLURM held it after a requeue",
    "SPECIAL_EXIT": "SLURM held it for its exit status",
    "RESV_DEL_HOLD": "Its reservation is gone. Check slurm-reservation in the profile",
}
"""The states that a job leaves only if somebody releases it."""

_LAST_WORDS = {
    "DUE TO PREEMPTION": "PREEMPTED",
    "DUE TO TIME LIMIT": "TIMEOUT",
    "DUE TO NODE FAILURE": "NODE_FAIL",
    "oom[-_]kill": "OUT_OF_MEMORY",
    r"\*\*\* (JOB|STEP) .* CANCELLED AT": "CANCELLED",
}
_LASTING = re.compile(
    "invalid (account|partition|qos|generic resource|feature|user|license)|not permitted"
    "|(access|permission) denied|reservation is invalid|unrecognized option|command not found",
    re.IGNORECASE,
)
# The one sentence on policy says "job submit limit" whichever limit is met. The reason tells which.
_LIMIT = re.compile(r"\b(?:QOS|Assoc(?:iation)?|Max|Min)[A-Z]\w+|\w*Per(?:Job|Node)\w*")
_PASSING = re.compile(
    "submit limit|unable to contact|does not answer|timed out|temporarily|try again"
    "|standby mode|zero bytes|connection (refused|reset|failure)|transport endpoint|munge"
    "|authentication|inactive or drain|down, drained or reserved|nodes are busy|I/O error"
    "|unable to create job record|unexpected message received|(?-i:Submit)"
    "|rate limit|missing socket|message (send|receive) failure",
    re.IGNORECASE,
)


class Refusal(Enum):
    PASSING = auto()  # a limit on submissions, a drained partition, a controller that is away
    LASTING = auto()  # every job would meet it
    UNCLEAR = auto()  # it may be this job's size, or a rule of the site's own


def kind_of_refusal(message: str) -> Refusal:
    if limits := _LIMIT.findall(message):
        return Refusal.PASSING if any("Submit" in limit for limit in limits) else Refusal.UNCLEAR
    if _LASTING.search(message):
        return Refusal.LASTING
    return Refusal.PASSING if _PASSING.search(message) else Refusal.UNCLEAR


def is_unexplained(message: str) -> bool:
    """Whether SLURM names no limit with its sentence on policy. That may pass, or never."""
    return "accounting/QOS policy" in message and not _LIMIT.search(message)


def is_held_for_good(state: str, reason: str) -> bool:
    """Whether SLURM itself holds a job. A hold that a person placed is theirs to release."""
    # After a requeue SLURM 22.05 lists it as pending, and only the reason tells.
    is_requeued = reason.replace("_", " ") in ("job requeued in held state", "JobHoldMaxRequeue")
    return state in HELD or is_requeued or has_failed_to_launch(reason)


def has_failed_to_launch(reason: str) -> bool:
    return reason.replace("_", " ").startswith("launch failed requeued")


def state_in_log(log: str) -> str | None:
    """How a job ended, from what its node wrote in the job's output."""
    return next((state for words, state in _LAST_WORDS.items() if re.search(words, log)), None)


def is_too_large(state: str, reason: str, user_runs_any: bool) -> bool:
    """Whether a job waits on a limit that it exceeds alone. Most sites take it, and never start it.

    What others use of a group's limit cannot be seen, so such a limit does not count.
    """
    if state != "PENDING":
        return False
    if re.search("Partition(Time|Node)Limit|Max\\w+Per(Job|Node)", reason):
        return True
    return bool(re.search("Max(?!Jobs)\\w+PerUser", reason)) and not user_runs_any


def never_starts(words: str) -> bool:
    """Whether a job in this state needs somebody to act."""
    return bool(re.search("Partition(Time|Node)Limit|PerJob|JobHeld|Invalid|BadConstr", words))


def is_over_a_quota(words: str) -> bool:
    """Such a job starts once the user's others end, unless it exceeds the quota alone."""
    return bool(re.search("(QOS|Assoc)(Max|Grp)|Max\\w+PerAccount", words))
