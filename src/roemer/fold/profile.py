"""The matched-filter S/N of a fold, worked out on the harmonics of its profile."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft

from roemer.arrays import Complexes, Floats
from roemer.coherent.pulse import gaussian_harmonics, phasors
from roemer.coherent.shapes import match_shapes

CLEAR_SNR = 9.0  # noise does not reach this, however it is refined
_FINE_WIDTHS = 2 ** np.linspace(-0.5, 0.5, 9)  # about the matcher's own
_MOST_COMPONENTS = 4
_COMPONENT_EVIDENCE = 10.0  # in S/N²
_PHASES_PER_HARMONIC, _MIN_PHASES = 8, 256


@dataclass(frozen=True, eq=False)
class Pulse:
    """What fits a profile best."""

    snr: float
    duty: float  # of its main component: the full width at half maximum, in turns
    phase: float
    surprise: float = 0.0  # −ln of the chance that noise gives as good a fit, of any shape
    components: int = 1
    shape: Complexes | None = None  # None for one Gaussian

    def harmonics(self, count: int) -> Complexes:
        if self.shape is None:
            return gaussian_harmonics(self.duty, count) * phasors(-2 * np.pi * self.phase, count)
        return np.pad(self.shape[:count], (0, max(count - len(self.shape), 0)))

    def template(self, count: int, least: float = 0.02) -> Complexes:
        """Its harmonics, up to the last that has `least` of the amplitude of the strongest."""
        sizes = np.abs(harmonics := self.harmonics(count))
        return harmonics[: np.flatnonzero(sizes >= least * sizes.max())[-1] + 1]


def turned(parts: Complexes, phase_rad: Floats) -> Complexes:
    """The (parts, harmonics) of a fold, had each part been folded at so much more phase."""
    return parts * phasors(-phase_rad, parts.shape[1])


def turned_powers(parts: Complexes, trials_rad: Floats) -> Iterator[Floats]:
    """For each harmonic, its power in the sum of the parts, as each row of trials turns them."""
    angles = trials_rad.astype(np.float32)
    rotation = np.cos(angles) - 1j * np.sin(angles)
    turn = np.ones_like(rotation)
    for harmonic in parts.T.astype(np.complex64):
        turn *= rotation
        yield np.abs(turn @ harmonic) ** 2


def match_pulse(amplitudes: Complexes, noise: Floats, most: int = _MOST_COMPONENTS) -> Pulse:
    """`noise` is the mean power of each harmonic of the profile without a pulse."""
    match = match_shapes(amplitudes, noise, max_components=most)
    snr, surprise, phase = float(match.snr[0]), float(match.surprise[0]), float(match.phase[0])
    duties, count = (match.duty[0] * _FINE_WIDTHS).clip(0, 0.5), int(match.components[0])
    shapes = gaussian_harmonics(duties, len(noise))
    snrs = (shapes / noise) @ (amplitudes * phasors(2 * np.pi * phase, len(noise))).real
    snrs /= np.sqrt(shapes**2 @ (0.5 / noise))
    plain = max(float(snrs.max()), 0.0)
    gain = plain**2 - snr**2 + (count - 1) * _COMPONENT_EVIDENCE
    if gain > -1e-6 * snr**2:
        return Pulse(plain, float(duties[snrs.argmax()]), phase, surprise + gain / 2)
    shape = match.shape[0] / np.abs(match.shape[0]).max()
    return Pulse(snr, float(match.duty[0]), phase, surprise, count, shape)


def best_snrs(amplitudes: Complexes, noise: Floats, template: Complexes) -> Floats:
    """The S/N of each row for a pulse of this shape, at its best phase."""
    count = len(template)
    weights = template.conj() / noise[:count]
    weights /= np.sqrt(2 * (template @ weights).real)
    phases = max(_MIN_PHASES, 1 << (_PHASES_PER_HARMONIC * count).bit_length())
    padded = np.zeros((*amplitudes.shape[:-1], phases // 2 + 1), dtype=np.complex128)
    padded[..., 1 : count + 1] = weights * amplitudes[..., :count]
    snrs = fft.irfft(padded, norm="forward")
    # The top of a parabola: the ripple of the grid of phases would outweigh a small error in DM.
    around = (snrs.argmax(axis=-1)[..., None] + np.arange(-1, 2)) % snrs.shape[-1]
    before, top, after = np.moveaxis(np.take_along_axis(snrs, around, axis=-1), -1, 0)
    return np.asarray(
        top + (after - before) ** 2 / np.maximum(8 * (2 * top - before - after), 1e-30)
    )
