"""A pulsar's signal: its smeared profile, laid down at the phase that each channel sees."""

import math
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from roemer.arrays import Complexes, Floats, Floats32, Ints
from roemer.errors import UsageError
from roemer.jit import kernel
from roemer.orbit.barycentre import Clock
from roemer.orbit.dispersion import dispersion_delay_s
from roemer.orbit.ephemeris import Ephemeris
from roemer.orbit.kepler import conjunction_phase, delay_at_emission_s
from roemer.simulate.spec import Component, Pulsar

_FWHM_SIGMAS = math.sqrt(8 * math.log(2))
_FILE_HARMONICS = 48  # beyond them a measured profile is mostly its own noise
_SCATTERING_INDEX = -4
_PROFILES = 32  # channels with like smearing share a profile, so that all stay in the cache
# Phase is linear between nodes. At 1,000 m/s², a quarter of a second errs by 26 ns.
_NODE_SPACING_S = 0.25


class Recording(Protocol):
    """What a pulsar is recorded with: a `BeamSpec`, or the header of a real beam."""

    @property
    def nsamples(self) -> int: ...
    @property
    def nchans(self) -> int: ...
    @property
    def tsamp_s(self) -> float: ...
    @property
    def duration_s(self) -> float: ...
    @property
    def frequencies_mhz(self) -> Floats: ...
    @property
    def foff_mhz(self) -> float: ...
    @property
    def coherent_dm(self) -> float: ...
    def clock(self) -> Clock: ...
    def ephemeris(self, pulsar: Pulsar) -> Ephemeris: ...


