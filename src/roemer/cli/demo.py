"""`roemer demo`."""

from pathlib import Path
from typing import TYPE_CHECKING

import typer

from roemer.cli.options import CoresOption
from roemer.terminal import table

if TYPE_CHECKING:
    from roemer.formats.tables.candidates import Candidate
    from roemer.run.demo import Outcome


def demo(cores: CoresOption = None) -> None:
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
        "A part of an orbit does not fix its five parameters: the orbit found is one of many that "
        "fold the pulsar. `roemer solve` finds the true one from several days."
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
        ["", "orbit: any", *_found(outcome.final), outcome.final.plot if outcome.final else ""],
    ]


def _found(row: "Candidate | None") -> list[str]:
    numbers = (row.period_s, row.dm, row.snr_fold, row.pb_s, row.x_lts, row.ecc) if row else ()
    return _cells(*(number for number in numbers if number is not None))


def _cells(*numbers: float) -> list[str]:
    forms = (1e3, ".4f"), (1, ".1f"), (1, ".1f"), (1 / 60, ".1f"), (1, ".3f"), (1, ".2f")
    cells = [
        format(number * unit, form) for number, (unit, form) in zip(numbers, forms, strict=False)
    ]
    cells = cells or ["nothing"]
    return [*cells, *[""] * (len(forms) - len(cells))]
