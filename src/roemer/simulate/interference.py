"""What people and recorders add to a beam."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from roemer.arrays import Floats, Floats32
from roemer.simulate.spec import BeamSpec


def add_interference(block: Floats32, times_s: Floats, spec: BeamSpec) -> None:
    """Add to noise of unit variance: a filterbank's, or that of its channels' scaled sum."""
    interference, columns = spec.interference, block.shape[1]
    summed = spec.nchans / columns
    for tone in interference.tones:
        turns = times_s * (tone.frequency_hz + tone.drift_hz_s * times_s / 2)
        wave = sum(np.cos(2 * np.pi * k * turns) / k for k in range(1, tone.harmonics + 1))
        amplitude = tone.snr * math.sqrt(2 / (spec.nsamples * columns))
        block += np.asarray(amplitude * wave, np.float32)[:, None]
    for carrier in interference.carriers:
        on = _during(times_s, carrier.start_s, carrier.duration_s or math.inf)
        power = carrier.strength * (1 + np.sin(2 * np.pi * carrier.modulation_hz * times_s[on]))
        block[on, carrier.channel : carrier.channel + carrier.width] += power[:, None]
    for burst in interference.bursts:
        on = _during(times_s, burst.start_s, max(burst.duration_s, spec.tsamp_s))
        block[on] += burst.strength * math.sqrt(summed)
    # By the radiometer equation, the mean power is √(Bτ) times its noise.
    baseline = math.sqrt(abs(spec.foff_mhz) * 1e6 * summed * spec.tsamp_s)
    for step in interference.gain_steps:
        after = block[_during(times_s, step.start_s, math.inf)]
        after *= step.factor
        after += (step.factor - 1) * baseline


def add_recorder_faults(stored: NDArray[Any], times_s: Floats, spec: BeamSpec, top: float) -> None:
    """Overwrite quantised samples. `top` is the value of a saturated one."""
    stored[:, list(spec.interference.dead_channels)] = 0
    stored[:, list(spec.interference.saturated_channels)] = top
    for dropout in spec.interference.dropouts:
        stored[_during(times_s, dropout.start_s, dropout.duration_s)] = 0


def _during(times_s: Floats, start_s: float, duration_s: float) -> slice:
    return slice(*np.searchsorted(times_s, [start_s, start_s + duration_s]))
