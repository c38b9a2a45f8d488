"""Handing jobs to sbatch, for as long as it takes."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from roemer.run.slurm_words import Refusal, is_unexplained, kind_of_refusal
from roemer.survey.slurm import Slurm

_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 1.0, 60.0
# For a refusal that is unclear, before and after SLURM has accepted a job of the same rule.
_FIRST_PATIENCE_S, _LATER_PATIENCE_S = 5.0, 300.0
_UNEXPLAINED_PATIENCE_S = 6 * 3600.0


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
    return Slurm.submit(request.command, request.script)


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
            is_doubtful = is_unexplained(message)
            if request.refused_at is None or (kind is Refusal.PASSING and not is_doubtful):
                request.refused_at = now_s
            is_usual = request.rule in self._accepted_rules
            patience_s = _LATER_PATIENCE_S if is_usual else _FIRST_PATIENCE_S
            if is_doubtful:
                patience_s = _UNEXPLAINED_PATIENCE_S
            if kind is not Refusal.LASTING and now_s - request.refused_at < patience_s:
                delay = message
                if kind is Refusal.PASSING:
                    closed.add(request.partition)
            elif kind is not Refusal.LASTING and is_usual:
                self.unsent.remove(request)
                self._listener.given_up(request, message)
            else:
                self.stop()
                self._listener.refused(message)
        self._listener.delayed(delay)
        return not delay
