"""Take bright pulsars out of a beam as it is read.

A mean profile would leave their eclipses, scintillation and nulls behind. So each channel's profile
is a running mean, which at each phase is as quick as the pulsar's brightness there warrants.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from roemer.arrays import Floats32, Ints
from roemer.coherent.pulse import gaussian_harmonics, phasors
from roemer.fold.cube import Timing
from roemer.fold.measure import Fold
from roemer.formats.observation.beam import Beam, beam_clock, channel_sweep_s, top_delay_s
from roemer.formats.observation.header import Header
from roemer.formats.stores.known import BrightPulsar
from roemer.jit import kernel
from roemer.parallel import for_each

_CONTRAST, _MIN_LEAK = 4.0, 0.05  # in S/N, and of a fold's noise power
_FOLLOWED_SNR = 2.0  # that a pulse gathers in the time over which it is averaged
_CLEAR_POWER = 10.0
_NODES_PER_HARMONIC, _MIN_NODES = 6, 32
# A slower pulsar drifts and nulls from pulse to pulse, so a narrow pulse of its is cut out whole.
_SLOW_S, _CUT_SNR, _MOST_CUT, _AT_ONCE_HZ = 0.1, 5.0, 0.2, 1e6
_MIN_BASELINE_SAMPLES, _KNOT_SAMPLES, _CHANNELS_AT_ONCE = 64, 64, 32
_LEAKING_SNR, _BORROWED = 50.0, 0.25  # the second of a fold's S/N²


def is_disturbed(fold: Fold, bright: Fold) -> bool:
    return _borrows(fold, bright) or _is_leaked_into(fold, bright)


def _borrows(fold: Fold, bright: Fold) -> bool:
    """Whether refining has laid harmonics that the search did not see on the bright one's lines."""
    if not fold.signal.sigma + 2 < fold.pulse.snr < bright.pulse.snr:
        return False
    powers = (np.abs(fold.by_time.sum(axis=0)) ** 2 / fold.noise)[fold.signal.harmonics :]
    tones_hz = fold.apparent_hz * (fold.signal.harmonics + 1 + np.arange(len(powers)))
    numbers = np.rint(tones_hz / bright.apparent_hz)
    is_on = np.abs(tones_hz - numbers * bright.apparent_hz) * fold.signal.duration_s < 1
    is_on &= numbers * bright.pulse.duty < 1
    return bool(2 * np.sum(powers[is_on] - 1) > _BORROWED * fold.pulse.snr**2)


def _is_leaked_into(fold: Fold, bright: Fold) -> bool:
    """Whether the bright one's harmonics reach this one's through the edges of sub-integrations."""
    if max(_CONTRAST * fold.pulse.snr, _LEAKING_SNR) > bright.pulse.snr:
        return False
    powers = np.abs(bright.by_time.sum(axis=0)) ** 2 / bright.noise
    own = np.arange(1, min(max(fold.signal.harmonics, 4), len(fold.noise)) + 1)[:, None]
    theirs = np.arange(1, len(powers) + 1)
    gaps_hz = np.abs(own * fold.apparent_hz - theirs * bright.apparent_hz)
    gaps_hz -= own * fold.drift_hz + theirs * bright.drift_hz
    edges = len(fold.by_time)
    leaks = edges / np.maximum(np.pi * gaps_hz * fold.signal.duration_s, edges) ** 2 @ powers
    return bool(np.mean(leaks / (1 + leaks)) > _MIN_LEAK)


def to_take_out(fold: Fold, header: Header) -> BrightPulsar:
    total, duty = fold.by_time.sum(axis=0), fold.pulse.duty
    highest = 1 + np.flatnonzero(np.abs(total) ** 2 > _CLEAR_POWER * fold.noise).max(initial=0)
    nodes = max(_MIN_NODES, 1 << int(_NODES_PER_HARMONIC * max(highest, 0.5 / duty)).bit_length())
    timing = Timing(fold.timing.clock, fold.ephemeris.dm * top_delay_s(header))
    ahead = np.mean(timing.turns(fold.ephemeris, fold.times_s)) - fold.mean_turns
    phases = np.arange(nodes) / nodes - ahead % 1
    shape = gaussian_harmonics(duty / 2, len(total))
    snrs = (phasors(2 * np.pi * phases, len(total)) @ (shape * total)).real
    snrs /= np.sqrt(shape**2 @ fold.noise / 2)
    snrs = (snrs - np.percentile(snrs, 10) - 1).clip(0)
    # Single pulses stray further than their mean shows.
    snrs = ndimage.maximum_filter1d(snrs, 1 + 2 * math.ceil(duty / 4 * nodes), mode="wrap")
    rates_hz = (snrs / _FOLLOWED_SNR) ** 2 / fold.signal.duration_s
    if fold.ephemeris.period_s > _SLOW_S:
        rates_hz[snrs > max(_CUT_SNR, np.quantile(snrs, 1 - _MOST_CUT))] = _AT_ONCE_HZ
    signal = replace(
        fold.signal, ephemeris=fold.ephemeris, sigma=fold.pulse.snr, false_alarms=0.0, in_phase=True
    )
    return BrightPulsar(signal, tuple(rates_hz.tolist()))


