"""From a raw cube to a refined ephemeris, its S/N and the curves that are plotted."""

import math
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from scipy import interpolate, ndimage

from roemer.arrays import Bools, Complexes, Floats
from roemer.coherent.pulse import FWHM_SIGMAS, phasors
from roemer.fold.chance import Chance, final_chance
from roemer.fold.cube import Cube, Timing
from roemer.fold.interpulse import doubled_pulse, noise_of_halves
from roemer.fold.noise import exposures, harmonic_noise, off_pulse_noise
from roemer.fold.profile import Pulse, best_snrs, match_pulse, turned
from roemer.fold.refine import CLEAR_SNR, Subints, polish_motion, refine_motion, without_false_orbit
from roemer.fold.shining import Shining, conjunction_distances, find_shining, throughout
from roemer.fold.subbands import band_sweeps_s, widest_sweep_s
from roemer.formats.observation.beam import channel_sweep_s
from roemer.formats.observation.header import Header
from roemer.formats.stores.sifted import Signal
from roemer.orbit.ephemeris import Ephemeris

LEAST_PULSAR_DM = 2.0  # the nearest known has 2.4
_LIT_SNR = 6.0  # a fainter stretch is not worth refining alone
_GROWN_EVIDENCE = 26.0  # in S/N²; noise gives an orbit and a shape so much once in 1,000
_RIPPLE = 1e-3  # of S/N²
_DM_STEPS, _DM_ROUNDS = 129, 4
_NARROW_DUTY = 0.3
_OWN_SHAPE_SNR = 50.0  # from here on, a profile is a better template than its fit
_SMOOTHED_HARMONICS, _CLEAR_POWER = 9, 2.0
_SUBINT_SNR = 3.0  # above this, a pulse's own changes would pass for noise
_POINTS_PER_SUBINT = 8


@dataclass(frozen=True, eq=False)
class Fold:
    """A folded signal. Profiles are held as harmonics 1, 2, … in units of the white noise."""

    signal: Signal
    ephemeris: Ephemeris
    timing: Timing
    apparent_hz: float  # the middle of the fundamental's range at the telescope
    drift_hz: float  # half of that range, and one Fourier bin
    pulse: Pulse
    chance: Chance
    noise: Floats  # the power in each harmonic of the whole profile
    edges_s: Floats  # of the rows of `by_time`
    by_time: Complexes
    exposures: Floats  # each row's fraction of the weight
    lit: Bools  # the rows in which it shines. `pulse`, `chance` and all below are of those.
    by_band: Complexes
    band_exposures: Floats
    dms: Floats  # from 0 up; empty for a time series
    dm_snrs: Floats
    # The part of the pulse's variance in phase that a new fold with `ephemeris` would remove.
    smearing: float
    has_interpulse: bool

    @property
    def barycentric(self) -> bool:
        return self.timing.clock.barycentric

    @property
    def lit_fraction(self) -> float:
        return float(self.exposures[self.lit].sum())

    @property
    def times_s(self) -> Floats:
        return (self.edges_s[1:] + self.edges_s[:-1]) / 2


