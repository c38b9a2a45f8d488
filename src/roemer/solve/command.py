"""`roemer solve`: solve, write the files, and say what was found."""

import json
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import numpy as np

from roemer import __version__
from roemer.arrays import Complexes
from roemer.errors import InputError, UsageError
from roemer.formats.atomic import atomic_path, write_lines, write_text
from roemer.formats.files import unused_path
from roemer.orbit.epoch import DAY_S
from roemer.solve import model
from roemer.solve.aliases import ONE_DAY, Answer, solve_orbit
from roemer.solve.arrivals import Arrivals
from roemer.solve.days import Source
from roemer.solve.forecast import best_time_s, predicted_rates
from roemer.solve.period_list import read_periods
from roemer.solve.periods import Periods
from roemer.solve.site import Position, is_up, moved, utc_mjds
from roemer.solve.solution import Solution, solution_of
from roemer.solve.tempo import DEG_PER_YEAR, par_lines, tim_lines

if TYPE_CHECKING:
    from roemer.config.manifest import Beam
    from roemer.solve.beams import Reader

Report = dict[str, Any]  # what `--json` prints

_LISTED, _LEAST_PROBABILITY = 20, 1e-4
_TOAS, _PLOT, _REPORT = "arrivals.tim", "orbit.png", "solve.json"


@dataclass(frozen=True)
class Request:
    out: Path | None = None
    dates: Sequence[float] = ()  # to predict the period at
    after: float | None = None  # the date from which to advise on the next observation


@dataclass
class _Known:
    """Of the pulsar, beside its orbit."""

    name: str
    position: Position | None
    dm: float | None
    source: Source | None = None
    profiles: dict[str, Complexes] = field(default_factory=dict)


def solve_periods(paths: Sequence[Path], request: Request) -> Report:
    data, notes = read_periods(paths)
    folder = _folder(request.out or unused_path(Path(), "solve"))
    answer = solve_orbit(data)
    report = _report(
        folder, data, answer, _Known(paths[0].name, notes.position_deg, notes.dm), request
    )
    report["periods"] = len(data.times_s)
    if answer.verdict != "no fit":
        good = data.mixture(answer.aliases[0].trials.residuals[0])[1] > 0.5
        dates = data.epoch.days + data.times_s[~good] / DAY_S
        report["outlier_mjds"] = dates.round(6).tolist()
    return _saved(folder, report | {"warnings": notes.warnings})


def solve_survey(config: Path, name: str | None, ranks: Sequence[int], request: Request) -> Report:
    from roemer.solve.beams import Reader, Target  # lists need none of the pipeline
    from roemer.survey.state import Survey

    survey = Survey.open(config)
    target = Target.of(survey, name, ranks)
    plain = re.sub("[^A-Za-z0-9.+_-]+", "-", target.name).strip(".")[:80] or "source"
    folder = _folder(request.out or unused_path(survey.layout.results / "solve", plain))
    with TemporaryDirectory(prefix=".series-", dir=folder) as scratch:
        reader = Reader(survey, target, Path(scratch))
        return _saved(folder, _solve_beams(reader, folder, request))


def _solve_beams(reader: "Reader", folder: Path, request: Request) -> Report:
    from roemer.solve.beams import count_days

    target, faults, days = reader.target, [], {}
    rows, known = target.ephemerides(), _Known(target.name, target.position, target.dm)

    def read(beams: Sequence["Beam"]) -> None:
        for beam in beams:
            try:
                days[beam] = reader.day(beam, rows.get(beam))
            except InputError as error:
                faults.append(f"{beam}: {error}")

    if count_days(list(rows.values())) > 1:
        read(list(rows))
    if not days:
        reason = "None of its beams can be used." if faults else ONE_DAY
        report = _report(folder, None, Answer("no fit", reason, []), known, request)
        return report | {"toas": None, "detections": [], "warnings": [], "left_out": faults}
    offset_rad = math.radians(target.width_arcmin / 60) / 3 if target.position else 0.0
    known.source = source = Source(list(days.values()), target.dm, target.position, offset_rad)
    if (answer := source.solve()).verdict != "no fit":
        read([beam for beam in (*target.rows, *target.others(reader.survey)) if beam not in rows])
        source.add([day for day in days.values() if day not in source.days])
        answer = source.with_others(answer)
    known.profiles = source.profiles()
    report = _report(folder, source.arrivals() if source.timed else None, answer, known, request)
    position, report["toas"] = target.position, None
    if position and report["solutions"]:
        position = report["solutions"][0]["ra_deg"], report["solutions"][0]["dec_deg"]
    if source.timed:
        write_lines(folder / _TOAS, tim_lines(source, position))
        report["toas"] = str(folder / _TOAS)
    report["detections"] = [
        {
            "pointing": beam.pointing,
            "beam": beam.name,
            "mjd": round(source.clocks[day].start.days, 5),
            "snr_fold": round(day.snr, 2),
            "false_alarms": (target.rows[beam].false_alarms or 0.0)
            if day.false_alarms is None
            else float(f"{day.false_alarms:.3g}"),
            "found_by": "search" if day.row else "solution" if day.toas else None,
            "arrival_times": len(day.toas.turns) if day.toas else 0,
        }
        for beam, day in sorted(days.items(), key=lambda pair: source.days.index(pair[1]))
    ]
    if source.stack:
        count, false_alarms, snr = source.stack
        report["stack"] = {
            "beams": count,
            "snr": round(snr, 1),
            "false_alarms": float(f"{false_alarms:.3g}"),
        }
    return report | {"warnings": source.warnings, "left_out": faults}


