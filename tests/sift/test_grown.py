"""Each binary is one row, however many orbits and multiples of its spin growth hands over."""

import numpy as np
import pytest
from memory_beam import ArraySeries

from roemer.formats.stores.peaks import PEAK, FalseAlarms, SearchResult
from roemer.orbit import kepler
from roemer.orbit.demodulation import emission_line
from roemer.search.layout import trial_of
from roemer.search.stage import template_spectrum
from roemer.search.whitening import Whitener
from roemer.sift.settings import SiftSettings
from roemer.sift.spectrum import Spectrum
from roemer.sift.stage import sift

TSAMP_S, SAMPLES = 5e-4, 1 << 17
TIMES_S, DURATION_S = np.arange(SAMPLES) * TSAMP_S, SAMPLES * TSAMP_S
FALSE_ALARMS = FalseAlarms(np.array([0.0, 100]), np.array([1e9, 1e9]))


def orbit(pb_s=200.0, x_lts=0.2, phi_rad=1.0):
    return kepler.motions(n_rad_s=2 * np.pi / pb_s, x_lts=x_lts, phi_rad=phi_rad)


def turns(spin_hz, motion):
    return spin_hz * (TIMES_S - kepler.delay_at_arrival_s(motion, TIMES_S)[0])


def pulses(phase, snr, duty=0.06):
    shape = np.exp(-4 * np.log(2) * ((phase % 1 - 0.5) / duty) ** 2)
    return (shape - shape.mean()) * snr / (shape.std() * np.sqrt(SAMPLES))


def peak_along(series, spin_hz, motion, harmonics=8):
    """As a search with a perfect knowledge of pulse shapes would report it."""
    peak, harmonics = np.zeros(1, PEAK), min(harmonics, int(990 / spin_hz))
    first = np.exp(-2j * np.pi * turns(spin_hz, motion))
    powers = [abs(series.samples @ first**k) ** 2 / SAMPLES for k in range(1, harmonics + 1)]
    peak["powers"][0, :harmonics], peak["harmonics"], peak["motion"] = powers, harmonics, motion
    peak["power"] = np.sqrt(2 * max(sum(powers) - harmonics, 0))
    peak["frequency_hz"] = spin_hz * emission_line(motion, series.clock, DURATION_S)[1]
    return peak


def rows(signal, tracks):
    """The spins of the sure rows that stand alone. Each track comes from a search of its own."""
    series = ArraySeries(signal + np.random.default_rng(3).normal(size=SAMPLES), TSAMP_S)

    def probe(_, peak, view):
        trial = trial_of(view.plan, 1, 1000.0, 0, 0)
        powers = template_spectrum(view, Whitener(view, None, False), trial, peak["motion"])
        return Spectrum(powers, trial.half_bin_hz, 0.0, DURATION_S)

    given = FALSE_ALARMS, 20.0, 1, 10**9, 1000.0, 1.0, 0.02, np.ones(len(kepler.COLUMNS))
    grown = {
        str(index): SearchResult(peak_along(series, *track), *given)
        for index, track in enumerate(tracks)
    }
    signals = sift({}, series, probe, SiftSettings(), 100, grown)
    sure = [one for one in signals if one.false_alarms < 0.01 and not one.harmonic_reason]
    return sorted(1 / one.ephemeris.period_s for one in sure)


@pytest.mark.parametrize("snr", [14, 28, 60, 300])
def test_multiples_and_fractions_of_a_narrow_pulsar_are_no_sources(snr):
    ratios = [1, 2, 3, 5, 16, 1 / 2, 1 / 3, 2 / 3, 3 / 2, 4 / 3, 16 / 11]
    signal = pulses(turns(31.7, orbit()), snr, duty=0.03)
    assert rows(signal, [(31.7 * ratio, orbit()) for ratio in ratios]) == pytest.approx(
        [31.7], 1e-3
    )


def test_pulsar_that_was_grown_only_at_a_third_of_its_spin_is_listed_at_its_own():
    signal = pulses(turns(90.3, orbit()), 14, duty=0.15)
    assert rows(signal, [(30.1, orbit(), 12)]) == pytest.approx([90.3])


def test_pulsar_with_an_interpulse_is_one_row_at_its_own_spin():
    phase = turns(31.7, orbit())
    signal = pulses(phase, 25, 0.03) + pulses(phase + 0.5, 8, 0.03)
    assert rows(signal, [(31.7, orbit(), 6), (63.4, orbit())]) == pytest.approx([31.7])


@pytest.mark.parametrize("offset", [3e-4, -2e-3, 1e-2])
def test_binaries_near_simple_ratios_all_keep_their_rows(offset):
    spins_hz = (
        60.0
        * np.array([0.5, 1, 1 + offset, 1.5, 2, 3])
        * (1 + offset * np.array([1, 0, 0, 2, -1, 3]))
    )
    rng = np.random.default_rng(0)
    tracks = [(hz, orbit(*rng.uniform([100, 0.05, 0], [300, 0.3, 6]))) for hz in spins_hz]
    signal = sum(pulses(turns(*track), 13) for track in tracks)
    assert rows(signal, tracks) == pytest.approx(sorted(spins_hz))


@pytest.mark.parametrize("multiple", [1, 2])
def test_orbits_that_each_follow_a_pulsar_for_a_while_are_one_row(multiple):
    early, other, change = (60.0, orbit()), orbit(150, 0.2, 4.0), int(0.55 * SAMPLES)
    late = np.diff(turns(*early))[change] / np.diff(turns(1, other))[change], other
    phase = np.r_[turns(*early)[:change], turns(*late)[change:]]
    assert rows(pulses(phase, 34), [early, (multiple * late[0], late[1])]) == pytest.approx([60.0])
