"""Long gaps give every line the sidelobes of their window, as a satellite's orbit does."""

import numpy as np

from roemer.arrays import Floats
from roemer.formats.stores.series import Series
from roemer.formats.stores.sifted import Signal
from roemer.sift.footprint import Footprint

_BLOCKS, _LEAST_BLOCK_SAMPLES, _PADDING = 4096, 16, 8
_LEAST_LIVE, _LEAST_GAPS = 0.005, 0.1  # of the blocks
_SLACK_BINS = 0.5  # in the distance between two lines
_GAP_LINE, _LINE_RATIO = 0.005, 10.0  # of the power, and times the window's usual
_DOUBTED = 0.6  # of the power
_MARGIN, _NOISE_SIGMA = 1.2, 3.5


def window_powers(series: Series, signal: Signal, dm_index: int) -> Floats:
    """The part of a line's power that shows at each distance from it. Empty without gaps."""
    tsamp_s = series.plan.tsamp_s * series.plan.downsamples[dm_index]
    start, count = round(signal.start_s / tsamp_s), int(signal.duration_s / tsamp_s)
    samples = series.trial(dm_index, start, start + count)
    size = max(len(samples) // _BLOCKS, _LEAST_BLOCK_SAMPLES)
    # Only what is masked is exactly 0. The time between photons, or bright pulses, is no gap.
    is_live = samples[: len(samples) // size * size].reshape(-1, size).any(axis=1)
    if not _LEAST_LIVE < is_live.mean() < 1 - _LEAST_GAPS:
        return np.zeros(0)
    powers = np.abs(np.fft.fft(is_live, _PADDING * len(samples) // size) / is_live.sum()) ** 2
    # Noise may have made a strong sidelobe the highest, and the true line is then beside it.
    is_peak = (powers > _DOUBTED) & (powers > np.roll(powers, 1)) & (powers >= np.roll(powers, -1))
    shifted = [np.roll(powers, step) / powers[step] for step in np.flatnonzero(is_peak)]
    return np.asarray(np.max(shifted, axis=0)[: len(powers) // 2])


def is_at_rate_of_gaps(cycles: float, window: Floats) -> bool:
    """Whether the gaps themselves recur so often in the segment."""
    steps = (cycles + np.array([-_SLACK_BINS, 0, _SLACK_BINS]) / 2) * _PADDING
    if not len(around := window[: round(2 * cycles * _PADDING)]):
        return False
    # A few gaps, or irregular ones, have no lines, and a slow pulsar may lie anywhere among them.
    return bool(_shown(steps, window).max() > max(_GAP_LINE, _LINE_RATIO * np.median(around)))


def _shown(steps: Floats, window: Floats) -> Floats:
    return np.asarray(np.interp(steps, np.arange(len(window)), window, right=0))


def is_sidelobe(
    signal: Signal, own_hz: float, source: Signal, lines: Footprint, window: Floats
) -> bool:
    """Whether a signal at this apparent frequency is no more than the window makes of a source."""
    if not len(window) or not lines.power.any():
        return False
    powers = source.sigma**2 * lines.power / lines.power.sum()
    tones_hz = own_hz * np.arange(1, signal.harmonics + 1)
    apart_hz = np.abs(tones_hz[:, None] - lines.frequency_hz * (np.flatnonzero(powers) + 1))
    steps = (apart_hz[..., None] * signal.duration_s + [-_SLACK_BINS, 0, _SLACK_BINS]) * _PADDING
    shown = _shown(steps, window).max(axis=-1)
    # A harmonic that falls on one of the source's own lines has been claimed already.
    shown[apart_hz * signal.duration_s < 1] = 0
    leaked = _MARGIN * np.sqrt(np.sum(shown @ powers[powers > 0]))
    return bool(leaked > max(signal.sigma - _NOISE_SIGMA, signal.sigma / 2))
