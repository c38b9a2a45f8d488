"""Take the best peak, measure its signal, let it claim the peaks that it explains, and repeat."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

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
from roemer.sift.grown import (
    BRIGHT_SNR,
    GrownPool,
    grown_signal,
    is_ghost,
    own_footprint,
    without_phases,
)
from roemer.sift.machinery import mark_machinery
from roemer.sift.pool import Claim, Pick, Pool
from roemer.sift.pulses import PulsePool, comb_of, pulse_footprint
from roemer.sift.relatives import spin_ratio
from roemer.sift.settings import SiftSettings
from roemer.sift.source import Source
from roemer.sift.spectrum import Probe, Spectrum
from roemer.sift.trains import Crowd, crowd_around, stray_lines
from roemer.significance import sigma_of_surprise

_REAL_FALSE_ALARMS = 0.05  # in its own search: a peak below this is not taken for noise
_TEMPLATE_WANDER = 4.0  # half bins
_FINER_RESPONSE = 0.9  # the probe smooths a little, most at the top of the band
_NOISE_CLAIM = 0.5  # a peak that may be noise must take half of another to claim it
_GATED_SOURCES = 4  # the brightest; each costs a transform for every later peak
_SIDEBAND_SIGMA = 3.0
_LISTED_HARMONICS = 5  # of each source
# Gating a long beam is slow. So a source is tried only if its S/N is so many times that of a peak:
# of a real one, whose sidebands it may be; of a grown one; and of one that may be noise.
_CAUSING_RATIO, _CAUSING_GROWN_RATIO, _CAUSING_NOISE_RATIO = 1.3, 2.0, 5.0
_GHOST_RATIO = 15.0  # in S/N, from which a signal may have left a grown peak behind
_FEW_TURNS = 2000  # a few bright pulses among so many make combs as strong as their own
_MIXED_FRACTION = 0.8  # a sum that keeps less without other trains' lines must wait its turn
_KEPT_SPECTRA = 2
_DRAWING_RATIO = 100.0  # of a line's power to a whole signal's


class _Measured(NamedTuple):
    pick: Pick  # as it now stands
    signal: Signal
    footprint: Footprint
    cause: Source | None  # the brighter signal in whose pulses it lies
    train: np.void | None = None


def sift(
    results: Mapping[str, SearchResult],
    series: Series,
    probe: Probe,
    settings: SiftSettings,
    max_signals: int,
    grown: Mapping[str, SearchResult] | None = None,
    search_again: Callable[[Series], Mapping[str, SearchResult]] | None = None,
    follow_ups: Collection[str] = (),
) -> list[Signal]:
    """One signal for each source in the beam, best first. Then the strongest that those cause.

    `search_again` looks for what the pulses of the brightest hid, in a series without them.
    `follow_ups` are the searches of a few spins.
    """
    sifter = _Sifter(results, grown or {}, series, probe, settings, follow_ups)
    while len(sifter.signals) < max_signals and (pool := sifter.best_pool()):
        sifter.take_from(pool)
    signals = sifter.signals
    if search_again and (view := sifter.gated_series()) and (again := search_again(view)):
        found = sift(again, view, probe, settings, max_signals)
        for new in [signal for signal in found if _is_uncovered(signal, signals)]:
            signals = [*(one for one in signals if not _is_same(one, new)), new]
    best_first = sorted(signals, key=lambda signal: (signal.false_alarms, -signal.sigma))
    return (mark_machinery(best_first, series.clock) + sifter.harmonics)[:max_signals]


class _Sifter:
    def __init__(
        self,
        results: Mapping[str, SearchResult],
        grown: Mapping[str, SearchResult],
        series: Series,
        probe: Probe,
        settings: SiftSettings,
        follow_ups: Collection[str],
    ) -> None:
        self._series, self._probe = series, probe
        blind = {name: result for name, result in results.items() if name not in follow_ups}
        self._aimed = {name: result for name, result in results.items() if name in follow_ups}
        self._blind, self._grown = blind, grown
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
        self._real: list[Source] = []
        self._listed: list[Source] = []  # those of the real ones that have a row
        self._caused: Counter[Source] = Counter()
        self._spectra: dict[tuple[object, ...], Spectrum] = {}
        self.signals: list[Signal] = []
        self.harmonics: list[Signal] = []

    def best_pool(self) -> Pool | None:
        self._pools = [pool for pool in self._pools if len(pool.peaks)]
        return max(self._pools, key=lambda pool: pool.score().max(), default=None)

    def gated_series(self) -> Series | None:
        if not self._listed or not (place := self._listed[0].gated_neighbourhood()):
            return None
        # A gate gives any other strong signal sidebands, which would pass for new ones.
        view, cut = place
        is_alone = all(other.signal.sigma * cut < _SIDEBAND_SIGMA for other in self._listed[1:])
        return view if is_alone else None

    def take_from(self, pool: Pool) -> None:
        if type(pool) is Pool and _lower_if_mixed(pool):
            return
        pick, result = pool.take_best(), pool.result
        measure = {PulsePool: self._measure_pulse, GrownPool: self._measure_grown}
        if not (measured := measure.get(type(pool), self._measure_sum)(pool, pick)):
            return
        (pick, signal, footprint, cause, train), peak = measured, pick.peak
        source = Source(signal, footprint, result, peak, self._series, self._probe)
        is_real = _is_real(pool, pick)
        response = source.dm_response if is_real and not cause else None
        claim = Claim(footprint, peak, pool, response, 1.0 if is_real else _NOISE_CLAIM, train)
        for other in self._pools:
            other.yield_to(claim)

        if cause:
            reason = cause.reason_for(footprint.frequency_hz, signal.duration_s)
            self._list_harmonic(cause, replace(signal, harmonic_reason=reason), is_real)
            return
        # At another DM, a bright pulsar can show harmonics that its best trial does not.
        is_new = not any(
            known.footprint.is_fundamental(footprint.frequency_hz) and not known.has_faded_at(peak)
            for known in self._real
        )
        if is_new and is_real and source.follows_gaps():
            reason = "at the rate at which the gaps recur, or a multiple of it"
            self.signals.append(replace(signal, machine_reason=reason))
        elif is_new and not (
            self._join_relative(source, peak, is_real) or self._list_sidelobe(source, is_real)
        ):
            self.signals.append(signal)
            self._listed += [source] * is_real
        self._real += [source] * is_real

    def _list_harmonic(self, cause: Source, signal: Signal, is_real: bool) -> None:
        self._caused[cause] += 1
        if is_real and self._caused[cause] <= _LISTED_HARMONICS:
            self.harmonics.append(signal)

    def _list_sidelobe(self, source: Source, is_real: bool) -> bool:
        for known in self._listed[:_GATED_SOURCES]:
            if known.has_sidelobe(source):
                period_ms = 1e3 * known.signal.ephemeris.period_s
                reason = f"a sidelobe that the gaps give the {period_ms:.6g} ms signal"
                self._list_harmonic(known, replace(source.signal, harmonic_reason=reason), is_real)
                return True
        return False

    def _join_relative(self, source: Source, peak: np.void, is_real: bool) -> bool:
        """Whether it is a listed pulsar again, which growth has found in another way."""
        for known in self._listed:
            signal, first = source.signal, known.signal
            if not (signal.is_grown or first.is_grown) or known.has_faded_at(peak):
                continue
            if (ratio := spin_ratio(signal, first, self._series)) is None:
                continue
            if ratio.numerator == 1 and ratio < 1 and is_real and known.is_at_own_spin:
                # It has power between the harmonics of the first, so it is the fundamental.
                row, known.is_at_own_spin = self.signals.index(first), False
                period_s = first.ephemeris.period_s * ratio.denominator
                self.signals[row] = replace(
                    first,
                    ephemeris=replace(first.ephemeris, period_s=period_s),
                    harmonics=first.harmonics * ratio.denominator,
                )
            elif ratio != 1:
                period_ms = 1e3 * first.ephemeris.period_s
                reason = f"follows the {period_ms:.6g} ms signal, at {ratio} × its frequency"
                self._list_harmonic(known, replace(signal, harmonic_reason=reason), is_real)
            return True
        return False

    def _measure_sum(self, pool: Pool, pick: Pick) -> _Measured | None:
        """None for a ghost."""
        spectrum = self._spectrum(pool, pick.peak)
        if self._real:
            pick = replace(pick, surprise=_finer_surprise(pick, spectrum))
            if pick.surprise < pool.result.threshold_surprise:
                _drop_ghosts(pool, pick, spectrum)
                return None
        cause, crowd = self._cause(pool, pick, pick), _crowd(pool, pick.peak)
        spectrum = crowd.without_others(spectrum)
        # Among many pulsars a gate raises the noise, which a train's own fold does not mind.
        if cause and (train := crowd.own) is not None:
            folded = self._train_signal(
                pool, Pick(train, np.zeros(1, "f4"), pick.surprise), spectrum
            )
            cause = cause if cause.causes_train(folded, train) else None
        comb = _strongest_line(pick, spectrum) if cause else self._fundamental(pool, pick, spectrum)
        footprint = measure_footprint(spectrum.powers, comb, spectrum.half_bin_hz, _wander(pool))
        return _Measured(
            pick, self._signal(pool, pick, spectrum, comb), footprint, cause, crowd.own
        )

    def _measure_pulse(self, pool: Pool, pick: Pick) -> _Measured | None:
        peak = pick.peak
        spectrum = _crowd(pool, peak).without_others(self._spectrum(pool, peak))
        comb, signal = comb_of(peak, spectrum), self._train_signal(pool, pick, spectrum)
        cause = next(
            (one for one in self._suspects(pool, pick) if one.causes_train(signal, peak)), None
        )
        return _Measured(pick, signal, pulse_footprint(spectrum, comb, _wander(pool)), cause, peak)

    def _measure_grown(self, pool: Pool, pick: Pick) -> _Measured | None:
        peak, (start_s, duration_s) = pick.peak, pool.span_s
        may_be_ghost = any(one.signal.sigma > _GHOST_RATIO * peak["power"] for one in self._real)
        if may_be_ghost and is_ghost(peak, self._spectrum(pool, peak).harmonics_of(peak)):
            return None
        cause = self._cause(pool, pick, without_phases(pick))
        if peak["power"] <= BRIGHT_SNR:
            spectrum = Spectrum(peak["powers"][:0], 0.5 / duration_s, start_s, duration_s)
            footprint, harmonics = own_footprint(peak, duration_s)
            comb = Comb(footprint.frequency_hz / spectrum.half_bin_hz, harmonics, 0.0)
        else:
            spectrum = self._spectrum(pool, peak)
            comb = self._fundamental(pool, pick, spectrum)
            # Growth knows the frequency better than the spectrum's grid does.
            if abs(comb.spacing - (spacing := peak["frequency_hz"] / spectrum.half_bin_hz)) < 2:
                comb = replace(comb, spacing=spacing)
            footprint = measure_footprint(spectrum.powers, comb, spectrum.half_bin_hz, 1.0)
        signal = grown_signal(self._signal(pool, pick, spectrum, comb), pick)
        return _Measured(pick, signal, footprint, cause)

    def _spectrum(self, pool: Pool, peak: np.void) -> Spectrum:
        key = pool.span_s, pool.result.band_hz, int(peak["dm_index"]), peak["motion"].tobytes()
        spectrum = self._spectra.pop(key, None)
        if len(self._spectra) >= _KEPT_SPECTRA:
            del self._spectra[next(iter(self._spectra))]  # the one that was used longest ago
        self._spectra[key] = spectrum or self._probe(pool.result, peak, self._series)
        return self._spectra[key]

    def _suspects(self, pool: Pool, pick: Pick) -> list[Source]:
        """The sources that may cause a peak."""
        sigma, suspects = float(sigma_of_surprise(pick.surprise)), []
        for source in self._listed[:_GATED_SOURCES]:
            signal = source.signal
            if not _is_real(pool, pick):
                ratio = _CAUSING_NOISE_RATIO
            elif isinstance(pool, GrownPool):
                ratio = _CAUSING_GROWN_RATIO
            else:
                ratio = _CAUSING_RATIO
            has_few_turns = signal.duration_s < _FEW_TURNS * signal.ephemeris.period_s
            if signal.sigma > ratio * sigma or (has_few_turns and not signal.is_grown):
                suspects.append(source)
        return suspects

    def _cause(self, pool: Pool, pick: Pick, as_sum: Pick) -> Source | None:
        suspects = self._suspects(pool, pick)
        return next(
            (one for one in suspects if one.causes(pool.result, as_sum, *pool.span_s)), None
        )

    def _fundamental(self, pool: Pool, pick: Pick, spectrum: Spectrum) -> Comb:
        """The harmonics of brighter signals are blanked, so that they support no comb."""
        peak, rest = pick.peak, replace(spectrum, powers=spectrum.powers.copy())
        for source in self._real:
            source.blank(rest, peak)
        spacing, lowest = np.array([peak["frequency_hz"], pool.result.lowest_hz]) / rest.half_bin_hz
        return find_fundamental(rest.powers, spacing, int(peak["harmonics"]), lowest)

    def _train_signal(self, pool: Pool, pick: Pick, spectrum: Spectrum) -> Signal:
        signal = self._signal(pool, pick, spectrum, comb_of(pick.peak, spectrum))
        return replace(signal, sigma=float(pick.peak["snr"] - pick.leaks[0]), in_phase=True)

    def _signal(self, pool: Pool, pick: Pick, spectrum: Spectrum, comb: Comb) -> Signal:
        plan, frequency_hz = self._series.plan, comb.spacing * spectrum.half_bin_hz
        return Signal(
            pool.name,
            int(pick.peak["segment"]),
            spectrum.start_s,
            spectrum.duration_s,
            _ephemeris(pick.peak, frequency_hz, spectrum, plan, self._series.clock),
            self._clear_harmonics(frequency_hz, comb.harmonics, pick.surprise),
            float(sigma_of_surprise(pick.surprise)),
            float(self._false_alarms(pool, pick.surprise)),
            (float(plan.dms[0]), float(plan.dms[-1])),
            tuple(pool.result.envelope.tolist()),
        )

    def _clear_harmonics(self, frequency_hz: float, count: int, surprise: float) -> int:
        """How many lie below the first that meets a line which would draw the fold to itself."""
        lobes = np.vstack([np.zeros((0, 3)), *(one.footprint.strong_lobes() for one in self._real)])
        low_hz, high_hz, _ = lobes[lobes[:, 2] > _DRAWING_RATIO * surprise].T
        numbers = np.ceil(low_hz / frequency_hz)
        return int(max(numbers[numbers * frequency_hz <= high_hz].min(initial=count + 1) - 1, 1))

    def _false_alarms(self, pool: Pool, surprise: ArrayLike) -> Floats:
        """Growth would drown the other searches, and those a follow-up. Each kind gets a share."""
        kinds = [kind for kind in (self._grown, self._aimed, self._blind) if kind]
        own = self._aimed if pool.name in self._aimed else self._blind
        alike = self._grown if isinstance(pool, GrownPool) else own
        expected = [result.false_alarms.expected(surprise) for result in alike.values()]
        return np.asarray(np.sum(expected, axis=0) * len(kinds))


def _is_real(pool: Pool, pick: Pick) -> bool:
    return bool(pool.result.false_alarms.expected(pick.surprise) <= _REAL_FALSE_ALARMS)


def _crowd(pool: Pool, peak: np.void) -> Crowd:
    return crowd_around(pool.result, peak, pool.span_s[1])


def _lower_if_mixed(pool: Pool) -> bool:
    """Whether the best sum owed much to the lines of other signals than its own."""
    index = int(pool.score().argmax())
    pick = pool.pick(index)
    leaks = np.max(
        [_crowd(pool, pick.peak).leaks(pick.peak), stray_lines(pick.peak), pick.leaks], 0
    )
    own = replace(pick, leaks=leaks).surprise_with(pick.peak["powers"][: pick.peak["harmonics"]])
    if own >= _MIXED_FRACTION * pick.surprise:
        return False
    pool.lower(index, leaks)
    return True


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
