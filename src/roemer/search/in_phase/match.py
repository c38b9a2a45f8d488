"""The spin, phase and shape at which a pulse fits a comb of harmonics best."""

import math
from typing import NamedTuple

import numpy as np

from roemer.arrays import Complexes, Complexes32, Floats
from roemer.coherent import climb as climb_module
from roemer.coherent import pulse
from roemer.coherent.climb import climb
from roemer.coherent.pulse import DECAY, gaussian_harmonics
from roemer.coherent.shapes import match_shapes
from roemer.jit import kernel_using
from roemer.search.in_phase import amplitudes as amplitudes_module
from roemer.search.in_phase import ladder
from roemer.search.in_phase.amplitudes import read_harmonics
from roemer.search.in_phase.ladder import WIDEST_DUTY, WIDTH_PENALTY

REACH = 0.9  # harmonics × duty, beyond which a pulse has 0.1% of its power

_ROUNDS = 3
_WIDTH_STEP = 2**0.25
_STEPS_AT_A_WIDTH = 5
_HOPELESS = 7.0  # in S/N²/2, below the best so far
_PEAKS_CHARGE = 1.0  # in surprise. It leaves nearly all the false alarms to single peaks.
# Enough to make any train sure. More would favour the cycle of a pulsar's nulls over its spin.
_MOST_PEAKS_GAIN = 40.0
_LEAST_PEAK_CHARGE = 5.0  # that the matcher makes for each further peak


class Train(NamedTuple):
    """Of equal pulses. One peaks `phase` turns after the middle of the transform."""

    snr: float
    spin_bins: float
    duty: float
    phase: float


def pulse_weights(duty: float, gains: Floats) -> Floats:
    """Scaled so that Σ weight · Re(amplitude) is an S/N."""
    weights = gaussian_harmonics(duty, len(gains)) * gains
    return np.asarray(weights * math.sqrt(2 / (weights @ weights + 1e-30)))


def snr_profile(amplitudes: Complexes32, weights: Floats) -> Floats:
    """On an even grid of phases."""
    size = 8 << (len(weights) - 1).bit_length()
    spectrum = np.zeros(size // 2 + 1, dtype=np.complex64)
    spectrum[1 : len(weights) + 1] = amplitudes * weights
    return np.asarray(np.fft.irfft(spectrum, size) * (size / 2), dtype=np.float64)


def hoped_snr(profile: Floats, duty: float) -> float:
    """About the most that the highest peaks of an `snr_profile` can be worth together."""
    rest, reach = np.roll(profile, -int(profile.argmax())), int(1.5 * duty * len(profile))
    power, at = rest[0] ** 2 / 2, 0
    for _ in range(2):
        rest[np.arange(at - reach, at + reach + 1) % len(rest)] = 0
        at = int(rest.argmax())
        power += max(rest[at] ** 2 / 2 - _LEAST_PEAK_CHARGE - _PEAKS_CHARGE, 0)
    return math.sqrt(2 * power)


def with_all_peaks(train: Train, amplitudes: Complexes32, gains: Floats) -> Train:
    """With the S/N of a single peak that would be as rare in noise as its whole profile."""
    safe = gains.clip(1e-6)
    several = match_shapes(amplitudes / safe, safe**-2, dimensions=1)
    if several.components[0] == 1:
        return train
    single = match_shapes(amplitudes / safe, safe**-2, dimensions=1, max_components=1)
    gain = max(float(several.surprise[0] - single.surprise[0]) - _PEAKS_CHARGE, 0)
    return train._replace(snr=math.sqrt(train.snr**2 + 2 * min(gain, _MOST_PEAKS_GAIN)))


@kernel_using(pulse)
def _gaussian(duty: float, gains: Floats) -> Complexes:
    """Its whitened harmonics, as far as it has any."""
    harmonics = np.empty(min(len(gains), int(REACH / duty) + 1), dtype=np.complex128)
    ratio = math.exp(-DECAY * duty**2)
    shape, shrink = 1.0, ratio
    for index in range(len(harmonics)):
        shape, shrink = shape * shrink, shrink * ratio * ratio
        harmonics[index] = shape * gains[index]
    return harmonics


@kernel_using(pulse, climb_module)
def match(amplitudes: Complexes32, gains: Floats, duty: float, phase: float) -> tuple[float, float]:
    """The S/N and the phase, after a step of Newton's towards the nearest peak."""
    blocks, steps_rad = amplitudes.reshape(1, -1), np.full(1, 2 * math.pi * phase)
    shape = _gaussian(duty, gains[: len(amplitudes)])
    snr = climb(blocks, shape, np.ones((1, 1)), np.zeros(1), steps_rad, 2)[0]
    return snr, steps_rad[0] / (2 * math.pi)


@kernel_using(pulse, climb_module)
def narrow(
    blocks: Complexes32,
    gains: Floats,
    curves: Floats,
    stiffness: Floats,
    duties: Floats,
    penalties: Floats,
    steps_rad: Floats,
) -> tuple[float, float, float]:
    """Climb with ever narrower pulses, to the best score. Return it with its S/N and duty cycle."""
    steps, best, highest = steps_rad.copy(), (-1e30, 0.0, 0.0), 0.0
    for width, duty in enumerate(duties):
        shape = _gaussian(duty, gains)
        snr, cost = climb(blocks, shape, curves, stiffness, steps, _STEPS_AT_A_WIDTH)
        power = snr**2 / 2 - cost
        if power - penalties[width] > best[0]:
            best = power - penalties[width], snr, duty
            for curve in range(len(steps)):
                steps_rad[curve] = steps[curve]
        highest = max(highest, power)
        if power < highest - _HOPELESS:
            break
    return best


@kernel_using(ladder, amplitudes_module, pulse, climb_module)
def polish(
    parts: np.ndarray,
    gains: Floats,
    spin_bins: float,
    duty: float,
    phase: float,
    narrowest: float,
    hopeless: float,
) -> tuple[float, float, float, float]:
    """Climb to the highest score: its S/N, spin, duty cycle and phase.

    `gains` has an entry for each harmonic that may be used. Below an S/N of `hopeless` after the
    first round, the climb ends there.
    """
    snr = 0.0
    for round_ in range(_ROUNDS):
        count = min(len(gains), int(REACH / duty) + 1)
        step = duty / (1 + round_)  # a quarter of a bin at the typical harmonic
        low, middle, high = [
            match(read_harmonics(parts, spin_bins + side * step, count), gains, duty, phase)[0]
            for side in (-1, 0, 1)
        ]
        bend = max(2 * middle - low - high, abs(high - low) / 3, 1e-9)
        spin_bins += step * (high - low) / (2 * bend)
        count = min(len(gains), int(REACH / max(narrowest, duty / _WIDTH_STEP**3)) + 1)
        harmonics = read_harmonics(parts, spin_bins, count)
        phase = match(harmonics, gains, duty, phase)[1]
        start, start_phase = duty, phase
        best = -1e30
        for power in range(-3, 4):
            width = min(max(start * _WIDTH_STEP**power, narrowest), WIDEST_DUTY)
            own, own_phase = match(harmonics, gains, width, start_phase)
            score = own * abs(own) / 2 + WIDTH_PENALTY * math.log(width)
            if score > best:
                best = score
                snr, duty, phase = own, width, own_phase
        if snr < hopeless:
            break
    return snr, spin_bins, duty, phase
