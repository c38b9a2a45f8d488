"""Take the best peak, measure its signal, let it claim the peaks that it explains, and repeat."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from roemer.arrays import Floats, Floats32, Ints
from roemer.formats.stores.peaks import SearchResult
from roemer.formats.stores.series import DmPlan
from roemer.formats.stores.sifted import Signal
from roemer.orbit.barycentre import Clock
from roemer.orbit.demodulation import emission_line
from roemer.orbit.ephemeris import Ephemeris
from roemer.sift.footprint import Footprint, measure_footprint
from roemer.sift.fundamental import Comb, find_fundamental
from roemer.sift.pool import Pick, Pool
from roemer.sift.settings import SiftSettings
from roemer.significance import sigma_of_surprise

_REAL_FALSE_ALARMS = 0.05  # in its own search: a peak below this is not taken for noise
_TEMPLATE_WANDER = 4.0  # half bins
_MIN_SPEED = 5e-4  # v/c allowed to a pulsar between segments, whatever was searched
_FINER_RESPONSE = 0.9  # the probe smooths a little, most at the top of the band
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
        Pool(name, result, int(segment), plan, clock)
        for name, result in sorted(results.items())
        for segment in np.unique(result.peaks["segment"])
    ]
    for pool in pools:
        # A strong peak of a small search stays, however many trials the other searches add.
        pool.keep(
            (_false_alarms(results, pool.surprise) <= settings.max_false_alarms)
            | (pool.result.false_alarms.expected(pool.surprise) <= _REAL_FALSE_ALARMS)
        )
    doubt = 2 * max(_MIN_SPEED, *(result.max_speed for result in results.values()))

    signals: list[Signal] = []
    real: list[Footprint] = []
    while len(signals) < max_signals and (pools := [pool for pool in pools if len(pool.peaks)]):
        pool = max(pools, key=lambda pool: pool.score().max())
        pick, result = pool.take_best(), pool.result
        peak, spectrum = pick.peak, probe(pool.name, pick.peak)
        surprise = _finer_surprise(pick, spectrum) if real else pick.surprise
        if real and surprise < result.threshold_surprise:
            _drop_ghosts(pool, pick, spectrum)
            continue
        comb = _fundamental(peak, spectrum, real, result.lowest_hz)
        wander = _TEMPLATE_WANDER if result.templates > 1 else 0.0
        footprint = measure_footprint(spectrum.powers, comb, spectrum.half_bin_hz, wander)
        # At another DM, a bright pulsar can show harmonics that its best trial does not.
        is_new = not any(known.is_fundamental(footprint.frequency_hz) for known in real)
        if is_real := result.false_alarms.expected(surprise) <= _REAL_FALSE_ALARMS:
            real.append(footprint)
        for other in pools:
            other.yield_to(footprint, peak["motion"], pool, doubt, 1.0 if is_real else _NOISE_CLAIM)
        if not is_new:
            continue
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
                tuple(result.envelope.tolist()),
            )
        )
    return sorted(signals, key=lambda signal: -signal.sigma)


def _false_alarms(results: Mapping[str, SearchResult], surprise: ArrayLike) -> Floats:
    return np.asarray(np.sum([r.false_alarms.expected(surprise) for r in results.values()], axis=0))


def _finer_surprise(pick: Pick, spectrum: Spectrum) -> float:
    """A ghost of a bright signal is gone once the series is resampled more finely."""
    powers = spectrum.powers[_half_bins(pick.peak, spectrum)] / _FINER_RESPONSE
    return min(pick.surprise, pick.surprise_with(powers))


def _half_bins(peak: np.void, spectrum: Spectrum) -> Ints:
    at = np.arange(1, peak["harmonics"] + 1) * peak["frequency_hz"] / spectrum.half_bin_hz
    return np.asarray(at + 0.5 + 1e-6, dtype=np.int64)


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


def _fundamental(
    peak: np.void, spectrum: Spectrum, real: list[Footprint], lowest_hz: float
) -> Comb:
    """The harmonics of brighter signals are blanked, so that they support no comb."""
    powers, unit_hz = spectrum.powers.copy(), spectrum.half_bin_hz
    for footprint in real:
        for low_hz, high_hz in footprint.strong_lobes_hz():
            lobe = powers[max(0, int(low_hz / unit_hz)) : int(high_hz / unit_hz) + 2]
            np.minimum(lobe, 1, out=lobe)
    spacing = peak["frequency_hz"] / unit_hz
    return find_fundamental(powers, spacing, int(peak["harmonics"]), lowest_hz / unit_hz)


def _ephemeris(
    peak: np.void, frequency_hz: float, spectrum: Spectrum, plan: DmPlan, clock: Clock
) -> Ephemeris:
    clock, dm = clock.starting_at(spectrum.start_s), float(plan.dms[peak["dm_index"]])
    stretch = float(emission_line(peak["motion"], clock, spectrum.duration_s)[1][0])
    origin = clock.origin.plus(-dm * plan.top_delay_s)
    period_s = stretch / frequency_hz
    return Ephemeris.from_motion(peak["motion"], period_s, dm, origin, spectrum.duration_s)
