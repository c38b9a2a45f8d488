"""Whether SLURM can take a survey's jobs at all."""

import re

from roemer.config.model import Config
from roemer.errors import UsageError
from roemer.survey.slurm import Slurm


def check_cluster(config: Config, slurm: Slurm) -> None:
    """Refuse at once what would fail every job."""
    if re.search(r"[%\\\n]", str(config.results)):
        raise UsageError(
            f"SLURM cannot write logs under {config.results}, as the path holds % or \\. "
            "Rename the folder, or name another as `results`."
        )
    known = slurm.partitions()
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
        _check_request(config, slurm, names, on_gpu=key == "gpu_partition")


def _check_request(config: Config, slurm: Slurm, partition: str | None, on_gpu: bool) -> None:
    """A wrong GPU type would otherwise show only after hours of dedispersion."""
    cluster = config.cluster
    flags = [f"--partition={partition}"] * bool(partition)
    flags += [f"--account={cluster.account}"] * bool(cluster.account)
    flags += [f"--gpus={cluster.gpu_type}:1" if cluster.gpu_type else "--gpus=1"] * on_gpu

    def is_lasting(refusal: str) -> bool:
        """Other refusals may pass, or may be for want of the profile's QOS or reservation."""
        if on_gpu and "node configuration is not" in refusal:  # or the nodes are only down
            return not _has_gpus(slurm, partition, cluster.gpu_type)
        return bool(re.search("Invalid (account|generic resource)", refusal))

    if (said := slurm.refusals(flags)) and all(map(is_lasting, said)):
        raise UsageError(
            f"{said[0]}. It was asked for {' '.join(flags)}. Check `cluster` in the config."
        )


def _has_gpus(slurm: Slurm, partitions: str | None, gpu_type: str | None) -> bool:
    return any(
        (f"gpu:{gpu_type}:" if gpu_type else "gpu:") in resources
        for name, resources in slurm.partitions().items()
        if not partitions or name in partitions.split(",")
    )
