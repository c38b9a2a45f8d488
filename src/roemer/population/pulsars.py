"""A population is a weighted sample of pulsars."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray

from roemer.arrays import Bools, Floats, Ints

# The S/N of a pulsar that states none. Most that are still to be found lie near the threshold,
# since earlier searches took the bright ones. The rest follow a disc's law, N(>S) ∝ 1/S.
_MEDIAN_SNR, _STEEPNESS, _DISC_SHARE, _DISC_SNR = 12.0, 5.0, 0.25, 8.0


@dataclass(frozen=True, eq=False)
class Population:
    """One entry for each pulsar. NaN stands for what is left to the usual spread."""

    kind: NDArray[np.str_]
    period_s: Floats
    pb_s: Floats  # infinite for an isolated pulsar
    x_lts: Floats
    ecc: Floats
    dm: Floats
    duty: Floats
    snr: Floats  # of a matched filter, after smearing
    flux_mjy: Floats
    weight: Floats

    def __len__(self) -> int:
        return len(self.kind)

    def at(self, which: Bools | Ints) -> "Population":
        return Population(*(getattr(self, one.name)[which] for one in fields(self)))

    @staticmethod
    def joined(parts: Sequence["Population"]) -> "Population":
        names = [one.name for one in fields(Population)]
        return Population(*(np.concatenate([getattr(part, n) for part in parts]) for n in names))


def share_above(snr: Floats) -> Floats:
    """Of the pulsars that state no S/N."""
    near = 1 / (1 + (snr / _MEDIAN_SNR) ** _STEEPNESS)
    disc = (1 + (snr / _DISC_SNR) ** _STEEPNESS) ** (-1 / _STEEPNESS)
    return np.asarray((1 - _DISC_SHARE) * near + _DISC_SHARE * disc)
