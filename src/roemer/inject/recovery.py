"""Take an injected beam through the stages of one search, at the DMs around its pulsars."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from roemer.dedisperse.plan import plan_trials
from roemer.fold.cube import Timing
from roemer.fold.measure import Fold
from roemer.formats.observation.beam import Beam, beam_clock, top_delay_s
from roemer.formats.observation.header import Header
from roemer.inject.beam import HeaderRecording
from roemer.jobs import STAGES
from roemer.jobs.stage import Task
from roemer.simulate.spec import Pulsar

_NEAREST_DMS = 2
_SLACK_BINS = 3


class Recovery:
    """Thresholds and false alarms are those of the whole search, over all its DM trials."""

    def __init__(self, task: Task) -> None:
        self._task, self._plan = task, plan_trials(task.data.header, task.config.dm)
        searched = {index for stage in STAGES for index in stage.dm_indices(task, self._plan)}
        self.dms = self._plan.dms[sorted(searched)]

    def folds(self, beam: Beam, dm: float) -> list[Fold]:
        """Every signal that the search lists near this DM, refined."""
        nearest = self.dms[np.argsort(np.abs(self.dms - dm))[:_NEAREST_DMS]]
        config = self._task.config
        trials = config.dm.model_copy(update={"values": tuple(nearest.tolist())})
        task = replace(
            self._task,
            config=config.model_copy(update={"dm": trials}),
            injected=beam,
            whole_plan=self._plan,
            results=dict(self._task.results),
        )
        with task.files:
            return list(task.result(STAGES[-1]))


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
