"""`roemer demo`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from roemer.terminal import table

if TYPE_CHECKING:
    from roemer.run.demo import Outcome


def demo(
    cores: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Cores to use; all by default.")
    ] = None,
) -> None:
    """Simulate a small survey in a new folder here, search it, and show what was found."""
    from roemer.run.demo import new_folder, run_demo

    folder = new_folder(Path())
    status, outcomes = run_demo(folder, cores)
    if status:
        raise typer.Exit(status)
    columns = ["Beam", "", "Period (ms)", "DM", "S/N", "Pb (min)", "x (lt-s)", "e", "Plot"]
    print("\n" + table(columns, [row for outcome in outcomes for row in _rows(outcome)]))
    print(
        f"\nThe plots and candidates.csv are in {folder / 'results'}.\n"
        "A quarter of an orbit, as in beam 01, does not fix its five parameters: the orbit found "
        "is one of many that fold the pulsar. Only growth can reach that of beam 04."
    )
    raise typer.Exit(0 if all(outcome.is_right for outcome in outcomes) else 1)


def _rows(outcome: "Outcome") -> list[list[str]]:
    injected: tuple[float, ...] = ()
    if pulsar := outcome.injected:
        orbit = (pulsar.orbit.pb_s, pulsar.orbit.x_lts, pulsar.orbit.ecc) if pulsar.orbit else ()
        injected = (pulsar.period_s, pulsar.dm, pulsar.snr, *orbit)
    return [
        [outcome.beam, "injected", *_cells(*injected), ""],
        ["", "isolated search", *_found(outcome.isolated_only), ""],
        ["", "all searches", *_found(outcome.final), (outcome.final or {}).get("plot", "")],
    ]


def _found(row: dict[str, str] | None) -> list[str]:
    names = "period_s", "dm", "snr_fold", "pb_s", "x_lts", "ecc"
    return _cells(*(float(row[name]) for name in names if row and row[name]))


def _cells(*numbers: float) -> list[str]:
    forms = (1e3, ".4f"), (1, ".1f"), (1, ".1f"), (1 / 60, ".1f"), (1, ".3f"), (1, ".2f")
    cells = [
        format(number * unit, form) for number, (unit, form) in zip(numbers, forms, strict=False)
    ]
    cells = cells or ["nothing"]
    return [*cells, *[""] * (len(forms) - len(cells))]
