"""Take the best peak, measure its signal, let it claim the peaks that it explains, and repeat."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from roemer.arrays import Floats
from roemer.formats.stores.peaks import SearchResult
from roemer.formats.stores.series import DmPlan, Series
from roemer.formats.stores.sifted import Signal
from roemer.orbit.barycentre import Clock
from roemer.orbit.demodulation import emission_line
from roemer.orbit.ephemeris import Ephemeris
from roemer.sift.footprint import Footprint, measure_footprint, unclaimed
from roemer.sift.fundamental import Comb, find_fundamental
from roemer.sift.grown import GrownPool, own_footprint, without_phases
from roemer.sift.pool import Claim, Pick, Pool
from roemer.sift.pulses import PulsePool, comb_of, pulse_footprint
from roemer.sift.settings import SiftSettings
from roemer.sift.source import Source
from roemer.sift.spectrum import Probe, Spectrum
from roemer.significance import sigma_of_surprise

_REAL_FALSE_ALARMS = 0.05  # in its own search: a peak below this is not taken for noise
_TEMPLATE_WANDER = 4.0  # half bins
_MIN_SPEED = 5e-4  # v/c allowed to a pulsar between segments, whatever was searched
_FINER_RESPONSE = 0.9  # the probe smooths a little, most at the top of the band
_NOISE_CLAIM = 0.5  # a peak that may be noise must take half of another to claim it
_GATED_SOURCES = 4  # the brightest; each costs a transform for every later peak
_SIDEBAND_SIGMA = 3.0
_LISTED_HARMONICS = 5  # of each source
_CAUSING_RATIO = 2.0  # in S/N. Gating a whole beam is slow, so only a far brighter source gets it.

# The pick as it now stands, its signal, and the brighter signal that causes it, if any.
_Measured = tuple[Pick, Signal, Footprint, Source | None]


def sift(
    results: Mapping[str, SearchResult],
    series: Series,
    probe: Probe,
    settings: SiftSettings,
    max_signals: int,
    grown: Mapping[str, SearchResult] | None = None,
    search_again: Callable[[Series], Mapping[str, SearchResult]] | None = None,
) -> list[Signal]:
    """One signal for each source in the beam, best first. Then the strongest that those cause.

    `search_again` looks for what the pulses of the brightest hid, in a series without them.
    """
    sifter = _Sifter(results, grown or {}, series, probe, settings)
    while len(sifter.signals) < max_signals and (pool := sifter.best_pool()):
        sifter.take_from(pool)
    signals = sifter.signals
    if search_again and (view := sifter.hiding_place()) and (again := search_again(view)):
        found = sift(again, view, probe, settings, max_signals)
        for new in [signal for signal in found if _is_uncovered(signal, signals)]:
            signals = [*(one for one in signals if not _is_same(one, new)), new]
    best_first = sorted(signals, key=lambda signal: (signal.false_alarms, -signal.sigma))
    return (best_first + sifter.harmonics)[:max_signals]


class _Sifter:
    def __init__(
        self,
        results: Mapping[str, SearchResult],
        grown: Mapping[str, SearchResult],
        series: Series,
        probe: Probe,
        settings: SiftSettings,
    ) -> None:
        self._series, self._probe = series, probe
        self._kinds = [list(kind.values()) for kind in (results, grown) if kind]
        self._pools = [
            kind(name, result, int(segment), series.plan, series.clock)
            for name, result in sorted(results.items())
            for kind, peaks in ((Pool, result.peaks), (PulsePool, result.pulses))
            for segment in np.unique(peaks["segment"])
        ]
        self._pools += [
            GrownPool(name, result, int(segment), series.plan, series.clock)
            for name, result in sorted(grown.items())
            for segment in np.unique(result.peaks["segment"])
        ]
        for pool in self._pools:
            # A strong peak of a small search stays, however many trials the other searches add.
            pool.keep(
                (self._false_alarms(pool, pool.surprise) <= settings.max_false_alarms)
                | (pool.result.false_alarms.expected(pool.surprise) <= _REAL_FALSE_ALARMS)
            )
        self._doubt = 2 * max(_MIN_SPEED, *(one.max_speed for kind in self._kinds for one in kind))
        self._real: list[Source] = []
        self._listed: list[Source] = []  # those of the real ones that have a row
        self._caused: Counter[Source] = Counter()
        self._last: tuple[tuple[object, ...], Spectrum] | None = None
        self.signals: list[Signal] = []
        self.harmonics: list[Signal] = []

    def best_pool(self) -> Pool | None:
        self._pools = [pool for pool in self._pools if len(pool.peaks)]
        return max(self._pools, key=lambda pool: pool.score().max(), default=None)

    def hiding_place(self) -> Series | None:
        if not self._listed or not (place := self._listed[0].hiding_place()):
            return None
        # A gate gives any other strong signal sidebands, which would pass for new ones.
        view, cut = place
        is_alone = all(other.signal.sigma * cut < _SIDEBAND_SIGMA for other in self._listed[1:])
        return view if is_alone else None

    def take_from(self, pool: Pool) -> None:
        pick, result = pool.take_best(), pool.result
        measure = {PulsePool: self._measure_pulse, GrownPool: self._measure_grown}
        if not (measured := measure.get(type(pool), self._measure_sum)(pool, pick)):
            return
        (pick, signal, footprint, cause), peak = measured, pick.peak
        source = Source(signal, footprint, result, peak, self._series, self._probe)
        is_real = result.false_alarms.expected(pick.surprise) <= _REAL_FALSE_ALARMS
        response = source.dm_response if is_real and not cause else None
        claim = Claim(footprint, peak, pool, response, 1.0 if is_real else _NOISE_CLAIM)
        for other in self._pools:
            other.yield_to(claim, self._doubt)

        if cause:
            self._caused[cause] += 1
            if is_real and self._caused[cause] <= _LISTED_HARMONICS:
                reason = cause.reason_for(footprint.frequency_hz, signal.duration_s)
                self.harmonics.append(replace(signal, harmonic_reason=reason))
            return
        # At another DM, a bright pulsar can show harmonics that its best trial does not.
        is_new = not any(
            known.footprint.is_fundamental(footprint.frequency_hz) and not known.has_faded_at(peak)
            for known in self._real
        )
        if is_new:
            self.signals.append(signal)
        if is_real:
            self._real.append(source)
            self._listed += [source] * is_new

    def _measure_sum(self, pool: Pool, pick: Pick) -> _Measured | None:
        """None for a ghost."""
        spectrum = self._spectrum(pool, pick.peak)
        if self._real:
            pick = replace(pick, surprise=_finer_surprise(pick, spectrum))
            if pick.surprise < pool.result.threshold_surprise:
                _drop_ghosts(pool, pick, spectrum)
                return None
        cause = self._cause(pool, pick, spectrum)
        comb = _strongest_line(pick, spectrum) if cause else self._fundamental(pool, pick, spectrum)
        footprint = measure_footprint(spectrum.powers, comb, spectrum.half_bin_hz, _wander(pool))
        return pick, self._signal(pool, pick, spectrum, comb), footprint, cause

    def _measure_pulse(self, pool: Pool, pick: Pick) -> _Measured | None:
        spectrum = self._spectrum(pool, pick.peak)
        comb, snr = comb_of(pick.peak, spectrum), float(pick.peak["snr"] - pick.leaks[0])
        signal = replace(self._signal(pool, pick, spectrum, comb), sigma=snr, in_phase=True)
        gated = self._listed[:_GATED_SOURCES]
        cause = next((one for one in gated if one.causes_train(signal, pick.peak)), None)
        return pick, signal, pulse_footprint(spectrum, comb, _wander(pool)), cause

    def _measure_grown(self, pool: Pool, pick: Pick) -> _Measured | None:
        peak, (start_s, duration_s) = pick.peak, pool.span_s
        spectrum = Spectrum(peak["powers"][:0], 0.5 / duration_s, start_s, duration_s)
        cause, footprint = None, own_footprint(peak, duration_s)
        if self._listed and self._listed[0].signal.sigma > _CAUSING_RATIO * peak["power"]:
            cause = self._cause(pool, without_phases(pick), spectrum)
        if cause or not footprint:
            spectrum, footprint = self._spectrum(pool, peak), None
        comb = Comb(peak["frequency_hz"] / spectrum.half_bin_hz, int(peak["harmonics"]), 0.0)
        if not footprint:
            best = (
                _strongest_line(pick, spectrum)
                if cause
                else self._fundamental(pool, pick, spectrum)
            )
            # Growth knows the frequency better than the spectrum's grid does.
            comb = (
                replace(best, spacing=comb.spacing)
                if abs(best.spacing - comb.spacing) < 2
                else best
            )
            footprint = measure_footprint(spectrum.powers, comb, spectrum.half_bin_hz, 1.0)
        signal = replace(self._signal(pool, pick, spectrum, comb), in_phase=True)
        return pick, signal, footprint, cause

    def _spectrum(self, pool: Pool, peak: np.void) -> Spectrum:
        key = pool, int(peak["dm_index"]), peak["motion"].tobytes()
        if not self._last or self._last[0] != key:
            self._last = None  # frees its memory first
            self._last = key, self._probe(pool.result, peak, self._series)
        return self._last[1]

    def _cause(self, pool: Pool, pick: Pick, spectrum: Spectrum) -> Source | None:
        for source in self._listed[:_GATED_SOURCES]:
            if source.causes(pool.result, pick, spectrum.start_s, spectrum.duration_s):
                return source
        return None

    def _fundamental(self, pool: Pool, pick: Pick, spectrum: Spectrum) -> Comb:
        """The harmonics of brighter signals are blanked, so that they support no comb."""
        peak, rest = pick.peak, replace(spectrum, powers=spectrum.powers.copy())
        for source in self._real:
            source.blank(rest, peak)
        spacing, lowest = np.array([peak["frequency_hz"], pool.result.lowest_hz]) / rest.half_bin_hz
        return find_fundamental(rest.powers, spacing, int(peak["harmonics"]), lowest)

    def _signal(self, pool: Pool, pick: Pick, spectrum: Spectrum, comb: Comb) -> Signal:
        plan, frequency_hz = self._series.plan, comb.spacing * spectrum.half_bin_hz
        return Signal(
            pool.name,
            int(pick.peak["segment"]),
            spectrum.start_s,
            spectrum.duration_s,
            _ephemeris(pick.peak, frequency_hz, spectrum, plan, self._series.clock),
            comb.harmonics,
            float(sigma_of_surprise(pick.surprise)),
            float(self._false_alarms(pool, pick.surprise)),
            (float(plan.dms[0]), float(plan.dms[-1])),
            tuple(pool.result.envelope.tolist()),
        )

    def _false_alarms(self, pool: Pool, surprise: ArrayLike) -> Floats:
        """Growth has so many trials that it would drown the other searches, so it gets half."""
        alike = self._kinds[-1 if isinstance(pool, GrownPool) else 0]
        expected = [result.false_alarms.expected(surprise) for result in alike]
        return np.asarray(np.sum(expected, axis=0) * len(self._kinds))


def _wander(pool: Pool) -> float:
    return _TEMPLATE_WANDER if pool.result.templates > 1 else 0.0


def _is_same(one: Signal, other: Signal) -> bool:
    return abs(1 / one.ephemeris.period_s - 1 / other.ephemeris.period_s) * one.duration_s < 1


def _is_uncovered(signal: Signal, listed: list[Signal]) -> bool:
    """Whether a signal of the gated series is sure, and no multiple or fraction of a listed one."""
    if signal.harmonic_reason or signal.false_alarms > _REAL_FALSE_ALARMS:
        return False
    turns = np.arange(1, 3)[:, None] * signal.duration_s / signal.ephemeris.period_s
    others = np.array([signal.duration_s / one.ephemeris.period_s for one in listed])
    is_real = np.array([one.false_alarms <= _REAL_FALSE_ALARMS for one in listed])
    near = np.abs(turns - np.rint(turns / others) * others) < 0.6
    return not near[:, is_real].any()


def _finer_surprise(pick: Pick, spectrum: Spectrum) -> float:
    """A ghost of a bright signal is gone once the series is resampled more finely."""
    powers = spectrum.harmonics_of(pick.peak) / _FINER_RESPONSE
    return min(pick.surprise, pick.surprise_with(powers))


def _strongest_line(pick: Pick, spectrum: Spectrum) -> Comb:
    """Sidebands form no comb of their own, though a sum may cross several."""
    number = 1 + int(unclaimed(pick.peak["powers"], pick.leaks).argmax())
    return Comb(number * float(pick.peak["frequency_hz"]) / spectrum.half_bin_hz, 1, pick.surprise)


def _drop_ghosts(pool: Pool, pick: Pick, spectrum: Spectrum) -> None:
    """The spectrum at hand judges all the peaks of its template and DM."""
    peaks, kept = pool.peaks, np.ones(len(pool.peaks), dtype=bool)
    same = (peaks["template"] == pick.peak["template"]) & (
        peaks["dm_index"] == pick.peak["dm_index"]
    )
    for index in np.flatnonzero(same):
        surprise = _finer_surprise(pool.pick(int(index)), spectrum)
        kept[index] = surprise >= pool.result.threshold_surprise
    pool.keep(kept)


def _ephemeris(
    peak: np.void, frequency_hz: float, spectrum: Spectrum, plan: DmPlan, clock: Clock
) -> Ephemeris:
    clock, dm = clock.starting_at(spectrum.start_s), float(plan.dms[peak["dm_index"]])
    stretch = float(emission_line(peak["motion"], clock, spectrum.duration_s)[1][0])
    origin = clock.origin.plus(-dm * plan.top_delay_s)
    period_s = stretch / frequency_hz
    return Ephemeris.from_motion(peak["motion"], period_s, dm, origin, spectrum.duration_s)
