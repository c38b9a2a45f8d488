"""`roemer inject`."""

from dataclasses import asdict, astuple, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from roemer.cli.options import (
    BeamOption,
    ConfigArgument,
    CoresOption,
    FalseAlarmsOption,
    JsonOption,
    PointingOption,
    PopulationOption,
    check_outputs,
    named_search,
)
from roemer.errors import UsageError
from roemer.terminal import counted, show, span, table, warn

if TYPE_CHECKING:
    from roemer.inject.completeness import Injection

_SNRS, _DUTIES, _COUNT = (6.0, 8.0, 10.0, 12.0, 15.0, 20.0), (0.02, 0.1, 0.3), 10


def inject(
    config: ConfigArgument,
    search: Annotated[
        str | None, typer.Option(metavar="NAME", help="Only this search; by default all.")
    ] = None,
    population: PopulationOption = None,
    snr: Annotated[
        list[float] | None,
        typer.Option(
            min=0, max=1000, metavar="S/N", help="Repeatable. For one search, six from 6 to 20."
        ),
    ] = None,
    duty: Annotated[
        list[float] | None,
        typer.Option(
            min=0.001, max=0.5, metavar="TURNS", help="Repeatable. For one search, 0.02, 0.1, 0.3."
        ),
    ] = None,
    count: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=100_000,
            metavar="N",
            help="Pulsars of each kind (20, or a file's rows), or of each S/N and duty (10).",
        ),
    ] = None,
    false_alarms: FalseAlarmsOption = 0.1,
    period_ms: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="LOW HIGH", help="For one search, its design period to twice that."),
    ] = None,
    dm: Annotated[
        float | None, typer.Option(metavar="N", help="By default, all over the range searched.")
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
    """Measure what the survey or one search finds, by injecting pulsars into your own beams."""
    from roemer.config.file import load_config
    from roemer.config.manifest import read_manifest
    from roemer.config.population import counted_file
    from roemer.config.setting_files import check_setting_files, some_headers
    from roemer.inject import completeness, sources, summary
    from roemer.installation import machine_cores
    from roemer.population.radiometer import centre_mhz
    from roemer.progress import progress_bar
    from roemer.survey.selection import select_beams

    snrs, duties = sorted(set(snr or ())), sorted(set(duty or ()))
    if not all(value >= 0 for value in (*snrs, *duties, false_alarms)):
        raise UsageError("--snr, --duty and --false-alarms take numbers, and NaN is none.")
    if period_ms and not 0.1 <= period_ms[0] <= period_ms[1] <= 1e6:
        raise UsageError("--period-ms takes the shortest and the longest, from 0.1 to 1,000,000.")
    settings = load_config(config)
    if search is not None:
        named_search(settings, search, config)
    beams = select_beams(read_manifest(settings.manifest), pointing or (), beam or ())
    if not beams:
        raise UsageError(f"{settings.manifest} lists no beam to inject into.")
    out = out or settings.results / "injections.csv"
    if out.suffix.lower() != ".csv":
        raise UsageError(f"--out {out} must name a .csv file.")
    kinds, maps = (out.with_name(f"{out.stem}_{end}") for end in ("kinds.csv", "maps.png"))
    kept = [
        settings.results / name for name in ("candidates.csv", "known_pulsars.csv", "labels.csv")
    ]
    kept += [one.population for one in settings.searches.values() if one.population]
    check_outputs([out, kinds, maps], [settings.manifest, settings.catalogue, population, *kept])
    warnings = check_setting_files(settings, beams)

    if is_grid := search is not None and not population:
        given = snrs or _SNRS, duties or _DUTIES, count or _COUNT
        source = sources.grid(settings, search or "", sources.Wanted(*given, period_ms, dm, seed))
    else:
        wanted = sources.Wanted(snrs, duties, count, period_ms, dm, seed)
        centre = next(map(centre_mhz, some_headers(beams)), None)
        path = counted_file(settings, population)
        source = sources.population(settings, path, wanted, centre, warnings)
    warn(dict.fromkeys(warnings))
    injections, names = [], [search] if search else []
    with progress_bar("Injecting", len(source)) as advance:
        threads = cores or machine_cores()
        for done in completeness.inject(settings, beams, source, names, threads, seed):
            injections += done
            advance(len(done))
    completeness.write_injections(out, injections)
    if is_grid:
        report, lines = _by_cell(injections, false_alarms)
    else:
        report, lines = _by_kind(injections, false_alarms, kinds)
        summary.draw(maps, injections, false_alarms, settings.catalogue)
        report |= {"kinds_table": str(kinds), "maps": str(maps)}
    dms, smeared = {one.dm for one in injections}, sum(one.smeared_away for one in injections)
    ends = span((min(dms), max(dms)), ".4g")
    lines.append(f"They lay at {counted(len(dms), 'DM')}: {ends}.")
    lines += [f"{smeared:,} are smeared away in these beams, and count as missed."] * bool(smeared)
    lines.append(f"Wrote {out}" + f", {kinds.name} and {maps.name}" * (not is_grid))
    about = {"false_alarms": false_alarms, "table": str(out), "smeared_away": smeared}
    show(about | {"dm_range": [min(dms), max(dms)]} | report, lines, as_json)


def _by_cell(
    injections: list["Injection"], false_alarms: float
) -> tuple[dict[str, Any], list[str]]:
    from roemer.inject.summary import tallies

    grid = tallies(injections, false_alarms, lambda one: (one.duty_cycle, one.snr))
    duties, snrs = (sorted(set(values)) for values in zip(*grid, strict=True))
    cells = [
        {"duty_cycle": duty, "snr": snr, "injected": one.injected, "completeness": one.found}
        | {"completeness_low": one.found_low, "completeness_high": one.found_high}
        for (duty, snr), one in grid.items()
    ]
    rows = [[f"{d:.1%}", *(f"{grid[d, snr].found:.0%}" for snr in snrs)] for d in duties]
    count = counted(len(injections) // len(cells), "pulsar")
    return {"cells": cells}, [
        f"The fraction of {count} found at {false_alarms:g} false alarms a beam:",
        table(["Duty cycle", *(f"S/N {snr:g}" for snr in snrs)], rows),
    ]


def _by_kind(
    injections: list["Injection"], false_alarms: float, path: Path
) -> tuple[dict[str, Any], list[str]]:
    from roemer.formats.tables.cells import write_table
    from roemer.inject.summary import Tally, tallies, tally

    kinds = tallies(injections, false_alarms, lambda one: one.kind or "")
    whole = tally(injections, false_alarms)
    named = [*kinds.items(), ("all", whole)]
    titles = ["kind", *(field.name for field in fields(Tally))]
    write_table(path, titles, [(kind, *astuple(one)) for kind, one in named])

    def limit(value: float | None, error: float | None) -> str:
        return f"{value:.3g} ± {error:.2g}" if value else "-"

    rows = [
        [
            kind,
            f"{one.recovered:,} of {one.injected:,}",
            f"{one.found:.0%}",
            f"{one.found_low:.0%} to {one.found_high:.0%}",
            limit(one.half_found_snr, one.half_found_snr_error),
            limit(one.half_found_mjy, one.half_found_mjy_error),
        ]
        for kind, one in named
    ]
    report = asdict(whole) | {"kinds": {kind: asdict(one) for kind, one in kinds.items()}}
    return {"population": report}, [
        f"Found at {false_alarms:g} false alarms a beam, with errors of 1σ. Shares go by weight.",
        table(["Kind", "Found", "Share", "Range", "Half at S/N", "Half at mJy"], rows),
    ]
