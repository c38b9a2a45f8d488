"""A noise diode is taken out, and nothing else passes for one."""

import numpy as np
import pytest
from memory_beam import ArrayObservation
from spoiled_beams import (
    FREQUENCIES_MHZ,
    Beam,
    dips,
    gain_steps,
    observed,
    radar,
    searched,
    spoilt_beam,
)

from roemer.formats.stores.mask import read_mask, write_mask
from roemer.rfi.cleaning import CleanBeam
from roemer.rfi.flagging import find_mask
from roemer.rfi.settings import RfiSettings


def switched(period_s, share=0.1, duty=0.5):
    beam = Beam(np.random.default_rng(3), 1 << 15, len(FREQUENCIES_MHZ))
    beam.heat *= 1 + share * ((beam.times_s / period_s + 0.3) % 1 < duty)
    return beam


@pytest.mark.parametrize(
    "period_s, share, duty, fault",
    [
        (0.04, 0.1, 0.5, None),
        (0.1003, 0.01, 0.3, dips),
        (0.33, 0.05, 0.5, radar),
        (1.03, 0.1, 0.5, gain_steps),
    ],
)
def test_pulsar_is_kept_and_is_alone(period_s, share, duty, fault):
    beam = switched(period_s, share, duty)
    if fault:
        fault(beam)
    outcome = searched(beam)
    assert outcome.kept > 0.9
    assert not outcome.false_rows
    stated_ms = outcome.warnings[0].split("A square wave of ")[1].split()[0]
    assert float(stated_ms) == pytest.approx(1e3 * period_s, rel=1e-4)


def test_bytes_in_bins_of_many_samples_are_left_white_by_a_stored_mask(tmp_path):
    rng, count, period = np.random.default_rng(0), 1 << 18, 625.37
    # Each sample holds the part of its time for which the diode was on.
    on = (np.arange(8 * count) / (8 * period) % 1 < 0.5).reshape(-1, 8).mean(axis=1)
    samples = 100 + 10 * rng.standard_normal((count, 16)) + np.outer(on, np.linspace(2, 12, 16))
    beam = ArrayObservation(np.rint(samples).astype(np.uint8), tsamp_s=64e-6)
    write_mask(tmp_path / "mask.h5", find_mask(beam, RfiSettings()), {})
    clean = np.hstack(list(CleanBeam(beam, read_mask(tmp_path / "mask.h5")).blocks(2, 50_000)))
    band = clean.sum(axis=0)
    assert np.max(np.abs(np.fft.rfft(band)) ** 2 / len(band)) < 18  # it was 10⁵


def square_pulses(beam):
    return (beam.times_s - beam.delays * 1e-3) / 0.31 % 1 < 0.4


@pytest.mark.parametrize(
    "wave",
    [
        square_pulses,
        lambda beam: np.exp(-2.77 * ((beam.times_s / 0.31 % 1 - 0.5) / 0.35) ** 2),
        lambda beam: np.sin(beam.times_s * 40),
        lambda beam: 30 * (beam.times_s % 6 < 3),
    ],
    ids=["dispersed", "broad pulse", "sine", "harmonic of a slow wave"],
)
@pytest.mark.parametrize("height", [0.2, 3])
def test_other_waves_are_no_diode(wave, height):
    beam = switched(1, share=0)
    beam.added += height * wave(beam)
    assert not find_mask(observed(beam), RfiSettings()).diode


def test_it_stays_without_the_zero_dm_filter():
    assert not find_mask(observed(switched(0.04)), RfiSettings(zero_dm=False)).diode


def test_what_a_large_step_in_gain_leaves_of_it_is_no_candidate():
    assert not searched(spoilt_beam(20273)).false_rows
