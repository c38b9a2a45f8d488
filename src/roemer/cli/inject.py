"""`roemer inject`."""

from pathlib import Path
from typing import Annotated

import typer

from roemer.cli.options import (
    BeamOption,
    ConfigArgument,
    CoresOption,
    JsonOption,
    PointingOption,
    SearchOption,
    check_outputs,
    named_search,
)
from roemer.errors import UsageError
from roemer.terminal import counted, show, table

_SNRS, _DUTIES = (6.0, 8.0, 10.0, 12.0, 15.0, 20.0), (0.02, 0.1, 0.3)


def inject(
    config: ConfigArgument,
    search: SearchOption,
    snr: Annotated[
        list[float] | None,
        typer.Option(
            min=0, max=1000, metavar="S/N", help="Repeatable; by default six from 6 to 20."
        ),
    ] = None,
    duty: Annotated[
        list[float] | None,
        typer.Option(
            min=0.001, max=0.5, metavar="TURNS", help="Repeatable; by default 0.02, 0.1 and 0.3."
        ),
    ] = None,
    count: Annotated[
        int, typer.Option(min=1, max=100_000, metavar="N", help="Pulsars of each S/N and duty.")
    ] = 10,
    false_alarms: Annotated[
        float, typer.Option(min=0, metavar="N", help="The most in a beam for a pulsar to count.")
    ] = 0.1,
    period_ms: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="LOW HIGH", help="By default, from the design period to twice that."),
    ] = None,
    dm: Annotated[
        float | None, typer.Option(metavar="N", help="By default, drawn from the search's.")
    ] = None,
    pointing: PointingOption = None,
    beam: BeamOption = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE.csv", help="Each pulsar; by default in the results."),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="Of the random draws.")] = 0,
    cores: CoresOption = None,
    as_json: JsonOption = False,
) -> None:
    """Measure what a search finds, by injecting pulsars into your own beams. No beam is changed."""
    from roemer.config.file import load_config
    from roemer.config.manifest import read_manifest
    from roemer.inject.completeness import Injector, Population, fractions_found, write_injections
    from roemer.installation import machine_cores
    from roemer.progress import progress_bar
    from roemer.survey.selection import select_beams

    snrs, duties = sorted(set(snr or _SNRS)), sorted(set(duty or _DUTIES))
    if not all(value >= 0 for value in (*snrs, *duties, false_alarms)):
        raise UsageError("--snr, --duty and --false-alarms take numbers, and NaN is none.")
    if period_ms and not 0.1 <= period_ms[0] <= period_ms[1] <= 1e6:
        raise UsageError("--period-ms takes the shortest and the longest, from 0.1 to 1,000,000.")
    settings = load_config(config)
    named_search(settings, search, config)
    beams = select_beams(read_manifest(settings.manifest), pointing or (), beam or ())
    if not beams:
        raise UsageError(f"{settings.manifest} lists no beam to inject into.")
    out = out or settings.results / "injections.csv"
    if out.suffix.lower() != ".csv":
        raise UsageError(f"--out {out} must name a .csv file.")
    kept = [
        settings.results / name for name in ("candidates.csv", "known_pulsars.csv", "labels.csv")
    ]
    check_outputs([out], [settings.manifest, settings.catalogue, *kept])

    population = Population(snrs, duties, count, period_ms, dm, seed)
    injections = []
    with progress_bar("Injecting", len(snrs) * len(duties) * count) as advance:
        for done in Injector(settings, search, population, cores or machine_cores()).run(beams):
            injections += done
            advance(len(done))
    write_injections(out, injections)
    fractions = fractions_found(injections, false_alarms)
    cells = [
        {"duty_cycle": width, "snr": level, "injected": count, "completeness": fraction}
        for width, by_snr in fractions.items()
        for level, fraction in by_snr.items()
    ]
    rows = [
        [f"{width:.1%}", *(f"{s:.0%}" for s in row.values())] for width, row in fractions.items()
    ]
    lines = [
        f"The fraction of {counted(count, 'pulsar')} found at {false_alarms:g} false alarms a "
        "beam:",
        table(["Duty cycle", *(f"S/N {level:g}" for level in snrs)], rows),
        f"Wrote {out}",
    ]
    show({"false_alarms": false_alarms, "table": str(out), "cells": cells}, lines, as_json)
