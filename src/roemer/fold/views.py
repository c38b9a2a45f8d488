"""A filled cube, summed over time or over the band as any DM and motion would have folded it."""

from functools import partial

import numpy as np
from scipy import interpolate, ndimage

from roemer.arrays import Bools, Complexes, Floats
from roemer.coherent.pulse import FWHM_SIGMAS, phasors
from roemer.fold.cube import Cube
from roemer.fold.noise import exposures, harmonic_noise
from roemer.fold.profile import Pulse, best_snrs
from roemer.fold.shining import Shining, conjunction_distances, find_shining
from roemer.formats.observation.beam import channel_sweep_s
from roemer.orbit.ephemeris import Ephemeris

OWN_SHAPE_SNR = 50.0  # from here on, a profile is a better template than its fit
_SMOOTHED_HARMONICS, _CLEAR_POWER = 9, 2.0
_POINTS_PER_SUBINT = 8


class Views:
    """The sums hold harmonics ½, 1, 1½, …, of which `whole` picks the pulsar's own."""

    def __init__(self, cube: Cube) -> None:
        self.cube, self._spectrum = cube, cube.spectrum()
        self._turns = partial(cube.timing.turns, recorded_s=cube.times_s)
        self._folded = self._turns(cube.signal.ephemeris)
        # A cube counts its phase from its start, and every motion keeps the mean of that.
        start = cube.timing.turns(cube.signal.ephemeris, cube.edges_s[:1])
        self.mean_turns = float(np.mean(self._folded - start))
        self.whole = slice(1, 2 * cube.harmonics, 2)
        self.as_folded = self.by_time(cube.signal.ephemeris)
        self.weights = exposures(self.as_folded)

    def by_time(self, ephemeris: Ephemeris) -> Complexes:
        summed = np.einsum("thb,bh->th", self._spectrum, self._dispersion(ephemeris.dm))
        return np.asarray(summed * self._motion(ephemeris))

    def by_band(self, ephemeris: Ephemeris, lit: Bools) -> Complexes:
        summed = np.einsum("thb,th->bh", self._spectrum, self._motion(ephemeris) * lit[:, None])
        return np.asarray(summed * self._dispersion(ephemeris.dm))

    def noise_of(self, halves: Complexes) -> Floats:
        return harmonic_noise(halves, self.weights, self.cube.signal.harmonics)[
            : self.cube.harmonics
        ]

    def shining(self, ephemeris: Ephemeris, halves: Complexes, noise: Floats) -> Shining:
        distances = conjunction_distances(ephemeris, self.cube.since_epoch_s)
        return find_shining(halves, self.weights, noise, distances)

    def width_dm(self, ephemeris: Ephemeris, pulse: Pulse) -> float:
        """The DM at which the sweep across the band is one pulse width."""
        return pulse.duty * ephemeris.period_s / float(channel_sweep_s(self.cube.header).max())

    def unseen_loss(self, ephemeris: Ephemeris, pulse: Pulse) -> float:
        """What of the S/N this ephemeris may lose between the middles of the sub-integrations."""
        cube, count = self.cube, len(self._folded)
        places = np.arange(0.5, count * _POINTS_PER_SUBINT) / _POINTS_PER_SUBINT
        times_s = np.interp(places, np.arange(count + 1), cube.edges_s)
        more = cube.timing.turns(ephemeris, times_s) - cube.timing.turns(
            cube.signal.ephemeris, times_s
        )
        seen = interpolate.CubicSpline(cube.times_s, self._turns(ephemeris) - self._folded)(times_s)
        return float(1 - np.mean(np.exp(-(((more - seen) * FWHM_SIGMAS / pulse.duty / 2) ** 2))))

    def dm_curve(
        self, bands: Complexes, dm: float, noise: Floats, pulse: Pulse, dms: Floats
    ) -> Floats:
        """The S/N at each of `dms`, from whole harmonics that are aligned at `dm`."""
        count = len(template := pulse.template(len(noise)))
        lags_rad = self.cube.band_lags_rad(dms) - self.cube.band_lags_rad(dm)
        profiles = np.einsum("bh,dbh->dh", bands[:, :count], phasors(lags_rad, count))
        return best_snrs(profiles, noise, template)

    def dm_powers(
        self, bands: Complexes, dm: float, noise: Floats, best_dm: float, dms: Floats
    ) -> Floats:
        """As `dm_curve`, but the power in the harmonics that stand out at `best_dm`.

        Sharp edges and components, which a fit smooths away, tell most about the DM.
        """
        lags_rad = self.cube.band_lags_rad(np.r_[best_dm, dms]) - self.cube.band_lags_rad(dm)
        powers = np.abs(np.einsum("bh,dbh->dh", bands, phasors(lags_rad, len(noise)))) ** 2 / noise
        # Smoothed, so that a harmonic that noise has raised does not hold the DM where it is.
        mean = ndimage.uniform_filter1d(powers[0], _SMOOTHED_HARMONICS)
        return np.asarray(powers[1:] @ (1 - _CLEAR_POWER / np.maximum(mean, _CLEAR_POWER)))

    def _dispersion(self, dm: float) -> Complexes:
        return phasors(self.cube.band_lags_rad(dm) / 2, self._spectrum.shape[1])

    def _motion(self, ephemeris: Ephemeris) -> Complexes:
        more = self._turns(ephemeris) - self._folded
        return phasors(-np.pi * (more - more.mean()), self._spectrum.shape[1])
