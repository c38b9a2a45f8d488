"""How much of a signal whose phase is known shows along other paths."""

import math

import numpy as np

from roemer.arrays import Bools, Floats
from roemer.jit import kernel

STEPS = 256  # of time, within which two phases part evenly
_HARMONICS = 16
_FAR = 6.0  # turns in a step, beyond which that step adds nothing


@kernel
def shared_amplitudes(powers: Floats, turns: Floats, others: Floats, lit: Bools) -> Floats:
    """Of the signal in each harmonic of each other path, whose noise has unit power: (paths, 16).

    The signal's harmonics have these `powers` over the whole time. A path sums only the equal
    parts of the time that are `lit`.
    """
    shared, per_part = np.zeros((len(others), _HARMONICS)), STEPS // lit.shape[1]
    for path in range(len(others)):
        own, scale = others[path], 1 / (STEPS * math.sqrt(lit[path].mean()))
        for harmonic in range(1, _HARMONICS + 1):
            number = round(harmonic * (own[-1] - own[0]) / (turns[-1] - turns[0]))
            if not 1 <= number <= len(powers):
                continue
            total = 0j
            for step in range(STEPS):
                before = harmonic * own[step] - number * turns[step]
                rise = harmonic * own[step + 1] - number * turns[step + 1] - before
                if abs(rise) < _FAR and lit[path, step // per_part]:
                    angle = 2 * math.pi * ((before + rise / 2) % 1)
                    total += complex(math.cos(angle), math.sin(angle)) * np.sinc(rise)
            shared[path, harmonic - 1] = abs(total) * scale * math.sqrt(powers[number - 1])
    return shared
