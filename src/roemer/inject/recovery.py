"""Take an injected beam through the stages, at the DM trials and spins around its pulsars."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from roemer.dedisperse.plan import plan_trials
from roemer.fold.cube import Timing
from roemer.fold.measure import Fold
from roemer.formats.observation.beam import Beam, beam_clock, top_delay_s
from roemer.formats.observation.header import Header
from roemer.inject.beam import HeaderRecording
from roemer.jobs import STAGES
from roemer.jobs.stage import Focus, Spins, Task
from roemer.simulate.spec import Pulsar

_NEAREST_DMS = 2
_SLACK_BINS = 3
_EARTH_SPEED = 1.1e-4  # v/c


class Recovery:
    """Thresholds and false alarms are those of all the config's searches, over all their trials.

    Only the searches that are named do any work.
    """

    def __init__(self, task: Task, searches: Collection[str] = ()) -> None:
        plan = plan_trials(task.data.header, task.config.dm)
        # Beams that are alike share one plan, and with it all that is worked out from that.
        alike = plan.nsamples, plan.tsamp_s, plan.sweep_s, plan.top_delay_s, plan.dms.tobytes()
        self.task, self.plan = task, task.memo.setdefault(alike, plan)
        self.header = task.data.header
        self._finders = list(product(STAGES, searches or task.config.searches))
        self.dms = self.plan.dms[sorted(set().union(*self._trials((0, np.inf)).values()))]

    def folds(self, beam: Beam, pulsars: Sequence[Pulsar]) -> list[Fold]:
        """Every signal that is listed near these pulsars, refined. They share one DM."""
        away = np.abs(self.plan.dms - pulsars[0].dm)
        work = defaultdict[tuple[str, str], dict[int, list[Spins]]](dict)
        for spins_hz in (one for pulsar in pulsars for one in _ranges_hz(pulsar, self.header)):
            for finder, indices in self._trials(spins_hz).items():
                for index in sorted(indices, key=away.item)[:_NEAREST_DMS]:
                    work[finder].setdefault(index, []).append(spins_hz)
        if not (wanted := sorted(set[int]().union(*work.values()))):
            return []
        config = self.task.config
        trials = config.dm.model_copy(update={"values": tuple(self.plan.dms[wanted].tolist())})
        task = replace(
            self.task,
            config=config.model_copy(update={"dm": trials}),
            injected=beam,
            focus=Focus(self.plan, wanted, work),
            results=dict(self.task.results),
        )
        with task.files:
            return list(task.result(STAGES[-1]))

    def _trials(self, spins_hz: Spins) -> dict[tuple[str, str], Collection[int]]:
        return {
            (stage.name, name): stage.dm_indices(
                replace(self.task, search=name), self.plan, spins_hz
            )
            for stage, name in self._finders
        }


def folds_of(pulsar: Pulsar, folds: Sequence[Fold], header: Header) -> list[Fold]:
    """Those whose fundamental lies where the pulsar's did, during their segment."""
    truth = HeaderRecording(header).ephemeris(pulsar)
    timing = Timing(beam_clock(header), pulsar.dm * top_delay_s(header))
    spans = {(fold.signal.start_s, fold.signal.duration_s) for fold in folds}
    ranges_hz = {span: timing.frequency_range_hz(truth, *span) for span in spans}

    def is_own(fold: Fold) -> bool:
        low_hz, high_hz = ranges_hz[fold.signal.start_s, fold.signal.duration_s]
        slack_hz = _SLACK_BINS / fold.signal.duration_s
        own_hz = (fold.apparent_hz / number for number in _multiples(pulsar))
        return any(low_hz - slack_hz < hz < high_hz + slack_hz for hz in own_hz)

    return list(filter(is_own, folds))


def _multiples(pulsar: Pulsar) -> tuple[int, ...]:
    """Two peaks may pass for one at twice the spin."""
    return (1, 2) if len(pulsar.components) > 1 else (1,)


def _ranges_hz(pulsar: Pulsar, header: Header) -> list[Spins]:
    recording = HeaderRecording(header)
    timing = Timing(recording.clock(), pulsar.dm * top_delay_s(header))
    low_hz, high_hz = timing.frequency_range_hz(recording.ephemeris(pulsar), 0, header.duration_s)
    slack_hz = _SLACK_BINS / header.duration_s + _EARTH_SPEED * high_hz
    return [(n * low_hz - slack_hz, n * high_hz + slack_hz) for n in _multiples(pulsar)]
