"""Floats in physical units, whose squares single precision cannot hold."""

from dataclasses import dataclass

import numpy as np

from roemer.arrays import Floats32
from roemer.formats.observation.header import Header, Observation
from roemer.formats.observation.storage import probe_starts

_SAFE_EXPONENT = 40  # about 10^±12
_PROBE_VALUES = 2**12  # at each place


@dataclass(frozen=True)
class Rescaled:
    header: Header
    stored: Observation
    exponent: int

    def read(self, start: int, count: int) -> Floats32:
        with np.errstate(all="ignore"):
            samples: Floats32 = np.ldexp(self.stored.read(start, count), self.exponent)
        samples[np.isinf(samples)] = np.nan
        return samples


def in_range(observation: Observation) -> Observation:
    """Brought near 1 by a power of two, which changes no digit, if they lie very far from it."""
    header = observation.header
    if observation.read(0, 0).dtype != np.float32:
        return observation
    count = max(_PROBE_VALUES // header.nchans, 1)
    starts = probe_starts(header.nsamples, count)
    values = np.concatenate([observation.read(start, count).ravel() for start in starts])
    exponents = np.frexp(values[np.isfinite(values) & (values != 0)])[1]
    if not len(exponents) or abs(typical := int(np.median(exponents))) <= _SAFE_EXPONENT:
        return observation
    return Rescaled(header, observation, -typical)
