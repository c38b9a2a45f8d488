"""The delay of radio waves in the interstellar plasma."""

import numpy as np
from numpy.typing import ArrayLike

from roemer.arrays import Floats

# s MHz² cm³ / pc. The conventional value, as in PRESTO and PINT.
DISPERSION_CONSTANT = 1 / 2.41e-4


def dispersion_delay_s(dm: ArrayLike, frequency_mhz: ArrayLike) -> Floats:
    """How much later a pulse arrives than it would at infinite frequency."""
    frequency = np.asarray(frequency_mhz, dtype=np.float64)
    return np.asarray(DISPERSION_CONSTANT * np.asarray(dm, dtype=np.float64) / frequency**2)


def sweep_s(frequencies_mhz: Floats) -> Floats:
    """Each channel's delay behind the highest, for a DM of 1."""
    delays_s = dispersion_delay_s(1.0, frequencies_mhz)
    return np.asarray(delays_s - delays_s.min())
