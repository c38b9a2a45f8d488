"""Single bright pulses: a burst lies on some comb of every slow spin, but several share only one.

A pulsar that shows a few pulses and then nulls has little power in a long series. So the bursts are
also found one by one, and tried as the pulses of one train.
"""

import math

import numpy as np
from scipy import fft, special

from roemer.arrays import Floats, Floats32
from roemer.coherent.gate import cut_out
from roemer.coherent.in_step import MOST_PULSES, common_period
from roemer.coherent.pulse import DECAY
from roemer.jit import kernel
from roemer.search.counts import SLIGHT_SKEWNESS
from roemer.search.in_phase.amplitudes import Amplitudes
from roemer.search.in_phase.match import REACH, Train
from roemer.search.whitening import WhiteSeries
from roemer.significance import gaussian_snr

_BURST_SIGMA, _MOST_BURSTS = 4.0, 4
_BURST_REACH = 3  # pulse widths on each side
_SINGLE_SNR, _WIDEST_S = 7.0, 0.3
_RINGING = 0.1  # whitening leaves a burst echoes, of under this height within so many widths
_RINGING_REACH = 30


class Sums:
    """Of a series' samples, over ever wider stretches."""

    def __init__(self, values: Floats32) -> None:
        self.values = values

    def every(self, step: int) -> Floats32:
        return self.values[::step]

    def pair_up(self, least: float, most: int) -> Floats:
        """Doubles the width. Returns the place and height of the first pairs that peak so high."""
        values, self.values = self.values, np.empty(len(self.values) // 2, dtype=np.float32)
        peaks = np.empty((most, 2))
        return peaks[: _pair_up(values, least, self.values, peaks)]


def train_of_bursts(
    sums: Sums, tsamp_s: float, skewness: float, spins_bins: tuple[float, float]
) -> Train | None:
    """That of the bursts in a whitened series, if too many keep step for chance."""
    length = len(sums.values)
    times, widths, snrs = _bursts(sums, tsamp_s, skewness).T
    if not (found := common_period(times, widths, length / spins_bins[1], length / spins_bins[0])):
        return None
    period, width, in_step = found
    times, snrs = times[in_step], snrs[in_step]
    period, start = np.polyfit(np.rint((times - times[0]) / period), times, 1, w=snrs)
    phase = (start - length / 2) / period % 1
    return Train(float(np.linalg.norm(snrs)), length / period, width / period, phase)


def _bursts(sums: Sums, tsamp_s: float, skewness: float) -> Floats:
    """The brightest first, as rows of time and width in samples, and S/N. Empty if they abound."""
    found, width, length = [np.zeros((0, 3))], 1, len(sums.values)
    while 2 * width * tsamp_s < _WIDEST_S and len(sums.values) > 256:
        typical = float(np.median(np.abs(sums.every(len(sums.values) // 1024 + 1))))
        noise = max(1.48 * typical * math.sqrt(2), math.sqrt(2 * width / length))  # gaps raise it
        at, heights = sums.pair_up(_SINGLE_SNR * noise, 16 * MOST_PULSES).T
        snrs = gaussian_snr(heights / noise, skewness * math.sqrt(length / (2 * width)))
        found.append(np.c_[at * width - 0.5, np.full(len(at), 2 * width), snrs][snrs > _SINGLE_SNR])
        width *= 2
    rows, kept = np.concatenate(found), list[Floats]()
    while len(rows) and len(kept) <= MOST_PULSES:
        kept.append(best := rows[rows[:, 2].argmax()])
        apart = np.abs(rows[:, 0] - best[0]) / np.maximum(rows[:, 1], best[1])
        rows = rows[apart > np.where(rows[:, 2] < _RINGING * best[2], _RINGING_REACH, _BURST_REACH)]
    return np.array(kept if len(kept) <= MOST_PULSES else []).reshape(-1, 3)


@kernel
def _pair_up(values: Floats32, least: float, sums: Floats32, peaks: Floats) -> int:
    """Sum each two. Count those that peak above `least`, whose place and height go to `peaks`."""
    count, high = 0, np.float32(least / 2)
    for first in range(0, len(sums), 256):
        part, own, above = values[2 * first :], sums[first : first + 256], 0
        for index in range(len(own)):
            own[index] = part[2 * index] + part[2 * index + 1]
            above += (part[2 * index] > high) | (part[2 * index + 1] > high)
        for at in range(max(2 * first - 1, 2), min(2 * first + 512, len(values) - 1) * (above > 0)):
            before, here = values[at - 2] + values[at - 1], values[at - 1] + values[at]
            after = values[at] + values[at + 1]
            if here > max(least, before) and here >= after and count < len(peaks):
                peaks[count, 0] = at + (after - before) / (2 * (2 * here - before - after))
                peaks[count, 1], count = here, count + 1
    return count


def without_bursts(
    amplitudes: Amplitudes, train: Train, white: WhiteSeries, fill: float
) -> tuple[float, Floats]:
    """The train's S/N without the few turns that stand far above the rest, and their times.

    Spikes between its pulses lower it further. Times are fractions of the transform's span from
    its middle, of which `fill` holds data.
    """
    bins, length = _band(amplitudes, train)
    numbers = np.arange(bins, dtype=np.float64)
    shape = np.exp(-DECAY * (numbers * train.duty / train.spin_bins) ** 2) * white.gain(numbers)
    shape *= length * math.sqrt(fill / (2 * shape @ shape))
    matched = fft.irfft(amplitudes.lowest(bins) * shape.astype(np.float32), length)
    turns = np.arange(-math.ceil(train.spin_bins), train.spin_bins)
    times = (turns + train.phase % 1) / train.spin_bins
    times = times[(times >= -0.5) & (times < fill - 0.5)]
    snrs = matched[np.rint(times * length).astype(np.int64)]
    typical = np.median(snrs)
    scatter = max(1.0, 1.48 * float(np.median(np.abs(snrs - typical))))
    bursts = np.argsort(-snrs)[:_MOST_BURSTS]
    bursts = bursts[snrs[bursts] > typical + _BURST_SIGMA * scatter]
    snr = train.snr * float(1 - np.sum(snrs[bursts] - typical) / snrs.sum())
    if white.skewness < SLIGHT_SKEWNESS:  # the spikes of sparse counts are allowed for already
        at = np.flatnonzero(matched > math.sqrt(2 * math.log(len(times) / train.duty)))
        phases = ((at / length + 0.5) % 1 - 0.5) * train.spin_bins - train.phase
        at = at[np.abs((phases + 0.5) % 1 - 0.5) > _BURST_REACH * train.duty]
        snr = _among_spikes(snr, len(times), matched[at], fill * length)
    return snr, times[bursts]


def _among_spikes(snr: float, turns: int, spikes: Floats32, samples: float) -> float:
    """The S/N that is as rare in Gaussian noise, by Chernoff's bound for a sum of so many turns.

    Each is drawn from so many samples of unit noise, of which some are these spikes.
    """
    if snr <= 0 or not len(spikes):
        return snr
    slopes = np.linspace(0, snr / math.sqrt(turns), 33)
    tail = special.logsumexp(np.outer(slopes, spikes), axis=1) - math.log(samples)
    log_moments = np.logaddexp(slopes**2 / 2, tail)
    surprises = slopes * snr * math.sqrt(turns) - turns * (log_moments - log_moments[0])
    return min(snr, math.sqrt(2 * surprises.max()))


def cut_bursts(amplitudes: Amplitudes, train: Train, times: Floats) -> None:
    bins, length = _band(amplitudes, train)
    samples = fft.irfft(amplitudes.lowest(bins), length)
    reach = math.ceil(_BURST_REACH * train.duty / train.spin_bins * length)
    is_cut = np.zeros(length, dtype=bool)
    is_cut[np.rint(times[:, None] * length + np.arange(-reach, reach + 1)).astype(int) % length] = 1
    cut_out(samples, is_cut, length / train.spin_bins)
    amplitudes.set_lowest(fft.rfft(samples)[:bins])


def _band(amplitudes: Amplitudes, train: Train) -> tuple[int, int]:
    """The bins that hold the train, and a length that samples them twice over."""
    bins = min(int(train.spin_bins * REACH / train.duty), amplitudes.bins - 1)
    return bins, fft.next_fast_len(4 * bins, real=True)
