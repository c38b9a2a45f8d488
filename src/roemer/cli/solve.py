"""`roemer solve`."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from roemer.cli.options import JsonOption
from roemer.errors import UsageError
from roemer.orbit.epoch import Mjd
from roemer.terminal import counted, say, show, table, warn

_COLUMNS = (
    ("Period (ms)", "period_s", 1e3),
    ("Pb (s)", "pb_s", 1),
    ("x (lt-s)", "x_lts", 1),
    ("e", "ecc", 1),
    ("ω (°)", "omega_deg", 1),
    ("T0 (MJD)", "t0_mjd", 1),
)


def solve(
    paths: Annotated[
        list[Path],
        typer.Argument(metavar="PATH", help="A survey's config, or with --periods, lists."),
    ],
    source: Annotated[
        str | None, typer.Option(metavar="NAME", help="As in the column of candidates.csv.")
    ] = None,
    rank: Annotated[
        list[int] | None,
        typer.Option(min=1, metavar="N", help="This row of candidates.csv, from 1. Repeatable."),
    ] = None,
    periods: Annotated[
        bool, typer.Option("--periods", help="The files are period lists, or .bestprof files.")
    ] = False,
    at: Annotated[
        list[float] | None,
        typer.Option(metavar="MJD", help="Predict the period at this date. Repeatable."),
    ] = None,
    after: Annotated[
        float | None,
        typer.Option(metavar="MJD", help="Advise on observing from this date on."),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="By default a new folder in results/solve, or here."),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Find one orbit from a source's beams on several days, or from measured periods."""
    if periods and (source or rank):
        raise UsageError("--source and --rank choose from a survey. Leave them out with --periods.")
    if not periods and (len(paths) > 1 or not (source or rank)):
        raise UsageError("Give one CONFIG with --source NAME or --rank N, or --periods FILE...")
    from roemer.formats.limits import MJD_RANGE

    for date in [*(at or ()), *([] if after is None else [after])]:
        if not MJD_RANGE[0] <= date <= MJD_RANGE[1]:
            raise UsageError(f"--at and --after need an MJD, such as 60000.5. {date:g} is not one.")
    from roemer.solve.command import solve_periods, solve_survey
    from roemer.solve.orbits import Request

    request = Request(out, at or (), after)
    if periods:
        report = solve_periods(paths, request)
    else:
        report = solve_survey(paths[0], source, rank or (), request)
    warn(report["warnings"])
    for fault in report.get("left_out", ()):
        say(f"left out {fault}")
    show(report, _lines(report), as_json)
    raise typer.Exit(1 if report.get("left_out") else 0)


def _lines(report: dict[str, Any]) -> Iterator[str]:
    yield f"Verdict: {report['verdict']}. {report['reason']}".rstrip()
    if solutions := report["solutions"]:
        rows = [
            [
                str(number),
                f"{one['probability']:.3g}",
                *(_with_error(one[key] * by, one[f"{key}_error"] * by) for _, key, by in _COLUMNS),
            ]
            for number, one in enumerate(solutions, 1)
        ]
        yield "\n" + table(["Orbit", "Probability", *(title for title, *_ in _COLUMNS)], rows)
        if (rest := 1 - sum(one["probability"] for one in solutions)) > 0.01:
            yield f"Orbits that are not listed hold at least {rest:.0%} of the probability."
        for key, name in (
            ("omega_dot_deg_yr", "OMDOT (°/yr)"),
            ("pb_dot", "PBDOT"),
            ("f1_hz_s", "F1"),
        ):
            if value := solutions[0][key]:
                yield f"Orbit 1 needs {name} {value:.4g} ± {solutions[0][f'{key}_error']:.2g}"
        for number, one in enumerate(solutions, 1):
            for then in one["predictions"]:
                period = _with_error(then["period_s"] * 1e3, then["period_s_error"] * 1e3)
                yield f"Orbit {number}: barycentric period {period} ms at MJD {then['mjd']}"
    if outliers := report.get("outlier_mjds"):
        yield f"Outliers: {len(outliers)} of {counted(report['periods'], 'period')}"
    if detections := report.get("detections"):
        keys = "pointing", "beam", "mjd", "snr_fold", "false_alarms", "found_by", "arrival_times"
        titles = ["Pointing", "Beam", "MJD", "S/N", "False alarms", "Found by", "TOAs"]
        yield "\n" + table(
            titles,
            [["-" if one[key] is None else str(one[key]) for key in keys] for one in detections],
        )
    if stack := report.get("stack"):
        yield "The {beams} other beams together: S/N {snr}, {false_alarms} false alarms".format(
            **stack
        )
    if mjd := report["observe_next_mjd"]:
        date = Mjd.from_days(mjd).date
        yield f"\nTo settle it, observe around MJD {mjd:.3f}, {date:%Y-%m-%d %H:%M} UTC"
    yield f"\nWrote {report['folder']}"


def _with_error(value: float, error: float) -> str:
    """As in 2.7565(12): the error is in units of the last digits."""
    if not 0 < error < math.inf:
        return f"{value:g}"
    places = max(1 - math.floor(math.log10(error)), 0)
    return f"{value:.{places}f}({round(error * 10**places)})"
