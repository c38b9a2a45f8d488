"""Fold and plot a beam's signals, and write its table."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from roemer.jobs.digests import KeyParts
from roemer.jobs.known import KNOWN, removal_values, searched_beam
from roemer.jobs.mask import MASK, clean_beam
from roemer.jobs.sift import SIFT, expected_signals
from roemer.jobs.stage import Stage, Task
from roemer.jobs.step import MANY_CANDIDATES, MANY_CHANNELS, BeamPlan, Step

if TYPE_CHECKING:
    from roemer.fold.measure import Fold

_CANDIDATE_MB, _ALL_CANDIDATES_MB = 1.7, 1500
_THREAD_MB, _THREAD_SHARE = 90, 0.2  # its blocks or its plots, and of what the candidates take
_PLOT_BYTES = 100_000
_WIDE_RANGE_TRIALS = 1000


class FoldStage(Stage[list["Fold"]]):
    name = "fold"
    output = "beams/{beam}/done-{key}.json"
    reads = (SIFT, MASK, KNOWN)
    changes = (
        "Resolves narrow pulses, measures S/N rightly across gaps, finds interpulses, refines "
        "accelerations into orbits, gives ranges for orbits, and blames mains only on evidence.",
        "Credits pulses of several peaks and pulsars that shine for a part of the time, takes "
        "far brighter pulsars out, notices drifts, carries orbits through periastron, and "
        "gives errors and eccentric ranges.",
    )
    rates = {"start_fold": 1.7, "fold_value": 8e-10, "fold_candidate": 0.3}
    cases = (MANY_CHANNELS, *MANY_CANDIDATES)

    def key(self, parts: KeyParts, search: str) -> str:
        return parts.key(SIFT)

    def steps(self, beam: BeamPlan) -> Iterator[Step]:
        count, header = expected_signals(beam.config), beam.header
        # In units of reading a value. Candidates share their sub-bands if they are many, or close.
        apart = count * min(len(beam.dm_plan.dms) / _WIDE_RANGE_TRIALS, 1)
        values = beam.values * (1 + 0.25 * apart**0.5) + count * header.nsamples
        units = {"fold_value": values + removal_values(beam), "fold_candidate": count}
        threads = beam.threads(self, units)
        yield beam.step(
            self, units, beam.file_bytes, reads_beam=True, working_mb=_held_mb(count, threads),
            worst_mb=_held_mb(beam.config.fold.max_candidates, threads), rows=count, plots=count,
            kept_bytes=count * _PLOT_BYTES,
        )  # fmt: skip

    def make(self, task: Task) -> list[Fold]:
        from roemer.fold.passes import measure_signals

        return list(measure_signals(searched_beam(task), task.result(SIFT), task.threads))

    def warnings(self, task: Task) -> tuple[str, ...]:
        return task.result(MASK).warnings + task.result(KNOWN).warnings

    def known_snrs(self, task: Task) -> dict[str, float]:
        return task.result(KNOWN).snrs

    def run(self, task: Task, output: Path) -> None:
        """It plots each fold as that is made, and keeps none. The runner writes the receipt."""
        from roemer.fold.passes import measure_signals
        from roemer.fold.stage import fold_signals
        from roemer.formats.tables.candidates import write_candidates

        given = [task.arguments[name] for name in ("pointing", "beam", "results", "plots")]
        pointing, beam, results, plots = given
        taken_out = [one.signal for one in task.result(KNOWN).bright]
        known = measure_signals(clean_beam(task), taken_out, task.threads) if taken_out else ()
        signals = task.result(SIFT)
        rows = fold_signals(
            searched_beam(task), signals, pointing, beam, results, plots, task.threads, list(known)
        )
        write_candidates(task.arguments["table"], rows)


FOLD = FoldStage()


def _held_mb(candidates: float, threads: int) -> float:
    cubes_mb = min(candidates * _CANDIDATE_MB, _ALL_CANDIDATES_MB)
    return cubes_mb + threads * (_THREAD_MB + _THREAD_SHARE * cubes_mb)
