"""Handing jobs to sbatch, for as long as it takes."""

import subprocess
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from roemer.run.slurm_words import Refusal, kind_of_refusal

_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 1.0, 60.0
_SBATCH_TIMEOUT_S = 300  # it retries by itself for two minutes when the queue is full
# For a refusal that is unclear, before and after SLURM has accepted a job of the same rule.
_FIRST_PATIENCE_S, _LATER_PATIENCE_S = 5.0, 300.0


@dataclass
class Request:
    job: Any  # Snakemake's
    rule: str
    partition: str
    command: str
    script: str
    refused_at: float | None = None


class Listener(Protocol):
    def find_in_queue(self, request: Request) -> str | None: ...
    def accepted(self, request: Request, job_id: str) -> None: ...
    def given_up(self, request: Request, message: str) -> None: ...
    def refused(self, message: str) -> None: ...
    def delayed(self, message: str) -> None: ...


def sbatch(request: Request) -> tuple[str | None, str]:
    """The job's id, or None and what SLURM said."""
    try:
        answer = subprocess.run(
            f"exec {request.command}",
            shell=True,
            input=request.script,
            capture_output=True,
            text=True,
            errors="surrogateescape",
            timeout=_SBATCH_TIMEOUT_S,
        )
    except subprocess.TimeoutExpired:
        return None, "sbatch does not answer"
    except OSError as error:  # such as a login node's limit on processes
        return None, f"sbatch cannot start: {error.strerror}"
    # A site's wrapper may print more than the id.
    ids = [line.split(";")[0].strip() for line in answer.stdout.splitlines()]
    if not answer.returncode and (found := [text for text in ids if text.isdigit()]):
        return found[-1], ""
    return None, " ".join((answer.stderr + answer.stdout).split())[:400]


class Submitter:
    def __init__(
        self, listener: Listener, send: Callable[[Request], tuple[str | None, str]] = sbatch
    ) -> None:
        self.unsent: list[Request] = []
        self._listener, self._send = listener, send
        self._accepted_rules: set[str] = set()
        self._wake, self._stopped = threading.Event(), threading.Event()

    def add(self, request: Request) -> None:
        self.unsent.append(request)
        self._wake.set()

    def stop(self) -> None:
        self._stopped.set()
        self._wake.set()

    def run(self) -> None:
        """Until `stop`, in a thread of its own."""
        pause_s = _FIRST_PAUSE_S
        while not self._stopped.is_set():
            self._wake.wait()
            self._wake.clear()
            if self.try_all(time.monotonic()):
                pause_s = _FIRST_PAUSE_S
            else:
                self._stopped.wait(pause_s)
                pause_s = min(1.5 * pause_s, _LONGEST_PAUSE_S)
                self._wake.set()

    def try_all(self, now_s: float) -> bool:
        """Whether none was put off. A partition that is closed does not hold up the others."""
        closed: set[str] = set()
        delay = ""
        for request in list(self.unsent):
            if self._stopped.is_set():
                break
            if request.partition in closed:
                continue
            # SLURM may have taken the job, though its answer never came.
            is_repeat = request.refused_at is not None
            job_id, message = self._listener.find_in_queue(request) if is_repeat else None, ""
            if not job_id:
                job_id, message = self._send(request)
            if job_id:
                self.unsent.remove(request)
                self._accepted_rules.add(request.rule)
                self._listener.accepted(request, job_id)
                continue
            kind = kind_of_refusal(message)
            if request.refused_at is None or kind is Refusal.PASSING:
                request.refused_at = now_s
            is_usual = request.rule in self._accepted_rules
            patience_s = _LATER_PATIENCE_S if is_usual else _FIRST_PATIENCE_S
            if kind is not Refusal.LASTING and now_s - request.refused_at < patience_s:
                delay = message
                if kind is Refusal.PASSING:
                    closed.add(request.partition)
            elif kind is Refusal.UNCLEAR and is_usual:
                self.unsent.remove(request)
                self._listener.given_up(request, message)
            else:
                self.stop()
                self._listener.refused(message)
        self._listener.delayed(delay)
        return not delay
