"""Templates that share a transform, against a Fourier sum over exact emission times."""

import numpy as np
import pytest

from roemer.doctor.gpu_check import SPIN_HZ, TSAMP_S, injected_binary, trial_orbits
from roemer.formats.stores.bank import Bank
from roemer.formats.stores.peaks import highest_per_cell
from roemer.orbit import kepler
from roemer.search import groups, layout
from roemer.search.groups import ALONE, Groups
from roemer.search.powers import TILE
from roemer.search.settings import SearchSettings
from roemer.search.sharing import KEPT, SharedTransform
from roemer.search.stage import search_chunk
from roemer.search.task import Task
from roemer.search.whitening import Whitener, WhiteSeries


def near_orbits(count, samples, spread):
    """Around one fast orbit."""
    motions = np.repeat(trial_orbits(1, samples * TSAMP_S), count, axis=0)
    shifts = np.random.default_rng(0).uniform(-spread, spread, (2, count))
    motions[:, kepler.X] = 1e-3 / motions[:, kepler.N] * (1 + shifts[0])
    motions[:, kepler.PHI] += shifts[1]
    return motions


@pytest.mark.parametrize("samples, spread", [(1 << 16, 1.0), (9 << 15, 1.0), (1 << 20, 0.3)])
def test_farthest_member_keeps_the_power_of_its_own_signal(tmp_path, samples, spread):
    motions = near_orbits(600, samples, spread)
    with injected_binary(tmp_path / "series.h5", samples, motions[0]) as series:
        trial = layout.trial_of(series.plan, 1, 0.5 / TSAMP_S, 0, 0)
        task = Task(series, trial, None, Groups(motions))
    found = [group for group in task.groups.of(trial, range(600)) if group[0] != ALONE]
    assert len(found) > 1 and sum(len(members) for _, members in found) > 500
    centre, members = max(found, key=lambda group: len(group[1]))
    offsets, own = task.offsets([centre])[0], task.offsets(members)
    own = own[np.abs(np.diff(own - offsets)).max(axis=1).argmax()]

    # Lines at the ends and the middle of blocks, which that member makes steady.
    last = int(0.48 * samples) // KEPT * KEPT
    bins = np.array([40, KEPT - 1, 8 * KEPT + 9, last - KEPT // 2, last - KEPT, last - 1])
    knots = np.linspace(0, samples, len(own))
    steady = np.interp(np.arange(0, samples, 0.25), knots + own, knots)
    lines = sum(np.cos(2 * np.pi * k * steady / samples + k) for k in bins) * 2 / samples
    white = WhiteSeries(np.ascontiguousarray(lines.reshape(-1, 4).T, dtype="f4"), 0.45)
    shared, powers = SharedTransform(white, 200.0), np.zeros(samples, dtype="f4")
    shared.centre(offsets)
    shared.run(own)
    shared.fill(np.ones(samples // TILE, dtype=bool), powers)
    rounding_loss = np.sinc(bins / samples / 4) ** 2  # of reading the nearest of four phases
    assert powers[2 * bins] / rounding_loss == pytest.approx(1, abs=0.03)
    assert powers[::2].sum() == pytest.approx(len(bins), rel=0.03)
    rounding = np.minimum(200 * powers, 255) - shared.coarse
    assert rounding.min() > -1e-3 and rounding.max() < 1.001


def test_sharing_finds_the_same_binary_in_any_number_of_chunks(tmp_path):
    samples = 1 << 18
    motions = near_orbits(300, samples, 0.2)
    with injected_binary(tmp_path / "series.h5", samples, motions[77], snr=20) as series:
        given = series, Whitener(series, None, False), [Bank(motions, "elliptical")]

        def peaks(chunks, threads, sharing=True):
            settings = SearchSettings(share_transforms=sharing)
            parts = [
                search_chunk(*given, settings, 1000, chunk, chunks, threads).peaks
                for chunk in range(chunks)
            ]
            return highest_per_cell(parts)

        shared = peaks(1, 1)
        assert shared.tobytes() == peaks(7, 1).tobytes() == peaks(2, 3).tobytes()
        whole = peaks(1, 1, sharing=False)
    assert shared.tobytes() != whole.tobytes()
    best, expected = (found[found["power"].argmax()] for found in (shared, whole))
    assert best["power"] == pytest.approx(expected["power"], rel=0.02)
    assert best["frequency_hz"] == pytest.approx(SPIN_HZ, rel=2e-3)
    # Each whole transform rounds its reading times afresh, which gives noise more chances.
    assert 500 < len(shared) <= len(whole)


def test_noise_keeps_its_level_and_its_tail():
    samples = 1 << 20
    noise = np.random.default_rng(0).standard_normal((1, samples), dtype="f4") / np.float32(1024)
    shared, powers = SharedTransform(WhiteSeries(noise, 0.45), 1.0), np.zeros(samples, dtype="f4")
    shared.centre(np.zeros(100))
    shared.run(30 * np.linspace(-1, 1, 100) ** 3)
    shared.fill(np.ones(samples // TILE, dtype=bool), powers)
    assert powers.reshape(8, -1, 2).mean(axis=1) == pytest.approx(1, abs=0.015)
    assert np.mean(powers > 6) == pytest.approx(np.exp(-6), rel=0.07)


def test_every_template_is_in_one_group_across_the_parts_of_a_large_bank(monkeypatch):
    monkeypatch.setattr(groups, "_GROUPED_TOGETHER", 128)
    trial = layout.Trial(0, 0, 1, 0, 1 << 18, TSAMP_S, 1 << 18, 1 << 18)
    found = list(Groups(near_orbits(500, 1 << 18, 0.5)).of(trial, range(100, 420)))
    assert sorted(np.concatenate([members for _, members in found])) == list(range(100, 420))
    assert all(c == ALONE or set(members // 128) == {c // 128} for c, members in found)
    assert len({centre // 128 for centre, _ in found if centre != ALONE}) == 4