class _Views:
    """A cube summed over one axis, at any DM or motion. Both hold harmonics ½, 1, 1½, …"""

    def __init__(self, cube: Cube) -> None:
        self._cube, self._spectrum = cube, cube.spectrum()
        self.turns = partial(cube.timing.turns, recorded_s=cube.times_s)
        self._folded = self.turns(cube.signal.ephemeris)
        self.whole = slice(1, 2 * cube.harmonics, 2)

    def by_time(self, ephemeris: Ephemeris) -> Complexes:
        summed = np.einsum("thb,bh->th", self._spectrum, self._dispersion(ephemeris.dm))
        return np.asarray(summed * self._motion(ephemeris))

    def by_band(self, ephemeris: Ephemeris, lit: Bools) -> Complexes:
        summed = np.einsum("thb,th->bh", self._spectrum, self._motion(ephemeris) * lit[:, None])
        return np.asarray(summed * self._dispersion(ephemeris.dm))

    def subints(self, ephemeris: Ephemeris, weights: Floats, noise: Floats) -> Subints:
        harmonics = self.by_time(ephemeris)[:, self.whole]
        return Subints(harmonics, weights, noise, self._cube.since_epoch_s)

    def shining(self, ephemeris: Ephemeris, weights: Floats, noise: Floats) -> Shining:
        distances = conjunction_distances(ephemeris, self._cube.since_epoch_s)
        return find_shining(self.by_time(ephemeris), weights, noise, distances)

    def unseen_loss(self, ephemeris: Ephemeris, pulse: Pulse) -> float:
        """What of the S/N this ephemeris may lose between the middles of the sub-integrations."""
        cube, count = self._cube, len(self._folded)
        places = np.arange(0.5, count * _POINTS_PER_SUBINT) / _POINTS_PER_SUBINT
        times_s = np.interp(places, np.arange(count + 1), cube.edges_s)
        more = cube.timing.turns(ephemeris, times_s) - cube.timing.turns(
            cube.signal.ephemeris, times_s
        )
        seen = interpolate.CubicSpline(cube.times_s, self.turns(ephemeris) - self._folded)(times_s)
        return float(1 - np.mean(np.exp(-(((more - seen) * FWHM_SIGMAS / pulse.duty / 2) ** 2))))

    def dm_curve(
        self, bands: Complexes, dm: float, noise: Floats, pulse: Pulse, dms: Floats
    ) -> Floats:
        """The S/N at each of `dms`, from whole harmonics that are aligned at `dm`."""
        count = len(template := pulse.template(len(noise)))
        lags_rad = self._cube.band_lags_rad(dms) - self._cube.band_lags_rad(dm)
        profiles = np.einsum("bh,dbh->dh", bands[:, :count], phasors(lags_rad, count))
        return best_snrs(profiles, noise, template)

    def dm_powers(
        self, bands: Complexes, dm: float, noise: Floats, best_dm: float, dms: Floats
    ) -> Floats:
        """As `dm_curve`, but the power in the harmonics that stand out at `best_dm`.

        Sharp edges and components, which a fit smooths away, tell most about the DM.
        """
        lags_rad = self._cube.band_lags_rad(np.r_[best_dm, dms]) - self._cube.band_lags_rad(dm)
        powers = np.abs(np.einsum("bh,dbh->dh", bands, phasors(lags_rad, len(noise)))) ** 2 / noise
        # Smoothed, so that a harmonic that noise has raised does not hold the DM where it is.
        mean = ndimage.uniform_filter1d(powers[0], _SMOOTHED_HARMONICS)
        return np.asarray(powers[1:] @ (1 - _CLEAR_POWER / np.maximum(mean, _CLEAR_POWER)))

    def _dispersion(self, dm: float) -> Complexes:
        return phasors(self._cube.band_lags_rad(dm) / 2, self._spectrum.shape[1])

    def _motion(self, ephemeris: Ephemeris) -> Complexes:
        more = self.turns(ephemeris) - self._folded
        return phasors(-np.pi * (more - more.mean()), self._spectrum.shape[1])


def measure_given(cube: Cube, header: Header) -> Fold:
    """With nothing chosen. Even a wrong orbit follows a pulsar for a part of the time."""
    return measure_fold(cube, header, refine=False, may_double=False, is_whole=True)


