"""Which rows of candidates.csv are exported, or solved."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import islice
from pathlib import Path

from roemer.config.manifest import Beam
from roemer.errors import UsageError
from roemer.formats.tables.candidates import Candidate, read_candidates
from roemer.formats.tables.labels import LABELS
from roemer.report.matching import DISMISSIVE, Opinions, labels_of, match_labels
from roemer.report.review import kept_labels
from roemer.survey.publish import table_names
from roemer.survey.selection import select_beams
from roemer.survey.state import Survey

_MOST_DISPUTES = 10


@dataclass(frozen=True)
class Choice:
    """Conditions that must all hold. Unless rows are named, judged ones are left out."""

    ranks: Sequence[int] = ()
    labels: Sequence[str] = ()
    """Any reviewer's."""
    pointings: Sequence[str] = ()
    beams: Sequence[str] = ()
    top: int | None = None
    sources: Sequence[str] = ()
    distinct: bool = False
    """Only the best row of each source."""
    new: bool = False
    """As `distinct`, without known pulsars and what every reviewer of it has dismissed."""

    @property
    def is_named(self) -> bool:
        return bool(self.ranks or self.labels or self.sources)


def choose(survey: Survey, choice: Choice, warnings: list[str]) -> dict[Beam, list[Candidate]]:
    table = survey.layout.candidates
    if not table.exists():
        raise UsageError(f"{table} does not exist yet. `roemer run` writes it.")
    if unknown := set(choice.labels) - set(LABELS):
        raise UsageError(f"--label {min(unknown)} is not one of {', '.join(LABELS)}.")
    beams = {table_names(b): b for b in select_beams(survey.beams, choice.pointings, choice.beams)}
    last = max(choice.ranks, default=None)
    if last and last > (listed := sum(1 for _ in islice(read_candidates(table), last))):
        raise UsageError(f"--rank {last} is beyond the {listed:,} rows of {table}.")
    if choice.sources:
        _check_sources(table, choice.sources)
    opinions: dict[int, Opinions] = {}
    if (choice.labels or choice.new) and (labels := kept_labels(survey.layout)):
        opinions, _ = match_labels(read_candidates(table), labels)

    def wanted() -> Iterator[Candidate]:
        taken = set()
        for row in islice(read_candidates(table), last):
            if row.source in taken or not _passes(row, choice, opinions.get(row.rank, {})):
                continue
            if (row.pointing, row.beam) in beams:
                if row.source and (choice.distinct or choice.new):
                    taken.add(row.source)
                yield row
            elif not (choice.pointings or choice.beams):
                raise UsageError(
                    f"{table} lists {row.pointing}, beam {row.beam}, and the manifest does not. "
                    "`roemer run` brings the table up to date."
                )

    chosen: dict[Beam, list[Candidate]] = defaultdict(list)
    disputed = []
    for row in islice(wanted(), choice.top):
        chosen[beams[row.pointing, row.beam]].append(row)
        if len(labels_of(own := opinions.get(row.rank, {}))) > 1:
            said = (
                f"{one.reviewer or 'unnamed'}: {one.label}" for one in own.values() if one.label
            )
            disputed.append(f"rank {row.rank}: its reviewers disagree ({', '.join(said)}).")
    warnings += disputed[:_MOST_DISPUTES]
    if not chosen:
        hint = "Rows judged rfi or harmonic are exported only by --rank, --label or --source."
        if choice.labels:
            hint = "Labels from the page count after `roemer report --labels FILE`."
        raise UsageError(f"No row of {table} is chosen. {hint}")
    return chosen


def _check_sources(table: Path, names: Sequence[str]) -> None:
    listed = {row.source for row in read_candidates(table)} - {""}
    if unknown := sorted(set(names) - listed):
        close = get_close_matches(unknown[0], listed, 1)
        hint = f"Did you mean {close[0]}?" if close else "See its column `source`, or use --rank."
        raise UsageError(f"{table} has no source {unknown[0][:80]!r}. {hint}")


def _passes(row: Candidate, choice: Choice, opinions: Opinions) -> bool:
    labels = labels_of(opinions)
    is_dismissed = labels.issubset(DISMISSIVE) if labels else row.verdict != "candidate"
    return (
        (choice.is_named or not row.is_judged)
        and (not choice.ranks or row.rank in choice.ranks)
        and (not choice.labels or not labels.isdisjoint(choice.labels))
        and (not choice.sources or row.source in choice.sources)
        and not (choice.new and (is_dismissed or row.verdict == "known"))
    )
