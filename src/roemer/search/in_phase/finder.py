"""The pulse trains in one DM trial: sweep, polish the best, take it out, and go on to the next."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from roemer.arrays import Complexes32, Floats, Ints
from roemer.coherent.gate import cut_out, phase_bins, pulse_window
from roemer.coherent.pulse import DECAY, gaussian_skewness
from roemer.formats.stores.peaks import PULSE, Pulses
from roemer.search.counts import SLIGHT_SKEWNESS
from roemer.search.in_phase.bursts import cut_bursts, train_of_bursts, without_bursts
from roemer.search.in_phase.ladder import SweptLadder
from roemer.search.in_phase.match import (
    REACH,
    Train,
    hoped_snr,
    polish,
    pulse_weights,
    snr_profile,
    with_all_peaks,
)
from roemer.search.in_phase.passes import Passes
from roemer.search.in_phase.sweep import Sweep
from roemer.search.task import Task
from roemer.significance import gaussian_snr, skewed_snr
from roemer.simd import LANES

# The sweep sees about 0.9 of the polished S/N, give or take 0.4.
_SWEPT_FRACTION, _SWEPT_SCATTER = 0.86, 0.3
# The S/N that the rung below must show. Noise passes it in 3% of the blocks.
_SCREEN_SNR, _SCREEN_MARGIN = 4.1, 1.9
_FIRST_ROUND_SHORTFALL = 0.3
_MOST_POLISHED = 3000
_MOST_LINES = 4  # that are taken out of one comb
_BRIGHT_SNR, _MANY_HITS = 12.0, 200
_DIVISORS = (2, 3, 5, 7)
# A true fundamental's other harmonics are as strong. Pulses that merely vary give weaker ones.
_NEW_HARMONICS_SNR, _NEW_HARMONICS_FRACTION = 5.5, 0.65
_MOST_REMOVED = 4096
_MOST_CHECKED_TURNS = 2000  # among more, a burst counts for little
_SURE_SNR = 9.0
_WELL_WHITENED_BINS = 8192
_VARYING_SIGMA = 4.0
_NOISE_POWER, _DOUBTED_POWER = 6.0, 30.0

_HIT = np.dtype([("snr", "f4"), ("rung", "i8"), ("block", "i8"), ("spin_bins", "f8")])


def find_pulses(passes: Passes, task: Task, ladder: SweptLadder, least_score: float) -> Pulses:
    """Under the task's only template, with scores in place of surprises."""
    if not ladder.rungs:
        return np.zeros(0, PULSE)
    return _Finder(passes, task, ladder, least_score).run()


