"""What the commands for other folding programs share: the files to name, and a script of them."""

import shlex
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from roemer.formats.atomic import write_lines
from roemer.formats.observation.overrides import HeaderSettings
from roemer.formats.observation.presto import create_presto, presto_pair
from roemer.formats.observation.reader import open_observation
from roemer.orbit.epoch import Mjd

SCRIPT = "fold.sh"

_BLOCK = 1 << 20


def files_to_fold(files: Sequence[Path], copy: Path, settings: HeaderSettings) -> list[str]:
    """A beam's files in the order of time. A time series that is not one .dat is copied to one."""
    data = open_observation(files, settings)
    header = data.header
    if not header.is_time_series:
        starts = {path: open_observation(path).header.tstart or Mjd(0, 0.0) for path in files}
        return [str(path.absolute()) for path in sorted(starts, key=starts.__getitem__)]
    dat, _ = presto_pair(files[0])
    if header.format == "PRESTO" and len(files) == 1 and dat.suffix == ".dat":
        return [str(dat.absolute())]
    with create_presto(copy, header) as append:
        for start in range(0, header.nsamples, _BLOCK):
            block = data.read(start, _BLOCK).astype(np.float32)
            known = np.isfinite(block)
            append(np.where(known, block, block[known].mean() if known.any() else 0))
    return [copy.name]


def write_script(folder: Path, commands: Sequence[Sequence[str]]) -> None:
    """It runs from anywhere, hands its arguments to each command, and goes on after a failure."""
    lines = ["#!/bin/sh", 'cd "$(dirname "$0")" || exit', "status=0"]
    lines += [
        f'{program} "$@" {shlex.join(arguments)} || status=1' for program, *arguments in commands
    ]
    write_lines(script := folder / SCRIPT, [*lines, "exit $status"])
    script.chmod(script.stat().st_mode | 0o100)
