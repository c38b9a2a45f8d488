"""How sifting looks at the data behind a peak."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from roemer.arrays import Floats32
from roemer.formats.stores.peaks import SearchResult
from roemer.formats.stores.series import Series


@dataclass(frozen=True, eq=False)
class Spectrum:
    """What a search saw in one DM trial under one template."""

    powers: Floats32
    half_bin_hz: float
    start_s: float
    duration_s: float

    def harmonics_of(self, peak: np.void) -> Floats32:
        at = np.arange(1, peak["harmonics"] + 1) * peak["frequency_hz"] / self.half_bin_hz
        return np.asarray(self.powers[np.asarray(at + 0.5 + 1e-6, dtype=np.int64)])

    def lobe(self, low_hz: float, high_hz: float) -> Floats32:
        """A view, which is empty beyond the band."""
        first = max(0, int(low_hz / self.half_bin_hz))
        return self.powers[first : int(high_hz / self.half_bin_hz) + 2]


# Takes a search's result, one of its peaks, and the beam's series or a gated view of them.
Probe = Callable[[SearchResult, np.void, Series], Spectrum]