class BeamWithout:
    in_order = True  # the running means would have to be learnt again in each stretch

    def __init__(self, beam: Beam, pulsars: Sequence[BrightPulsar], threads: int = 1) -> None:
        self.header, self._beam, self._threads = beam.header, beam, threads
        self._ephemerides = [one.signal.ephemeris for one in pulsars]
        clock, top_s = beam_clock(beam.header), top_delay_s(beam.header)
        self._timings = [Timing(clock, one.dm * top_s) for one in self._ephemerides]
        self._delays_s = np.outer(channel_sweep_s(beam.header), [e.dm for e in self._ephemerides])
        self._nodes = np.array([len(one.rates_hz) for one in pulsars])
        self._rates_hz = np.concatenate([np.array(p.rates_hz) * len(p.rates_hz) for p in pulsars])

    def blocks(
        self, downsample: int, length: int, clip: bool = True, stretch: range | None = None
    ) -> Iterator[Floats32]:
        state = np.zeros((self.header.nchans, len(self._rates_hz) + 1), dtype=np.float32)
        start = stretch.start // downsample if stretch else 0
        for given in self._beam.blocks(downsample, length, clip, stretch):
            yield self._without(given, start, downsample, state)
            start += given.shape[1]

    def _without(self, given: Floats32, start: int, downsample: int, state: Floats32) -> Floats32:
        block, tsamp_s = np.array(given, order="C"), downsample * self.header.tsamp_s
        gains = (self._rates_hz * tsamp_s).astype(np.float32)
        turn = max(one.period_s for one in self._ephemerides) / tsamp_s
        easing = np.float32(1 / max(turn, _MIN_BASELINE_SAMPLES))
        places, leads = self._places(start, block.shape[1], downsample)

        def follow(first: int) -> None:
            rows = slice(first, first + _CHANNELS_AT_ONCE)
            _follow(block[rows], places, leads[rows], self._nodes, gains, easing, state[rows])

        for_each(follow, range(0, len(block), _CHANNELS_AT_ONCE), self._threads)
        return block

    def _places(self, start: int, count: int, downsample: int) -> tuple[Floats32, Floats32]:
        """For each pulsar, in nodes: each sample's phase, and what each channel adds to that."""
        times_s = ((start + 0.5 + np.arange(count + 1)) * downsample - 0.5) * self.header.tsamp_s
        knots_s = np.linspace(times_s[0], times_s[-1], count // _KNOT_SAMPLES + 2)
        turns = np.column_stack(
            [
                np.interp(times_s, knots_s, timing.turns(ephemeris, knots_s))
                for timing, ephemeris in zip(self._timings, self._ephemerides, strict=True)
            ]
        )
        leads = -self._delays_s * (turns[-1] - turns[0]) / np.ptp(times_s)
        places, leads = ((one % 1 * self._nodes).astype(np.float32) for one in (turns, leads))
        return places, leads


@kernel
def _follow(
    block: Floats32,
    places: Floats32,
    leads: Floats32,
    nodes: Ints,
    gains: Floats32,
    easing: np.float32,
    state: Floats32,
) -> None:
    """A Kalman filter with steady gains. A channel's `state` is its profiles, then its baseline.

    The baseline stays in the beam. Without it, red noise would be mixed up to the harmonics.
    """
    one, count = np.float32(1), len(nodes)
    at, steps = np.empty(2 * count, dtype=np.uint32), np.empty(2 * count, dtype=np.float32)
    for channel in range(len(block)):
        profiles, samples, lead = state[channel], block[channel], leads[channel]
        baseline = profiles[-1]
        for sample in range(len(samples)):
            if not samples[sample]:  # what is masked is zero
                continue
            rest, doubt, first = samples[sample] - baseline, one, 0
            for pulsar in range(count):
                place = places[sample, pulsar] + lead[pulsar]
                node, last = int(place), nodes[pulsar] - 1
                along = place - np.float32(node)
                low, high = np.uint32(first + (node & last)), np.uint32(first + (node + 1 & last))
                below, above = gains[low] * (one - along), gains[high] * along
                rest -= profiles[low] * (one - along) + profiles[high] * along
                doubt += below * (one - along) + above * along
                at[2 * pulsar], at[2 * pulsar + 1] = low, high
                steps[2 * pulsar], steps[2 * pulsar + 1] = below, above
                first += nodes[pulsar]
            rest *= one / doubt
            for index in range(2 * count):
                profiles[at[index]] += steps[index] * rest
            samples[sample] = baseline + rest
            baseline += easing * rest
        profiles[-1] = baseline
