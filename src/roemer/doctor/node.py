"""`roemer doctor`: whether this node can run a survey, and how fast."""

import os
import platform
import re
import shutil
import socket
import tempfile
import time
from collections.abc import Generator, Iterator
from importlib.metadata import PackageNotFoundError, version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from roemer.config.file import load_config
from roemer.config.model import Config
from roemer.cost.rates import survey_rates_path, user_rates_path
from roemer.doctor.calibration import measure_rates
from roemer.doctor.gpu_check import check_gpu
from roemer.errors import UsageError
from roemer.gpu.cards import has_cupy, require_cupy, require_gpu
from roemer.installation import machine_cores, machine_memory_mb
from roemer.progress import progress_bar
from roemer.run.cluster_check import check_cluster
from roemer.search.fft import library_name
from roemer.survey.layout import Layout
from roemer.survey.records import read_record, write_record
from roemer.survey.slurm import Slurm
from roemer.version import __version__


def examine_node(config_path: Path | None) -> Iterator[tuple[str, str]]:
    """Yields each finding as it is made, and raises UsageError at the first fault."""
    config = load_config(config_path, need_data=False) if config_path else None
    host = socket.gethostname()
    yield "Node", f"{host}, {machine_cores()} cores, {machine_memory_mb() / 1000:.0f} GB"
    libraries = ", ".join(f"{name} {_version(name)}" for name in ("numpy", "numba", "snakemake"))
    yield "Software", f"roemer {__version__}, Python {platform.python_version()}, {libraries}"
    yield "FFT", library_name()
    if config:
        yield from _examine_survey(config)
    path = survey_rates_path(Layout(config.results)) if config else user_rates_path()
    _free_gb(path.parent, "Give a survey's config, to keep the rates with that survey.")
    stamp = {"host": host, "date": time.strftime("%Y-%m-%d")}
    found = yield from _examine_gpu(config)
    # A node with no GPU keeps the rate that a GPU node saved.
    gpu = stamp | found if found else read_record(path).get("gpu")
    if not find_spec("snakemake"):
        raise UsageError("Snakemake is not installed, so no survey can run here. Install it.")
    with tempfile.TemporaryDirectory() as folder, progress_bar("Measuring", 1) as advance:
        seconds = measure_rates(Path(folder), advance)
    yield "Workflow", "a small survey ran through Snakemake"
    units = (re.fullmatch(r"template_sample_(\d+)", unit) for unit in seconds)
    times = (f"{1e3 * seconds[u[0]] * 2 ** int(u[1]):.3g} ms at 2^{u[1]}" for u in units if u)
    yield "Template", f"{', '.join(times)} samples, on one core with no sharing"
    write_record(path, stamp | {"seconds": seconds, "gpu": gpu})
    yield "Rates", f"saved for `roemer plan` in {path}"


def _version(package: str) -> str:
    try:
        return version(package)
    except PackageNotFoundError:
        return "missing"


def _examine_gpu(config: Config | None) -> Generator[tuple[str, str], None, dict[str, Any]]:
    """Returns the GPU and its rates. Having none is a fault if this node must search on one."""
    wanted = config is not None and config.backend == "gpu"
    if wanted:
        require_cupy()
    try:
        gpus = require_gpu()
    except UsageError as error:
        if config and wanted and not (config.cluster.account or config.cluster.gpu_partition):
            raise
        yield "GPU", str(error) if has_cupy() else "not used, since CuPy is not installed"
        return {}
    yield "GPU", ", ".join(map(str, gpus))
    with tempfile.TemporaryDirectory() as folder:
        check = check_gpu(Path(folder))
    total = check.peaks + check.odd_peaks
    yield "Peaks", f"GPU and CPU agree on {check.peaks:,} of {total:,}, with an injected binary"
    gain, power = check.cpu_template_s / check.gpu_template_s, check.samples.bit_length() - 1
    yield (
        "Speed",
        f"{1e3 * check.gpu_template_s:.3g} ms a template at 2^{power}, {gain:.3g} × one core",
    )
    yield from ((one.label, one.text) for one in check.findings)
    return {"card": " or ".join(sorted({gpu.name for gpu in gpus})), "seconds": check.rates}


def _examine_survey(config: Config) -> Iterator[tuple[str, str]]:
    for key, folder in (("results", config.results), ("scratch", config.scratch)):
        if folder:
            free_gb = _free_gb(folder, f"Name another `{key}` folder.")
            yield key.title(), f"{folder} has {free_gb:,.0f} GB free"
    cluster = config.cluster
    if cluster.account or cluster.cpu_partition or cluster.gpu_partition:
        check_cluster(config, Slurm())
        yield "SLURM", "has the partitions, and knows the account and the GPU type"


def _free_gb(folder: Path, advice: str) -> float:
    """Of a folder that can be written, or made."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise UsageError(f"Cannot write in {folder}. {advice}")
    return shutil.disk_usage(nearest).free / 1e9
