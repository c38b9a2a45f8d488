"""Take a bright signal out of the beam, so that it neither shows in other folds nor hides them."""

import math
from collections.abc import Iterator

import numpy as np

from roemer.arrays import Floats, Floats32
from roemer.fold.measure import Fold
from roemer.formats.observation.beam import Beam, channel_sweep_s
from roemer.jit import kernel

BRIGHT_SNR = 50.0
_CONTRAST = 4.0  # in S/N
_MIN_LEAK = 0.05  # of a fold's noise power
_BINS_PER_WIDTH, _SAMPLES_PER_BIN, _MAX_BINS = 48, 64, 8192
_KNOT_SAMPLES = 64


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


class BeamWithout:
    """A beam less a signal's mean profile in each channel, scaled as it brightens and fades.

    The profiles are measured in a pass of their own, so they fit any shape, mask and sampling.
    """

    def __init__(self, beam: Beam, bright: Fold) -> None:
        self.header, self._beam, self._fold = beam.header, beam, bright
        self._delays_s = bright.ephemeris.dm * channel_sweep_s(beam.header)
        matched = bright.by_time @ (bright.by_time.sum(axis=0).conj() / bright.noise)
        levels = matched.real / np.diff(bright.edges_s)
        self._levels = (levels / np.abs(levels).max()).astype(np.float32)
        self._profiles: dict[tuple[int, bool], Floats32] = {}

    def blocks(self, downsample: int, length: int, clip: bool = True) -> Iterator[Floats32]:
        if (downsample, clip) not in self._profiles:
            most = min(self.header.nsamples // downsample // _SAMPLES_PER_BIN, _MAX_BINS)
            bins = max(min(round(_BINS_PER_WIDTH / min(self._fold.pulse.duty, 0.05)), most), 1)
            sums = np.zeros((self.header.nchans, bins, 2))
            for timed in self._timed(downsample, length, clip):
                _learn(*timed, sums)
            profiles = sums[..., 0] / sums[..., 1].clip(1e-9)
            self._profiles[downsample, clip] = profiles.astype(np.float32)
        for timed in self._timed(downsample, length, clip):
            yield _subtracted(*timed, self._profiles[downsample, clip])

    def _timed(
        self, downsample: int, length: int, clip: bool
    ) -> Iterator[tuple[Floats32, Floats, Floats, Floats32]]:
        """Each block, each sample's phase, each channel's lag in turns, and each sample's level."""
        fold, start, tsamp_s = self._fold, 0, downsample * self.header.tsamp_s
        for block in self._beam.blocks(downsample, length, clip):
            count = block.shape[1]
            times_s = (start + np.arange(count + 1)) * tsamp_s
            knots_s = np.linspace(times_s[0], times_s[-1], count // _KNOT_SAMPLES + 2)
            turns = np.interp(times_s, knots_s, fold.timing.turns(fold.ephemeris, knots_s))
            lags = self._delays_s * (turns[-1] - turns[0]) / (count * tsamp_s)
            rows = np.searchsorted(fold.edges_s[1:-1], times_s)
            is_inside = (fold.edges_s[0] <= times_s) & (times_s <= fold.edges_s[-1])
            yield np.ascontiguousarray(block), turns, lags, self._levels[rows] * is_inside
            start += count


@kernel
def _bin(turns: float, bins: int) -> int:
    return min(int((turns - math.floor(turns)) * bins), bins - 1)


@kernel
def _learn(block: Floats32, turns: Floats, lags: Floats, levels: Floats32, sums: Floats) -> None:
    for channel in range(len(block)):
        for sample, value in enumerate(block[channel]):
            if value:  # what is masked is zero
                at = _bin(turns[sample] - lags[channel], sums.shape[1])
                sums[channel, at, 0] += levels[sample] * value
                sums[channel, at, 1] += levels[sample] ** 2


@kernel
def _subtracted(
    block: Floats32, turns: Floats, lags: Floats, levels: Floats32, profiles: Floats32
) -> Floats32:
    rest = block.copy()
    for channel in range(len(block)):
        for sample, value in enumerate(block[channel]):
            if value:
                at = _bin(turns[sample] - lags[channel], profiles.shape[1])
                rest[channel, sample] -= levels[sample] * profiles[channel, at]
    return rest
