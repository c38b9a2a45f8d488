"""What is left of a bright pulsar is judged by plain Fourier transforms."""

from dataclasses import replace

import numpy as np
import pytest
from fold.folded import COUNT, TIMES_S, beam_of, fold, found, noise, pulses, scaled
from memory_beam import red_noise

from roemer.fold.passes import measure_signals
from roemer.fold.removal import BeamWithout, to_take_out

NOISE_POWER = 18  # which one of the 100,000 frequencies reaches once in 600 beams


def without(samples, *signals, length=30_000, threads=1):
    beam = beam_of(samples)
    pulsars = [to_take_out(fold(samples, signal), beam.header) for signal in signals]
    return np.hstack(list(BeamWithout(beam, pulsars, threads).blocks(1, length)))


def powers(series):
    return np.abs(np.fft.rfft(series - series.mean())) ** 2 / len(series)


def eclipsed(turns):
    return pulses(turns, 0.08) * (np.abs(TIMES_S - 90) > 31)


def scattered(turns):
    return np.exp(-(turns % 1) / 0.1) * (1 - np.exp(-(turns % 1) / 0.03))


def wandering(turns):
    lag = 0.02 * np.sin(TIMES_S / 4)
    return (pulses(turns + lag, 0.06) + 0.2 * pulses(turns + 0.45, 0.1)) * (2 + np.sin(TIMES_S))


def drifting(turns):
    return pulses(turns, 0.04) * (1 + np.cos(2 * np.pi * (turns / 5.3 + 30 * turns)))


@pytest.mark.parametrize(
    ("shape", "period_s", "snr", "least_kept"),
    [
        (eclipsed, 0.0115632, 40, 0.98),
        (eclipsed, 0.0115632, 500, 0.8),
        (scattered, 0.0313709, 150, 0.85),
        (wandering, 0.0231177, 150, 0.85),
        (drifting, 0.4173091, 150, 0.88),
    ],
)
def test_a_changing_pulsar_leaves_nothing_and_a_faint_one_stays(shape, period_s, snr, least_kept):
    bright = scaled(shape(TIMES_S / period_s + 0.3), snr)
    faint = scaled(pulses(TIMES_S / 0.0517733, 0.05), 8)
    (rest,) = without(noise(1) + bright, found(period_s))
    (both,) = without(noise(1) + bright + faint, found(period_s))
    assert powers(noise(1) + bright).max() > 5 * NOISE_POWER
    assert powers(rest)[200:].max() < NOISE_POWER  # below 1 Hz its mean flux remains
    assert (both - rest) @ faint / (faint @ faint) / rest.std() > least_kept


def test_dispersed_pulsars_go_together_from_a_period_that_is_slightly_off():
    mhz = 1500.0 - 12 * np.arange(40)[:, None]
    delays_s = 4148.808 * (mhz**-2 - 1500.0**-2)
    given = [(0.0231177, 120.0), (0.2710313, 45.0)]
    bright = sum(scaled(pulses((TIMES_S - dm * delays_s) / p, 0.08), 120) for p, dm in given)
    samples = noise(2, (40, COUNT)) + bright
    signals = [found(period_s * (1 + period_s / 2000), dm + 1) for period_s, dm in given]
    rest = without(samples, *signals, length=4096, threads=2)
    for _, dm in given:
        shifts = np.rint(dm * delays_s[:, 0] / 1e-3).astype(int)
        before, after = (sum(map(np.roll, one, -shifts)) / 40**0.5 for one in (samples, rest))
        assert powers(before).max() > 1000
        assert powers(after).max() < NOISE_POWER


def test_red_noise_is_not_mixed_up_to_the_harmonics_and_gaps_stay_empty():
    samples = red_noise(np.random.default_rng(3), COUNT, 1e-3, knee_hz=1, index=2)
    samples += scaled(pulses(TIMES_S / 0.0231177, 0.06), 150)
    assert powers(without(samples, found(0.0231177))[0])[2000:].max() < NOISE_POWER
    samples[50_000:60_000] = 0
    assert not without(samples, found(0.0231177))[0, 50_000:60_000].any()


@pytest.mark.parametrize(("interpulse", "found_s"), [(0, 0.4006), (0.6, 0.20015)])
def test_a_pulsar_that_was_folded_again_or_doubled_is_taken_out_at_its_phase(interpulse, found_s):
    turns = (TIMES_S - 100) / 0.4003 + 0.3
    samples = noise(5) + scaled(pulses(turns, 0.01) + interpulse * pulses(turns - 0.5, 0.01), 300)
    one = fold(samples, found(found_s))
    assert one.ephemeris.period_s == pytest.approx(0.4003, rel=1e-5)
    rates_hz = np.array(to_take_out(one, beam_of(samples).header).rates_hz)
    at_pulse = 0.7  # of a turn after the epoch
    assert rates_hz[int(at_pulse * len(rates_hz))] == rates_hz.max()


def test_a_slow_signal_does_not_borrow_the_lines_of_a_faster_pulsar():
    samples = noise(0) + scaled(pulses(TIMES_S / 0.25, 0.1), 25)
    samples += scaled(np.sin(2 * np.pi * TIMES_S / 2.75), 6)
    slow = replace(found(2.75, harmonics=1), sigma=6.0)
    fast, slow = measure_signals(beam_of(samples), [replace(found(0.25), sigma=24.0), slow])
    assert fast.pulse.snr > 22
    assert slow.pulse.snr < 9
