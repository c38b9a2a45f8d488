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
    if report["jobs"]:
        stages = [*report["stages"].items(), ("all", report)]
        yield "\n" + table(["Stage", *costs], [[name, *_cost(cost)] for name, cost in stages])
        hardware = counted(report["cores"], "core")
        if report["gpu_hours"]:
            hardware = f"{counted(report['gpus'], 'GPU')} and {hardware}"
        yield f"\nCalendar time: {spoken_duration(report['wall_days'] * 86400)} on {hardware}"
        yield f"Peak scratch:  {_figure(report['scratch_gb'])} GB\n"
    for source in report["rates"]:
        names = [name for name, cost in report["stages"].items() if source in cost["rates"]]
        yield f"Rates for {', '.join(names)}: {source}."
    yield from report["notes"]


def _cost(cost: dict[str, Any]) -> list[str]:
    return [f"{cost['jobs']:,}", _figure(cost["cpu_hours"]), _figure(cost["gpu_hours"])]


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
