"""`roemer report`: gather a survey's state, candidates and labels into one page."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from roemer.errors import InputError
from roemer.formats.tables.candidates import read_candidates
from roemer.formats.tables.cells import read_table, unguarded
from roemer.formats.tables.labels import Label, read_labels, write_labels
from roemer.jobs.digests import digest
from roemer.jobs.mask import MASK
from roemer.report.masks import summarise_mask
from roemer.report.matching import in_order, labels_of, match_labels
from roemer.report.page import write_page
from roemer.survey.layout import Layout
from roemer.survey.publish import known_pulsars
from roemer.survey.records import read_record, write_record
from roemer.survey.state import Survey
from roemer.survey.status import survey_status

MAX_ROWS = 250_000


@dataclass(frozen=True)
class Report:
    page: Path
    candidates: int
    left_out: int  # beyond MAX_ROWS
    added: int  # rows that labels.csv gained
    changed: int  # candidates whose label a newer one of the same reviewer took the place of
    labelled: int
    disputed: int  # candidates whose reviewers disagree
    strays: int  # labels that fit no candidate now


def labels_path(layout: Layout) -> Path:
    return layout.results / "labels.csv"


def kept_labels(layout: Layout) -> list[Label]:
    return read_labels(path) if (path := labels_path(layout)).exists() else []


def write_report(config_path: Path, label_files: Sequence[Path] = ()) -> Report:
    """Add the labels in these files to the survey's own, and write results/report.html."""
    survey = Survey.open(config_path)
    layout = survey.layout
    kept = in_order(kept_labels(layout))
    labels = in_order([*kept, *(label for path in label_files for label in read_labels(path))])
    table = read_candidates(layout.candidates) if layout.candidates.exists() else iter(())
    rows, left_out = list(islice(table, MAX_ROWS)), sum(1 for _ in table)
    if len(labels) > len(kept):
        write_labels(labels_path(layout), labels)
    page = layout.results / "report.html"
    facts = {
        "name": (config_path if config_path.is_dir() else config_path.parent).resolve().name,
        "key": digest(ascii(str(layout.results.resolve()))),  # under which a browser keeps labels
        "config": shlex.quote(str(config_path.absolute())),
        "leftOut": left_out,
        "beams": _beams(survey, config_path),
        "pulsars": _pulsars(survey),
        "missed": _missed(layout.results / "known_pulsars.csv"),
    }
    write_page(page, rows, labels, facts)
    (before, _), (after, strays) = match_labels(rows, kept), match_labels(rows, labels)
    return Report(
        page,
        len(rows),
        left_out,
        added=len(labels) - len(kept),
        changed=sum(
            any(old.label not in ("", after[rank][name].label) for name, old in opinions.items())
            for rank, opinions in before.items()
        ),
        labelled=sum(bool(labels_of(opinions)) for opinions in after.values()),
        disputed=sum(len(labels_of(opinions)) > 1 for opinions in after.values()),
        strays=strays,
    )


def _beams(survey: Survey, config_path: Path) -> list[dict[str, Any]]:
    """Each beam's status and what its mask does. Masks are large, so each is read only once."""
    cache = survey.layout.work / "flagged.json"
    known, summaries = read_record(cache).get("summaries", {}), {}
    beams: list[dict[str, Any]] = survey_status(config_path)["beams"]
    for beam, state in zip(beams, survey.states(), strict=True):
        beam["pointing"], beam["beam"] = unguarded(beam["pointing"]), unguarded(beam["beam"])
        if state.listed and (aim := survey.aim(state.beam)).position_deg:
            beam["aim"] = [*(round(angle, 6) for angle in aim.position_deg), aim.width_arcmin]
        name = state.products and state.products.name(MASK)
        if name and (summary := summarise_mask(survey.layout.work / name, known.get(name))):
            summaries[name] = summary
            beam |= summary["page"]
            beam["warnings"] = list(dict.fromkeys([*beam["warnings"], *summary["warnings"]]))
    if summaries:
        write_record(cache, {"summaries": summaries})
    return beams


def _pulsars(survey: Survey) -> list[list[object]]:
    """The name, position, period in ms and DM of each known one."""
    try:
        pulsars = known_pulsars(survey.config)
    except InputError:  # the results may have been copied without them
        return []
    return [
        [
            p.name,
            round(p.ra_deg, 5),
            round(p.dec_deg, 5),
            float(f"{1e3 / p.frequency_hz:.7g}"),
            p.dm,
        ]
        for p in pulsars
    ]


def _missed(path: Path) -> list[dict[str, str]] | None:
    if not path.exists():
        return None
    (_, names), *rows = read_table(path, ("name", "found"))
    pulsars = (dict(zip(names, map(unguarded, cells), strict=True)) for _, cells in rows)
    return [one for one in pulsars if one["found"].strip().lower() in ("", "0", "false", "no")]
