"""Snakemake as the driver's child: `python -m roemer.run.engine EVENTS_FD ARGUMENT...`.

It reports each job's fate on a pipe, and dies with the driver.
"""

import json
import logging
import os
import shlex
import signal
import sys
import threading
from typing import Any


def main(events_fd: str, *arguments: str) -> None:
    threading.Thread(target=_die_with_the_driver, daemon=True).start()
    from snakemake import cli

    _quote_for_the_shell()
    # A filter, because Snakemake removes all handlers but its own.
    logging.getLogger("snakemake.logging").addFilter(_Events(int(events_fd)))
    cli.main(list(arguments))


def _die_with_the_driver() -> None:
    """Take local jobs along. Those in SLURM's hands finish, and the next run uses their work."""
    os.read(0, 1)
    os.killpg(0, signal.SIGKILL)


def _quote_for_the_shell() -> None:
    """Snakemake quotes a SLURM job's paths as Python does, so the shell runs `it's $(this)`."""
    from snakemake_interface_executor_plugins import utils  # type: ignore[import-untyped]

    original = utils.format_cli_value

    def quoted(value: Any, quote: bool = False, base64_encode: bool = False) -> str:
        if isinstance(value, str) and quote and not base64_encode and not utils.is_quoted(value):
            return shlex.quote(value)
        return str(original(value, quote, base64_encode))

    utils.format_cli_value = quoted


class _Events(logging.Filter):
    def __init__(self, fd: int) -> None:
        super().__init__()
        self._fd = fd
        self._lock = threading.Lock()
        self._outputs: dict[int, str] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        fields = vars(record)
        match str(fields.get("event")):
            case "job_info" if fields["log"]:
                output = fields["log"][0].removeprefix("logs/").removesuffix(".log")
                self._outputs[fields["jobid"]] = output
                self._send("started", fields["jobid"])
            case "job_finished":
                self._send("finished", fields["job_id"])
            case "job_error":
                self._send("failed", fields["jobid"], fields["rule_msg"] or "")
        return True

    def _send(self, event: str, job: int, message: str = "") -> None:
        if job in self._outputs:
            line = json.dumps([event, self._outputs[job], message[:500]]) + "\n"
            with self._lock:
                os.write(self._fd, line.encode())


if __name__ == "__main__":
    main(*sys.argv[1:])
