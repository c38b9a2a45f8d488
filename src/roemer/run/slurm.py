"""The few things that the driver asks of SLURM itself. The executor submits and follows jobs."""

import re
from contextlib import suppress

from roemer.config.model import Config
from roemer.errors import UsageError
from roemer.survey.layout import Layout
from roemer.survey.queue import JOB_NAME_PREFIX, ask_slurm, queued_jobs


def cancel(layout: Layout, name_prefix: str = JOB_NAME_PREFIX) -> None:
    """Jobs that cannot be cancelled now do no harm: the next run waits for them."""
    with suppress(UsageError):
        if ids := [job.id for job in queued_jobs(layout) if job.name.startswith(name_prefix)]:
            ask_slurm("scancel", "--quiet", *ids)


def check_cluster(config: Config) -> None:
    """Refuse at once what would fail every job."""
    if re.search(r"[%\\\n]", str(config.results)):
        raise UsageError(
            f"SLURM cannot write logs under {config.results}, as the path holds % or \\. "
            "Rename the folder, or name another as `results`."
        )
    known = ask_slurm("sinfo", "--all", "--noheader", "--format=%R").split()
    used = {"cpu_partition": config.cluster.cpu_partition}
    if config.backend == "gpu":
        used["gpu_partition"] = config.cluster.gpu_partition
    for key, names in used.items():
        for name in names.split(",") if names else []:
            if name not in known:
                raise UsageError(
                    f"cluster.{key}: SLURM has no partition {name}. It has {', '.join(known)}."
                )
    for key, names in used.items():
        _check_request(config, names, on_gpu=key == "gpu_partition")


def _check_request(config: Config, partition: str | None, on_gpu: bool) -> None:
    """A wrong GPU type would otherwise show only after hours of dedispersion."""
    cluster = config.cluster
    flags = [f"--partition={partition}"] * bool(partition)
    flags += [f"--account={cluster.account}"] * bool(cluster.account)
    flags += [f"--gpus={cluster.gpu_type}:1" if cluster.gpu_type else "--gpus=1"] * on_gpu
    try:
        ask_slurm("sbatch", "--test-only", "--time=1", *flags, "--wrap=true")
    except UsageError as error:
        # Other refusals may pass, or may be for want of the profile's QOS or reservation.
        is_wrong = bool(re.search("Invalid (account|generic resource)", str(error)))
        if on_gpu and "node configuration is not" in str(error):  # or the nodes are only down
            is_wrong = not _has_gpus(partition, cluster.gpu_type)
        if is_wrong:
            raise UsageError(
                f"{error}. It was asked for {' '.join(flags)}. Check `cluster` in the config."
            ) from error


def _has_gpus(partitions: str | None, gpu_type: str | None) -> bool:
    lines = ask_slurm("sinfo", "--all", "--noheader", "--format=%R|%G").splitlines()
    return any(
        (f"gpu:{gpu_type}:" if gpu_type else "gpu:") in gres
        for name, _, gres in (line.partition("|") for line in lines)
        if not partitions or name in partitions.split(",")
    )
