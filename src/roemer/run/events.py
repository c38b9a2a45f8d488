"""A Snakemake logger plugin that tells the driver, on a pipe, what becomes of each job."""

import json
import logging
import os
from typing import Any, Literal

from snakemake_interface_logger_plugins.base import LogHandlerBase

from roemer.run.batch import EVENTS_VARIABLE

_NOTE = "roemer_note"


def note(logger: Any, kind: Literal["queue", "trouble", "refused"], value: object) -> None:
    """From the executor, of no job in particular. Snakemake's log gets it too."""
    logger.info(f"{kind}: {value}", extra={_NOTE: (kind, "", value)})


class LogHandler(LogHandlerBase):  # type: ignore[misc]
    """Each line is [event, the job's output, a value]."""

    writes_to_stream = writes_to_file = needs_rulegraph = False
    has_filter = has_formatter = True  # or a profile's `quiet` would hide jobs from the driver

    def __post_init__(self) -> None:
        fd = int(os.environ.pop(EVENTS_VARIABLE))
        self._pipe = os.fdopen(fd, "w", buffering=1, closefd=False)
        self._outputs: dict[int, str] = {}

    def emit(self, record: logging.LogRecord) -> None:
        fields = vars(record)
        match str(fields.get("event")):
            case "job_info" if fields["log"]:
                output = fields["log"][0].removeprefix("logs/").removesuffix(".log")
                self._outputs[fields["jobid"]] = output
                self._send("started", output, "")
            case "job_finished" if fields["job_id"] in self._outputs:
                self._send("finished", self._outputs[fields["job_id"]], "")
            case "job_error" if fields["jobid"] in self._outputs:
                cause = (fields["rule_msg"] or "").split("\n")[0][:500]
                self._send("failed", self._outputs[fields["jobid"]], cause)
            case _ if _NOTE in fields:
                self._send(*fields[_NOTE])

    def _send(self, event: str, output: str, value: object) -> None:
        print(json.dumps([event, output, value]), file=self._pipe)
