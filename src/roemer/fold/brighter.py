"""Whether a bright signal shows in another's fold, and so must be taken out of the beam."""

import numpy as np

from roemer.fold.measure import Fold

BRIGHT_SNR = 50.0
_CONTRAST = 4.0  # in S/N
_MIN_LEAK = 0.05  # of a fold's noise power


def is_disturbed(fold: Fold, bright: Fold) -> bool:
    """Whether the bright one's harmonics reach this one's through the edges of sub-integrations."""
    if _CONTRAST * fold.pulse.snr > bright.pulse.snr:
        return False
    powers = np.abs(bright.by_time.sum(axis=0)) ** 2 / bright.noise
    own = np.arange(1, min(max(fold.signal.harmonics, 4), len(fold.noise)) + 1)[:, None]
    theirs = np.arange(1, len(powers) + 1)
    gaps_hz = np.abs(own * fold.apparent_hz - theirs * bright.apparent_hz)
    gaps_hz -= own * fold.drift_hz + theirs * bright.drift_hz
    edges = len(fold.by_time)
    leaks = edges / np.maximum(np.pi * gaps_hz * fold.signal.duration_s, edges) ** 2 @ powers
    return bool(np.mean(leaks / (1 + leaks)) > _MIN_LEAK)