class PulseTrain:
    """One pulsar in a filterbank, or in a time series that is dedispersed at `series_dm`."""

    def __init__(self, spec: Recording, pulsar: Pulsar, series_dm: float | None = None) -> None:
        self.clock, self.ephemeris = spec.clock(), spec.ephemeris(pulsar)
        self.tsamp_s = spec.tsamp_s
        self.stride = max(int(_NODE_SPACING_S / spec.tsamp_s), 1)
        frequencies_mhz = spec.frequencies_mhz
        # The plasma sees the frequency that the wave had before it met the moving Earth.
        doppler = float(np.diff(self.clock.arrival_s(np.array([0, spec.duration_s])))[0])
        self.delays_s = dispersion_delay_s(pulsar.dm, frequencies_mhz * spec.duration_s / doppler)

        left_s = dispersion_delay_s(abs(pulsar.dm - spec.coherent_dm), frequencies_mhz)
        smears_s = 2 * left_s * abs(spec.foff_mhz) / frequencies_mhz
        middle_mhz = (frequencies_mhz.min() + frequencies_mhz.max()) / 2
        tails_s = pulsar.scattering_s * (frequencies_mhz / middle_mhz) ** _SCATTERING_INDEX
        self.profile_of, (smears_s, tails_s) = _grouped(frequencies_mhz, smears_s, tails_s)
        intrinsic = _intrinsic_harmonics(pulsar)
        harmonics, nbins = np.arange(len(intrinsic)), 2 * (len(intrinsic) - 1)
        intrinsic[0] = 0  # a pulsar adds nothing to the baseline that could be measured
        hertz = harmonics / pulsar.period_s
        spectra = intrinsic * np.sinc(hertz * spec.tsamp_s) * np.sinc(hertz * smears_s)
        spectra = spectra / (1 + 2j * np.pi * hertz * tails_s)
        weights = np.bincount(self.profile_of) / spec.nchans
        mean_power = np.sum(np.abs(weights @ spectra) ** 2)
        if mean_power < 1e-3 * np.sum(np.abs(intrinsic) ** 2):
            raise UsageError(
                f"A pulsar of {pulsar.period_s:g} s at DM {pulsar.dm:g} is smeared away. Use "
                "shorter samples or narrower channels, or less scattering."
            )
        self.lit = self._lit_samples(pulsar, spec.nsamples)
        if not (samples := int(np.diff(self.lit).sum())):
            raise UsageError(
                f"The pulsar of {pulsar.period_s:g} s never shines in this beam. Change its "
                "eclipse, its t0_mjd or its shines_s."
            )
        amplitude = pulsar.snr / math.sqrt(2 * mean_power * samples * spec.nchans)
        if series_dm is not None:
            lags_s = self.delays_s - dispersion_delay_s(series_dm, frequencies_mhz)
            top = int(frequencies_mhz.argmax())
            total = np.zeros(len(harmonics), complex)
            for profile, lag_s in zip(self.profile_of, lags_s - lags_s[top], strict=True):
                total += spectra[profile] * np.exp(-2j * np.pi * hertz * lag_s)
            spectra = np.asarray(total[None] / math.sqrt(spec.nchans))
            self.delays_s, self.profile_of = self.delays_s[[top]], np.zeros(1, np.int64)
        centred = spectra * np.exp(1j * np.pi * harmonics / nbins)  # bin 0 begins at phase 0
        self.profiles = (np.fft.irfft(centred, nbins) * nbins * amplitude).astype(np.float32)

    def turns(self, recorded_s: Floats) -> Floats:
        """The phase at these times since the middle of sample 0, shaped (times, channels)."""
        arrival_s = self.clock.arrival_s(recorded_s)[:, None] - self.delays_s
        return self.ephemeris.turns(self.clock.origin, arrival_s.ravel()).reshape(arrival_s.shape)

    def add_to(self, block: Floats32, start: int) -> None:
        spans = self.lit.clip(start, start + len(block))
        for first, end in spans[spans[:, 0] < spans[:, 1]].tolist():
            self._add_to(block[first - start : end - start], first)

    def _lit_samples(self, pulsar: Pulsar, nsamples: int) -> Ints:
        """Where each stretch in which it shines starts and ends, in the highest channel."""
        first_s, last_s = np.minimum(pulsar.shines_s or (0, np.inf), nsamples * self.tsamp_s)
        spans_s = np.array([[first_s, last_s]])
        if (orbit := pulsar.orbit) and pulsar.eclipse:
            behind = conjunction_phase(orbit.ecc, math.radians(orbit.omega_deg))
            behind = (behind + orbit.t0.seconds_since(self.clock.origin) / orbit.pb_s) % 1
            orbits = behind + np.arange(-2, last_s / orbit.pb_s + 1)[:, None]
            left_s = (orbits + np.array([pulsar.eclipse / 2, 1 - pulsar.eclipse / 2])) * orbit.pb_s
            late_s = delay_at_emission_s(self.ephemeris.motion(self.clock.origin), left_s.ravel())
            arrival_s = left_s + late_s.reshape(left_s.shape) + self.delays_s.min()
            spans_s = self.clock.recorded_s(arrival_s).clip(first_s, last_s)
        return np.asarray(np.rint(spans_s / self.tsamp_s), dtype=np.int64)

    def _add_to(self, block: Floats32, start: int) -> None:
        stride = min(self.stride, len(block))
        nodes = start + stride * np.arange(-(-len(block) // stride) + 1, dtype=np.float64)
        turns = self.turns(nodes * self.tsamp_s)
        steps = np.diff(turns, axis=0) / stride
        add_profiles(
            block, _fixed(turns[:-1]), _fixed(steps), stride, self.profiles, self.profile_of
        )


def _intrinsic_harmonics(pulsar: Pulsar) -> Complexes:
    """From 0 up, as many as draw the profile finely. One from a file peaks at phase 0."""
    if pulsar.profile:
        bins = np.array(pulsar.profile) / np.abs(pulsar.profile).max()
        spectrum = np.zeros(2049, dtype=np.complex128)
        kept = min(_FILE_HARMONICS, (len(bins) - 1) // 2) + 1
        spectrum[:kept] = np.fft.rfft(bins)[:kept]
        drawn = np.fft.irfft(spectrum)
        return np.asarray(np.fft.rfft(np.roll(drawn, -drawn.argmax())))
    parts = pulsar.components or (Component(duty=pulsar.duty),)
    phases, duties, heights = np.array([(p.phase, p.duty, p.height) for p in parts]).T[:, :, None]
    angles = 2 * np.pi * np.arange(2 ** math.ceil(math.log2(64 / duties.min())) + 1)
    exponents = -((angles * duties / _FWHM_SIGMAS) ** 2) / 2 - 1j * angles * phases
    return np.asarray(np.average(np.exp(exponents), 0, (heights * duties)[:, 0]))


def _grouped(frequencies_mhz: Floats, *columns: Floats) -> tuple[Ints, list[Floats]]:
    """Each channel's group, and each group's mean of each column."""
    octaves = np.log2(frequencies_mhz / frequencies_mhz.min())
    steps = np.round(octaves / (octaves.max() or 1) * (_PROFILES - 1))
    group = np.unique(steps, return_inverse=True)[1]
    return group, [(np.bincount(group, one) / np.bincount(group))[:, None] for one in columns]


def _fixed(turns: Floats) -> NDArray[np.uint32]:
    """In units of 2⁻³² turn, so that overflow does the wrapping."""
    return np.round(turns % 1 * 2**32).astype(np.int64).astype(np.uint32)


@kernel
def add_profiles(
    block: Floats32,
    phases: NDArray[np.uint32],
    steps: NDArray[np.uint32],
    stride: int,
    profiles: Floats32,
    profile_of: Ints,
) -> None:
    """From each node on, phase grows by the node's step at every sample."""
    nbins = np.uint64(profiles.shape[1])
    table = profiles.ravel()
    starts = profile_of.astype(np.uint64) * nbins
    for sample in range(len(block)):
        node, since = divmod(sample, stride)
        row, phase, step = block[sample], phases[node], steps[node]
        for channel in range(len(row)):
            now = np.uint32(phase[channel] + np.uint32(since) * step[channel])
            row[channel] += table[starts[channel] + (np.uint64(now) * nbins >> np.uint64(32))]
