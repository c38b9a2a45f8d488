"""Test the weak peaks of a bank's search with their harmonics in phase, refining their orbits."""

import numpy as np

from roemer.arrays import Complexes32, Floats
from roemer.coherent.pulse import gaussian_harmonics, gaussian_skewness
from roemer.formats.stores.peaks import Peaks, Pulses, best_pulses
from roemer.parallel import ordered_map
from roemer.search.in_phase.match import narrow
from roemer.search.in_phase.passes import Passes
from roemer.search.in_phase.seeds import FollowedLadder
from roemer.search.in_phase.spread import grid_times_s
from roemer.search.layout import Trial
from roemer.search.task import Task
from roemer.significance import gaussian_snr

_SEEDS_AT_ONCE = 4096
_SCREENED_DUTIES = (0.5, 0.35)  # over the seed's harmonics
_SCREEN_SNR = 4.6
_FIT_TOLERANCE = 0.02  # of the pulse's width


class Follower:
    def __init__(self, passes: Passes, task: Task, wide: Trial, ladder: FollowedLadder) -> None:
        white = passes.whitener.whiten(wide, still=True, faint=True)  # bright lines leave ghosts
        self._task, self._white, self._ladder = task, white, ladder
        self._stretches = passes.stretches(
            white.phases[0], wide.tsamp_s, wide.duration_s, ladder.stretches
        )

    def follow(self, seeds: Peaks, least_score: float, threads: int) -> Pulses:
        """With scores in place of surprises."""
        batches = [
            own[first : first + _SEEDS_AT_ONCE]
            for harmonics in np.unique(seeds["harmonics"])
            for own in [seeds[seeds["harmonics"] == harmonics]]
            for first in range(0, len(own), _SEEDS_AT_ONCE)
        ]
        found = ordered_map(lambda batch: self._follow(batch, least_score), batches, threads)
        return best_pulses(list(found))

    def _follow(self, seeds: Peaks, least_score: float) -> Pulses:
        """These seeds are sums of as many harmonics."""
        task, ladder, summed = self._task, self._ladder, int(seeds["harmonics"][0])
        templates, paths = np.unique(seeds["template"].astype(np.int64), return_inverse=True)
        times_s = grid_times_s(
            task.motions[templates], task.clock, task.trial.duration_s, self._stretches.middles_s
        )
        spins_hz = np.ascontiguousarray(seeds["frequency_hz"])
        sums = self._stretches.harmonics(times_s, paths, spins_hz, 2 * summed, 1)[:, 0]
        snrs, phases_rad = _screen(sums, self._gains(spins_hz, 2 * summed), summed)
        kept = np.flatnonzero(snrs > _SCREEN_SNR)
        if not len(kept):
            return best_pulses([])

        own, paths = np.unique(paths[kept], return_inverse=True)
        templates, times_s, spins_hz = templates[own], times_s[own], spins_hz[kept]
        count = int(min(ladder.most_harmonics, ladder.band_hz / spins_hz.min(), 8 * summed))
        blocks = self._stretches.harmonics(times_s, paths, spins_hz, count, ladder.blocks)
        gains = self._gains(spins_hz, count)
        bends, spreads_s = ladder.spread.directions(task.motions[templates])
        line = np.broadcast_to(ladder.spread.line, (len(bends), 2, ladder.blocks))
        curves = np.concatenate([line, bends], axis=1)
        stiffness = np.zeros((len(kept), curves.shape[1]))
        stiffness[:, 2:] = (2 * np.pi * spins_hz[:, None] * spreads_s[paths] + 1e-9) ** -2
        duties = ladder.duties(_SCREENED_DUTIES[0] / summed)
        penalties = ladder.penalty(spins_hz[:, None], duties)
        widths = np.maximum((duties >= ladder.narrowest_duty(spins_hz)[:, None]).sum(axis=1), 1)
        found = []
        for index, (path, spin_hz) in enumerate(zip(paths, spins_hz, strict=True)):
            steps_rad = np.zeros(curves.shape[1])
            steps_rad[0] = phases_rad[kept[index]]
            score, raw_snr, duty = narrow(
                blocks[index], gains[index], curves[path], stiffness[index],
                duties[: widths[index]], penalties[index], steps_rad,
            )  # fmt: skip
            if score < least_score:
                continue
            snr = float(gaussian_snr(raw_snr, self._white.skewness * gaussian_skewness(duty)))
            if (score := score - (raw_snr**2 - snr**2) / 2) >= least_score:
                # The blocks were turned forwards to meet the pulse, so the pulse came late.
                frequency_hz = spin_hz - steps_rad[1] * ladder.spread.slope_per_s / (2 * np.pi)
                delay_s = steps_rad[2:] @ bends[path] / (2 * np.pi * spin_hz)
                found.append(((frequency_hz, duty, snr, score), templates[path], delay_s))
        return self._pulses(found)

    def _pulses(self, found: list[tuple[tuple[float, float, float, float], int, Floats]]) -> Pulses:
        """Of those at one frequency, only the best gets its orbit fitted."""
        task, kept = self._task, list[Pulses]()
        taken_hz = np.zeros(0)
        for row, template, delay_s in sorted(found, key=lambda one: -one[0][-1]):
            if np.all(np.abs(taken_hz - row[0]) * task.trial.duration_s > 1):
                taken_hz = np.r_[taken_hz, row[0]]
                pulse, tolerance_s = task.pulses(np.array([row]), template), row[1] / row[0]
                pulse["motion"] = self._ladder.spread.fitted(
                    task.motions[template], delay_s, _FIT_TOLERANCE * tolerance_s
                )
                kept.append(pulse)
        return best_pulses(kept)

    def _gains(self, spins_hz: Floats, count: int) -> Floats:
        tones_hz = spins_hz[:, None] * np.arange(1.0, count + 1)
        gains = self._white.gain(tones_hz * self._task.trial.span_s)
        return gains * (tones_hz < self._ladder.band_hz)


def _screen(sums: Complexes32, gains: Floats, summed: int) -> tuple[Floats, Floats]:
    """The best S/N under the seed's own template, and its phase."""
    numbers = np.arange(1, sums.shape[1] + 1)
    phases_rad = np.linspace(0, 2 * np.pi, 4 * len(numbers), endpoint=False)
    profiles = []
    for duty in np.divide(_SCREENED_DUTIES, summed):
        weights = gains * gaussian_harmonics(duty, len(numbers))
        weights *= np.sqrt(2 / (weights**2).sum(axis=1, keepdims=True))
        spectra = np.pad(sums * weights.astype(np.float32), ((0, 0), (1, 0)))
        profiles.append(np.fft.irfft(spectra, len(phases_rad)) * (len(phases_rad) / 2))
    best = np.maximum(*profiles)
    return best.max(axis=1), phases_rad[best.argmax(axis=1)]