def _folder(folder: Path) -> Path:
    """An earlier answer is never replaced: its .par files may have been edited."""
    folder = folder.resolve()
    if any((folder / name).exists() for name in (_TOAS, _PLOT, _REPORT)) or any(
        folder.glob("orbit-*.par")
    ):
        raise UsageError(f"{folder} holds an earlier solution. Choose another --out.")
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def _saved(folder: Path, report: Report) -> Report:
    report["folder"] = str(folder)
    write_text(folder / _REPORT, json.dumps(report, indent=1) + "\n")
    return report


def _report(
    folder: Path, data: Arrivals | Periods | None, answer: Answer, known: _Known, request: Request
) -> Report:
    report: Report = {"format_version": 1, "verdict": answer.verdict, "reason": answer.reason}
    report |= {"solutions": [], "plot": None, "observe_next_mjd": None}
    if not (data and answer.aliases):
        return report
    from roemer.solve.plot import solution_figure  # Matplotlib takes a second to load

    with atomic_path(folder / _PLOT) as partial_file:
        solution_figure(data, answer, known.name, known.profiles).savefig(partial_file, dpi=90)
    report["plot"] = str(folder / _PLOT)
    if answer.verdict == "no fit":
        return report
    times_s = (np.array(request.dates, dtype=np.float64) - data.epoch.days) * DAY_S
    for number, alias in enumerate(answer.aliases[:_LISTED], 1):
        if alias.probability < _LEAST_PROBABILITY:
            break
        solution, par = solution_of(data, answer, alias), folder / f"orbit-{number}.par"
        notes = [
            f"From roemer {__version__}: orbit {number} of {known.name}, with probability "
            f"{alias.probability:.3g}. The verdict is {answer.verdict}.",
            "The errors allow for the terms that are left out or held, such as OMDOT and F1.",
            *["The list gave no DM."] * (known.dm is None),
        ]
        write_lines(
            par, par_lines(solution, data.epoch, known.position, known.dm, notes, known.source)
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
        entry = _entry(solution, data, known)
        report["solutions"].append(entry | {"par": str(par), "predictions": predictions})
    if answer.verdict == "ambiguous":
        report["observe_next_mjd"] = round(_next_mjd(data, answer, known, request.after), 3)
    return report


def _entry(solution: Solution, data: Arrivals | Periods, known: _Known) -> Report:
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
    if known.position:
        offsets_rad = solution.values.east_rad, solution.values.north_rad
        entry["ra_deg"], entry["dec_deg"] = moved(known.position, *offsets_rad)
    if known.position and known.source:
        cos_dec = math.cos(math.radians(known.position[1]))
        entry["ra_deg_error"] = math.degrees(solution.errors.east_rad) / cos_dec
        entry["dec_deg_error"] = math.degrees(solution.errors.north_rad)
    return entry


def _next_mjd(
    data: Arrivals | Periods, answer: Answer, known: _Known, after: float | None
) -> float:
    """UTC, and with the source well up at the last telescope, as far as those are known."""
    after_s = max(float(data.times_s.max()), ((after or 0) - data.epoch.days) * DAY_S)
    site = known.source.timed[-1][0].header.site_itrf_m if known.source else None
    up = partial(is_up, site, known.position, data.epoch) if site and known.position else None
    best_s = best_time_s(answer.aliases, after_s, up)
    if known.position:
        return float(utc_mjds(data.epoch, np.array([best_s]), known.position)[0])
    return data.epoch.days + best_s / DAY_S
