"""`roemer export`: choose candidates, and write them into a new folder in another tool's format."""

import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from roemer import __version__
from roemer.config.manifest import Beam
from roemer.dedisperse.settings import DmSettings
from roemer.dedisperse.stage import dedisperse
from roemer.errors import InputError, UsageError
from roemer.export.candyjar import Entry, write_candyjar
from roemer.export.choice import Choice, choose
from roemer.export.cleaned import as_searched
from roemer.export.peasoup import write_overview
from roemer.export.placed import Placed, file_names, place_rows
from roemer.export.polycos import USUAL_SPAN_MINUTES, usual_predictor_error_turns
from roemer.export.prepfold import write_prepfold
from roemer.export.pulsarx import write_candfile
from roemer.export.recorded import POOR_FIT_TURNS, as_polynomial, as_recorded
from roemer.export.script import files_to_fold, write_script
from roemer.export.series import write_dedispersed, write_demodulated
from roemer.formats.ancillary.candidate_par import write_par
from roemer.formats.files import unused_path
from roemer.formats.observation.reader import open_observation
from roemer.formats.stores.series import open_series
from roemer.formats.tables.candidates import Candidate
from roemer.survey.state import Survey

_SERIES = ("dedispersed", "demodulated")


@dataclass
class Exported:
    folder: Path
    candidates: int = 0
    warnings: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)  # one for each beam that is left out
    commands: list[list[str]] = field(default_factory=list)  # that fold them, run in the folder


def export_candidates(config_path: Path, form: str, choice: Choice, out: Path | None) -> Exported:
    survey = Survey.open(config_path)
    if form in _SERIES and not (choice.is_named or choice.top):
        raise UsageError("Each series is a large file. Choose some with --rank, --label or --top.")
    result = Exported(out or unused_path(survey.layout.results / "export", form))
    chosen = choose(survey, choice, result.warnings)
    entries: list[Entry] = []
    with _new_folder(result.folder) as folder:
        for beam, rows in chosen.items():
            try:
                if form == "par":
                    result.warnings += _write_pars(folder, beam, rows)
                else:
                    items = place_rows(survey, beam, rows)
                    if form == "prepfold":
                        _write_prepfold(folder, survey, beam, items, result)
                    elif form == "candyjar":
                        entries += [_entry(survey, beam, item) for item in items]
                    elif form in _SERIES:
                        result.warnings += _write_series(folder, form, survey, beam, items)
                    else:
                        _write_recorded(folder, form, survey, beam, items, result)
                result.candidates += len(rows)
            except InputError as error:
                result.faults.append(f"{beam}: {error}")
        if not result.candidates:
            raise InputError("\n".join(result.faults[:10]))
        if entries:
            write_candyjar(folder, entries)
        if result.commands:
            write_script(folder, result.commands)
    return result


def _write_pars(folder: Path, beam: Beam, rows: list[Candidate]) -> list[str]:
    """Returns warnings. The beam may be on tape, so it is opened only for a missing position."""
    warnings = []
    for row, name in zip(rows, file_names(beam, rows), strict=True):
        position = row.position_deg
        if row.barycentric and not position:
            position = open_observation(beam.files()).header.position_deg
        notes = [_origin(row), *["The position is the beam's centre."] * bool(position)]
        if (error_turns := usual_predictor_error_turns(row.ephemeris)) > POOR_FIT_TURNS:
            notes.append(
                f"TEMPO2's usual predictors, of {USUAL_SPAN_MINUTES} minutes each, cannot follow "
                f"this orbit: they err by up to {error_turns:.2f} turns r.m.s. Fold with the "
                "export prepfold or pulsarx, or ask TEMPO2 for shorter predictors."
            )
            warnings.append(f"rank {row.rank}: {notes[-1]}")
        write_par(folder / f"{name}.par", row.ephemeris, position, row.barycentric, notes)
    return warnings


def _origin(row: Candidate) -> str:
    return (
        f"From roemer {__version__}: pointing {row.pointing}, beam {row.beam}, search "
        f"{row.search}, segment {row.segment}. Folded S/N {row.snr_fold}."
    )


