"""An answer as it is reported: each orbit's elements and .par file, the plot, and the advice."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from roemer import __version__
from roemer.arrays import Complexes
from roemer.compare.aim import Position
from roemer.formats.atomic import atomic_path, write_lines
from roemer.orbit.epoch import DAY_S
from roemer.solve import model
from roemer.solve.aliases import Answer
from roemer.solve.arrivals import Arrivals
from roemer.solve.days import Source
from roemer.solve.forecast import best_time_s, predicted_rates
from roemer.solve.periods import Periods
from roemer.solve.site import is_up, moved, utc_mjds
from roemer.solve.solution import Solution, solution_of
from roemer.solve.tempo import DEG_PER_YEAR, par_lines

Report = dict[str, Any]  # what `--json` prints

PLOT = "orbit.png"

_LISTED, _LEAST_PROBABILITY = 20, 1e-4


@dataclass(frozen=True)
class Request:
    out: Path | None = None
    dates: Sequence[float] = ()  # to predict the period at
    after: float | None = None  # the date from which to advise on the next observation


@dataclass
class Pulsar:
    """What is known of it, beside its orbit."""

    name: str
    position: Position | None
    dm: float | None
    source: Source | None = None
    profiles: dict[str, Complexes] = field(default_factory=dict)


def report_orbits(
    folder: Path, data: Arrivals | Periods | None, answer: Answer, pulsar: Pulsar, request: Request
) -> Report:
    report: Report = {"format_version": 1, "verdict": answer.verdict, "reason": answer.reason}
    report |= {"solutions": [], "plot": None, "observe_next_mjd": None}
    if not (data and answer.aliases):
        return report
    from roemer.solve.plot import solution_figure  # Matplotlib takes a second to load

    with atomic_path(folder / PLOT) as partial_file:
        solution_figure(data, answer, pulsar.name, pulsar.profiles).savefig(partial_file, dpi=90)
    report["plot"] = str(folder / PLOT)
    if answer.verdict == "no fit":
        return report
    times_s = (np.array(request.dates, dtype=np.float64) - data.epoch.days) * DAY_S
    for number, alias in enumerate(answer.aliases[:_LISTED], 1):
        if alias.probability < _LEAST_PROBABILITY:
            break
        solution, par = solution_of(data, answer, alias), folder / f"orbit-{number}.par"
        notes = [
            f"From roemer {__version__}: orbit {number} of {pulsar.name}, with probability "
            f"{alias.probability:.3g}. The verdict is {answer.verdict}.",
            "The errors allow for the terms that are left out or held, such as OMDOT and F1.",
            *["The list gave no DM."] * (pulsar.dm is None),
        ]
        write_lines(
            par, par_lines(solution, data.epoch, pulsar.position, pulsar.dm, notes, pulsar.source)
        )
        rates, errors = predicted_rates(alias, times_s)
        predictions = [
            {
                "mjd": date,
                "period_s": data.period_s / (1 + rate),
                "period_s_error": data.period_s * error,
            }
            for date, rate, error in zip(
                request.dates, rates.tolist(), errors.tolist(), strict=True
            )
        ]
        entry = _entry(solution, data, pulsar)
        report["solutions"].append(entry | {"par": str(par), "predictions": predictions})
    if answer.verdict == "ambiguous":
        report["observe_next_mjd"] = round(_next_mjd(data, answer, pulsar, request.after), 3)
    return report


def _entry(solution: Solution, data: Arrivals | Periods, pulsar: Pulsar) -> Report:
    entry: Report = {"probability": solution.probability, "epoch_mjd": data.epoch.days}
    for name, element, unit in (
        ("period_s", "period_s", 1),
        ("pb_s", "pb_s", 1),
        ("x_lts", "x_lts", 1),
        ("ecc", "ecc", 1),
        ("omega_deg", "omega_rad", math.degrees(1)),
        ("t0_mjd", "t0_s", 1 / DAY_S),
        ("omega_dot_deg_yr", "advance_rad_s", DEG_PER_YEAR),
        ("pb_dot", "pb_dot", 1),
        ("f1_hz_s", "f1_hz_s", 1),
    ):
        entry[name] = getattr(solution.values, element) * unit
        entry[f"{name}_error"] = getattr(solution.errors, element) * unit
    entry["omega_deg"] %= 360
    entry["t0_mjd"] += data.epoch.days
    entry["mass_function_msun"] = float(model.mass_function_msun(solution.orbit))
    if pulsar.position:
        offsets_rad = solution.values.east_rad, solution.values.north_rad
        entry["ra_deg"], entry["dec_deg"] = moved(pulsar.position, *offsets_rad)
    if pulsar.position and pulsar.source:
        cos_dec = math.cos(math.radians(pulsar.position[1]))
        entry["ra_deg_error"] = math.degrees(solution.errors.east_rad) / cos_dec
        entry["dec_deg_error"] = math.degrees(solution.errors.north_rad)
    return entry


def _next_mjd(
    data: Arrivals | Periods, answer: Answer, pulsar: Pulsar, after: float | None
) -> float:
    """UTC, and with the source well up at the last telescope, as far as those are known."""
    after_s = max(float(data.times_s.max()), ((after or 0) - data.epoch.days) * DAY_S)
    site = pulsar.source.timed[-1][0].header.site_itrf_m if pulsar.source else None
    up = partial(is_up, site, pulsar.position, data.epoch) if site and pulsar.position else None
    best_s = best_time_s(answer.aliases, after_s, up)
    if pulsar.position:
        return float(utc_mjds(data.epoch, np.array([best_s]), pulsar.position)[0])
    return data.epoch.days + best_s / DAY_S