def measure_fold(
    cube: Cube, header: Header, refine: bool = True, may_double: bool = True, is_whole: bool = False
) -> Fold:
    """With `may_double`, a signal whose alternate pulses differ gets twice its period."""
    signal, ephemeris, count = cube.signal, cube.signal.ephemeris, cube.harmonics
    views = _Views(cube)
    whole, halves = views.whole, views.by_time(ephemeris)
    weights = exposures(halves)
    noise = harmonic_noise(halves, weights, signal.harmonics)[:count]
    if refine:
        ephemeris = _refined(views, signal, header, weights, noise)
        halves = views.by_time(ephemeris)
        noise = harmonic_noise(halves, weights, signal.harmonics)[:count]

    def shine(noise: Floats) -> Shining:
        if is_whole:
            return throughout(halves, noise)
        return views.shining(ephemeris, weights, noise)

    shining = shine(noise)
    if shining.pulse.duty < _NARROW_DUTY and shining.pulse.snr > _SUBINT_SNR * np.sqrt(len(halves)):
        noise = np.minimum(noise, off_pulse_noise(halves, weights, shining.pulse)[:count])
        shining = shine(noise)
    pulse, lit = shining.pulse, shining.lit
    share = float(weights[lit].sum())
    skewness = cube.skewness * np.sqrt(header.duration_s / signal.duration_s / share)
    chance = final_chance(signal, shining.total, shining.noise, shining.charge, skewness)
    smearing = _smearing(cube, header, ephemeris, pulse)

    bands = views.by_band(ephemeris, lit)
    band_weights, dms, dm_snrs = exposures(bands), np.zeros(0), np.zeros(0)
    if not header.is_time_series:
        dms, dm_snrs = _dm_curve(views, bands[:, whole], header, ephemeris, shining)

    turns, parts = share * signal.duration_s / ephemeris.period_s, (halves[lit], bands)
    shares = weights[lit] / share, band_weights
    double = may_double and doubled_pulse(*parts, *shares, shining.noise, pulse, turns)
    if double:
        ephemeris = replace(ephemeris, period_s=2 * ephemeris.period_s)
        pulse, noise, whole = double, noise_of_halves(noise), slice(2 * count)
    unit = np.sqrt(noise.min())
    low_hz, high_hz = cube.timing.frequency_range_hz(ephemeris, signal.start_s, signal.duration_s)
    return Fold(
        signal=signal,
        ephemeris=ephemeris,
        timing=cube.timing,
        apparent_hz=(low_hz + high_hz) / 2,
        drift_hz=(high_hz - low_hz) / 2 + 1 / signal.duration_s,
        pulse=pulse,
        chance=chance,
        noise=noise / unit**2,
        edges_s=cube.edges_s,
        by_time=halves[:, whole] / unit,
        exposures=weights,
        lit=lit,
        by_band=bands[:, whole] / (unit * np.sqrt(share)),
        band_exposures=band_weights,
        dms=dms,
        dm_snrs=dm_snrs,
        smearing=smearing,
        has_interpulse=bool(double),
    )


def _refined(
    views: _Views, signal: Signal, header: Header, weights: Floats, noise: Floats
) -> Ephemeris:
    """The signal's own ephemeris stands unless another is better beyond what the cube can tell."""

    def polished(ephemeris: Ephemeris, lit: Bools) -> Ephemeris:
        subints = views.subints(ephemeris, weights, noise).only(lit)
        return polish_motion(replace(signal, ephemeris=ephemeris), subints)

    @cache
    def shining(ephemeris: Ephemeris) -> Shining:
        return views.shining(ephemeris, weights, noise)

    def merit(ephemeris: Ephemeris) -> float:
        pulse = shining(ephemeris).pulse
        loss = views.unseen_loss(ephemeris, pulse) if ephemeris.orbit else 0.0
        return pulse.surprise - loss * pulse.snr**2

    def preferred(new: Ephemeris, old: Ephemeris) -> Ephemeris:
        if signal.in_phase and old.orbit:  # what noise adds to a fitted orbit, the pulsar loses
            least = _GROWN_EVIDENCE / 2
        else:  # below this, the grids of phase and width decide
            least = -_RIPPLE * shining(old).pulse.snr ** 2
        return new if merit(new) > merit(old) + least else old

    start = signal.ephemeris
    subints = views.subints(start, weights, noise)
    # A template that fits a part of the time looks like a pulsar that shines only then.
    trials = [refine_motion(signal, subints)]
    if shining(start).is_part_time and shining(start).pulse.snr > _LIT_SNR:
        trials.append(refine_motion(signal, subints.only(shining(start).lit)))
    elif shining(trials[0]).is_part_time:
        trials.append(polished(trials[0], shining(trials[0]).lit))
    ephemeris = preferred(max(trials, key=merit), start)
    if ephemeris.orbit and not math.isnan(signal.sigma):
        subints = views.subints(ephemeris, weights, noise).only(shining(ephemeris).lit)
        ephemeris = without_false_orbit(ephemeris, subints)
    if header.is_time_series:
        return ephemeris
    lit = shining(ephemeris).lit
    ephemeris, pulse = _refine_dm(views, ephemeris, signal, header, shining(ephemeris))
    # The pulse may have narrowed, and so tell more.
    return preferred(polished(ephemeris, lit), ephemeris) if pulse.snr > CLEAR_SNR else ephemeris