class _Finder:
    def __init__(self, passes: Passes, task: Task, ladder: SweptLadder, least_score: float) -> None:
        self._passes, self._task, self._least_score = passes, task, least_score
        self._most_harmonics, self._span_s = ladder.most_harmonics, task.trial.span_s
        self._ladder, self._rungs = ladder, ladder.rungs
        sums, self._amplitudes = passes.transform(task)
        widest = self._rungs[0]
        spins_bins = widest.lowest_hz * self._span_s, widest.highest_hz * self._span_s
        self._sporadic = train_of_bursts(sums, task.trial.tsamp_s, task.white.skewness, spins_bins)
        band_hz = max(rung.highest_hz * rung.harmonics for rung in self._rungs)
        self._bins = min(self._amplitudes.bins, int(band_hz * self._span_s) + 16)
        self._sweeps = [Sweep(r, self._span_s, self._bins, task.white.gain) for r in self._rungs]

    def run(self) -> Pulses:
        hits, found = self._hits(), []
        for _ in range(_MOST_POLISHED):
            if not len(hits):
                break
            hit, hits = hits[0], hits[1:]
            train, brightest = self._follow(hit["spin_bins"], self._rungs[hit["rung"]].duty)
            if train:
                score, train = self._score(train), self._fundamental(train)
                self._remove(train)
                found.append((train.spin_bins / self._span_s, train.duty, train.snr, score))
            # Most other hits are then its harmonics, and the sweep drops them fastest.
            if brightest > _BRIGHT_SNR and len(hits) > _MANY_HITS:
                own = (hits["block"][hits["rung"] == rung] for rung in range(len(self._sweeps)))
                hits = self._hits(list(map(np.unique, own)))
        if (train := self._sporadic) and not _is_outshone(train, found, self._span_s):
            found.append(
                (train.spin_bins / self._span_s, train.duty, train.snr, self._score(train))
            )
        return self._task.pulses(np.array(found).reshape(-1, 4), 0)

    def _score(self, train: Train) -> float:
        penalty = self._ladder.penalty(train.spin_bins / self._span_s, train.duty)
        return float(train.snr**2 / 2 - penalty)

    def _least_snr(self, spin_bins: Floats | float, duty: float) -> Floats:
        score = self._least_score + self._ladder.penalty(spin_bins / self._span_s, duty)
        snr = np.sqrt(2 * np.maximum(score, 6))
        skewness = self._skewness(duty)
        return skewed_snr(snr, skewness) if skewness > SLIGHT_SKEWNESS else np.asarray(snr)

    def _skewness(self, duty: float) -> float:
        return float(self._task.white.skewness * gaussian_skewness(duty))

    def _least_raw_snr(self, spin_bins: Floats | float, duty: float) -> Floats:
        """Before `_against_neighbours`, which can raise the S/N of a comb in the first bins."""
        allowance = 1 - 0.3 / np.sqrt(1 + spin_bins / duty / 400)
        return np.asarray(self._least_snr(spin_bins, duty) * allowance)

    def _against_neighbours(self, train: Train) -> Train:
        """Judge it by the noise between its own harmonics, with Student's allowance for the error.

        In the first bins, whitening errs on the safe side and takes part of a pulsar for noise.
        """
        first, last = int(train.spin_bins / 2) + 1, int(train.spin_bins * (0.5 / train.duty + 0.5))
        if last > _WELL_WHITENED_BINS:
            return train
        powers = np.abs(self._amplitudes.lowest(last)[first:]) ** 2
        bins = np.arange(first, first + len(powers), dtype=np.float64)
        numbers = bins / train.spin_bins
        weights = np.exp(-2 * DECAY * (numbers * train.duty) ** 2)
        weights *= self._task.white.gain(bins) ** 2
        weights *= (np.abs(numbers - np.rint(numbers)) * train.spin_bins > 1) & (powers > 0)
        if not weights.any():
            return train._replace(snr=0.0)
        level = weights @ np.minimum(powers, _NOISE_POWER) / weights.sum()
        fill = self._task.trial.duration_s / self._span_s
        count = fill * weights.sum() ** 2 / (weights @ weights)
        # For a bright pulsar the level is as good as known: it is uncertain by a factor, at worst.
        power = train.snr**2 / 2 / level
        doubt = min(power, _DOUBTED_POWER) / count
        return train._replace(snr=math.sqrt(2 * power * math.log1p(doubt) / doubt))

    def _hits(self, blocks: list[Ints] | None = None) -> NDArray[Any]:
        """The peaks among these blocks of each rung, or else among all, best first."""
        table, parts, seen_bins = self._amplitudes.table(self._bins), [], np.zeros(0)
        for rung, sweep in enumerate(self._sweeps):
            own = blocks[rung] if blocks else sweep.chosen_blocks(seen_bins)
            least = float(self._least_snr(sweep.rung.highest_hz * self._span_s, sweep.rung.duty))
            at, snrs = self._passes.sweep(
                sweep, table, own, min(_SCREEN_SNR, least - _SCREEN_MARGIN)
            )
            rows, lanes = np.divmod(at, LANES)
            seen_bins = sweep.spin_bins(own[rows], lanes)
            limit = self._least_raw_snr(seen_bins + 1, sweep.rung.duty)
            is_hit = snrs > _SWEPT_FRACTION * limit - _SWEPT_SCATTER
            rows, best, spins = rows[is_hit], snrs[is_hit], seen_bins[is_hit]
            apart = np.diff(spins) * sweep.rung.harmonics > 1.5
            is_peak = np.ones(len(best), dtype=bool)
            is_peak[1:] &= apart | (best[1:] > best[:-1])
            is_peak[:-1] &= apart | (best[:-1] >= best[1:])
            hits = np.zeros(len(best), _HIT)
            hits["snr"], hits["rung"], hits["block"] = best, rung, own[rows]
            hits["spin_bins"] = spins
            parts.append(hits[is_peak])
        hits = np.concatenate(parts)
        return hits[np.argsort(-hits["snr"], kind="stable")]

    def _gains(self, spin_bins: float, count: float) -> Floats:
        count = self._amplitudes.in_band(spin_bins + 1, count)
        return self._task.white.gain(spin_bins * np.arange(1, count + 1, dtype=np.float64))

    def _follow(self, spin_bins: float, duty: float) -> tuple[Train | None, float]:
        """The train at a hit, if it is significant, and the S/N of the brightest thing there."""
        narrowest = self._ladder.narrowest_duty(spin_bins / self._span_s)
        gains = self._gains(spin_bins, min(self._most_harmonics, REACH / narrowest + 1))
        weights, brightest = pulse_weights(duty, gains[: round(0.5 / duty)]), 0.0
        least = float(self._least_raw_snr(spin_bins, duty))
        for _ in range(_MOST_LINES):
            profile = snr_profile(self._amplitudes.harmonics(spin_bins, len(weights)), weights)
            snr, phase = float(profile.max()), int(profile.argmax()) / len(profile)
            if snr < _SWEPT_FRACTION * least - 2 * _SWEPT_SCATTER:
                break
            others = hoped_snr(profile, duty) - snr
            hopeless = least - _FIRST_ROUND_SHORTFALL - others
            # The climb moves the spin by less than a bin.
            reach = np.arange(1, len(gains) + 1, dtype=np.float64)
            parts = self._amplitudes.parts_along(spin_bins, len(gains), reach)
            train = Train(*polish(parts, gains, spin_bins, duty, phase, narrowest, hopeless))
            if others > 1e-6 and train.snr > hopeless:
                own = gains[: int(1.5 * REACH / min(duty, train.duty)) + 1]
                harmonics = self._amplitudes.harmonics(train.spin_bins, len(own))
                train = with_all_peaks(train, harmonics, own[: len(harmonics)])
            if train.snr < self._least_raw_snr(train.spin_bins, train.duty):
                break
            harmonics = self._amplitudes.harmonics(train.spin_bins, int(REACH / train.duty) + 1)
            strongest = int(np.abs(harmonics).argmax())
            line_snr = math.sqrt(2) * float(abs(harmonics[strongest]))
            brightest = max(brightest, line_snr, train.snr)
            if line_snr < train.snr:
                train = self._against_bursts(self._against_neighbours(train))
                if train.snr < self._least_snr(train.spin_bins, train.duty):
                    break
                snr = float(gaussian_snr(train.snr, self._skewness(train.duty)))
                return train._replace(snr=snr), brightest
            # One line explains it better, and the sums of powers report that.
            self._amplitudes.remove(train.spin_bins * (strongest + 1), harmonics[[strongest]])
        return None, brightest

    def _against_bursts(self, train: Train) -> Train:
        """With the S/N that bursts cannot explain. If that is too little, they are cut out."""
        least = self._least_snr(train.spin_bins, train.duty)
        if train.snr < least or train.spin_bins > _MOST_CHECKED_TURNS:
            return train
        fill = self._task.trial.duration_s / self._span_s
        snr, bursts = without_bursts(self._amplitudes, train, self._task.white, fill)
        if snr < least:
            cut_bursts(self._amplitudes, train, bursts)
        # The brightest pulses of a train that is sure without them are its own.
        return train if snr > _SURE_SNR else train._replace(snr=snr)

    def _fundamental(self, train: Train) -> Train:
        """Every second or third harmonic of a bright pulsar matches a pulse too."""
        for divisor in _DIVISORS:
            spin_bins, duty = train.spin_bins / divisor, train.duty / divisor
            if spin_bins < self._rungs[0].lowest_hz * self._span_s or 0.5 / duty > _MOST_REMOVED:
                break
            gains = self._gains(spin_bins, 0.5 / duty + divisor)
            harmonics = self._amplitudes.harmonics(spin_bins, len(gains))
            gains[divisor - 1 :: divisor] = 0
            # No stranger's line may count for more than the pulsar's own.
            limit = np.abs(harmonics[divisor - 1 :: divisor]).max(initial=1e-9)
            harmonics *= limit / np.maximum(np.abs(harmonics), limit)
            snr = snr_profile(harmonics, pulse_weights(duty, gains)).max()
            if snr > max(_NEW_HARMONICS_SNR, _NEW_HARMONICS_FRACTION * train.snr):
                return self._fundamental(train._replace(spin_bins=spin_bins, duty=duty))
        return train

    def _remove(self, train: Train) -> None:
        """With every further octave of harmonics that stands above the noise."""
        harmonics = self._amplitudes.harmonics(train.spin_bins, _MOST_REMOVED)
        count = int(REACH / train.duty) + 1
        while len(octave := np.abs(harmonics[count : 2 * count]) ** 2):
            if octave.mean() < 1 + 3 / math.sqrt(len(octave)):
                break
            count *= 2
        self._amplitudes.remove(train.spin_bins, harmonics[:count])
        if train.snr > _BRIGHT_SNR:
            self._gate(train.spin_bins, harmonics[:count])

    def _gate(self, spin_bins: float, harmonics: Complexes32) -> None:
        """Taking out these harmonics has left the changes from pulse to pulse, at one phase."""
        size = 4 << len(harmonics).bit_length()
        # The profile has two independent values for each harmonic.
        window = pulse_window(fft.irfft(np.r_[0, harmonics], size), math.sqrt(1 / size))
        # The band of the harmonics is enough, and its samples are about as long as a pulse's parts.
        bins = min(int(spin_bins * (len(harmonics) + 1)), self._amplitudes.bins - 1)
        length = 2 * fft.next_fast_len(bins + 1, real=True)
        samples = fft.fftshift(fft.irfft(self._amplitudes.lowest(bins), length))
        turns = np.array([-0.5, 0.5]) * spin_bins + 0.5 / size
        is_on = window[phase_bins(length, np.array([0.0, length]), turns, size)]
        inside, outside = samples[is_on], samples[~is_on]
        error = math.sqrt(2 / max(len(inside), 1))
        if len(inside) and inside.var() > outside.var() * (1 + _VARYING_SIGMA * error):
            cut_out(samples, is_on, length / spin_bins)
            self._amplitudes.set_lowest(fft.rfft(fft.ifftshift(samples))[:bins])


def _is_outshone(
    sporadic: Train, found: list[tuple[float, float, float, float]], span_s: float
) -> bool:
    """Whether its bursts are the brightest pulses of a train that shines throughout."""
    for spin_hz, _, snr, _ in found:
        ratio = spin_hz * span_s / sporadic.spin_bins
        if abs(ratio - max(round(ratio), 1)) < sporadic.duty / 3 and snr > sporadic.snr / 2:
            return True
    return False
