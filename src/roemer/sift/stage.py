"""Take the best peak, measure its signal, let it claim the peaks that it explains, and repeat."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from roemer.arrays import Bools, Floats, Floats32
from roemer.formats.peaks import Peaks, SearchResult
from roemer.formats.series import DmPlan
from roemer.formats.sifted import Signal
from roemer.orbit.barycentre import Clock
from roemer.orbit.demodulation import emission_line, emission_s
from roemer.orbit.ephemeris import Ephemeris
from roemer.sift.footprint import Footprint, leaked_power, measure_footprint
from roemer.sift.fundamental import find_fundamental
from roemer.sift.settings import SiftSettings
from roemer.significance import sigma_of_surprise, surprise_of_power

_TRACK_STEPS = 48
_REAL_FALSE_ALARMS = 0.05  # in its own search: a peak below this is not taken for noise
_TEMPLATE_HANDICAP = 0.9  # what a lucky fit to the frequency grid can gain is no sign of an orbit
_TEMPLATE_WANDER = 4.0  # half bins
_MIN_SPEED = 5e-4  # v/c allowed to a pulsar between segments, whatever was searched
_GHOST_SHARE = 0.7
_NOISE_CLAIM = 0.5  # a peak that may be noise must take half of another to claim it


@dataclass(frozen=True, eq=False)
class Spectrum:
    """What a search saw in one DM trial under one template."""

    powers: Floats32
    half_bin_hz: float
    start_s: float
    duration_s: float


# Takes the name of a search, and one of its peaks.
Probe = Callable[[str, np.void], Spectrum]


def sift(
    results: Mapping[str, SearchResult],
    plan: DmPlan,
    clock: Clock,
    probe: Probe,
    settings: SiftSettings,
    max_signals: int,
) -> list[Signal]:
    """One signal for each source in the beam, best first."""
    pools = [
        _Pool(name, result, segment, plan, clock)
        for name, result in sorted(results.items())
        for segment in np.unique(result.peaks["segment"])
    ]
    doubt = 2 * max(_MIN_SPEED, *(result.max_speed for result in results.values()))
    for pool in pools:
        # A strong peak of a small search stays, however many trials the other searches add.
        pool.keep(
            (_false_alarms(results, pool.surprise) <= settings.max_false_alarms)
            | (pool.result.false_alarms.expected(pool.surprise) <= _REAL_FALSE_ALARMS)
        )

    signals: list[Signal] = []
    taken: list[Footprint] = []
    ghosts = 0
    while len(signals) < max_signals and (pools := [pool for pool in pools if len(pool.peaks)]):
        pool = max(pools, key=lambda pool: pool.score().max())
        index = int(pool.score().argmax())
        peak, surprise, result = pool.peaks[index], pool.surprise[index], pool.result
        pool.keep(np.arange(len(pool.peaks)) != index)

        spectrum = probe(pool.name, peak)
        if taken and _is_ghost(peak, spectrum):
            ghosts += 1
            if ghosts > max_signals:
                break
            pool.keep(~_same_sum(pool.peaks, peak, spectrum))
            continue
        unclaimed = spectrum.powers.copy()
        for footprint in taken:
            for low, high in zip(*_strong_lobes(footprint, spectrum.half_bin_hz), strict=True):
                unclaimed[low:high] = np.minimum(unclaimed[low:high], 1)
        spacing, lowest = np.array([peak["frequency_hz"], result.lowest_hz]) / spectrum.half_bin_hz
        comb = find_fundamental(unclaimed, spacing, int(peak["harmonics"]), lowest)
        wander = _TEMPLATE_WANDER if result.templates > 1 else 0.0
        footprint = measure_footprint(spectrum.powers, comb, spectrum.half_bin_hz, wander)

        real = bool(result.false_alarms.expected(surprise) <= _REAL_FALSE_ALARMS)
        for other in pools:
            other.yield_to(footprint, peak["motion"], pool, doubt, 1.0 if real else _NOISE_CLAIM)
        if real:
            taken.append(footprint)
        signals.append(
            Signal(
                pool.name,
                int(peak["segment"]),
                spectrum.start_s,
                spectrum.duration_s,
                _ephemeris(peak, footprint.frequency_hz, spectrum, plan, clock),
                comb.harmonics,
                float(sigma_of_surprise(surprise)),
                float(_false_alarms(results, surprise)),
                (float(plan.dms[0]), float(plan.dms[-1])),
            )
        )
    return sorted(signals, key=lambda signal: -signal.sigma)


def _false_alarms(results: Mapping[str, SearchResult], surprise: Floats) -> Floats:
    return np.asarray(np.sum([r.false_alarms.expected(surprise) for r in results.values()], axis=0))


def _is_ghost(peak: np.void, spectrum: Spectrum) -> bool:
    """Whether the peak is gone once the series is resampled more finely than the search did."""
    harmonics = int(peak["harmonics"])
    at = np.arange(1, harmonics + 1) * peak["frequency_hz"] / spectrum.half_bin_hz
    excess = spectrum.powers[(at + 0.5 + 1e-6).astype(int)].sum() - harmonics
    return bool(excess < _GHOST_SHARE * (peak["power"] - harmonics))


def _same_sum(peaks: Peaks, peak: np.void, spectrum: Spectrum) -> Bools:
    apart_hz = np.abs(peaks["frequency_hz"] - peak["frequency_hz"]) * peak["harmonics"]
    return np.asarray(
        (peaks["template"] == peak["template"]) & (apart_hz < 16 * spectrum.half_bin_hz)
    )


def _strong_lobes(footprint: Footprint, half_bin_hz: float) -> tuple[list[int], list[int]]:
    strong = footprint.power > 10
    low, high = footprint.low_hz[strong] / half_bin_hz, footprint.high_hz[strong] / half_bin_hz
    return low.astype(int).tolist(), (high.astype(int) + 2).tolist()


def _ephemeris(
    peak: np.void, frequency_hz: float, spectrum: Spectrum, plan: DmPlan, clock: Clock
) -> Ephemeris:
    clock, dm = clock.starting_at(spectrum.start_s), float(plan.dms[peak["dm_index"]])
    stretch = float(emission_line(peak["motion"], clock, spectrum.duration_s)[1][0])
    origin = clock.origin.plus(-dm * plan.top_delay_s)
    return Ephemeris.from_motion(
        peak["motion"], stretch / frequency_hz, dm, origin, spectrum.duration_s
    )


class _Pool:
    """The peaks of one segment of one search that no signal has claimed yet."""

    def __init__(
        self, name: str, result: SearchResult, segment: int, plan: DmPlan, clock: Clock
    ) -> None:
        self.name, self.result, self._plan = name, result, plan
        self.duration_s = plan.duration_s / result.segments
        self.start_s = float(segment * self.duration_s)
        self._clock = clock.starting_at(self.start_s)
        self.peaks: Peaks = result.peaks[result.peaks["segment"] == segment]
        self.surprise = surprise_of_power(self.peaks["power"], self.peaks["harmonics"])
        self._left = self.surprise.copy()
        self._leaks = np.zeros((len(self.peaks), 16), dtype=np.float32)

    def keep(self, which: Bools) -> None:
        self.peaks, self.surprise = self.peaks[which], self.surprise[which]
        self._left, self._leaks = self._left[which], self._leaks[which]

    def score(self) -> Floats:
        """Of two searches that see a signal equally well, the smaller describes it better."""
        handicap = _TEMPLATE_HANDICAP if self.result.templates > 1 else 1.0
        return self._left * handicap - self.result.false_alarms.log_trials(self._left)

    def doppler(self, motions: Floats, start_s: float, stop_s: float) -> Floats:
        """Recorded over apparent frequency, in steps between two times of the beam."""
        recorded_s = np.linspace(start_s, stop_s, _TRACK_STEPS + 1) - self.start_s
        rate = np.diff(emission_s(motions, self._clock, recorded_s)) / np.diff(recorded_s)
        return np.asarray(rate / emission_line(motions, self._clock, self.duration_s)[1][:, None])

    def yield_to(
        self, footprint: Footprint, motion: Floats, source: "_Pool", doubt: float, claim: float
    ) -> None:
        """Drop the peaks that fall below `claim` × the threshold without the signal's power."""
        if not len(self.peaks):
            return
        span = self.start_s, self.start_s + self.duration_s
        slack_s = 1e-6 * self.duration_s
        if (
            span[0] > source.start_s - slack_s
            and span[1] < source.start_s + source.duration_s + slack_s
        ):
            theirs, doubt = source.doppler(motion, *span), 0.0
        else:  # a template says little of the times that it was not fitted to
            theirs = np.ones((1, 1))
        _, first, template = np.unique(
            self.peaks["template"], return_index=True, return_inverse=True
        )
        ratio = self.doppler(self.peaks["motion"][first], *span) / theirs
        tracks = np.empty((len(first), 4))
        tracks[:, 0], tracks[:, 1] = ratio.min(axis=1), ratio.max(axis=1)
        tracks[:, 2:] = 1 / theirs.max(), 1 / theirs.min()
        self._leaks += leaked_power(
            footprint,
            np.ascontiguousarray(self.peaks["frequency_hz"]),
            self.peaks["harmonics"].astype(np.int64),
            tracks[template],
            1 / (self._plan.tsamp_s * self._plan.downsamples[self.peaks["dm_index"]]),
            self.duration_s,
            doubt,
        )
        powers = self.peaks["powers"]
        left = np.maximum(np.sqrt(powers) - np.sqrt(self._leaks), 0) ** 2
        left = np.maximum(left, np.minimum(powers, 1))
        before, self._left = (
            self._left,
            surprise_of_power(left.sum(axis=1), self.peaks["harmonics"]),
        )
        untouched = self._left > before - 0.5
        self.keep(untouched | (self._left >= claim * self.result.threshold_surprise))
