"""Take an injected beam through the stages of one search, at the DMs around its pulsars."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from roemer.config.model import Config
from roemer.dedisperse.plan import plan_trials
from roemer.dedisperse.stage import dedisperse
from roemer.fold.cube import Timing, fold_cubes
from roemer.fold.measure import Fold, measure_fold
from roemer.formats.observation.beam import Beam, beam_clock, top_delay_s
from roemer.formats.observation.header import Header
from roemer.formats.stores.bank import Bank
from roemer.inject.beam import HeaderRecording
from roemer.jobs.stages import sift_results, whitened
from roemer.search import layout
from roemer.search.stage import search_chunk
from roemer.search.trials import count_trials
from roemer.simulate.spec import Pulsar

_NEAREST_DMS = 2
_SLACK_BINS = 3


class Recovery:
    """Thresholds and false alarms are those of the whole search, over all its DM trials."""

    def __init__(
        self, config: Config, name: str, header: Header, banks: Sequence[Bank], threads: int
    ) -> None:
        self._config, self._name, self._banks, self._threads = config, name, banks, threads
        search, plan = config.searches[name], plan_trials(header, config.dm)
        band_hz = layout.band_hz(plan, search, banks[0].design_frequency_hz)
        trials = layout.lay_out(plan, search.segments, band_hz)
        self.dms = plan.dms[sorted({trial.dm_index for trial in trials})]
        self._false_alarms = count_trials(plan, trials, [bank.motions for bank in banks], search)

    def folds(self, beam: Beam, dm: float) -> list[Fold]:
        """Every signal that the search lists near this DM, refined."""
        config, search = self._config, self._config.searches[self._name]
        nearest = self.dms[np.argsort(np.abs(self.dms - dm))[:_NEAREST_DMS]]
        trials = config.dm.model_copy(update={"values": tuple(nearest.tolist())})
        with tempfile.TemporaryDirectory(prefix="roemer-inject-") as folder:
            dedisperse(beam, trials, Path(folder) / "series.h5", self._threads)
            with whitened(Path(folder) / "series.h5", config.rfi) as (series, whitener):
                result = search_chunk(
                    series, whitener, self._banks, search, config.sift.max_false_alarms,
                    threads=self._threads, backend=config.backend, false_alarms=self._false_alarms,
                )  # fmt: skip
                signals = sift_results(
                    series, whitener, {self._name: result}, config.searches, config.sift,
                    config.fold,
                )  # fmt: skip
        return [
            measure_fold(cube, beam.header) for cube in fold_cubes(beam, signals, self._threads)
        ]


def folds_of(pulsar: Pulsar, folds: Sequence[Fold], header: Header) -> list[Fold]:
    """Those whose fundamental lies where the pulsar's did, during their segment."""
    truth = HeaderRecording(header).ephemeris(pulsar)
    timing = Timing(beam_clock(header), pulsar.dm * top_delay_s(header))
    spans = {(fold.signal.start_s, fold.signal.duration_s) for fold in folds}
    ranges_hz = {span: timing.frequency_range_hz(truth, *span) for span in spans}

    def is_own(fold: Fold) -> bool:
        low_hz, high_hz = ranges_hz[fold.signal.start_s, fold.signal.duration_s]
        slack_hz = _SLACK_BINS / fold.signal.duration_s
        return low_hz - slack_hz < fold.apparent_hz < high_hz + slack_hz

    return list(filter(is_own, folds))
