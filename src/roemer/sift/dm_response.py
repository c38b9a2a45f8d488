"""How a signal fades away from its own DM.

A harmonic of frequency f, dedispersed with an error ΔDM, is smeared over f × ΔDM × sweep turns.
The power that it keeps depends on that product alone: sinc² of it where the signal fills the band,
and far more for scintles or narrow-band interference. So it is measured, for each signal.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from roemer.arrays import Bools, Floats
from roemer.formats.stores.series import DmPlan
from roemer.sift.footprint import Footprint
from roemer.sift.spectrum import Spectrum

_TRIALS_EACH_SIDE = 8
_MIN_POWER, _MIN_FRACTION = 20.0, 0.03  # of the strongest harmonic; weaker ones measure nothing
_LEADING_FRACTION = 0.25
_NOISE_AMPLITUDE = 1.5
_MIN_SAMPLES = 4
_FRINGE = 0.3  # of the power, beyond a turn of smearing; a full band keeps 0.05


def full_band_response(smear_turns: Floats) -> Floats:
    """The envelope of sinc², which no signal stays under by much."""
    return np.asarray(1 / np.maximum(np.pi * smear_turns, 1) ** 2)


@dataclass(frozen=True, eq=False)
class DmResponse:
    """The fraction of its power that each harmonic kept in each of some other trials."""

    dm: float
    sweep_s: float
    dms: Floats
    frequencies_hz: Floats
    fractions: Floats
    is_leading: Bools  # a harmonic so strong that a weaker pulsar's sidelobes do not lift it

    def at(self, dm: float, frequencies_hz: Floats) -> Floats:
        """The most that was seen at this smearing or more.

        What was seen near `dm` is left out, since another pulsar may lie there.
        """
        turns_per_dm = self.frequencies_hz * self.sweep_s
        clear = turns_per_dm * np.abs(self.dms - dm) >= 1
        seen_turns = (turns_per_dm * np.abs(self.dms - self.dm))[clear]
        if len(seen_turns) < _MIN_SAMPLES:
            return np.ones_like(frequencies_hz)
        order = np.argsort(seen_turns)
        envelope = np.maximum.accumulate(np.r_[1, self.fractions[clear][order]][::-1])[::-1]
        smear_turns = frequencies_hz * self.sweep_s * abs(dm - self.dm)
        below = np.searchsorted(seen_turns[order], smear_turns / 1.2)
        seen = envelope[np.minimum(below, len(envelope) - _MIN_SAMPLES)]
        # A few scintles line up again and again, so one such fringe promises others.
        far = (seen_turns > 1) & self.is_leading[clear]
        if (fringe := self.fractions[clear][far].max(initial=0)) > _FRINGE:
            seen = np.maximum(seen, fringe)
        return np.asarray(np.clip(seen, full_band_response(smear_turns), 1))


def measure_dm_response(
    footprint: Footprint, plan: DmPlan, dm_index: int, spectrum_at: Callable[[int], Spectrum]
) -> DmResponse:
    def peak_powers(index: int) -> Floats:
        spectrum = spectrum_at(index)
        lobes = map(spectrum.lobe, footprint.low_hz, footprint.high_hz)
        return np.array([lobe.max() if len(lobe) else np.nan for lobe in lobes])

    own, dm = peak_powers(dm_index), float(plan.dms[dm_index])
    strong = np.flatnonzero(own > max(_MIN_POWER, _MIN_FRACTION * np.nanmax(own)))
    frequencies_hz = (strong + 1) * footprint.frequency_hz
    nearest = 0.5 / (frequencies_hz.max(initial=footprint.frequency_hz) * plan.sweep_s)
    wanted = [
        dm + np.sign(reach) * offset
        for reach in plan.dms[[0, -1]] - dm
        if abs(reach) > nearest and len(strong)
        for offset in np.geomspace(nearest, abs(reach), _TRIALS_EACH_SIDE)
    ]
    trials = sorted({int(np.abs(plan.dms - one).argmin()) for one in wanted} - {dm_index})
    powers = np.array([peak_powers(index)[strong] for index in trials]).ravel()
    fractions = np.maximum(np.sqrt(powers) - _NOISE_AMPLITUDE, 0) ** 2
    fractions /= np.tile(own[strong], len(trials))
    in_band = np.isfinite(fractions)
    return DmResponse(
        dm,
        plan.sweep_s,
        np.repeat(plan.dms[trials], len(strong))[in_band],
        np.tile(frequencies_hz, len(trials))[in_band],
        fractions[in_band],
        np.tile(own[strong] > _LEADING_FRACTION * np.nanmax(own), len(trials))[in_band],
    )
