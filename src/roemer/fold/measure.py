"""From a raw cube to a refined ephemeris, its S/N and the curves that are plotted."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage

from roemer.arrays import Floats
from roemer.fold.chance import Chance, final_chance
from roemer.fold.cube import Cube, Timing
from roemer.fold.interpulse import doubled_pulse, noise_of_halves
from roemer.fold.noise import exposures, harmonic_noise, off_pulse_noise
from roemer.fold.profile import (
    Complexes,
    Pulse,
    best_snrs,
    match_pulse,
    phasors,
    significant_harmonics,
    turned,
)
from roemer.fold.refine import CLEAR_SNR, polish_motion, refine_motion
from roemer.fold.subbands import band_sweeps_s, widest_sweep_s
from roemer.formats.observation.beam import channel_sweep_s
from roemer.formats.observation.header import Header
from roemer.formats.stores.sifted import Signal
from roemer.orbit.ephemeris import Ephemeris

_DM_STEPS, _DM_ROUNDS = 129, 4
_NARROW_DUTY = 0.3
_OWN_SHAPE_SNR = 50.0  # from here on, a profile is a better template than a Gaussian
_SMOOTHED_HARMONICS, _CLEAR_POWER = 9, 2.0
_SUBINT_SNR = 3.0  # above this, a pulse's own changes would pass for noise
_FWHM_SIGMAS = np.sqrt(8 * np.log(2))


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

    def by_band(self, ephemeris: Ephemeris) -> Complexes:
        summed = np.einsum("thb,th->bh", self._spectrum, self._motion(ephemeris))
        return np.asarray(summed * self._dispersion(ephemeris.dm))

    def dm_curve(
        self, bands: Complexes, dm: float, noise: Floats, duty: float, dms: Floats
    ) -> Floats:
        """The S/N at each of `dms`, from whole harmonics that are aligned at `dm`."""
        count = significant_harmonics(duty, len(noise))
        lags_rad = self._cube.band_lags_rad(dms) - self._cube.band_lags_rad(dm)
        profiles = np.einsum("bh,dbh->dh", bands[:, :count], phasors(lags_rad, count))
        return best_snrs(profiles, noise[:count], duty)

    def dm_powers(
        self, bands: Complexes, dm: float, noise: Floats, best_dm: float, dms: Floats
    ) -> Floats:
        """As `dm_curve`, but the power in the harmonics that stand out at `best_dm`.

        Sharp edges and components, which a Gaussian ignores, tell most about the DM.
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


def measure_fold(cube: Cube, header: Header, refine: bool = True, may_double: bool = True) -> Fold:
    """With `may_double`, a signal whose alternate pulses differ gets twice its period."""
    signal, ephemeris, count = cube.signal, cube.signal.ephemeris, cube.harmonics
    views = _Views(cube)
    whole, halves = views.whole, views.by_time(ephemeris)
    weights = exposures(halves)
    if refine:
        noise = harmonic_noise(halves, weights, signal.harmonics)[:count]
        ephemeris = refine_motion(signal, views.turns, halves[:, whole], weights, noise)
        if not header.is_time_series:
            ephemeris, pulse = _refine_dm(views, ephemeris, signal, header, noise)
            if pulse.snr > CLEAR_SNR:  # the pulse may have narrowed, and so tell more
                subints = views.by_time(ephemeris)[:, whole]
                moved = replace(signal, ephemeris=ephemeris)
                ephemeris = polish_motion(moved, views.turns, subints, weights, noise)
        halves = views.by_time(ephemeris)

    total = halves[:, whole].sum(axis=0)
    noise = harmonic_noise(halves, weights, signal.harmonics)[:count]
    pulse = match_pulse(total, noise)
    if pulse.duty < _NARROW_DUTY and pulse.snr > _SUBINT_SNR * np.sqrt(len(halves)):
        noise = np.minimum(noise, off_pulse_noise(halves, weights, pulse)[:count])
        pulse = match_pulse(total, noise)
    chance, smearing = final_chance(signal, total, noise), _smearing(cube, header, ephemeris, pulse)

    bands = views.by_band(ephemeris)
    band_weights, dms, dm_snrs = exposures(bands), np.zeros(0), np.zeros(0)
    if not header.is_time_series:
        reach = 8 * _width_dm(header, ephemeris, pulse)
        dms = np.linspace(max(0, ephemeris.dm - reach), ephemeris.dm + reach, _DM_STEPS)
        dms = np.unique(np.r_[0, ephemeris.dm, dms])
        dm_snrs = views.dm_curve(bands[:, whole], ephemeris.dm, noise, pulse.duty, dms)

    turns = signal.duration_s / ephemeris.period_s
    double = may_double and doubled_pulse(halves, bands, weights, band_weights, noise, pulse, turns)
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
        by_band=bands[:, whole] / unit,
        band_exposures=band_weights,
        dms=dms,
        dm_snrs=dm_snrs,
        smearing=smearing,
        has_interpulse=bool(double),
    )


def _width_dm(header: Header, ephemeris: Ephemeris, pulse: Pulse) -> float:
    """The DM at which the sweep across the band is one pulse width."""
    return pulse.duty * ephemeris.period_s / float(channel_sweep_s(header).max())


def _refine_dm(
    views: _Views, ephemeris: Ephemeris, signal: Signal, header: Header, noise: Floats
) -> tuple[Ephemeris, Pulse]:
    """A wrong DM widens the pulse, so the steps shrink for as long as the pulse does."""
    start_dm, bands = ephemeris.dm, views.by_band(ephemeris)[:, views.whole]
    rad_per_dm = -2 * np.pi * band_sweeps_s(header) / signal.ephemeris.period_s
    dm, pulse = start_dm, match_pulse(bands.sum(axis=0), noise)
    for _ in range(_DM_ROUNDS):
        for widths in (2, 0.05):
            steps = widths * _width_dm(header, ephemeris, pulse) * np.linspace(-1, 1, 41)
            near = (dm + steps).clip(*signal.dm_range)
            dm = float(near[views.dm_curve(bands, start_dm, noise, pulse.duty, near).argmax()])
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
    return float(variance / (pulse.duty / _FWHM_SIGMAS) ** 2)
