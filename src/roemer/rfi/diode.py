"""A noise diode, or any other square wave that all channels show at once.

Its steps come too fast to cut cells at, and are far brighter than any pulsar. But they keep time.
So the band gives their clock, and each channel only their height, which follows the gain.
"""

import numpy as np
from scipy import fft, ndimage

from roemer.arrays import Bools, Bytes, Floats, Floats32, Ints
from roemer.formats.observation.header import Observation
from roemer.formats.stores.mask import Diode
from roemer.jit import kernel
from roemer.parallel import in_batches
from roemer.rfi.gaps import with_nans
from roemer.rfi.level import find_jumps, smooth_means
from roemer.rfi.moments import Moments, Subbands
from roemer.rfi.probe import Probe
from roemer.rfi.robust import Array, bridged, held, median
from roemer.rfi.square_wave import shares_on
from roemer.rfi.weights import bin_weights

_LEAST_BINS, _LEAST_TURNS, _LONGEST_S = 8, 12, 4.2  # a slower one gets cuts
_LEAST_SNR = 30.0  # a fainter wave cannot be told from a broad pulse
_LINES, _LINE_POWER, _CONTINUUM_BINS = 4, 20.0, 16
_PHASES, _LEAST_DUTY = 64, 0.25
_MISFIT = 0.04  # of the power; a Gaussian pulse leaves 0.1, and a sine 0.19
_LAG_SIGMA = 4.0
_EDGE_SIGMA = 3.5  # of a step in the band; from there, a sample on it harms more than it is worth
_FAULT_SIGMA, _FAULT_BINS = 5.0, 9
_ROW_S, _MOST_HEIGHTS = 0.25, 1 << 20
_READ_CELLS = 1 << 20


