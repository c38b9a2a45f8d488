"""Where jobs run: a Snakemake profile, and what the driver needs to know of it."""

import re
import shlex
import statistics
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import yaml

from roemer.errors import InputError, UsageError
from roemer.formats.text import read_text
from roemer.installation import bundled
from roemer.run.batch import Batch
from roemer.survey.slurm import CLUSTER_RESOURCES, JOB_NAME_PREFIX, Slurm, usual_clusters


@dataclass(frozen=True)
class Profile:
    folder: Path
    options: dict[str, Any]

    @classmethod
    def find(cls, name: str) -> "Profile":
        """`local`, `slurm`, or the folder of any Snakemake profile that names its executor."""
        folder = bundled(f"profiles/{name}") if name in ("local", "slurm") else Path(name)
        file = folder / "config.yaml"
        if not file.is_file():
            raise UsageError(f"--profile {name}: give local, slurm or a folder with a config.yaml.")
        try:
            options = yaml.safe_load(read_text(file, 2**20))
        except (InputError, yaml.YAMLError, RecursionError) as error:
            raise UsageError(f"{file} is not a Snakemake profile: {error}") from error
        if not isinstance(options, dict) or not isinstance(options.get("executor"), str):
            raise UsageError(f"{file} must set `executor`: to local, slurm or another plugin.")
        if options["executor"] not in ("local", "slurm"):
            _check_plugin(file, options["executor"])
        if not isinstance(options.get("retries", 0), int):
            raise UsageError(f"{file}: `retries` must be a whole number.")
        return cls(folder.resolve(), options)

    @property
    def is_remote(self) -> bool:
        return bool(self.options["executor"] != "local")

    @property
    def is_slurm(self) -> bool:
        return bool(self.options["executor"] == "slurm")

    @property
    def slurm(self) -> Slurm:
        """A client of every cluster to which this sends jobs."""
        usual = list(_clusters_in(self.options.get("default-resources"))) or [usual_clusters()]
        return Slurm([*usual, *_clusters_in(self.options.get("set-resources"))])

    @property
    def attempts(self) -> int:
        return int(self.options.get("retries", 0)) + 1

    def arguments(self, batch: Batch, slots: int) -> list[str]:
        """For Snakemake. `slots` are cores on this machine, or places in a cluster's queue."""
        arguments = ["--snakefile", str(bundled("Snakefile")), "--profile", str(self.folder)]
        arguments += ["--nolock", "--nocolor", "--drop-metadata", "--ignore-incomplete"]
        others = self.options.get("logger") or []
        arguments += ["--logger", "roemer", *(others if isinstance(others, list) else [others])]
        if not self.is_remote:
            threads = max(slots, sum(job.threads for job in batch.jobs.values()))  # no bound
            pools = (f"{pool}={size}" for pool, size in batch.pools.items() if size)
            return [*arguments, "--cores", str(threads), "--resources", *pools]
        arguments += ["--jobs", str(slots)]
        if not self.is_slurm:
            return arguments
        if (poll := "slurm-init-seconds-before-status-checks") not in self.options:
            typical_s = statistics.fmean(job.seconds / job.threads for job in batch.jobs.values())
            arguments.append(f"--{poll}={min(max(round(typical_s / 10), 1), 40)}")
        # As it ends, Snakemake removes empty log folders, even those of another's queued jobs.
        arguments += ["--slurm-logdir", f"logs/slurm-{batch.name}"]
        return [*arguments, "--slurm-jobname-prefix", JOB_NAME_PREFIX + batch.name]


def _clusters_in(resources: object) -> Iterator[str]:
    """A profile gives resources as a section, or as items such as `search:clusters=big`."""
    if isinstance(resources, dict):
        for key, value in resources.items():
            yield from _clusters_in(value if isinstance(value, dict | list) else f"{key}={value}")
    elif isinstance(resources, list):
        for item in resources:
            yield from _clusters_in(item)
    elif isinstance(resources, str):
        key, _, value = resources.partition("=")
        if key.rpartition(":")[2].strip() in CLUSTER_RESOURCES:
            yield value.strip("'\" ")


def _check_plugin(file: Path, name: str) -> None:
    package = f"snakemake-executor-plugin-{name}"
    if not re.fullmatch(r"[\w-]+", name) or not find_spec(package.replace("-", "_")):
        raise UsageError(f"{file}: the executor {name} needs the package {package}. Install it.")
    if shlex.quote(sys.executable) != sys.executable:
        raise UsageError(
            f"Snakemake cannot start {sys.executable} on a node. "
            "Install roemer at a path without spaces, accents or quotes."
        )
