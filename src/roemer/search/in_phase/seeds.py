"""Which weak peaks of a bank's search are followed in phase, how far, and at what cost."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from roemer.arrays import Floats, Floats32
from roemer.coherent import rice
from roemer.coherent.pulse import DECAY, rms_harmonic
from roemer.formats.stores.peaks import Peaks
from roemer.orbit import kepler
from roemer.orbit.demodulation import knot_count
from roemer.search.in_phase.ladder import LEAST_IN_BAND, Rung
from roemer.search.in_phase.spread import BankSpread
from roemer.search.layout import Trial, spin_range_hz
from roemer.search.settings import SearchSettings
from roemer.significance import power_of_surprise, surprise_of_power

WIDER_BAND = 4  # times the search's. Its steps in DM smear the harmonics beyond.
LEAST_HARMONICS = 4  # of a seed. A pulse that shows in fewer gains nothing in phase.

_RUNGS = (4, 8, 16, 32, 64)
_WIDTHS = 7
_SEED_SURPRISE = 9.0
# Longer sums lie at slower spins, where many templates would repeat each seed.
_SURPRISE_AN_OCTAVE = 1.5
_BANK_MARGIN = 2.5  # in surprise. It keeps most cells of a large bank's search free of seeds.
_BLOCKS_AN_ORBIT, _MOST_BLOCKS = 16, 128
_BENT_TURNS = 0.1  # at the top of the band, within one stretch
_SEEDS_A_BIN = 1 / 8  # at most; noise gives far fewer
_BANDS = 256
_SAMPLED_TEMPLATES = 48
_PENALISED_FRACTION = 0.7  # of the logarithm of a cell's trials
_TYPICAL_SNR = 7.5
_SEED_MATCH = 0.55  # of a noise maximum's power, in its seed. Fitted to noise.


def seed_power(templates: int, harmonics: ArrayLike) -> Floats:
    """The least that a seed's sum holds."""
    surprise = max(_SEED_SURPRISE, round(math.log(templates) + _BANK_MARGIN, 2))
    octaves = np.log2(np.divide(harmonics, LEAST_HARMONICS))
    powers = power_of_surprise(surprise + _SURPRISE_AN_OCTAVE * octaves, harmonics)
    return np.where(octaves >= 0, powers, np.inf)


def _least_powers(templates: int) -> Floats32:
    """By the number of harmonics."""
    return np.append(np.inf, seed_power(templates, np.arange(1, 17))).astype(np.float32)


def choose_seeds(peaks: Peaks, trial: Trial, templates: int) -> Peaks:
    """In order of frequency. Where a bright signal floods some bands, the others keep theirs."""
    seeds = peaks[peaks["power"] >= _least_powers(templates)[peaks["harmonics"]]]
    most = int(_SEEDS_A_BIN * trial.length / 2) + _BANDS
    if len(seeds) > most:
        band = (seeds["frequency_hz"] * seeds["harmonics"] * 2 * trial.tsamp_s * _BANDS).astype(int)
        order = np.lexsort((-surprise_of_power(seeds["power"], seeds["harmonics"]), band))
        ranks = np.arange(len(order)) - np.searchsorted(band[order], band[order])
        seeds = seeds[order[np.argsort(ranks, kind="stable")[:most]]]
    return np.asarray(seeds[np.argsort(seeds["frequency_hz"], kind="stable")])


class FollowedLadder:
    """Of one bank, in trials of one rate. `wide` is `trial` with the band that is followed."""

    def __init__(self, trial: Trial, wide: Trial, bank: Floats, settings: SearchSettings) -> None:
        self.band_hz, self._seed_band_hz = 0.5 / wide.tsamp_s, 0.5 / trial.tsamp_s
        self.most_harmonics = min(settings.most_harmonics, _RUNGS[-1] * 3 // 2)
        self._bank, duration_s = bank, trial.duration_s
        lowest_hz, top_hz = spin_range_hz(trial, settings)
        top_hz = min(top_hz, self._seed_band_hz / LEAST_HARMONICS)
        self.rungs = [
            Rung(harmonics, lowest_hz, highest_hz)
            for harmonics in _RUNGS
            if harmonics <= self.most_harmonics
            if (highest_hz := min(top_hz, self.band_hz / LEAST_IN_BAND / harmonics)) > lowest_hz
        ]
        orbits = np.max(bank[:, kepler.N] / (1 - bank[:, kepler.ECC])) * duration_s / (2 * np.pi)
        self.blocks = min(_BLOCKS_AN_ORBIT * max(1, math.ceil(orbits)), _MOST_BLOCKS)
        stretches = min(knot_count(bank, duration_s, _BENT_TURNS / self.band_hz), wide.length // 64)
        self.stretches = self.blocks * max(1, -(-stretches // self.blocks))
        self.times_s = (np.arange(self.blocks) + 0.5) * duration_s / self.blocks
        self.spread = BankSpread(bank, duration_s, self.times_s)

    def duties(self, widest: float) -> Floats:
        """Those to try in turn, half a rung apart."""
        return np.asarray(widest / math.sqrt(2) ** np.arange(_WIDTHS))

    def narrowest_duty(self, spins_hz: Floats) -> Floats:
        """That of the last rung that reaches each spin."""
        reached = [np.where(spins_hz <= rung.highest_hz, rung.duty, 1.0) for rung in self.rungs]
        return np.asarray(0.99 * np.min(reached, axis=0))

    def penalty(self, spins_hz: Floats | float, duty: Floats | float) -> Floats:
        """Most of the logarithm of the trials around this spin and width."""
        harmonic = np.minimum(
            1 / (2 * math.sqrt(DECAY) * duty), self.band_hz / math.sqrt(3) / spins_hz
        )
        log_orbits = np.interp(np.log(_TYPICAL_SNR * spins_hz * harmonic), *self._log_orbits)
        return np.asarray(_PENALISED_FRACTION * (np.log(spins_hz * harmonic**2) + log_orbits))

    def multiplicity(self, spins_hz: Floats, powers: Floats, snr: Floats) -> Floats:
        """The orbits that noise can tell apart, times the chance that a maximum has a seed."""
        harmonic = rms_harmonic(powers)
        orbits = np.exp(np.interp(np.log(snr * spins_hz * harmonic), *self._log_orbits))
        seeded = np.zeros(snr.shape)
        for count in (4, 8, 16):
            limit = seed_power(len(self._bank), count)
            signal = _SEED_MATCH * snr**2 * powers[:, :count].sum(axis=1)
            chance = 1 - special.chndtr(2 * limit, 2 * count, signal)
            seeded = np.maximum(seeded, chance * (count * spins_hz <= self._seed_band_hz))
        return np.asarray(orbits * seeded)

    @cached_property
    def _log_orbits(self) -> tuple[Floats, Floats]:
        """Against the logarithm of S/N × the typical harmonic's frequency."""
        sample = self._bank[:: -(-len(self._bank) // _SAMPLED_TEMPLATES)]
        spreads_s, log_hz = self.spread.directions(sample)[1], np.arange(-6.0, 16, 0.25)
        # A Gaussian spread holds as many peaks as an even one that is √2π times as long.
        trials = rice.log_trials(math.sqrt(2 * math.pi) * spreads_s, np.exp(log_hz)[:, None], 1.0)
        return log_hz, np.log(np.exp(trials).mean(axis=1)).round(4)
