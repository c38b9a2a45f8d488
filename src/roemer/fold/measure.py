"""From a raw cube to a refined ephemeris, its S/N and the curves that are plotted."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from roemer.arrays import Floats
from roemer.fold.chance import Chance, final_chance
from roemer.fold.cube import BINS, Cube, subbands
from roemer.fold.profile import (
    Complexes,
    Pulse,
    gaussian_harmonics,
    harmonic_noise,
    match_pulse,
    off_pulse_noise,
)
from roemer.fold.refine import refine_motion, turned
from roemer.formats.observation.beam import channel_sweep_s
from roemer.formats.observation.header import Header
from roemer.formats.stores.sifted import Signal
from roemer.orbit.ephemeris import Ephemeris

_DM_STEPS = 129
_NARROW_DUTY = 0.3
_SUBINT_SNR = 3.0  # above this, a pulse's own changes would pass for noise


@dataclass(frozen=True, eq=False)
class Fold:
    """A folded signal. Profiles are held as harmonics 1, 2, … in units of the white noise."""

    signal: Signal
    ephemeris: Ephemeris
    barycentric: bool
    apparent_hz: float  # the middle of the fundamental's range at the telescope
    drift_hz: float  # half of that range, and one Fourier bin
    pulse: Pulse
    chance: Chance
    by_time: Complexes
    time_shares: Floats  # of the segment, in each row of `by_time`
    by_band: Complexes
    dms: Floats  # from 0 up; empty for a time series
    dm_snrs: Floats


def measure_fold(cube: Cube, header: Header) -> Fold:
    signal, ephemeris = cube.signal, cube.signal.ephemeris
    spectrum: Complexes = np.fft.rfft(cube.sums.astype(np.float64), axis=1)[:, 1:-1]
    # Harmonics above the Nyquist frequency hold only noise, which helps to measure it.
    count = int(np.clip(ephemeris.period_s / (2 * cube.tsamp_s), 1, BINS // 2 - 1))
    sweep_s = channel_sweep_s(header)
    radians_per_dm = np.array([sweep_s[band].mean() for band in subbands(header)])
    radians_per_dm *= -2 * np.pi / ephemeris.period_s
    numbers = np.arange(1, spectrum.shape[1] + 1)
    turns = partial(cube.timing.turns, recorded_s=cube.times_s)
    folded = turns(ephemeris)

    def by_time(dm: float) -> Complexes:
        rotation = np.exp(-1j * np.outer(numbers, radians_per_dm * (dm - cube.band_dm)))
        return np.asarray(np.einsum("thb,hb->th", spectrum, rotation))

    def by_band(phase_rad: Floats) -> Complexes:
        rotation = np.exp(-1j * np.outer(phase_rad, numbers[:count]))
        return np.asarray(np.einsum("thb,th->bh", spectrum[:, :count], rotation))

    def dm_curve(bands: Complexes, duty: float, dms: Floats) -> Floats:
        """The S/N at each DM, for a pulse of this width at its best phase."""
        shape = gaussian_harmonics(duty, count)
        angles = np.outer(dms - cube.band_dm, radians_per_dm)[:, :, None] * numbers[:count]
        matched = (bands * np.exp(-1j * angles)).sum(axis=1) * shape / noise
        response = np.fft.irfft(np.pad(matched, ((0, 0), (1, 0))), 4 * BINS, norm="forward") / 2
        return np.asarray(response.max(axis=1) / np.sqrt(np.sum(shape**2 / noise) / 2))

    subints = by_time(ephemeris.dm)
    noise = harmonic_noise(subints)[:count]
    ephemeris = refine_motion(signal, turns, subints[:, :count], noise)
    phase_rad = 2 * np.pi * (turns(ephemeris) - folded)
    bands = by_band(phase_rad)
    pulse = match_pulse(turned(subints, phase_rad).sum(axis=0)[:count], noise)

    dms = np.zeros(0)
    if not header.is_time_series:
        # The DM at which the sweep across the band is one pulse width.
        width_dm = pulse.duty * ephemeris.period_s / sweep_s.max()
        for reach in (2 * width_dm, 0.05 * width_dm):
            near = (ephemeris.dm + np.linspace(-reach, reach, 41)).clip(*signal.dm_range)
            ephemeris = replace(
                ephemeris, dm=float(near[dm_curve(bands, pulse.duty, near).argmax()])
            )
        dms = np.linspace(
            max(0, ephemeris.dm - 8 * width_dm), ephemeris.dm + 8 * width_dm, _DM_STEPS
        )
        dms = np.unique(np.r_[0, ephemeris.dm, dms])

    subints = turned(by_time(ephemeris.dm), phase_rad)
    scatter = subints - np.outer(cube.shares, subints.sum(axis=0))
    noise = harmonic_noise(scatter)[:count]
    pulse = match_pulse(subints.sum(axis=0)[:count], noise)
    if pulse.duty < _NARROW_DUTY and pulse.snr > _SUBINT_SNR * np.sqrt(len(subints)):
        noise = np.minimum(noise, off_pulse_noise(scatter, pulse)[:count])
        pulse = match_pulse(subints.sum(axis=0)[:count], noise)
    unit = np.sqrt(noise.min())
    low_hz, high_hz = cube.timing.frequency_range_hz(ephemeris, signal.start_s, signal.duration_s)
    return Fold(
        signal,
        ephemeris,
        cube.timing.clock.barycentric,
        (low_hz + high_hz) / 2,
        (high_hz - low_hz) / 2 + 1 / signal.duration_s,
        pulse,
        final_chance(signal, subints.sum(axis=0)[:count], noise),
        subints[:, :count] / unit,
        cube.shares,
        turned(bands, radians_per_dm * (ephemeris.dm - cube.band_dm)) / unit,
        dms,
        dm_curve(bands, pulse.duty, dms) if len(dms) else dms,
    )