def find_diode(
    observation: Observation, probe: Probe, moments: Moments, subbands: Subbands, threads: int
) -> Diode | None:
    """If the first pass shows one, another pass measures its height in each channel."""
    if (clock := _clock(subbands)) is None:
        return None
    header, faults = observation.header, _faults(subbands, clock)
    scale = np.nan_to_num(probe.scale / np.sqrt(median(moments.white, 0)), posinf=0)
    times = _switches(clock := clock * subbands.bin_samples, header.nsamples)
    first, last = np.searchsorted(times, [0, header.nsamples])
    bounds, signs = times[first:last].astype(np.int64), 1 - 2 * (np.arange(first, last) % 2)
    count, step = len(bounds) - 3, max(_READ_CELLS // header.nchans, 1)
    size = max(_ROW_S / header.tsamp_s * 2 / clock[2], count * header.nchans / _MOST_HEIGHTS)
    size = 2 * round(size / 2) or 1

    def measure_row(row: slice) -> Floats32:
        """The median over some half turns, of how far each stands from its neighbours."""
        own = bounds[row.start : row.stop + 3]
        sums = np.zeros((2, len(own) - 1, header.nchans))
        for start in range(own[0], own[-1], step):
            samples = observation.read(start, min(step, own[-1] - start))
            gaps = moments.gaps.between(start, start + len(samples), header.nchans)
            for missing in gaps, subbands.spread(faults, start, len(samples)):
                samples = samples if missing is None else with_nans(samples, missing)
            _add(samples, own - start, sums)
        means = sums[0] / np.where(sums[1] > np.diff(own)[:, None] / 3, sums[1], np.nan) * scale
        heights = (means[1:-1] - (means[:-2] + means[2:]) / 2) * signs[1:][row, None]
        return median(heights, 0).astype(np.float32)

    heights = np.array(list(in_batches(measure_row, count, size, threads)))
    starts = np.arange(0, count, size)
    knots = (bounds[starts + 1] + bounds[np.minimum(starts + size, count) + 1]) / 2
    heights = _smoothed(heights, knots, 8 / (clock[2] * size) * (np.pi / 2 if size > 2 else 1))
    in_band = np.quantile(heights.sum(axis=1), 0.9) / np.count_nonzero(scale) ** 0.5
    return Diode(clock, knots, np.where(scale > 0, heights / scale, 0), bool(in_band > _EDGE_SIGMA))


def _clock(subbands: Subbands) -> Floats | None:
    """The times of the first rise and of the fall after it, and the period, in bins."""
    known = subbands.present.mean(axis=0) > 0.5
    steps = np.diff(bridged(subbands.values.sum(axis=0), known))
    if len(steps) < _LEAST_BINS * _LEAST_TURNS * _CONTINUUM_BINS:
        return None
    # A few leaps of level would drown it in red noise, and so would ends that do not meet.
    limit = 1.5 * np.partition(np.abs(steps), -2 * _LEAST_TURNS)[-2 * _LEAST_TURNS]
    steps = steps.clip(-limit, limit)
    band = np.r_[0, np.cumsum(steps - steps.mean())]
    for period in _strongest_periods(band, _LONGEST_S / subbands.bin_s):
        wave = _wave(band, period) * known
        if (clock := _square_fit(wave, period)) is None or not _is_steady(wave, clock):
            continue
        clock = _timed(wave, clock)
        if _is_square(wave, clock) and not _lags(subbands.values, known, clock, subbands.lags):
            return clock
    return None


def _faults(subbands: Subbands, clock: Floats) -> Bools:
    """The bins that stand out of a running median, which follows what is left of the wave."""
    rise, fall, period = clock
    faults, size = [], int(min(fall - rise, period - fall + rise)) | 1
    on = shares_on(clock, 0, subbands.values.shape[1]) - (fall - rise) / period
    for row, present in zip(subbands.values.astype(np.float64), subbands.present, strict=True):
        row = row - on * (on @ _wave(row, period)) / (on @ on)
        rest = (row - ndimage.median_filter(row, size)) * np.sqrt(bin_weights(row, present))
        wide = ndimage.uniform_filter1d(rest, _FAULT_BINS) * _FAULT_BINS**0.5
        faults.append((np.abs(rest) > _FAULT_SIGMA) | (np.abs(wide) > _FAULT_SIGMA))
    return np.array(faults)


def _strongest_periods(band: Floats, longest: float) -> list[float]:
    count = fft.prev_fast_len(len(band), real=True)
    spectrum = fft.rfft((band[:count] - band.mean()).astype(np.float32))
    spectrum = spectrum[: count // _LEAST_BINS // _CONTINUUM_BINS * _CONTINUUM_BINS]
    powers, periods = np.abs(spectrum).astype(np.float64) ** 2, list[float]()
    floor = np.sort(powers.reshape(-1, _CONTINUUM_BINS))[:, _CONTINUUM_BINS // 2]
    powers[: int(max(_LEAST_TURNS, count / longest))] = 0
    # A line has skirts of its own, so its neighbours may say what the noise is.
    floor = np.minimum(floor, np.r_[floor[1:], floor[-1]]).repeat(_CONTINUUM_BINS)
    powers[powers < np.maximum(_LINE_POWER * floor, _LEAST_SNR**2 / 4 * np.median(floor))] = 0
    while len(periods) < _LINES and powers[at := int(powers[:-1].argmax())]:
        before, own, after = spectrum[at - 1 : at + 2].astype(np.complex128)
        periods.append(count / (at + ((before - after) / (2 * own - before - after)).real))
        powers[max(at - 4, 0) : at + 5] = 0
    return periods


def _integral(values: Floats, times: Floats) -> Floats:
    return np.asarray(np.interp(times, np.arange(len(values) + 1), np.r_[0, values.cumsum()]))


def _wave(values: Floats, period: float) -> Floats:
    """Less the mean over a turn, and with faults cut down to the wave's own size."""
    starts = (np.arange(len(values)) + 0.5 - period / 2).clip(0, len(values) - period)
    before, after = _integral(values, np.array([starts, starts + period]))
    wave = values - (after - before) / period
    limit = 2 * np.quantile(np.abs(wave[:: len(wave) // 4096 | 1]), 0.9)
    return np.asarray(wave.clip(-limit, limit))


def _folded(wave: Floats, start: float, period: float) -> tuple[Array, Array]:
    """The sums at each phase, and their numbers."""
    size = min(_PHASES, int(period))
    phases = ((np.arange(len(wave)) + 0.5 - start) * (size / period) + size).astype(int) % size
    return np.bincount(phases, wave, size), np.bincount(phases, minlength=size).clip(1) * 1.0


def _square_fit(wave: Floats, period: float) -> Floats | None:
    sums, counts = _folded(wave, 0, period)
    is_on = np.sign(sums / counts - np.mean(np.quantile(sums / counts, [0.1, 0.9])))
    is_on = ndimage.median_filter(is_on, len(sums) // 8 | 1, mode="wrap")
    changes = is_on - np.roll(is_on, 1)
    if np.count_nonzero(changes) != 2 or abs(is_on.mean()) > 1 - 2 * _LEAST_DUTY:
        return None
    rise, fall = np.array([changes.argmax(), changes.argmin()]) * period / len(sums)
    return np.array([rise, fall + period * (fall < rise), period])


def _switches(clock: Floats, total: float) -> Floats:
    """Rises and falls in turn, from before the start until after the end."""
    return np.asarray((clock[:2] + clock[2] * np.arange(-2, total / clock[2] + 1)[:, None]).ravel())


def _timed(wave: Floats, clock: Floats) -> Floats:
    """A step that comes late lacks area. That times it to a small part of a bin."""
    period = clock[2]
    for reach in np.geomspace(max(period / 6, 1.5), 1.5, 5):
        times = _switches(clock, len(wave))
        means = np.diff(_integral(wave, times)) / np.diff(times)
        numbers = 1 + np.flatnonzero((times[:-2] > 0) & (times[2:] < len(wave)))
        before, after = means[numbers - 1], means[numbers]
        early, late = _integral(wave, times[numbers] + [[-reach], [reach]])
        signs = 1 - 2 * (numbers % 2)
        heights = (signs * (after - before)).clip(0)
        lacks = signs * (reach * (before + after) - (late - early))
        limit = reach * np.quantile(heights, 0.9) + 3 * np.median(np.abs(lacks))
        terms = np.c_[signs > 0, signs < 0, numbers // 2 - 2] * heights[:, None]
        clock = clock + np.linalg.lstsq(terms, lacks.clip(-limit, limit))[0]
        if not _LEAST_DUTY / 2 < (clock[1] - clock[0]) / clock[2] < 1 - _LEAST_DUTY / 2:
            break
    return clock


def _is_square(wave: Floats, clock: Floats) -> bool:
    """Whether its two levels are flat, and reach to the steps between them."""
    rise, fall, period = clock
    sums, counts = _folded(wave, rise, period)
    on, _ = _folded(shares_on(clock, 0, len(wave)) * (wave != 0), rise, period)
    on -= counts * on.sum() / counts.sum()
    fitted = (on @ (sums / counts)) ** 2 / (on @ (on / counts))
    noise = np.mean(np.diff(wave) ** 2) / 2
    misfit = sums @ (sums / counts) - fitted - len(sums) * noise
    is_broad = abs((fall - rise) / period - 0.5) < 0.5 - _LEAST_DUTY
    return bool(is_broad and fitted > _LEAST_SNR**2 * noise and misfit < _MISFIT * fitted)


def _is_steady(wave: Floats, clock: Floats) -> bool:
    """Whether each turn is like the last. A slower wave has harmonics that fold as squares too."""
    times = _switches(clock, len(wave))
    times = times[(times > 0) & (times < len(wave))]
    heights = np.diff(np.diff(_integral(wave, times)) / np.diff(times))
    height = abs(heights[::2].mean() - heights[1::2].mean()) / 2
    noise = np.sqrt(np.mean(np.diff(wave) ** 2) * np.mean(2 / np.diff(times)))
    return bool(np.abs(heights[2:] - heights[:-2]).mean() < height / 3 + noise)


def _lags(rows: Floats32, known: Bools, clock: Floats, lags: Floats) -> bool:
    """Whether the wave comes clearly later in the lower sub-bands, as a pulsar's would."""
    times, lags = _switches(clock, len(known))[:-1], lags - lags.mean()
    signs, most = 1 - 2 * (np.arange(len(times)) % 2), clock[2] / 2 / np.abs(lags).max()
    dms = np.r_[0, np.geomspace(min(2, most), most, 12)]
    sums, variance = np.zeros(len(dms)), np.zeros(len(dms))
    for row, lag in zip(rows, lags, strict=True):
        wave = _wave(bridged(row, known), clock[2]) * known
        sums -= _integral(wave, times + lag * dms[:, None]) @ signs
        moved = np.minimum(np.abs(lag * dms), clock[2] / 4)
        variance += np.mean(np.diff(wave) ** 2) / 2 * len(times) * moved
    return bool(np.any(sums - sums[0] > _LAG_SIGMA / 2 * np.sqrt(variance)))


def _smoothed(heights: Floats32, knots: Floats, variance: float) -> Floats32:
    """Without their noise, in which a pulsar lies, and what the level has added to them."""
    # A leap of level spoils two heights in a row, while a step in the gain lasts.
    heights = np.nan_to_num(held(heights))
    usual = ndimage.median_filter(heights, footprint=[[1], [0], [1], [0], [1]], mode="mirror")
    scatter = median(np.abs(heights[2:] - heights[:-2]), 0)
    heights = np.where(np.abs(heights - usual) > 4 * scatter, usual, heights)
    # A level that bends raises and lowers them in turn.
    heights = ndimage.convolve1d(heights, np.array([-1, 2, 6, 2, -1]) / 8, 0, mode="mirror")
    error = np.full_like(heights, variance)
    breaks, _ = find_jumps(heights, error, knots[:, None].astype(np.float32))
    return smooth_means(heights, error, breaks, len(heights))[0].astype(np.float32)


@kernel
def _add(samples: Bytes | Floats32, bounds: Ints, sums: Floats) -> None:
    """To the sums and the numbers of the samples between each two bounds, which hold steps."""
    for part in range(len(bounds) - 1):
        for row in range(max(bounds[part] + 1, 0), min(bounds[part + 1], len(samples))):
            for channel in range(samples.shape[1]):
                value = np.float32(samples[row, channel])
                is_there = abs(value) < np.inf
                sums[0, part, channel] += value if is_there else 0
                sums[1, part, channel] += is_there
