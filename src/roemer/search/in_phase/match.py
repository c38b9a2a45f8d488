"""The spin, phase and width at which a Gaussian pulse fits a comb of harmonics best."""

import math
from typing import NamedTuple

import numpy as np

from roemer.arrays import Complexes32, Floats
from roemer.jit import kernel_using
from roemer.search.in_phase import amplitudes as amplitudes_module
from roemer.search.in_phase import ladder
from roemer.search.in_phase.amplitudes import read_harmonics
from roemer.search.in_phase.ladder import DECAY, WIDEST_DUTY, WIDTH_HANDICAP

REACH = 0.9  # harmonics × duty, beyond which a pulse has 0.1% of its power

_ROUNDS = 3
_WIDTH_STEP = 2**0.25


class Train(NamedTuple):
    """Of equal pulses. One peaks `phase` turns after the middle of the transform."""

    snr: float
    spin_bins: float
    duty: float
    phase: float


def pulse_weights(duty: float, gains: Floats) -> Floats:
    """Scaled so that Σ weight · Re(amplitude) is an S/N."""
    weights = np.exp(-DECAY * (np.arange(1, len(gains) + 1) * duty) ** 2) * gains
    return np.asarray(weights * math.sqrt(2 / (weights @ weights + 1e-30)))


def best_phase(amplitudes: Complexes32, weights: Floats) -> tuple[float, float]:
    """The highest S/N on a grid of phases, and that phase in turns."""
    size = 8 << (len(weights) - 1).bit_length()
    spectrum = np.zeros(size // 2 + 1, dtype=np.complex64)
    spectrum[1 : len(weights) + 1] = amplitudes * weights
    profile = np.fft.irfft(spectrum, size)
    best = int(profile.argmax())
    return float(profile[best]) * size / 2, best / size


@kernel_using(ladder)
def match(amplitudes: Complexes32, gains: Floats, duty: float, phase: float) -> tuple[float, float]:
    """The S/N and the phase, after a step of Newton's towards the nearest peak."""
    turn = complex(math.cos(2 * math.pi * phase), math.sin(2 * math.pi * phase))
    ratio = math.exp(-DECAY * duty**2)
    shape, shrink, turned = 1.0, ratio, 1.0 + 0j
    total = slope = bend = norm = 0.0
    for index in range(min(len(amplitudes), int(REACH / duty) + 1)):
        shape, shrink, turned = shape * shrink, shrink * ratio * ratio, turned * turn
        weight, number = shape * gains[index], index + 1.0
        term = weight * amplitudes[index] * turned
        total, norm = total + term.real, norm + weight * weight
        slope, bend = slope - number * term.imag, bend + number * number * term.real
    step = min(max(slope / bend, -2 * duty), 2 * duty) if bend > 0 else 0.0
    total += step * (slope - bend * step / 2)
    return total * math.sqrt(2 / (norm + 1e-30)), phase + step / (2 * math.pi)


@kernel_using(ladder, amplitudes_module)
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
            score = own * abs(own) / 2 + WIDTH_HANDICAP * math.log(width)
            if score > best:
                best = score
                snr, duty, phase = own, width, own_phase
        if snr < hopeless:
            break
    return snr, spin_bins, duty, phase
