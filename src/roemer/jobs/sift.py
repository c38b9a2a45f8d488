"""From the peaks of all of a beam's searches to one entry for each signal."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from roemer.config.target import aimed, is_aimed
from roemer.jobs.dedisperse import DEDISPERSE
from roemer.jobs.digests import Digests, KeyParts, digest
from roemer.jobs.grow import GROW, growing
from roemer.jobs.mask import MASK
from roemer.jobs.parts import segment_samples, with_banks
from roemer.jobs.peaks import search_mb, whitener
from roemer.jobs.search import SEARCH
from roemer.jobs.search_size import search_size
from roemer.jobs.stage import Stage, Task
from roemer.jobs.step import MANY_CANDIDATES, BeamPlan, Step

if TYPE_CHECKING:
    import numpy as np

    from roemer.config.model import Config
    from roemer.formats.stores.peaks import SearchResult
    from roemer.formats.stores.series import Series
    from roemer.formats.stores.sifted import Signal

_ROWS_A_SIGNAL = 2  # that are read: its own trial, and DM 0
_FOUR_COPIES_UP_TO = 1 << 24  # samples. Longer series are whitened into two.


class SiftStage(Stage[list["Signal"]]):
    name = "sift"
    output = "beams/{beam}/sifted-{key}.h5"
    reads = (DEDISPERSE, SEARCH, GROW, MASK)
    changes = (
        "Lists what a bright pulsar causes as its harmonics, and tells pulsars that share "
        "harmonics apart by DM.",
        "Gives each pulsar of a crowded beam one row, also after growth, and marks the rates of "
        "machines and of regular gaps.",
    )
    rates = {"start_sift": 1.1, "sift_candidate": 0.015, "sift_sample": 2.5e-8}
    serial_units = ("sift_candidate", "sift_sample")
    cases = MANY_CANDIDATES

    def settings(self, config: Config, of: Digests, is_time_series: bool) -> str:
        """It stops at the most that are folded. The `sift` section sets the searches' depth."""
        return of(config.fold)

    def key(self, parts: KeyParts, search: str) -> str:
        settings = digest(parts.settings[SEARCH.name], parts.settings[self.name])
        if growth := parts.settings[GROW.name]:
            settings = digest(settings, growth)
        return digest(parts.key(DEDISPERSE), settings)

    def steps(self, beam: BeamPlan) -> Iterator[Step]:
        count = expected_signals(beam.config)
        samples = max(search_size(beam, name).stored_samples for name in beam.config.searches)
        units = {"sift_candidate": count, "sift_sample": count * samples}
        for search in growing(beam.config).values():  # only a bright peak needs its whole spectrum
            samples = max(samples, segment_samples(beam.dm_plan, search))
        read_bytes = round(count * _ROWS_A_SIGNAL * beam.dm_plan.row_bytes(samples))
        working_mb = search_mb(samples, threads=int(samples <= _FOUR_COPIES_UP_TO))
        yield beam.step(self, units, read_bytes, working_mb=working_mb)

    def make(self, task: Task) -> list[Signal]:
        from roemer.formats.stores.bank import Bank
        from roemer.orbit import kepler
        from roemer.search.layout import trial_of
        from roemer.search.stage import search_chunk, template_spectrum
        from roemer.sift.machinery import mark_diode
        from roemer.sift.spectrum import Spectrum
        from roemer.sift.stage import sift

        config, series, white = task.config, task.result(DEDISPERSE), whitener(task)
        results = {name: task.result(SEARCH, name) for name in sorted(with_banks(config))}
        grown = {name: task.result(GROW, name) for name in growing(config)}

        def probe(result: SearchResult, peak: np.void, view: Series) -> Spectrum:
            where = result.band_hz, int(peak["segment"]), int(peak["dm_index"])
            trial = trial_of(view.plan, result.segments, *where)
            own = white if view is series else white.of_gated(view)
            powers = template_spectrum(view, own, trial, peak["motion"])
            return Spectrum(powers, trial.half_bin_hz, trial.start_s, trial.duration_s)

        def search_again(view: Series) -> dict[str, SearchResult]:
            """Only an isolated search is cheap enough to repeat here."""
            for name, search in sorted(config.searches.items()):
                if search.is_still and search.segments == 1:
                    bank = Bank(kepler.motions(), "isolated")
                    quick = aimed(search, view.plan, view.clock.origin)
                    quick = quick.model_copy(update={"harmonics": search.summed_harmonics})
                    given = view, white.of_gated(view), [bank], quick, config.sift.max_false_alarms
                    return {name: search_chunk(*given, false_alarms=results[name].false_alarms)}
            return {}

        most = config.fold.max_candidates
        follow_ups = {name for name, search in config.searches.items() if is_aimed(search)}
        signals = sift(results, series, probe, config.sift, most, grown, search_again, follow_ups)
        if diode := task.result(MASK).diode:
            return mark_diode(signals, series.clock, 1 / (diode.clock[2] * series.plan.tsamp_s))
        return signals

    def run(self, task: Task, output: Path) -> None:
        from roemer.formats.stores.sifted import write_signals

        settings = task.config.sift.model_dump() | task.config.fold.model_dump()
        write_signals(output, self.make(task), settings)

    def load(self, task: Task, files: Sequence[Path]) -> list[Signal]:
        from roemer.formats.stores.sifted import read_signals

        return read_signals(files[0])


SIFT = SiftStage()


def expected_signals(config: Config) -> float:
    """What noise alone gives. Finished jobs correct this for the survey's interference."""
    return min(config.fold.max_candidates, config.sift.max_false_alarms)
