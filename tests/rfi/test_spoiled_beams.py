"""Whole searches of beams in which the receiver misbehaves, and of photon counts."""

import re

import numpy as np
import pytest
from spoiled_beams import FREQUENCIES_MHZ, Beam, Photons, observed, searched, spoilt_beam

from roemer.rfi.cleaning import CleanBeam
from roemer.rfi.flagging import find_mask
from roemer.rfi.settings import RfiSettings

COUNT = 1 << 15


def transit(beam):
    beam.heat *= 1 + np.exp(-2.77 * ((beam.times_s - 16) / 7) ** 2)


def beam_switching(beam):
    beam.heat *= 1 + 0.3 * (beam.times_s % 10 > 5)


def gain_step(beam):
    beam.gain[7000:] *= 2


def short_dips(beam):
    rows = 128 * beam.rng.choice(COUNT // 128, 50, replace=False)
    beam.gain[rows] *= beam.rng.uniform(0.3, 0.9, (50, 1))


def bad_second_starts(beam):
    bad = beam.times_s[:, 0] % 1 < 0.04
    beam.hiss[bad], beam.added[bad] = 2, 2


def nearly_dead_channels(beam):
    dead, beam.is_bytes = np.arange(beam.channels) % 4 > 0, True
    beam.recorded[:, dead], beam.lost[:, dead] = beam.noise[:, dead] > 1.3, True
    beam.pulses *= 2


def tiny_floats(beam):
    beam.gain *= 1e-25


@pytest.mark.parametrize(
    "fault, warning",
    [
        (transit, "keeps about 8"),
        (beam_switching, "The level changes"),
        (gain_step, "if the sky grew brighter, or 9"),
        (short_dips, None),
        (bad_second_starts, None),
        (nearly_dead_channels, "keeps about 50%"),
        (tiny_floats, None),
    ],
)
def test_pulsar_is_kept_and_is_alone(fault, warning):
    beam = Beam(np.random.default_rng(11), COUNT, len(FREQUENCIES_MHZ))
    fault(beam)
    outcome = searched(beam)
    assert outcome.kept > 0.92
    assert not outcome.false_rows
    assert warning in outcome.warnings[0] if warning else not outcome.warnings


@pytest.mark.parametrize("per_s, background, unit", [(5, 0, 1), (39, 16, 1), (800, 500, 1e3)])
def test_photon_counts_are_not_missing_data(per_s, background, unit):
    beam = Photons(np.random.default_rng(11), 4 * COUNT, 1)
    beam.level, beam.unit, beam.dm = per_s * 1e-3, unit, 0.0
    beam.added -= background * 1e-3 * (1 + 0.2 * beam.times_s / beam.duration_s)
    outcome = searched(beam)
    assert outcome.kept > 0.92
    assert (outcome.false_rows, outcome.warnings) == ([], ())


def test_flare_in_the_background_is_weighted_down():
    beam = Photons(np.random.default_rng(11), 2 * COUNT, 1)
    beam.level, beam.dm = 0.2, 0.0
    beam.heat[20_000:27_000] = 20
    outcome = searched(beam)
    assert outcome.kept > 0.85  # even weights keep 0.61
    assert "a pulsar keeps about 8" in outcome.warnings[0]


def wobble(beam):
    beam.gain *= 1 + 0.05 * np.sin(2 * beam.times_s)


def levelled_again(beam):
    rows = (beam.times_s[:, 0] / 1.1).astype(int)
    beam.gain *= np.exp(0.03 * beam.rng.standard_normal((rows[-1] + 1, beam.channels)))[rows]


@pytest.mark.parametrize("fault", [transit, wobble, levelled_again])
def test_warning_says_what_the_level_takes_from_a_slow_pulsar(fault):
    beam = Beam(np.random.default_rng(11), COUNT, len(FREQUENCIES_MHZ))
    fault(beam)

    def cleaned(snr):
        beam.pulses = snr / 25 * pulses
        mask = find_mask(observed(beam), RfiSettings())
        return CleanBeam(observed(beam), mask).block(0, 1, COUNT).sum(axis=0), mask

    pulses = np.zeros((COUNT, 1))
    without, mask = cleaned(0)
    said, period_s = re.search(r"(\d+)% of its S/N at a period of (\S+) s", *mask.warnings).groups()
    pulses = np.exp(-277 * ((beam.times_s / (1.03 * float(period_s))) % 1 - 0.5) ** 2)
    pulses = (pulses - pulses.mean()) / (4 * COUNT**0.5 * pulses.std())
    kept = 4 * (cleaned(12)[0] - without) @ pulses[:, 0] / (12 * without.std())
    assert kept == pytest.approx(int(said) / 100, abs=0.1)


@pytest.mark.parametrize(
    "seed",
    [10089, 10232, 20164],
    ids=["steps too small to find", "an early burst", "spikes near one comb"],
)
def test_cleaning_leaves_no_signal_of_its_own(seed):
    outcome = searched(spoilt_beam(seed))
    assert outcome.kept > 0.95
    assert not outcome.false_rows


@pytest.mark.parametrize("seed", range(5000, 5012))
def test_random_faults_leave_the_pulsar_or_a_warning_and_no_false_row(seed):
    outcome = searched(spoilt_beam(seed))
    assert outcome.kept > (0.6 if outcome.warnings else 0.88)
    # Noise alone passes 0.01 in one of eight such dozens.
    assert all(row.false_alarms > 1e-3 for row in outcome.false_rows)


@pytest.mark.parametrize("slow_s, rows", [(16.3, 0), (7.1, 1)])
def test_only_a_rate_that_changes_in_step_with_regular_gaps_is_no_candidate(slow_s, rows):
    beam = Photons(np.random.default_rng(11), 4 * COUNT, 1)
    beam.level, beam.dm, hidden = 0.2, 0.0, beam.times_s % 16.3 < 7
    beam.recorded[hidden], beam.lost[hidden] = 0, True
    beam.heat *= 1 + 0.3 * np.sin(2 * np.pi * beam.times_s / slow_s)
    outcome = searched(beam)
    assert outcome.kept > 0.9
    assert [row.period_s for row in outcome.false_rows] == pytest.approx([slow_s] * rows, rel=0.02)


def test_the_time_between_sparse_photons_is_no_regular_gap():
    assert searched(spoilt_beam(20190)).kept > 0.9
