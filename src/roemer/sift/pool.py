"""The peaks of one segment of one search that no signal has claimed yet."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from roemer.arrays import Bools, Floats, Floats32
from roemer.formats.stores.peaks import Peaks, SearchResult
from roemer.formats.stores.series import DmPlan
from roemer.orbit.barycentre import Clock
from roemer.orbit.demodulation import emission_line, emission_s
from roemer.sift.dm_response import DmResponse, full_band_response
from roemer.sift.footprint import SAFETY, Footprint, leaked_power, unclaimed
from roemer.significance import surprise_of_power

_TRACK_STEPS = 48
_NEGLIGIBLE_POWER = 0.25
_OWN_DM_FALSE_ALARMS = 1e-3  # a peak must be this sure to be told from a signal by its DM
_OWN_DM_GAIN = 5.0  # in surprise
_MIN_SPEED = 5e-4  # v/c allowed to a pulsar between segments, whatever was searched
TEMPLATE_DISCOUNT = 0.1  # what a lucky fit to the frequency grid can gain is no sign of an orbit


@dataclass(frozen=True, eq=False)
class Pick:
    """One peak of a pool."""

    peak: np.void
    leaks: Floats32  # the power that brighter signals claim in each harmonic
    surprise: float  # of what they leave

    def surprise_with(self, powers: Floats32) -> float:
        """The same, had the harmonics held these powers."""
        left = unclaimed(powers, self.leaks[: len(powers)]).sum()
        return float(surprise_of_power(left, len(powers)))


@dataclass(frozen=True, eq=False)
class Claim:
    """A signal's claim to the peaks that it explains."""

    footprint: Footprint
    peak: np.void  # that it was found from
    pool: "Pool"
    # None for a peak that may be noise, which claims at every DM alike.
    dm_response: Callable[[], DmResponse] | None
    floor: float  # a peak goes if it falls below this fraction of the threshold
    train: np.void | None = None  # as the sweep of the same search found the signal


