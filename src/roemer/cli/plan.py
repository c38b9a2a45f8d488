"""`roemer plan`."""

from collections.abc import Iterator
from typing import Annotated, Any

import typer

from roemer.cli.options import ConfigArgument, JsonOption, OutdatedOption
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
    as_json: JsonOption = False,
) -> None:
    """Show what would run, and what it would cost."""
    from roemer.cost.plan import plan_survey

    report = plan_survey(config, gpus, cores, outdated=outdated)
    show(report, _lines(report), as_json)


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
    if report["dm_steps"]:
        yield "\n" + "\n".join(_dm_lines(report))
    if report["jobs"]:
        rows = [
            [name, *_cost(cost), _figure(cost["read_tb"]), _figure(cost["peak_memory_gb"])]
            for name, cost in [*report["stages"].items(), ("all", report)]
            if cost["jobs"]
        ]
        yield "\n" + table(["Stage", *costs, "TB read", "GB a job"], rows)
        hardware = counted(report["cores"], "core")
        if report["gpu_hours"]:
            hardware = f"{counted(report['gpus'], 'GPU')} and {hardware}"
        yield f"\nCalendar time: {spoken_duration(report['wall_days'] * 86400)} on {hardware}"
        yield f"Peak scratch:  {_figure(report['scratch_gb'])} GB"
        yield (
            f"To expect:     about {counted(report['candidates'], 'candidate')}, and "
            f"{counted(report['files'], 'file')}\n"
        )
    for source in report["rates"]:
        names = [name for name, cost in report["stages"].items() if source in cost["rates"]]
        yield f"Rates for {', '.join(names)}: {source}."
    yield from report["notes"]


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
