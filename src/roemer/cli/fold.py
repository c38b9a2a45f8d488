"""`roemer fold`."""

import os
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from roemer.cli.options import HeaderOption, JsonOption, header_settings
from roemer.errors import UsageError
from roemer.terminal import show, warn


def fold(
    par: Annotated[Path, typer.Argument(metavar="PAR", help="A timing solution or a candidate.")],
    beam: Annotated[
        list[Path], typer.Argument(metavar="FILE", help="The files of one observation.")
    ],
    out: Annotated[
        Path | None,
        typer.Option(metavar="PLOT.png", help="By default, named for both files and put here."),
    ] = None,
    killfile: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Channels to drop, as in rfi.killfile.")
    ] = None,
    config: HeaderOption = None,
    as_json: JsonOption = False,
) -> None:
    """Fold a beam with a .par file, to confirm a candidate in another observation."""
    plot = out or Path(f"{par.stem[:120]}_{beam[0].stem[:120]}.png")
    if plot.suffix.lower() != ".png" or os.path.isdir(plot):  # noqa: PTH112
        raise UsageError(f"--out {plot} must name a .png file.")
    from roemer.confirm.command import fold_with_par

    done = fold_with_par(par, beam, plot, killfile, header_settings(config))
    warn(done.warnings)
    peak = "" if done.best_dm is None else f"; S/N peaks at {done.best_dm:g}"
    lines = [
        f"{done.name}: S/N {done.snr_given:.1f} as given, {done.snr_refined:.1f} refined",
        f"Noise alone passes {done.snr_noise:.1f} as given in one beam of 100",
        f"Period {done.period_s * 1e3:.8f} ms at MJD {done.epoch_mjd[:14]}, {done.time_frame}",
        f"DM {done.dm:g}{peak}",
        f"Wrote {done.plot}",
    ]
    show(asdict(done), lines, as_json)
