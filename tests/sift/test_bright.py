"""A bright pulsar is one row, and its neighbours keep theirs."""

import numpy as np
import pytest
from memory_beam import ArraySeries
from pipeline import sift_beam

from roemer.formats.observation.header import Header
from roemer.formats.observation.sigproc import create_sigproc
from roemer.formats.stores.sifted import Signal
from roemer.orbit.ephemeris import Ephemeris
from roemer.sift.gated import GatedSeries, find_gate

TIMES_S = np.arange(1 << 16) * 1e-3
CHANNELS_MHZ = 800.0 - 2.0 * np.arange(32)


def train(turns, duty):
    return np.exp(-4 * np.log(2) * ((turns % 1 - 0.3) / duty) ** 2)


def scaled(signal, snr):
    signal = signal - signal.mean(axis=0)
    return signal * snr / np.linalg.norm(signal)


def dispersed(period_s, dm, duty):
    lag_s = 4149.4 * dm * (CHANNELS_MHZ**-2 - CHANNELS_MHZ[0] ** -2)
    return train((TIMES_S[: 1 << 15, None] - lag_s) / period_s, duty)


def listed(folder, signal):
    """The sure signals: those that stand alone, and those that another causes."""
    samples = (signal + np.random.default_rng(2).normal(size=signal.shape)).astype("f4")
    samples, path = samples.reshape(len(samples), -1), folder / "beam.fil"
    band = {"frequencies_mhz": CHANNELS_MHZ, "foff_mhz": -2.0} if signal.ndim > 1 else {}
    with create_sigproc(path, Header(path, *samples.shape, 32, 1e-3, **band)) as append:
        append(samples)
    signals = sift_beam(path, folder, dm={"max": 60}, sift={"max_false_alarms": 0.001})
    sure = [one for one in signals if one.false_alarms < 1e-3]
    return (
        [one.ephemeris for one in sure if not one.harmonic_reason],
        [one for one in sure if one.harmonic_reason],
    )


def test_sidebands_of_drifting_subpulses_are_harmonics_with_the_reason(tmp_path):
    turns = TIMES_S / 0.61
    drifting = train(turns, 0.07) * (1 + np.cos(2 * np.pi * turns * (30 + 1 / 7.4)))
    alone, caused = listed(tmp_path, scaled(drifting, 400) + scaled(train(turns * 19.37, 0.1), 14))
    assert [one.period_s for one in alone] == pytest.approx([0.61, 0.61 / 19.37], rel=1e-3)
    assert len(caused) == 5
    for one in caused:
        assert one.harmonic_reason.startswith("only within the pulses of the 6")
        offset_hz = float(one.harmonic_reason.split(" + ")[1].removesuffix(" Hz"))
        assert offset_hz == pytest.approx(1 / 7.4 / 0.61, abs=0.015)


@pytest.mark.parametrize("cycle", [8.0, 13.37])
def test_pulsar_that_nulls_regularly_is_one_row_at_its_spin_period(tmp_path, cycle):
    turns = TIMES_S / 0.173
    nulling = train(turns, 0.04) * (turns.astype(int) / cycle % 1 < 0.5)
    (alone,), caused = listed(tmp_path, scaled(nulling, 500))
    assert alone.period_s == pytest.approx(0.173, rel=1e-3)
    assert caused


def test_weak_pulsar_is_found_under_the_noise_that_varying_pulses_make(tmp_path):
    turns = TIMES_S / 0.47
    strength = np.random.default_rng(0).lognormal(0, 0.6, 200)[turns.astype(int)]
    both = scaled(strength * train(turns, 0.02), 3000) + scaled(train(TIMES_S / 0.0913, 0.1), 12)
    alone, _ = listed(tmp_path, both)
    assert [one.period_s for one in alone] == pytest.approx([0.47, 0.0913], rel=1e-3)


@pytest.mark.parametrize("ratio", [1, 3])
def test_pulsars_with_the_same_harmonics_are_told_apart_by_dm(tmp_path, ratio):
    both = scaled(dispersed(0.06, 10, 0.06), 60) + scaled(dispersed(0.06 / ratio, 50, 0.1), 28)
    alone, _ = listed(tmp_path, both)
    assert [one.period_s for one in alone] == pytest.approx([0.06, 0.06 / ratio], rel=1e-3)
    assert [one.dm for one in alone] == pytest.approx([10, 50], abs=3)


def test_scintles_that_line_up_at_other_dms_are_one_pulsar(tmp_path):
    spectrum = np.isin(np.arange(32) // 4, [0, 3, 7])
    (alone,), _ = listed(tmp_path, scaled(dispersed(0.08, 10, 0.05) * spectrum, 120))
    assert alone.period_s == pytest.approx(0.08, rel=1e-3)


def test_gate_replaces_the_pulses_by_the_level_around_them_and_nothing_else():
    pulses, level = 50 * train(TIMES_S / 0.4, 0.03), 20 * np.sin(TIMES_S / 9)
    series = ArraySeries(pulses + level + np.random.default_rng(0).normal(size=len(level)))
    signal = Signal("s", 0, 0, 65.536, Ephemeris(0.4, series.clock.origin, 0), 16, 99, 0, (), ())
    gated = GatedSeries(series, find_gate(series, signal, 0)).trial(0, 0, len(level))
    changed = gated != series.samples
    assert changed[pulses > 0.5].all()
    assert changed.mean() < 0.15
    assert np.std((gated - level)[changed]) < 0.15
