"""The noise in each harmonic of a fold.

A transform across the sub-integrations gives the Fourier bins around a harmonic. Those around the
pulsar's own hold its power too, whenever it comes and goes or is not yet folded well. So the noise
is taken from the bins half way between its harmonics.
"""

import numpy as np

from roemer.arrays import Bools, Complexes, Floats, Ints
from roemer.fold.profile import Pulse

_LOG_SCATTER = np.pi / np.sqrt(6)  # of one power
_SIGNIFICANT = 3.0
_WINDOW = 0.2  # red noise is averaged over this fraction of the frequency, on either side
_DIP_WINDOW, _DIP_REACH, _DIP_SIGMA = 0.5, 2, 4.0
_CONCENTRATED = 0.3  # Σ weight². Without its sum, a fold of one burst would seem free of noise.
_TINY = 1e-30


def exposures(halves: Complexes) -> Floats:
    """Each part's fraction of the white noise, and so of the weight: 0 where data are missing.

    `halves` are harmonics ½, 1, 1½, …. Differences that the measurement cannot tell are ignored.
    """
    between = np.abs(halves[:, 2 * (halves.shape[1] // 4) :: 2]) ** 2
    power = between.mean(axis=1)
    if not power.any():
        return np.full(len(power), 1 / len(power))
    middle = typical(power)
    usual = np.abs(np.log(power / middle + _TINY)) < _SIGNIFICANT / np.sqrt(between.shape[1])
    power = np.where(usual, middle, power)
    return np.asarray(power / power.sum())


def has_data(weights: Floats) -> Bools:
    return np.asarray(weights > 1e-4 * weights.max())


def typical(weights: Floats) -> float:
    """Of the parts that have data."""
    return float(np.median(weights[has_data(weights)]))


def harmonic_noise(halves: Complexes, weights: Floats, seen: int) -> Floats:
    """The noise power in harmonics 1, 2, … of the sum of these (sub-integrations, halves).

    The search has vouched for the first `seen`. A later one may lie beside a line of interference.
    """
    scatter, lost = halves, 1.0
    if np.sum(weights**2) < _CONCENTRATED or np.ptp(weights) == 0:
        scatter = halves - np.outer(weights, halves.sum(axis=0))
        lost = (1 - 1 / len(weights)) / (1 - np.sum(weights**2))  # of the noise, with the sum
    # The mean of logarithms heeds lines little, and has a known bias for any number of bins.
    bins = np.log(lost * np.abs(np.fft.fft(scatter, axis=0)[1:]) ** 2 + _TINY) + np.euler_gamma
    logs, error = bins.mean(axis=0), _LOG_SCATTER / np.sqrt(max(1 / np.sum(weights**2) - 1, 1))
    upper = logs[len(logs) // 3 :]
    white = upper[np.abs(upper - np.median(upper)) <= _SIGNIFICANT * error]
    white_log = white.mean() if len(white) else np.median(upper)

    floor = _floor(logs[::2], float(white_log), error)
    own, (local, counts) = logs[1::2], _at_harmonics(logs[::2])
    errors = error / np.sqrt(counts)
    red = local > floor + _SIGNIFICANT * errors
    # The bins beside a harmonic have no less noise than it has, so they are a limit.
    noise = np.exp(np.where(red, np.minimum(local, own + error).clip(floor), floor))
    changes = max(float((np.exp(own) - noise)[:seen].max()), 0.0)  # of the signal itself
    beside_line = np.exp(own) > noise * np.exp(_SIGNIFICANT * error) + 2 * changes
    return np.asarray(np.where(beside_line, np.exp(own), noise))


def _floor(between: Floats, white_log: float, error: float) -> Floats:
    """The logarithm of the broad noise at 1, 2, …: white, unless it clearly dips below that.

    A detector's dead time lowers the noise at low frequencies, and a filter at high ones.
    """
    wide, counts = _at_harmonics(between, _DIP_WINDOW, _DIP_REACH)
    if np.all(wide > white_log - _DIP_SIGMA * error * np.sqrt(1 / counts + 1 / len(between))):
        return np.full(len(between), white_log)
    return _at_harmonics(between, _WINDOW, _DIP_REACH)[0]


def _at_harmonics(between: Floats, window: float = _WINDOW, least: int = 0) -> tuple[Floats, Ints]:
    """From the logarithms of the noise at ½, 1½, …, those at 1, 2, … and how many each averages."""
    numbers = np.arange(1, len(between) + 1)
    reach = (window * numbers).astype(int).clip(least)
    first, last = (numbers - 1 - reach).clip(0), np.minimum(numbers + 1 + reach, len(between))
    sums = np.append(0, np.cumsum(between))
    local = (sums[last] - sums[first]) / (last - first)
    if not least:
        local[0] = np.interp(0, np.log([0.5, 1.5]), between[:2])  # a power law is steep here
    return local, last - first


def off_pulse_noise(halves: Complexes, weights: Floats, pulse: Pulse) -> Floats:
    """As `harmonic_noise`, without the pulse-to-pulse changes of a bright, narrow pulse."""
    bins = 2 * (halves.shape[1] + 2)
    profiles = np.fft.irfft(np.pad(halves, ((0, 0), (1, 0))), bins)
    distance = np.abs((2 * np.arange(bins) / bins - pulse.phase + 0.5) % 1 - 0.5)
    off = distance > min(0.25, max(4 * pulse.duty, 0.05))
    profiles = (profiles - profiles[:, off].mean(axis=1, keepdims=True)) * off
    rest = np.fft.rfft(profiles)[:, 1 : halves.shape[1] + 1]
    return harmonic_noise(rest, weights, halves.shape[1]) / float(off.mean())
