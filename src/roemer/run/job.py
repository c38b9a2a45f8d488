"""One job: `python -m roemer.run.job BATCH OUTPUT THREADS`, in a survey's work folder."""

import errno
import faulthandler
import logging
import os
import re
import resource
import socket
import sys
import time
import traceback
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from roemer.errors import DamagedError, InputError, RoemerError
from roemer.progress import log_progress
from roemer.run.batch import Batch
from roemer.run.seats import CARDS, seated
from roemer.survey.damage import spoil
from roemer.survey.layout import Layout

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)

_FULL = (os.strerror(errno.ENOSPC), os.strerror(errno.EDQUOT))
_GIVING_WAY = 5  # to the threads that feed a card
_DAMAGED = "An input is damaged."


class _DamagedInput(InputError):
    """One that another job made, and can make again."""


def main(batch_file: str, output: str, threads: str) -> int:
    # The stages run their own threads. This must precede the import of NumPy.
    os.environ.update(ONE_THREAD)
    faulthandler.enable()  # or a crash would be taken for lack of memory
    logging.basicConfig(format="%(name)s: %(message)s")
    job_id = os.environ.get("SLURM_JOB_ID")
    place = socket.gethostname() + (f", SLURM job {job_id}" if job_id else "")
    print(f"{time.strftime('%Y-%m-%d %H:%M:%S')} making {output} on {place}", flush=True)
    try:
        batch = Batch.load(Path(batch_file))
        if batch.pools.get(CARDS) and not batch.jobs[output].on_gpu:
            os.nice(_GIVING_WAY)
        log_progress()
        with seated(batch, batch.jobs[output]):
            started = time.monotonic()
            run_job(batch, output, int(threads))
    except Exception as error:
        if not isinstance(error, RoemerError):
            traceback.print_exc()
        if isinstance(error, _DamagedInput):
            print(_DAMAGED)
        print(f"failed: {_cause(error, output)}", flush=True)
        return 1
    used = resource.getrusage(resource.RUSAGE_SELF)
    peak_mb = used.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    cpu_s, wall_s = sum(os.times()[:4]), time.monotonic() - started
    print(f"done: {cpu_s:.2f} CPU s, {wall_s:.2f} s, {peak_mb:.0f} MB", flush=True)
    return 0


def read_log(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="replace")
    except OSError:
        return ""


def logged_usage(log: str) -> tuple[float, float] | None:
    """The CPU and wall seconds of a job that finished."""
    found = re.search(r"^done: ([\d.]+) CPU s, ([\d.]+) s", log, re.MULTILINE)
    return (float(found[1]), float(found[2])) if found else None


def logged_warnings(log: str) -> list[str]:
    """Those of roemer's own stages."""
    return re.findall(r"^roemer[\w.]*: (.*)", log, re.MULTILINE)


def logged_cause(log: str) -> str | None:
    """Why a job failed, if it lived to say so."""
    if crash := re.search(r"^Fatal Python error: (.*)", log, re.MULTILINE):
        return f"It crashed: {crash[1]}. The log says where. Run again to resume."
    _, marker, cause = log.partition("\nfailed: ")
    return cause.split("\n")[0] if marker else None


def logged_damage(log: str) -> bool:
    return f"\n{_DAMAGED}\nfailed: " in log


def _cause(error: Exception, output: str) -> str:
    text = " ".join(str(error).splitlines())
    if full := next((words for words in _FULL if words in text), None):
        folder = Path(output).parent.resolve()
        return f"{full} in {folder}. Free some space or lower scratch_gb, then rerun."
    if isinstance(error, RoemerError):
        return text
    if isinstance(error, MemoryError):
        return "It ran out of memory. Use a larger node, more `segments` or more `downsample`."
    if isinstance(error, OSError):
        return f"{text}. Check the file system, then rerun."
    return f"{type(error).__name__}: {text}. This is a fault in roemer; the log has the details."


def run_job(batch: Batch, output: str, threads: int) -> None:
    try:
        _run_job(batch, output, threads)
    except DamagedError as error:
        if error.path not in {batch.work / name for name in batch.jobs[output].files()}:
            raise
        spoil(error.path)
        raise _DamagedInput(f"{error.path} is damaged: {error.how}. Run again.") from error


def _run_job(batch: Batch, output: str, threads: int) -> None:
    from roemer.config.model import Config
    from roemer.formats.observation.reader import open_observation
    from roemer.formats.stores.checkpoint import CHECKPOINT_FILE
    from roemer.formats.stores.store import REVISIONS, stored_revisions
    from roemer.jobs import STAGES
    from roemer.jobs.digests import fingerprint
    from roemer.jobs.stage import Task
    from roemer.survey.receipt import write_receipt

    job, out = batch.jobs[output], batch.work / output
    stages = {stage.name: stage for stage in STAGES}
    stage, config = stages[job.stage], Config.model_validate(batch.configs[job.settings])
    for name, expected in batch.setting_files.items():
        if fingerprint([Path(name)]) != expected:
            raise _changed(name)
    inputs = {
        source: {search: [batch.work / name for name in names] for search, names in files.items()}
        for source, files in job.inputs.items()
    }
    # A result is only as new as the oldest that went into it.
    revisions = {name: stages[name].revision for name in stages if name in stage.lineage}
    for source in stage.reads:
        for made in (stored_revisions(batch.work / f) or {} for f in job.files(source.name)):
            revisions |= {name: min(revisions[name], made.get(name, 1)) for name in source.lineage}
    task = Task(config, None, threads, job.search, inputs, job.arguments)
    layout = Layout(config.results)
    if job.beam:
        beam = batch.beams[job.beam]
        if job.reads_beam:
            task.observation = open_observation(_unchanged_files(beam), config.header)
        task.arguments = job.arguments | {
            "pointing": beam["pointing"],
            "beam": beam["name"],
            "results": layout.results,
            "plots": layout.plots / job.beam,
            "table": layout.table(job.beam),
        }
    if out.is_relative_to(batch.work / "scratch"):
        # What a killed attempt left would take the room that is promised to this one.
        for partial in out.parent.glob(".partial-*"):
            partial.unlink(missing_ok=True)
    if stage is STAGES[-1]:
        # Older receipts vouch for the table and plots that are about to be replaced.
        for older in out.parent.glob("done-*.json"):
            older.unlink()
    checkpoint = out.with_name(f".checkpoint-{out.name}")
    with task.files:
        task.files.callback(CHECKPOINT_FILE.reset, CHECKPOINT_FILE.set(checkpoint))
        task.files.callback(REVISIONS.reset, REVISIONS.set(revisions))
        stage.run(task, out)
    checkpoint.unlink(missing_ok=True)
    if job.beam and stage is STAGES[-1]:
        notes = stage.warnings(task), stage.known_snrs(task)
        write_receipt(layout, job.beam, out, beam["searches"], revisions, *notes)


def _unchanged_files(beam: Mapping[str, Any]) -> list[Path]:
    from roemer.formats.observation.reader import with_companions
    from roemer.jobs.digests import fingerprint

    files = [Path(name) for name in beam["files"]]
    if fingerprint(with_companions(files)) != beam["data"]:
        raise _changed(beam["files"][0])
    return files


def _changed(name: str) -> InputError:
    return InputError(f"{name} changed during the run. Run again to use it as it is now.")


if __name__ == "__main__":
    # Every file is closed by now, and tearing down the interpreter would take half a second.
    os._exit(main(*sys.argv[1:]))
