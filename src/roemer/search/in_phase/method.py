"""How one search adds harmonics in phase.

With one template it can afford to sweep every spin. A bank's weak peaks are followed instead.
"""

from collections.abc import Sequence

from roemer.arrays import Floats
from roemer.formats.stores.series import DmPlan
from roemer.search.in_phase.chances import Ladder, count_maxima
from roemer.search.in_phase.ladder import SweptLadder
from roemer.search.in_phase.seeds import WIDER_BAND, FollowedLadder
from roemer.search.layout import Trial, trial_of
from roemer.search.settings import SearchSettings


class Method:
    """`banks` holds the motions of each segment, or one set for all."""

    def __init__(self, plan: DmPlan, banks: Sequence[Floats], settings: SearchSettings) -> None:
        self._plan, self._banks, self._settings = plan, banks, settings
        self.sweeps = settings.in_phase and all(len(motions) == 1 for motions in banks)
        self.follows = settings.in_phase and not self.sweeps
        self._ladders: dict[tuple[int, int], FollowedLadder] = {}

    def widened(self, trial: Trial) -> Trial:
        band_hz = WIDER_BAND * 0.5 / trial.tsamp_s
        return trial_of(self._plan, self._settings.segments, band_hz, trial.segment, trial.dm_index)

    def followed(self, trial: Trial) -> FollowedLadder:
        bank = trial.segment % len(self._banks)
        if (key := (bank, trial.downsample)) not in self._ladders:
            wide = self.widened(trial)
            self._ladders[key] = FollowedLadder(trial, wide, self._banks[bank], self._settings)
        return self._ladders[key]

    def count(self, trials: list[Trial]) -> Floats:
        """The search's false alarms above each of `SCORES`. One segment stands for all."""
        own = [trial for trial in trials if trial.segment == 0]
        ladders: dict[int, Ladder] = {
            downsample: SweptLadder(trial, self._settings) if self.sweeps else self.followed(trial)
            for downsample, trial in {trial.downsample: trial for trial in own}.items()
        }
        return count_maxima(self._plan, own, ladders) * self._settings.segments
