"""Whether alternate turns of a fold differ, so that the true period is twice as long."""

import numpy as np
from scipy import special

from roemer.arrays import Complexes, Floats
from roemer.coherent.pulse import significant_harmonics
from roemer.fold.noise import has_data
from roemer.fold.profile import Pulse

_MIN_SNR = 8.0
# For a difference in height, place and width. Together they double one pulsar in 1,700 by chance.
_THRESHOLDS_SIGMA = np.array([3.5, 4.0, 4.0])
_MIN_SUBINTS = 4
_SYSTEMATIC = 0.005  # of the S/N: what sampling alone can make alternate pulses differ by


def noise_of_halves(noise: Floats) -> Floats:
    """Of harmonics ½, 1, 1½, …, from that of 1, 2, …"""
    below = np.append(noise[0] * max(noise[0] / noise[min(1, len(noise) - 1)], 1) ** 2, noise[:-1])
    return np.column_stack([np.sqrt(below * noise), noise]).ravel()


def doubled_pulse(
    by_time: Complexes,
    by_band: Complexes,
    exposures: Floats,
    band_exposures: Floats,
    noise: Floats,
    pulse: Pulse,
    turns: float,
    slip_turns: float = 0.0,
) -> Pulse | None:
    """The main pulse at twice the period, with the S/N of both. The parts hold harmonic halves.

    `slip_turns` is by how much the pulse moved from one turn to the next, as it was folded.
    """
    present = has_data(exposures)
    if pulse.snr < _MIN_SNR or (subints := int(present.sum())) < _MIN_SUBINTS:
        return None
    count = min(significant_harmonics(pulse.duty, len(noise), 0.1) + 1, len(noise))
    odd = slice(0, 2 * count, 2)
    unit = np.sqrt(noise_of_halves(noise)[odd] / 2)
    main = Pulse(pulse.snr, pulse.duty / 2, pulse.phase / 2)
    shape, numbers = main.harmonics(2 * count)[odd] / unit, np.arange(count) + 0.5
    square = numbers**2 - np.average(numbers**2, weights=np.abs(shape) ** 2)
    templates = shape * np.array([np.ones(count), 1j * numbers, square])[: 2 + (count > 1)]
    templates /= np.linalg.norm(templates, axis=1, keepdims=True).clip(1e-30)

    parts = ((by_time[present, odd] / unit) @ templates.conj().T).real
    sigmas, weights = parts.sum(axis=0), exposures[present, None]
    # Pulses that vary make alternate turns differ too, but not the same way all the time.
    scatter = np.sum((parts - weights * sigmas) ** 2, axis=0) * subints / (subints - 1)
    # An odd number of turns leaves one pulse without its pair.
    systematic = pulse.snr * max(_SYSTEMATIC, 0.5 / turns)
    # A slip puts each second pulse later than the first, which mimics a difference in place.
    slipped = pulse.snr * slip_turns / pulse.duty * (np.arange(len(sigmas)) == 1)
    evidence = np.abs(sigmas) / np.sqrt(scatter.clip(1) + systematic**2 + (slipped / 2) ** 2)
    by_student = -special.ndtri(special.stdtr(subints - 1, -evidence))
    evidence = np.where(scatter > 1.5, by_student, evidence)
    if not np.any(evidence > _THRESHOLDS_SIGMA[: len(evidence)]):
        return None

    # Another signal can fall on the odd halves, but has its own shape and DM.
    live = has_data(band_exposures)
    cells = np.abs(by_band[live, odd] / unit) ** 2 / band_exposures[live, None]
    total = np.abs(by_band[:, odd].sum(axis=0) / unit) ** 2
    for powers in (cells, total):
        noise_power = scatter.clip(1).max() * (2 * powers.size + 3 * np.sqrt(4 * powers.size))
        if 2 * sigmas @ sigmas < powers.sum() - noise_power:
            return None
    snr = float(np.hypot(pulse.snr, np.max(np.abs(sigmas) / np.sqrt(scatter.clip(1)))))
    return Pulse(snr, main.duty, main.phase + 0.5 * bool(sigmas[0] < 0), pulse.surprise)