class Pool:
    follows_phase = False  # whether a peak's motion is fitted to its signal, and no mere template

    def __init__(
        self, name: str, result: SearchResult, segment: int, plan: DmPlan, clock: Clock
    ) -> None:
        self.name, self.result, self._plan = name, result, plan
        self._duration_s = plan.duration_s / result.segments
        self._start_s = segment * self._duration_s
        self._clock = clock.starting_at(self._start_s)
        self.peaks: Peaks = result.peaks[result.peaks["segment"] == segment]
        self.surprise = surprise_of_power(self.peaks["power"], self.peaks["harmonics"])
        self._leaks = np.zeros((len(self.peaks), 16), dtype=np.float32)

    @property
    def span_s(self) -> tuple[float, float]:
        """The start and the duration of its segment."""
        return self._start_s, self._duration_s

    def keep(self, which: Bools) -> None:
        self.peaks, self.surprise = self.peaks[which], self.surprise[which]
        self._leaks = self._leaks[which]

    def score(self) -> Floats:
        """Of two searches that see a signal equally well, the smaller describes it better."""
        kept = 1 - TEMPLATE_DISCOUNT * (self.result.templates > 1)
        return self.surprise * kept - self.result.false_alarms.log_trials(self.surprise)

    def pick(self, index: int) -> Pick:
        return Pick(
            self.peaks[index].copy(), self._leaks[index].copy(), float(self.surprise[index])
        )

    def lower(self, index: int, leaks: Floats32) -> None:
        """Let a peak's leaks be at least these."""
        which = np.arange(len(self.peaks)) == index
        self._leaks[index] = np.maximum(self._leaks[index], leaks)
        self.surprise[which] = self._surprise_left(which, np.zeros_like(leaks))
        self.keep(~which | (self.surprise >= self.result.threshold_surprise))

    def take_best(self) -> Pick:
        index = int(self.score().argmax())
        pick = self.pick(index)
        self.keep(np.arange(len(self.peaks)) != index)
        return pick

    def yield_to(self, claim: Claim) -> None:
        """Drop the peaks that are not significant without a signal's power."""
        if not len(self.peaks):
            return
        _, first, template = np.unique(self.peaks["template"], True, return_inverse=True)
        tracks, doubt, courses = self._tracks(self.peaks["motion"][first], claim)
        leaks = leaked_power(
            claim.footprint,
            np.ascontiguousarray(self.peaks["frequency_hz"]),
            self.peaks["harmonics"].astype(np.int64),
            tracks[template],
            1 / (self._plan.tsamp_s * self._plan.downsamples[self.peaks["dm_index"]]),
            self._duration_s,
            doubt,
            courses[template],
        )
        leaks[leaks <= _NEGLIGIBLE_POWER] = 0
        touched = np.asarray(leaks.any(axis=1))
        leaks = self._faded(claim, touched, leaks[touched])
        self.surprise[touched] = self._surprise_left(touched, leaks)
        self._leaks[touched] += leaks
        self.keep(~touched | (self.surprise >= claim.floor * self.result.threshold_surprise))

    def _tracks(self, motions: Floats, claim: Claim) -> tuple[Floats, float, Floats]:
        """As `leaked_power` takes them, with its doubt and the courses."""
        doubt = 2 * max(_MIN_SPEED, self.result.max_speed, claim.pool.result.max_speed)
        span_s = self._start_s, self._start_s + self._duration_s
        theirs = np.ones((1, 1))
        if claim.pool._covers(*span_s):
            theirs, doubt = claim.pool._doppler(claim.peak["motion"], *span_s), 0.0
        ratio = self._doppler(motions, *span_s) / theirs
        tracks = np.empty((len(motions), 4))
        tracks[:, 0], tracks[:, 1] = ratio.min(axis=1), ratio.max(axis=1)
        tracks[:, 2:] = 1 / theirs.max(), 1 / theirs.min()
        is_known = self.follows_phase and claim.pool.follows_phase and not doubt
        return tracks, doubt, ratio if is_known else ratio[:, :0]

    def _surprise_left(self, which: Bools, leaks: Floats32) -> Floats:
        left = unclaimed(self.peaks["powers"][which], self._leaks[which] + leaks).sum(axis=1)
        return surprise_of_power(left, self.peaks["harmonics"][which])

    def _faded(self, claim: Claim, which: Bools, leaks: Floats32) -> Floats32:
        """The leaks, lowered for the peaks that stand clear of the signal at another DM."""
        plan = self._plan
        if claim.dm_response is None or not plan.sweep_s:
            return leaks
        dms = plan.dms[self.peaks["dm_index"][which]]
        tones_hz = self.peaks["frequency_hz"][which, None] * np.arange(1, leaks.shape[1] + 1)
        smear_s = np.abs(dms - plan.dms[claim.peak["dm_index"]])[:, None] * plan.sweep_s
        least = np.maximum(
            self._surprise_left(which, leaks) + _OWN_DM_GAIN,
            self.result.false_alarms.surprise_for(_OWN_DM_FALSE_ALARMS),
        )
        bare = leaks / SAFETY  # the response has a margin of its own
        faded = (bare * full_band_response(tones_hz * smear_s)).astype(np.float32)
        hopeful = self._surprise_left(which, faded) > least
        for dm in np.unique(dms[hopeful]):
            rows = hopeful & (dms == dm)
            faded[rows] = bare[rows] * claim.dm_response().at(dm, tones_hz[rows])
        clear = self._surprise_left(which, faded) > least
        return np.where(clear[:, None], faded, leaks)

    def _covers(self, start_s: float, stop_s: float) -> bool:
        slack_s = 1e-6 * self._duration_s
        return (
            self._start_s - slack_s < start_s
            and stop_s < self._start_s + self._duration_s + slack_s
        )

    def _doppler(self, motions: Floats, start_s: float, stop_s: float) -> Floats:
        """Recorded over apparent frequency, in steps between two times of the beam."""
        recorded_s = np.linspace(start_s, stop_s, _TRACK_STEPS + 1) - self._start_s
        rate = np.diff(emission_s(motions, self._clock, recorded_s)) / np.diff(recorded_s)
        return np.asarray(rate / emission_line(motions, self._clock, self._duration_s)[1][:, None])
