"""`roemer solve`: from lists of periods or from a survey, into a new folder."""

import json
import math
import re
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

from roemer.errors import InputError, UsageError
from roemer.formats.atomic import write_lines, write_text
from roemer.formats.files import unused_path
from roemer.orbit.epoch import DAY_S
from roemer.solve.aliases import ONE_DAY, Answer, solve_orbit
from roemer.solve.days import Source
from roemer.solve.orbits import PLOT, Pulsar, Report, Request, report_orbits
from roemer.solve.period_list import read_periods
from roemer.solve.tempo import tim_lines

if TYPE_CHECKING:
    from roemer.config.manifest import Beam
    from roemer.solve.beams import Reader

_TOAS, _REPORT = "arrivals.tim", "solve.json"


def solve_periods(paths: Sequence[Path], request: Request) -> Report:
    data, notes = read_periods(paths)
    folder = _folder(request.out or unused_path(Path(), "solve"))
    answer = solve_orbit(data)
    report = report_orbits(
        folder, data, answer, Pulsar(paths[0].name, notes.position_deg, notes.dm), request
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
    rows, pulsar = target.ephemerides(), Pulsar(target.name, target.position, target.dm)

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
        report = report_orbits(folder, None, Answer("no fit", reason, []), pulsar, request)
        return report | {"toas": None, "detections": [], "warnings": [], "left_out": faults}
    offset_rad = math.radians(target.width_arcmin / 60) / 3 if target.position else 0.0
    pulsar.source = source = Source(list(days.values()), target.dm, target.position, offset_rad)
    if (answer := source.solve()).verdict != "no fit":
        read([beam for beam in (*target.rows, *target.others(reader.survey)) if beam not in rows])
        source.add([day for day in days.values() if day not in source.days])
        answer = source.with_others(answer)
    pulsar.profiles = source.profiles()
    report = report_orbits(
        folder, source.arrivals() if source.timed else None, answer, pulsar, request
    )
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
    return report | {"warnings": reader.warnings + source.warnings, "left_out": faults}


def _folder(folder: Path) -> Path:
    """An earlier answer is never replaced: its .par files may have been edited."""
    folder = folder.resolve()
    if any((folder / name).exists() for name in (_TOAS, PLOT, _REPORT)) or any(
        folder.glob("orbit-*.par")
    ):
        raise UsageError(f"{folder} holds an earlier solution. Choose another --out.")
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def _saved(folder: Path, report: Report) -> Report:
    report["folder"] = str(folder)
    write_text(folder / _REPORT, json.dumps(report, indent=1) + "\n")
    return report
