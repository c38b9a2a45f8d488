"""From a cube to a fold: its S/N, its significance and the curves that are plotted."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from roemer.arrays import Bools, Complexes, Floats
from roemer.coherent.pulse import FWHM_SIGMAS
from roemer.fold.chance import Chance, final_chance
from roemer.fold.cube import Cube, Timing
from roemer.fold.interpulse import doubled_pulse, noise_of_halves
from roemer.fold.noise import exposures, off_pulse_noise
from roemer.fold.profile import Pulse
from roemer.fold.refine import best_ephemeris
from roemer.fold.shining import Shining, throughout
from roemer.fold.subbands import widest_sweep_s
from roemer.fold.views import OWN_SHAPE_SNR, Views
from roemer.formats.stores.sifted import Signal
from roemer.orbit.ephemeris import Ephemeris

LEAST_PULSAR_DM = 2.0  # the nearest known has 2.4
_DM_STEPS = 129
_NARROW_DUTY = 0.3
_SUBINT_SNR = 3.0  # above this, a pulse's own changes would pass for noise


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
    mean_turns: float  # the phase that the profiles give to `times_s`, on average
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


def measure_given(cube: Cube) -> Fold:
    """With nothing chosen. Even a wrong orbit follows a pulsar for a part of the time."""
    return Measurement(Views(cube), cube.signal.ephemeris, throughout).fold()


def measure_unrefined(cube: Cube) -> "Measurement":
    return Measurement.when_lit(Views(cube), cube.signal.ephemeris)


def measure_refined(cube: Cube) -> "Measurement":
    return Measurement.when_lit(views := Views(cube), best_ephemeris(views))


class Measurement:
    """A cube at one ephemeris. `shine` chooses its time, from its halves and their noise."""

    def __init__(
        self, views: Views, ephemeris: Ephemeris, shine: Callable[[Complexes, Floats], Shining]
    ) -> None:
        self._views, self._ephemeris = views, ephemeris
        self._halves = halves = views.by_time(ephemeris)
        self._noise = views.noise_of(halves)
        pulse = (shining := shine(halves, self._noise)).pulse
        if pulse.duty < _NARROW_DUTY and pulse.snr > _SUBINT_SNR * np.sqrt(len(halves)):
            off_pulse = off_pulse_noise(halves, views.weights, pulse)[: len(self._noise)]
            self._noise = np.minimum(self._noise, off_pulse)
            shining = shine(halves, self._noise)
        self._shining, self._share = shining, float(views.weights[shining.lit].sum())
        self._bands = views.by_band(ephemeris, shining.lit)

    @classmethod
    def when_lit(cls, views: Views, ephemeris: Ephemeris) -> "Measurement":
        return cls(views, ephemeris, partial(views.shining, ephemeris))

    def fold(self) -> Fold:
        """At the period that was folded."""
        return self._fold(self._ephemeris, self._shining.pulse, self._noise, self._views.whole)

    def doubled(self) -> Fold | None:
        """At twice that, if alternate turns differ."""
        views, shining, period_s = self._views, self._shining, self._ephemeris.period_s
        parts = self._halves[shining.lit], self._bands
        shares = views.weights[shining.lit] / self._share, exposures(self._bands)
        turns = self._share * views.cube.signal.duration_s / period_s
        slip = float(np.abs(_drifts(views.cube, self._ephemeris)[shining.lit]).sum() / turns)
        if pulse := doubled_pulse(*parts, *shares, shining.noise, shining.pulse, turns, slip):
            ephemeris, noise = (
                replace(self._ephemeris, period_s=2 * period_s),
                noise_of_halves(self._noise),
            )
            return self._fold(ephemeris, pulse, noise, slice(len(noise)))
        return None

    def _fold(self, ephemeris: Ephemeris, pulse: Pulse, noise: Floats, harmonics: slice) -> Fold:
        """`harmonics` are those of the halves that this period has."""
        views, shining, cube = self._views, self._shining, self._views.cube
        signal, unit = cube.signal, np.sqrt(noise.min())
        skewness = cube.skewness * np.sqrt(cube.header.duration_s / signal.duration_s / self._share)
        low_hz, high_hz = cube.timing.frequency_range_hz(
            ephemeris, signal.start_s, signal.duration_s
        )
        dms, dm_snrs = _dm_curve(views, self._bands[:, views.whole], self._ephemeris, shining)
        return Fold(
            signal=signal,
            ephemeris=ephemeris,
            timing=cube.timing,
            apparent_hz=(low_hz + high_hz) / 2,
            drift_hz=(high_hz - low_hz) / 2 + 1 / signal.duration_s,
            pulse=pulse,
            chance=final_chance(signal, shining.total, shining.noise, shining.charge, skewness),
            noise=noise / unit**2,
            edges_s=cube.edges_s,
            by_time=self._halves[:, harmonics] / unit,
            mean_turns=views.mean_turns * self._ephemeris.period_s / ephemeris.period_s,
            exposures=views.weights,
            lit=shining.lit,
            by_band=self._bands[:, harmonics] / (unit * np.sqrt(self._share)),
            band_exposures=exposures(self._bands),
            dms=dms,
            dm_snrs=dm_snrs,
            smearing=_smearing(cube, self._ephemeris, shining.pulse),
            has_interpulse=ephemeris is not self._ephemeris,
        )


def _dm_curve(
    views: Views, bands: Complexes, ephemeris: Ephemeris, shining: Shining
) -> tuple[Floats, Floats]:
    if views.cube.header.is_time_series:
        return np.zeros(0), np.zeros(0)
    dm, pulse = ephemeris.dm, shining.pulse
    reach = 8 * views.width_dm(ephemeris, pulse)
    dms = np.linspace(max(0, dm - reach), dm + reach, _DM_STEPS)
    dms = np.unique(np.r_[0, LEAST_PULSAR_DM, dm, dms])
    snrs = views.dm_curve(bands, dm, shining.noise, pulse, dms)
    unfitted = np.sum(np.abs(shining.total) ** 2 / shining.noise - 1) - pulse.snr**2 / 2
    if pulse.snr > OWN_SHAPE_SNR and unfitted > 5 * np.sqrt(len(shining.noise)):
        powers = views.dm_powers(bands, dm, shining.noise, float(dms[snrs.argmax()]), dms)
        snrs = snrs.max() * np.sqrt(powers / max(powers.max(), 1e-30))
    return dms, snrs


def _drifts(cube: Cube, ephemeris: Ephemeris) -> Floats:
    """By how many turns it runs ahead of the cube's own within each sub-integration."""
    own, folded = (
        cube.timing.turns(one, cube.edges_s) for one in (ephemeris, cube.signal.ephemeris)
    )
    return np.diff(own - folded)


def _smearing(cube: Cube, ephemeris: Ephemeris, pulse: Pulse) -> float:
    """Turning the parts of a cube leaves the drift within each of them."""
    folded = cube.signal.ephemeris
    across_band = (ephemeris.dm - folded.dm) * widest_sweep_s(cube.header) / folded.period_s
    variance = (np.mean(_drifts(cube, ephemeris) ** 2) + across_band**2 / 2) / 12
    return float(variance / (pulse.duty / FWHM_SIGMAS) ** 2)
