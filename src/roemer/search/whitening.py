"""Once for each DM trial: remove red noise and birdies, cut the band and normalise."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from roemer.arrays import Complexes32, Floats, Floats32, Ints
from roemer.formats.ancillary.zaplist import ZapList
from roemer.formats.stores.series import Series
from roemer.jit import kernel
from roemer.search.counts import shot_skewness
from roemer.search.fft import thread_fft
from roemer.search.layout import Trial
from roemer.search.noise import flatten, noise_levels

_ZERO_DM_POWER = 14.0  # noise reaches this in one bin in a million
_ZERO_DM_SHARE = 0.6
_FAINT_POWER = 25.0
PIECES = 32
_SIDELOBE_BINS = 64
_FINE_PHASES_UP_TO = 1 << 24  # longer trials take two phases, to save memory


@dataclass(frozen=True, eq=False)
class WhiteSeries:
    """A trial whose transform has unit mean power in noise.

    `phases[p, k]` is the series at sample k + p / len(phases). Reading the nearest of four phases
    loses 5% of the power at the top of the band, where the nearest whole sample would lose 60%.
    """

    phases: Floats32
    interbin_norm: float  # brings interpolated powers to unit mean too
    levels: tuple[Floats, Floats] | None = None  # bins, and the noise power that they had
    skewness: float = 0.0  # of the sum of all its samples: 1/√N for N counts

    def gain(self, bins: Floats) -> Floats:
        """How much of a signal's amplitude is left at these bins: under 1 in red noise."""
        if self.levels is None:
            return np.ones(bins.shape)
        return np.asarray(np.interp(bins, *self._gains))

    @cached_property
    def _gains(self) -> tuple[Floats, Floats]:
        assert self.levels is not None
        centres, levels = self.levels
        # Where the noise falls below its typical level, a filter has taken the signal too.
        typical = levels[len(levels) * 3 // 4]
        return centres, np.sqrt(np.minimum(typical / levels, 1))


class Whitener:
    def __init__(self, series: Series, zaplist: ZapList | None, zero_dm: bool) -> None:
        self._series, self._zaplist = series, zaplist
        self._zero_dm = zero_dm and series.plan.sweep_s > 0
        self._lines: dict[tuple[int, ...], tuple[Ints, Floats32]] = {}
        self._lock = threading.Lock()

    def of_gated(self, series: Series) -> "Whitener":
        """Gating weakens every line, which the comparison with DM 0 would take for interference."""
        return Whitener(series, self._zaplist, zero_dm=False)

    def skewness(self, trial: Trial) -> float:
        """Of the sum of its samples. Only a time series can hold sparse counts."""
        if self._series.plan.sweep_s:
            return 0.0
        return shot_skewness(self._series.trial(trial.dm_index, trial.start, trial.stop))

    def whiten(
        self,
        trial: Trial,
        *,
        still: bool = False,
        faint: bool = False,
        bands_hz: Floats | None = None,
    ) -> WhiteSeries:
        """A series that is `still` will be read at whole samples only, and needs one phase.

        A `faint` one keeps only weak signals: its bright lines are brought down to the noise.
        """
        spectrum, levels = self.spectrum(trial)
        if faint:
            self._dim_lines(spectrum)
        if bands_hz is not None:
            _keep_only(spectrum, bands_hz * trial.span_s)
        count = 1 if still else 4 if trial.length <= _FINE_PHASES_UP_TO else 2
        phases, energies = self._phases(spectrum, trial.length, count)
        return WhiteSeries(phases, _interbin_norm(energies), levels, self.skewness(trial))

    def spectrum(self, trial: Trial) -> tuple[Complexes32, tuple[Floats, Floats]]:
        """Flat and without birdies, with the levels that it was divided by."""
        lines, line_powers = self._zero_dm_lines(trial)
        spectrum, levels = self._flat_spectrum(self._samples(trial), trial)
        # A pulsar is at least as strong at its own DM as at 0, however low that DM is.
        birdies = lines[np.abs(spectrum[lines]) ** 2 < _ZERO_DM_SHARE * line_powers]
        for part, bins in enumerate((self._listed_bins(trial, spectrum), birdies)):
            # Noise in place of zeros keeps the statistics of a sum that crosses these bins.
            noise = np.random.default_rng([trial.segment, part]).normal(0, 0.5**0.5, 2 * len(bins))
            spectrum[bins] = noise.view(np.complex128)
        return spectrum, levels

    def _samples(self, trial: Trial) -> Floats32:
        return self._series.trial(trial.dm_index, trial.start, trial.stop)

    def _zero_dm_lines(self, trial: Trial) -> tuple[Ints, Floats32]:
        """The bins that are strong without dedispersion, and their powers."""
        if not self._zero_dm:
            return np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.float32)
        key = trial.downsample, trial.start, trial.stop, trial.length
        with self._lock:
            if key not in self._lines:
                samples = self._series.zero_dm(trial.downsample, trial.start, trial.stop)
                powers = np.abs(self._flat_spectrum(samples, trial)[0][:]) ** 2
                lines = np.flatnonzero(powers > _ZERO_DM_POWER)
                self._lines[key] = lines, powers[lines]
            return self._lines[key]

    def _listed_bins(self, trial: Trial, spectrum: Complexes32) -> Ints:
        if (zaps := self._zaplist) is None:
            return np.zeros(0, dtype=np.int64)
        ends_s = self._series.clock.arrival_s(np.array([0, trial.duration_s]) + trial.start_s)
        doppler = np.where(zaps.barycentric, (ends_s[1] - ends_s[0]) / trial.duration_s, 1.0)
        zapped = np.zeros(len(spectrum), dtype=bool)
        for low, high in (np.array([zaps.low_hz, zaps.high_hz]) * doppler * trial.span_s).T:
            first, last = max(1, int(np.floor(low))), int(np.ceil(high)) + 1
            if first < min(last, len(spectrum)):
                # A strong line's sidelobes fall as 1/(πΔ)², and may reach past the listed range.
                amplitudes = np.abs(spectrum[first:last])
                peak, reach = first + int(amplitudes.argmax()), int(amplitudes.max() / 2)
                zapped[max(1, min(first, peak - reach)) : max(last, peak + reach + 1)] = True
        return np.flatnonzero(zapped)

    def still_series(self, spectrum: Complexes32, length: int) -> Floats32:
        """Of the band that so many samples hold. This thread's next transform overwrites it."""
        fft = thread_fft(length)
        np.multiply(spectrum[: length // 2 + 1], np.float32(1 / length), out=fft.spectrum)
        fft.spectrum[-1] = 0
        fft.inverse()
        return fft.samples

    def _phases(self, spectrum: Complexes32, length: int, count: int) -> tuple[Floats32, Floats]:
        """With the energy in each of the first one's `PIECES`."""
        phases = np.empty((count, length), dtype=np.float32)
        phases[0], fft = self.still_series(spectrum, length), thread_fft(length)
        for phase in phases[1:]:
            _advance(fft.spectrum, 2 * np.pi / (count * length))
            fft.inverse()
            phase[:] = fft.samples
        pieces = phases[0].reshape(PIECES, -1)
        return phases, np.einsum("ij,ij->i", pieces, pieces).astype(np.float64)

    def _dim_lines(self, spectrum: Complexes32) -> None:
        _dim_lines(spectrum)

    def _flat_spectrum(
        self, samples: Floats32, trial: Trial
    ) -> tuple[Complexes32, tuple[Floats, Floats]]:
        """The whitened spectrum within the trial's band, and the levels that it was divided by."""
        fft = thread_fft(trial.padded_length)
        _detrend(samples, *trend(len(samples), samples.__getitem__), fft.samples)
        fft.forward()
        spectrum = fft.spectrum[: trial.length // 2 + 1].copy()
        levels = noise_levels(spectrum, len(samples) / trial.padded_length)
        flatten(spectrum, *levels)
        return spectrum, levels


def trend(count: int, read: Callable[[slice], Floats32]) -> tuple[float, float]:
    """The line through both ends. Red noise would leave a step there, which leaks to all bins."""
    end = max(1, count // 512)
    head, tail = read(slice(2 * end)), read(slice(-2 * end, None))
    # Two means at each end, extrapolated to it.
    first = 1.5 * head[:end].mean() - 0.5 * head[end:].mean()
    last = 1.5 * tail[end:].mean() - 0.5 * tail[:end].mean()
    return float(first), float(last - first) / count


@kernel
def _detrend(samples: Floats32, first: float, slope: float, padded: Floats32) -> None:
    count = len(samples)
    for index in range(count):
        padded[index] = samples[index] - (first + slope * index)
    padded[count:] = 0


def _keep_only(spectrum: Complexes32, bands_bins: Floats) -> None:
    """These ascending ranges, with room for the sidelobes of what lies in them."""
    done = 0
    for low, high in bands_bins:
        spectrum[done : max(int(low) - _SIDELOBE_BINS, 0)] = 0
        done = int(high) + _SIDELOBE_BINS
    spectrum[done:] = 0


@kernel
def _dim_lines(spectrum: Complexes32) -> None:
    for index, value in enumerate(spectrum):
        power = value.real**2 + value.imag**2
        if power > _FAINT_POWER:
            spectrum[index] *= max(_FAINT_POWER / power, 1 / np.sqrt(power))


@kernel
def _advance(spectrum: Complexes32, radians_per_bin: float) -> None:
    """Shift the series in time, by turning each bin's phase."""
    turns = np.exp(1j * radians_per_bin * np.arange(512)).astype(np.complex64)
    for first in range(0, len(spectrum), len(turns)):
        base, part = np.complex64(np.exp(1j * radians_per_bin * first)), spectrum[first:][:512]
        for index in range(len(part)):
            part[index] *= base * turns[index]


def _interbin_norm(energies: Floats) -> float:
    """Interpolation weights the samples by a window, and flagged or padded ones hold no noise."""
    energy, angle = energies + 1e-30, np.pi * (np.arange(PIECES * 8) + 0.5) / (PIECES * 8)
    window = (4 * (np.sin(angle) + np.sin(3 * angle) / 3) ** 2).reshape(PIECES, -1).mean(axis=1)
    return float(energy.sum() / (energy @ window))
