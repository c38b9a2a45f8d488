"""One job: `python -m roemer.jobs.main SLICE OUTPUT THREADS`, in a survey's work folder."""

import errno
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

from roemer.errors import InputError, RoemerError
from roemer.jobs.batch import Batch
from roemer.survey.layout import Layout

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)

_FULL = (os.strerror(errno.ENOSPC), os.strerror(errno.EDQUOT))


def main(slice_file: str, output: str, threads: str) -> int:
    started = time.monotonic()
    # The stages run their own threads. This must precede the import of NumPy.
    os.environ.update(ONE_THREAD)
    logging.basicConfig(format="%(name)s: %(message)s")
    job_id = os.environ.get("SLURM_JOB_ID")
    place = socket.gethostname() + (f", SLURM job {job_id}" if job_id else "")
    print(f"{time.strftime('%Y-%m-%d %H:%M:%S')} making {output} on {place}", flush=True)
    try:
        run_job(Batch.load(Path(slice_file)), output, int(threads))
    except Exception as error:
        if not isinstance(error, RoemerError):
            traceback.print_exc()
        print(f"failed: {_cause(error, output)}", flush=True)
        return 1
    used = resource.getrusage(resource.RUSAGE_SELF)
    peak_mb = used.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    cpu_s, wall_s = used.ru_utime + used.ru_stime, time.monotonic() - started
    print(f"done: {cpu_s:.2f} CPU s, {wall_s:.2f} s, {peak_mb:.0f} MB", flush=True)
    return 0


def logged_usage(log: str) -> tuple[float, float] | None:
    """The CPU and wall seconds of a job that finished."""
    found = re.search(r"^done: ([\d.]+) CPU s, ([\d.]+) s", log, re.MULTILINE)
    return (float(found[1]), float(found[2])) if found else None


def logged_warnings(log: str) -> list[str]:
    """Those of roemer's own stages."""
    return re.findall(r"^roemer[\w.]*: (.*)", log, re.MULTILINE)


def logged_cause(log: str) -> str | None:
    """Why a job failed, if it lived to say so."""
    _, marker, cause = log.partition("\nfailed: ")
    return cause.split("\n")[0] if marker else None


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


def run_job(jobs: Batch, output: str, threads: int) -> None:
    from roemer.config.model import Config
    from roemer.jobs import stages
    from roemer.survey.keys import Products, fingerprint

    config = Config.model_validate(jobs.config)
    job, out = jobs.jobs[output], jobs.work / output
    given = job.arguments
    for name, expected in jobs.setting_files.items():
        if fingerprint([Path(name)]) != expected:
            raise _changed(name)
    if job.beam is None:
        _build_bank(config.searches[given["search"]], given, out, threads)
        return
    beam = jobs.beams[job.beam]
    products = Products(**beam["products"])
    series, sifted = jobs.work / products.series, jobs.work / products.sifted
    mask = jobs.work / products.mask if products.mask else None
    match job.stage:
        case "mask":
            stages.make_mask(_unchanged_files(beam), config.rfi, out, threads=threads)
        case "dedisperse":
            stages.dedisperse_beam(_unchanged_files(beam), mask, config.dm, out, threads=threads)
        case "search":
            banks = [jobs.work / name for name in given["banks"]]
            settings = config.searches[given["search"]], config.rfi, config.sift
            part = given["chunk"], given["chunks"]
            stages.search_chunk(
                series, banks, *settings, *part, out, threads=threads, backend=config.backend
            )
        case "sift":
            peaks = {
                search: [jobs.work / name for name in names]
                for search, names in sorted(given["peaks"].items())
            }
            searches = dict(sorted(config.searches.items()))
            stages.sift_beam(series, peaks, searches, config.rfi, config.sift, config.fold, out)
        case "fold":
            from roemer.survey.receipt import write_receipt

            layout = Layout(config.results)
            files = _unchanged_files(beam)
            # Older receipts vouch for the table and plots that are about to be replaced.
            for older in out.parent.glob("done-*.json"):
                older.unlink()
            names = beam["pointing"], beam["name"]
            places = layout.results, layout.plots / job.beam, layout.table(job.beam)
            stages.fold_beam(files, mask, sifted, *names, *places, threads=threads)
            write_receipt(layout, job.beam, out, products.peaks)


def _build_bank(request: Any, order: Mapping[str, Any], out: Path, threads: int) -> None:
    from roemer.bank.build import build_bank
    from roemer.formats.stores.bank import write_bank
    from roemer.orbit.epoch import Mjd

    origin = Mjd(**order["origin"]) if order["origin"] else None
    write_bank(out, build_bank(request, order["duration_s"], origin=origin, threads=threads))


def _unchanged_files(beam: Mapping[str, Any]) -> list[Path]:
    from roemer.survey.keys import fingerprint
    from roemer.survey.state import all_files

    files = [Path(name) for name in beam["files"]]
    if fingerprint(all_files(files)) != beam["data"]:
        raise _changed(beam["files"][0])
    return files


def _changed(name: str) -> InputError:
    return InputError(f"{name} changed during the run. Run again to use it as it is now.")


if __name__ == "__main__":
    # Every file is closed by now, and tearing down the interpreter would take half a second.
    os._exit(main(*sys.argv[1:]))
