"""The first step of `make gpu-check`: name all that this Python or this node lacks."""

import re
import sys
import tomllib
from importlib import metadata
from pathlib import Path

UNUSED = ("mkl", "snakemake")  # the check runs its jobs itself, and SciPy's FFT will do


def missing_packages():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    names = [re.match(r"[\w-]+", line)[0] for line in project["dependencies"]]
    wanted = [name for name in names if not name.startswith(UNUSED)]
    return [name for name in wanted if not list(metadata.distributions(name=name))]


def main():
    if missing := missing_packages():
        sys.exit(f"{sys.executable} lacks {', '.join(missing)}. Install them, or set PYTHON.")
    from roemer.errors import UsageError
    from roemer.gpu.cards import require_gpu

    try:
        print(*require_gpu(), sep="\n")
    except UsageError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
