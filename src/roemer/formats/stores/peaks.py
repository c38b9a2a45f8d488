"""Our store of the peaks that one chunk of a search found."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from roemer.arrays import Floats
from roemer.errors import DamagedError
from roemer.formats.stores.store import (
    REVISIONS,
    create_store,
    is_unchecked,
    open_store,
    stored_settings,
    tested_revisions,
)
from roemer.orbit.kepler import COLUMNS

_KIND, _VERSION = "peaks", 3

PEAK = np.dtype(
    [
        ("cell", "i8"),  # peaks that share this number compete, and the highest is kept
        ("segment", "i2"),
        ("dm_index", "i4"),
        ("template", "i4"),
        ("motion", "f8", len(COLUMNS)),
        ("harmonics", "i1"),
        ("frequency_hz", "f8"),  # of the first harmonic, with its mean Doppler shift
        ("power", "f4"),
        ("powers", "f4", 16),  # of each harmonic
    ]
)
Peaks = NDArray[Any]

# A grown orbit. Its `power` is its significance in one trial, as an S/N. Up to version 2, growth
# wrote plain peaks, whose surprise is that of this S/N.
LIT_PARTS = 64
GROWN = np.dtype(
    [
        *PEAK.descr,
        ("surprise", "f4"),  # that has as many false alarms
        ("lit", "?", LIT_PARTS),  # the parts of the segment that were summed
    ]
)

# A train of pulses that was found with its harmonics in phase. Version 1 has none.
PULSE = np.dtype(
    [
        *PEAK.descr[:5],
        ("harmonics", "i2"),  # that hold most of its power
        ("frequency_hz", "f8"),  # of the fundamental, with its mean Doppler shift
        ("duty", "f4"),  # full width at half maximum, in turns
        ("snr", "f4"),
        ("surprise", "f4"),  # of a sum of powers that has as many false alarms
    ]
)
Pulses = NDArray[Any]


@dataclass(frozen=True, eq=False)
class FalseAlarms:
    """The independent trials of a search. They grow slowly with the surprise, −ln p, of a peak."""

    surprises: Floats
    trials: Floats
    # Scores of matches in phase, and the surprises that have as many false alarms. Not stored.
    scale: Floats = field(default_factory=lambda: np.zeros((2, 1)))

    def log_trials(self, surprise: ArrayLike) -> Floats:
        at = np.asarray(surprise, dtype=np.float64)
        return np.asarray(np.interp(at, self.surprises, np.log(self.trials)))

    def expected(self, surprise: ArrayLike) -> Floats:
        """How many peaks this surprising noise alone would give."""
        return np.exp(self.log_trials(surprise) - np.asarray(surprise, dtype=np.float64))

    def surprise_for(self, expected: float) -> float:
        surprise = 20.0
        for _ in range(8):
            surprise = max(3.0, float(self.log_trials(surprise) - np.log(expected)))
        return round(surprise, 2)  # the same on every node, whatever its last bits

    def surprise_of_score(self, score: Floats) -> Floats:
        scores, surprises = self.scale
        return np.asarray(score + np.interp(score, scores, surprises - scores))

    def score_for(self, surprise: float) -> float:
        scores, surprises = self.scale
        return surprise + float(np.interp(surprise, surprises, scores - surprises))


@dataclass(frozen=True, eq=False)
class SearchResult:
    """The peaks of a search or of one chunk, with what it takes to judge them."""

    peaks: Peaks
    false_alarms: FalseAlarms
    threshold_surprise: float
    segments: int
    templates: int
    band_hz: float
    lowest_hz: float
    max_speed: float  # v/c of the fastest template
    envelope: Floats  # the largest size of each column of the bank's motions
    pulses: Pulses = field(default_factory=lambda: np.zeros(0, PULSE))


_SCALARS = ("threshold_surprise", "segments", "templates", "band_hz", "lowest_hz", "max_speed")


def highest_per_cell(parts: Sequence[Peaks]) -> Peaks:
    """The result does not depend on how the peaks were split or ordered."""
    peaks = np.concatenate(parts) if len(parts) else np.zeros(0, PEAK)
    return _best_per_cell(peaks, "surprise" if peaks.dtype == GROWN else "power")


def best_pulses(parts: Sequence[Pulses]) -> Pulses:
    """As `highest_per_cell`."""
    return _best_per_cell(np.concatenate([np.zeros(0, PULSE), *parts]), "surprise")


def _best_per_cell(peaks: NDArray[Any], by: str) -> NDArray[Any]:
    order = np.lexsort((peaks["template"], peaks["dm_index"], -peaks[by], peaks["cell"]))
    return peaks[order[np.unique(peaks["cell"][order], return_index=True)[1]]]


def write_peaks(path: Path, result: SearchResult, settings: Mapping[str, Any]) -> None:
    with create_store(path, _KIND, _VERSION, settings) as store:
        store["peaks"] = result.peaks
        store["pulses"] = result.pulses
        store["trials"] = [result.false_alarms.surprises, result.false_alarms.trials]
        store["envelope"] = result.envelope
        store.attrs.update({name: getattr(result, name) for name in _SCALARS})


def read_peaks(paths: Sequence[Path]) -> SearchResult:
    """All the chunks of one search, as if it had run in one piece."""
    result = _read_chunk(paths[0])
    peaks, pulses, waiting = [result.peaks], [result.pulses], 0
    for chunk in map(_read_chunk, paths[1:]):
        peaks.append(chunk.peaks)
        pulses.append(chunk.pulses)
        waiting += len(chunk.peaks) + len(chunk.pulses)
        # Merging only once as many wait as are kept bounds both the time and the memory.
        if waiting > len(peaks[0]) + len(pulses[0]):
            peaks, pulses, waiting = [highest_per_cell(peaks)], [best_pulses(pulses)], 0
    if len(peaks) > 1:
        peaks, pulses = [highest_per_cell(peaks)], [best_pulses(pulses)]
    return replace(result, peaks=peaks[0], pulses=pulses[0])


def join_peaks(paths: Sequence[Path], output: Path) -> None:
    """Store them as one chunk, which is only as new as the oldest of them."""
    made = list(map(tested_revisions, paths))
    with open_store(paths[0], _KIND, _VERSION) as store:
        settings = stored_settings(store) | {"chunk": 0, "chunks": 1}
    token = REVISIONS.set({name: min(one.get(name, 1) for one in made) for name in made[0]})
    try:
        write_peaks(output, read_peaks(paths), settings)
    finally:
        REVISIONS.reset(token)


def _read_chunk(path: Path) -> SearchResult:
    with open_store(path, _KIND, _VERSION) as store:
        scalars = {name: store.attrs[name].item() for name in _SCALARS}
        trials, envelope = FalseAlarms(*store["trials"][()]), store["envelope"][()]
        pulses = store["pulses"][()] if "pulses" in store else np.zeros(0, PULSE)
        peaks = store["peaks"][()]
        if is_unchecked(store) and any(map(_holds_zeros, (peaks, pulses))):
            raise DamagedError(path, "some of its peaks are zeros")
        return SearchResult(peaks, trials, envelope=envelope, pulses=pulses, **scalars)


def _holds_zeros(rows: NDArray[Any]) -> bool:
    return not rows["frequency_hz"].all()