def _write_prepfold(
    folder: Path, survey: Survey, beam: Beam, items: list[Placed], result: Exported
) -> None:
    files = files_to_fold(beam.files(), folder / f"{beam.id}.dat", survey.config.header)
    for item in items:
        stem, row = folder / item.name, item.row
        command, error_turns = write_prepfold(stem, row, item.segment, files, [_origin(row)])
        result.commands.append(command)
        if error_turns > POOR_FIT_TURNS:
            result.warnings.append(
                f"rank {row.rank}: the model of prepfold -par follows its phase only to "
                f"{error_turns:.2f} turns r.m.s. Its command uses polycos, which are exact."
            )


def _entry(survey: Survey, beam: Beam, item: Placed) -> Entry:
    if not (plot := survey.layout.results / item.row.plot).is_file():
        raise InputError(f"the plot {plot} is missing. Restore it, or search the beam again.")
    segment, width_arcmin = item.segment, survey.aim(beam).width_arcmin
    candidate = as_polynomial(item.row, segment)
    return Entry(candidate, segment.header, segment.duration_s, width_arcmin, item.name, plot)


def _write_recorded(
    folder: Path, form: str, survey: Survey, beam: Beam, items: list[Placed], result: Exported
) -> None:
    """One file for each segment."""
    copy = folder / f"{beam.id}.dat"
    files = files_to_fold(beam.files(), copy, survey.config.header) if form == "pulsarx" else []
    for segment in dict.fromkeys(item.segment for item in items):
        fitted = [as_recorded(item.row, segment) for item in items if item.segment == segment]
        result.warnings += [
            f"rank {fit.row.rank}: the model of {form} follows its phase only to "
            f"{fit.error_turns:.2f} turns r.m.s. Its .par file is exact."
            for fit in fitted
            if fit.error_turns > POOR_FIT_TURNS
        ]
        header = segment.header
        name = beam.id + (f"_segment{segment.index}of{segment.count}" * (segment.count > 1))
        if form == "peasoup":
            write_overview(folder / name / "overview.xml", fitted, header, segment.fractions)
        else:
            path = folder / f"{name}.candfile"
            result.commands.append(write_candfile(path, fitted, files, segment))


def _write_series(
    folder: Path, form: str, survey: Survey, beam: Beam, items: list[Placed]
) -> list[str]:
    """The beam is read once, through the mask that it was searched with. Returns warnings."""
    data = open_observation(beam.files(), survey.config.header)
    warnings: list[str] = []
    cleaned = as_searched(survey, beam, data, warnings)
    dms = tuple(item.row.ephemeris.dm for item in items)
    settings = DmSettings(values=dms, resolution_us=survey.config.dm.resolution_us)
    store = folder / "series.h5"
    dedisperse(cleaned, settings, store)
    with open_series(store) as series:
        for item in items:
            ephemeris, path = item.row.ephemeris, folder / f"{item.name}.dat"
            trial = int(abs(series.plan.dms - ephemeris.dm).argmin())
            if form == "dedispersed":
                write_dedispersed(path, series, trial, data.header)
            else:
                write_demodulated(path, series, trial, item.segment, ephemeris)
    store.unlink()
    return warnings


@contextmanager
def _new_folder(folder: Path) -> Iterator[Path]:
    """It appears whole or not at all, and replaces nothing: a .par file may have been edited."""
    folder = folder.resolve()
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise UsageError(f"{folder} exists, and is not an empty folder. Choose another --out.")
    partial = folder.with_name(f".exporting-{secrets.token_hex(6)}")
    if exists := folder.exists():  # it may be the working directory, so it is filled, not replaced
        partial = folder / partial.name
    partial.mkdir(parents=True)
    try:
        yield partial
        if exists:
            for path in list(partial.iterdir()):
                path.rename(folder / path.name)
        else:
            partial.rename(folder)
    finally:
        shutil.rmtree(partial, ignore_errors=True)
