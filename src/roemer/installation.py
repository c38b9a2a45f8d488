"""What is installed with roemer, and the machine that it runs on."""

import os
from pathlib import Path


def bundled(name: str) -> Path:
    """The Snakefile, a profile or a preset: inside the wheel, or at the root of a checkout."""
    package = Path(__file__).resolve().parent
    root = package / "bundled"
    return (root if root.is_dir() else package.parents[1]) / name


def preset_names() -> list[str]:
    return sorted(path.name.split(".")[0] for path in bundled("config/presets").glob("*.yaml*"))


def machine_cores() -> int:
    """Those that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def machine_memory_mb() -> int:
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 10**6
