"""Find the fundamental of a peak, which may be at a multiple or a fraction of its frequency."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from roemer.arrays import Floats, Floats32
from roemer.significance import surprise_of_power

_RATIOS = sorted({Fraction(top, bottom) for top in range(1, 17) for bottom in range(1, 17)})
_MAX_HARMONICS = 256
_OFFSETS = np.linspace(-1, 1, 9)  # half bins, at the peak's highest harmonic
_TOOTH_POWER = 2.5  # noise exceeds this in 8% of bins
_NEW_TOOTH_FRACTION = 0.25
_MARGIN, _MARGIN_FRACTION = 5.0, 0.03


@dataclass(frozen=True)
class Comb:
    """Harmonics at multiples of `spacing`, in half bins."""

    spacing: float
    harmonics: int
    surprise: float


def find_fundamental(powers: Floats32, spacing: float, harmonics: int, lowest: float) -> Comb:
    """The comb that explains most of the power, of those in a simple ratio to the peak.

    Half the true frequency collects the same harmonics and some noise besides, so a lower
    frequency has to be clearly better.
    """
    found = powers[
        np.rint(spacing * np.arange(1, harmonics + 1)).astype(int).clip(0, len(powers) - 1)
    ]
    top = min(len(powers) - 1, 6 * spacing * harmonics)
    # No stranger may outweigh the peak itself.
    limit = max(float(found.max()), 1.0)
    spacings = spacing + _OFFSETS / harmonics
    combs = [
        comb
        for ratio in _RATIOS
        if ratio == 1 or lowest <= spacing * ratio <= top
        if (comb := _best_comb(powers, spacings * float(ratio), ratio, top, limit))
    ]
    best = max(comb.surprise for comb in combs)
    enough = best - max(_MARGIN, _MARGIN_FRACTION * best)
    return [comb for comb in combs if comb.surprise >= enough][-1]


def _best_comb(
    powers: Floats32, spacings: Floats, ratio: Fraction, top: float, limit: float
) -> Comb | None:
    numbers = np.arange(1, np.clip(top // spacings[-1], 1, _MAX_HARMONICS) + 1)
    at = np.rint(spacings[:, None] * numbers).astype(int).clip(0, len(powers) - 1)
    teeth = np.minimum(powers[at], limit)
    sums = teeth.cumsum(axis=1)
    if ratio.denominator > 1:
        # A dense comb can hit another signal by chance. A real one shows in many of its new teeth.
        new = numbers % ratio.denominator != 0
        shown = ((teeth > _TOOTH_POWER) & new).cumsum(axis=1)
        sums *= (3 * shown >= new.cumsum()) & (numbers >= ratio.denominator)
        if ratio.denominator > 2:
            # Nulls that recur every few turns add weak teeth. Only an interpulse does so in a turn.
            new_sums = (teeth * new).cumsum(axis=1)
            old_means = (sums - new_sums) / np.maximum(numbers - new.cumsum(), 1)
            sums *= new_sums >= _NEW_TOOTH_FRACTION * old_means * new.cumsum()
    surprise = surprise_of_power(sums.max(axis=0), numbers)
    last = int(surprise.argmax())
    if surprise[last] == 0 and ratio != 1:
        return None
    return Comb(float(spacings[sums[:, last].argmax()]), last + 1, float(surprise[last]))
