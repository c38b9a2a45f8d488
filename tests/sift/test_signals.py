import numpy as np
import pytest
from pipeline import ISOLATED, TIGHT, sift_beam, tight_orbit

from roemer.sift.footprint import SAFETY, time_in_step
from roemer.sift.fundamental import find_fundamental
from roemer.simulate.beam import simulate_beam
from roemer.simulate.spec import BeamSpec, Pulsar, RedNoise

ALL = ISOLATED | {"tight": TIGHT, "halves": TIGHT | {"orbit": "circular", "segments": 2}}


def real_signals(folder, pulsars, searches, tsamp_s=1e-3):
    spec = BeamSpec(duration_s=131, tsamp_s=tsamp_s, nchans=1, pulsars=pulsars)
    simulate_beam(folder / "beam.tim", spec)
    signals = sift_beam(folder / "beam.tim", folder, searches)
    return [signal for signal in signals if signal.false_alarms < 0.01]


def periods_s(signals):
    return [signal.ephemeris.period_s for signal in signals]


@pytest.mark.parametrize("ratio", [1, 2, 3, 7, 1 / 2, 1 / 3, 3 / 2])
@pytest.mark.parametrize("strength", [12, 3000])
def test_fundamental_is_found_from_any_multiple_or_fraction(ratio, strength):
    powers = np.random.default_rng(0).exponential(size=100_000).astype("f4")
    numbers = np.arange(1, 60)
    powers[np.rint(numbers * 731.3).astype(int)] += strength * np.exp(-((numbers / 25) ** 2))
    assert find_fundamental(powers, 731.3 * ratio, 8, 20).spacing == pytest.approx(731.3, abs=0.2)


def test_unrelated_line_does_not_pull_a_signal_to_a_common_fraction():
    powers = np.random.default_rng(0).exponential(size=100_000).astype("f4")
    powers[[7000, 11000]] = 500
    assert find_fundamental(powers, 7000, 1, 20).spacing == pytest.approx(7000, abs=1)


@pytest.mark.parametrize(
    "period_s, snr, duty, binary",
    [
        (0.0227, 18, 0.1, True),
        (0.053, 2000, 0.03, True),
        (0.056, 2000, 0.03, False),
        (0.31, 40, 0.25, False),
    ],
)
def test_pulsar_gives_one_signal_across_searches_segments_and_templates(
    tmp_path, period_s, snr, duty, binary
):
    pulsar = Pulsar(period_s, snr=snr, duty=duty, orbit=tight_orbit() if binary else None)
    (signal,) = real_signals(tmp_path, (pulsar,), ALL)
    assert signal.ephemeris.period_s == pytest.approx(
        period_s, rel=3e-3 if binary else period_s / 131 / 4
    )
    assert signal.search == ("tight" if binary else "plain")


@pytest.mark.parametrize("period_s, duty", [(0.00323, 0.1), (0.7123, 0.004), (3.3, 0.01)])
def test_aliased_or_very_many_harmonics_give_one_signal(tmp_path, period_s, duty):
    signals = real_signals(tmp_path, (Pulsar(period_s, snr=300, duty=duty),), ISOLATED)
    assert periods_s(signals) == pytest.approx([period_s], rel=3e-4)


def test_weak_pulsars_are_found_beside_a_very_bright_one(tmp_path):
    pulsars = (
        Pulsar(0.0893, snr=500),
        Pulsar(0.0227, snr=20, orbit=tight_orbit()),
        Pulsar(0.0311, snr=14),
    )
    assert periods_s(real_signals(tmp_path, pulsars, ALL)) == pytest.approx(
        [0.0893, 0.0227, 0.0311], rel=3e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, beam, searches, beams",
    [
        ("red.tim", {"nchans": 1, "red_noise": RedNoise(5.0)}, ISOLATED, 15),
        ("white.fil", {"nchans": 16, "foff_mhz": -20.0, "duration_s": 40}, ISOLATED, 10),
        ("white.tim", {"nchans": 1}, ALL, 10),
    ],
)
def test_noise_gives_as_many_candidates_as_false_alarms_says(tmp_path, name, beam, searches, beams):
    false_alarms = []
    for seed in range(beams):
        spec = BeamSpec(**{"duration_s": 131, "tsamp_s": 1e-3, "seed": seed} | beam)
        simulate_beam(tmp_path / name, spec)
        signals = sift_beam(tmp_path / name, tmp_path, searches, dm={"max": 40})
        false_alarms += [signal.false_alarms for signal in signals]
    for depth in (1, 3, 10):
        expected = depth * beams
        assert abs(np.sum(np.array(false_alarms) <= depth) - expected) < 3 * np.sqrt(expected)


def test_time_in_step_bounds_what_a_sum_takes_from_a_crossing_tone():
    rng, times, ratios = np.random.default_rng(0), (np.arange(48 * 1024) + 0.5) / (48 * 1024), []
    for sweep, orbits, phase, offset in rng.uniform([20, 0.1, 0, 0], [3000, 3, 1, 1], (100, 4)):
        apart = sweep * np.sin(2 * np.pi * (orbits * times + phase))
        apart -= np.quantile(apart, offset)
        taken = abs(np.exp(2j * np.pi * np.cumsum(apart) / len(times)).mean())
        ratios.append(taken / time_in_step(apart.reshape(48, -1).mean(axis=1), 2.0))
    assert max(ratios) < SAFETY**0.5 and np.median(ratios) > 0.3
