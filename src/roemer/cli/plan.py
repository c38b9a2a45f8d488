"""`roemer plan`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from roemer.cli.options import (
    ConfigArgument,
    FalseAlarmsOption,
    JsonOption,
    OutdatedOption,
    PopulationOption,
    check_outputs,
)
from roemer.errors import UsageError
from roemer.terminal import counted, show, spoken_duration, table


def plan(
    config: ConfigArgument,
    gpus: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="In place of cluster.gpus.")
    ] = None,
    cores: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="In place of cluster.cores.")
    ] = None,
    outdated: OutdatedOption = False,
    population: PopulationOption = None,
    false_alarms: FalseAlarmsOption = 0.1,
    maps: Annotated[
        Path | None,
        typer.Option(metavar="FILE.png", help="Draw the limits over spin, orbit and DM."),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Show what would run, what it would cost and what it would find."""
    from roemer.cost.plan import plan_survey

    if maps and maps.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise UsageError(f"--maps {maps} must name a .png, .pdf or .svg file.")
    check_outputs([maps], [population])
    report = plan_survey(
        config, gpus, cores, outdated=outdated, population=population, false_alarms=false_alarms,
        maps=maps,
    )  # fmt: skip
    show(report, [*_lines(report), *[f"Wrote {maps}"] * bool(maps)], as_json)


def _lines(report: dict[str, Any]) -> Iterator[str]:
    redone = report["beams_out_of_date"]
    again = f" ({redone:,} again, after a change to settings, files or roemer)" if redone else ""
    yield f"{counted(report['beams'], 'beam')} to run{again}; {report['beams_done']:,} done.\n"
    costs = ["Jobs", "CPU hours", "GPU hours"]
    searches = [
        [
            name,
            "~" * search["templates_estimated"] + f"{search['templates']:,}",
            f"{search['dm_trials']:,}",
            f"{search['samples']:,}",
            f"{search['half_found_snr'] or '-'}",
            *_cost(search),
        ]
        for name, search in report["searches"].items()
    ]
    yield table(["Search", "Templates", "DM trials", "Samples", "Finds S/N", *costs], searches)
    yield "\n" + "\n".join(_found_lines(report))
    if report["dm_steps"]:
        yield "\n" + "\n".join(_dm_lines(report))
    if report["jobs"]:
        sizes = {"TB read": "read_tb", "GB a job": "used_memory_gb", "Asks for": "peak_memory_gb"}
        rows = [
            [name, *_cost(cost), *(_figure(cost[key]) for key in sizes.values())]
            for name, cost in [*report["stages"].items(), ("all", report)]
            if cost["jobs"]
        ]
        yield "\n" + table(["Stage", *costs, *sizes], rows)
        hardware = counted(report["cores"], "core")
        if report["gpu_hours"]:
            hardware = f"{counted(report['gpus'], 'GPU')} and {hardware}"
        yield f"\nCalendar time: {spoken_duration(report['wall_days'] * 86400)} on {hardware}"
        yield f"Peak scratch:  {_figure(report['scratch_gb'])} GB"
        yield (
            f"To expect:     about {counted(report['candidates'], 'candidate')}, and "
            f"{counted(report['files'], 'file')} of {_figure(report['kept_gb'])} GB\n"
        )
    for source in report["rates"]:
        names = [name for name, cost in report["stages"].items() if source in cost["rates"]]
        yield f"Rates for {', '.join(names)}: {source}."
    yield from report["notes"]


def _found_lines(report: dict[str, Any]) -> Iterator[str]:
    whole = report["population"]
    rows = [
        [
            kind,
            _figure(one["pulsars"]),
            "-" if one["found"] is None else f"{one['found']:.0%}",
            *(
                _figure(one[key]) if one[key] else "-"
                for key in ("half_found_snr", "half_found_mjy")
            ),
        ]
        for kind, one in whole["kinds"].items()
    ]
    yield table(["Kind", "Pulsars", "Found", "Half at S/N", "Half at mJy"], rows)
    whose = f"of {whole['file']}" if whole["file"] else "of the built-in population at these DMs"
    if whole["found"] is not None:
        yield (
            f"It should find {_figure(whole['expected_found'])} of {_figure(whole['pulsars'])} "
            f"pulsars {whose}, at {whole['false_alarms']:g} false alarms a beam."
        )
    if whole["unsure"] >= 0.02:
        yield (
            f"Of all, {whole['unsure']:.0%} are bright but beyond the searches' limits, where the "
            "model is rough."
        )
    for name, search in report["searches"].items():
        if others := search.get("more_time"):
            gains = (f"{one['found'] - 1:+.0%} at {one['cpu_hours']:g}" for one in others)
            yield f"With other `cpu_hours`, search {name} would find {', '.join(gains)}."


def _dm_lines(report: dict[str, Any]) -> Iterator[str]:
    widths = "tsamp_ms", "channel_smearing_ms", "step_smearing_ms", "smearing_ms"
    rows = [
        [
            _span(one["low_dm"], one["high_dm"], 4),
            f"{one['trials']:,}",
            _span(one["least_step"], one["most_step"]),
            *(_figure(one[name]) for name in widths),
        ]
        for one in report["dm_steps"]
    ]
    yield table(["DM", "Trials", "Step", "Smearing (ms): sample", "channel", "step", "all"], rows)
    for name, search in report["searches"].items():
        if (own := search["dm_steps"]) != report["dm_steps"]:
            steps = _span(min(r["least_step"] for r in own), max(r["most_step"] for r in own))
            smearing = _span(own[0]["smearing_ms"], max(r["smearing_ms"] for r in own))
            yield f"Search {name} takes steps of {steps}, which leave {smearing} ms in all."


def _span(low: float, high: float, digits: int = 3) -> str:
    return " to ".join(dict.fromkeys(_figure(value, digits) for value in (low, high)))


def _cost(cost: dict[str, Any]) -> list[str]:
    return [f"{cost['jobs']:,}", _figure(cost["cpu_hours"]), _figure(cost["gpu_hours"])]


def _figure(value: float, digits: int = 3) -> str:
    return f"{value:,.0f}" if value >= 10 ** (digits - 1) else f"{value:.{digits}g}"