def _dm_curve(
    views: _Views, bands: Complexes, header: Header, ephemeris: Ephemeris, shining: Shining
) -> tuple[Floats, Floats]:
    dm, pulse = ephemeris.dm, shining.pulse
    reach = 8 * _width_dm(header, ephemeris, pulse)
    dms = np.linspace(max(0, dm - reach), dm + reach, _DM_STEPS)
    dms = np.unique(np.r_[0, LEAST_PULSAR_DM, dm, dms])
    snrs = views.dm_curve(bands, dm, shining.noise, pulse, dms)
    unfitted = np.sum(np.abs(shining.total) ** 2 / shining.noise - 1) - pulse.snr**2 / 2
    if pulse.snr > _OWN_SHAPE_SNR and unfitted > 5 * np.sqrt(len(shining.noise)):
        powers = views.dm_powers(bands, dm, shining.noise, float(dms[snrs.argmax()]), dms)
        snrs = snrs.max() * np.sqrt(powers / max(powers.max(), 1e-30))
    return dms, snrs


def _width_dm(header: Header, ephemeris: Ephemeris, pulse: Pulse) -> float:
    """The DM at which the sweep across the band is one pulse width."""
    return pulse.duty * ephemeris.period_s / float(channel_sweep_s(header).max())


def _refine_dm(
    views: _Views, ephemeris: Ephemeris, signal: Signal, header: Header, shining: Shining
) -> tuple[Ephemeris, Pulse]:
    """A wrong DM widens the pulse, so the steps shrink for as long as the pulse does."""
    start_dm, bands = ephemeris.dm, views.by_band(ephemeris, shining.lit)[:, views.whole]
    rad_per_dm = -2 * np.pi * band_sweeps_s(header) / signal.ephemeris.period_s
    dm, pulse, noise = start_dm, shining.pulse, shining.noise
    for _ in range(_DM_ROUNDS):
        for widths in (2, 0.05):
            steps = widths * _width_dm(header, ephemeris, pulse) * np.linspace(-1, 1, 41)
            near = (dm + steps).clip(*signal.dm_range)
            dm = float(near[views.dm_curve(bands, start_dm, noise, pulse, near).argmax()])
        duty = pulse.duty
        pulse = match_pulse(turned(bands, rad_per_dm * (dm - start_dm)).sum(axis=0), noise)
        if pulse.duty > 0.8 * duty or pulse.snr < CLEAR_SNR:
            break
    if pulse.snr > _OWN_SHAPE_SNR:
        steps = 0.1 * _width_dm(header, ephemeris, pulse) * np.linspace(-1, 1, 81)
        near = (dm + steps).clip(*signal.dm_range)
        dm = float(near[views.dm_powers(bands, start_dm, noise, dm, near).argmax()])
    return replace(ephemeris, dm=dm), pulse


def _smearing(cube: Cube, header: Header, ephemeris: Ephemeris, pulse: Pulse) -> float:
    """Turning the parts of a cube leaves the drift within each of them."""
    folded = cube.signal.ephemeris
    edges = cube.timing.turns(ephemeris, cube.edges_s) - cube.timing.turns(folded, cube.edges_s)
    across_band = (ephemeris.dm - folded.dm) * widest_sweep_s(header) / folded.period_s
    variance = (np.mean(np.diff(edges) ** 2) + across_band**2 / 2) / 12
    return float(variance / (pulse.duty / FWHM_SIGMAS) ** 2)
