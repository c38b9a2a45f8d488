"""The card's passes over a whole trial, each beside the CPU's."""

from dataclasses import replace

import numpy as np
import pytest

from roemer.doctor.gpu_check import TSAMP_S, injected_binary, trial_orbits
from roemer.formats.stores.series import DmPlan, create_series, open_series
from roemer.gpu.device import open_device, upload
from roemer.orbit import kepler
from roemer.orbit.barycentre import Clock
from roemer.orbit.epoch import Mjd
from roemer.search.gpu import in_phase
from roemer.search.groups import Groups
from roemer.search.in_phase.bursts import Sums, train_of_bursts
from roemer.search.in_phase.finder import find_pulses
from roemer.search.in_phase.ladder import SweptLadder
from roemer.search.in_phase.passes import Passes
from roemer.search.in_phase.sweep import Sweep
from roemer.search.layout import trial_of
from roemer.search.settings import SearchSettings
from roemer.search.task import Task
from roemer.search.whitening import Whitener

SAMPLES = 70_001
MOTION = trial_orbits(1, SAMPLES * TSAMP_S) * [1, 10, 1, 1, 1, 1, 1, 1]


@pytest.fixture
def device(card):
    with open_device() as device:
        device.load(in_phase.PROGRAM)
        yield device


@pytest.fixture
def on_both(device, tmp_path):
    """Calls `work(passes, series, trial)` for the CPU, and then for the card."""
    with injected_binary(tmp_path / "s.h5", SAMPLES, MOTION[0], 80) as series:
        white, trial = Whitener(series, None, False), trial_of(series.plan, 1, 1e9, 0, 0)
        both = Passes(white), in_phase.CardPasses(white, device)
        yield lambda work: [one.run(lambda own: work(own, series, trial)) for one in both]


@pytest.mark.parametrize("keys", [{}, {"faint": True}, {"bands_hz": np.array([[100, 120.0]])}])
def test_phases_are_those_of_the_cpu(on_both, keys):
    def work(passes, _, trial):
        white = passes.whitener.whiten(trial, **keys)
        return getattr(white.phases, "get", lambda: white.phases)(), white.interbin_norm

    (cpu, cpu_norm), (gpu, gpu_norm) = on_both(work)
    assert np.abs(gpu - cpu).max() < 1e-3 * cpu.std()
    assert gpu_norm == pytest.approx(cpu_norm, rel=1e-4)


def test_every_rung_sweeps_as_on_the_cpu(on_both):
    def work(passes, series, trial):
        task = Task(series, trial, passes.whitener.whiten(trial), Groups(MOTION))
        amplitudes, snrs = passes.transform(task)[1], []
        for _ in range(2):
            table = amplitudes.table(amplitudes.bins)
            rungs = SweptLadder(trial, SearchSettings()).rungs
            for rung in [*rungs, replace(rungs[-1], harmonics=512)]:
                sweep = Sweep(rung, trial.span_s, amplitudes.bins, task.white.gain)
                blocks = sweep.blocks[:: len(sweep.blocks) // 60 + 1]
                at, own = passes.sweep(sweep, table, blocks, 1e-3)
                snrs.append(np.bincount(at, own, 8 * len(blocks)))
            amplitudes.remove(7.3, amplitudes.harmonics(7.3, 4000))  # the host's changes count
        return snrs

    cpu, gpu = on_both(work)
    assert len(cpu) == 16
    for expected, found in zip(cpu, gpu, strict=True):
        assert expected.max() > 2
        assert np.abs(found - expected).max() < 0.1  # a byte may round the other way
        assert np.abs(found - expected).mean() < 0.005


@pytest.mark.parametrize(("height", "most_back"), [(0, 0.1), (2, 2), (80, 4)])
def test_the_host_borrows_all_that_it_polishes_and_little_of_noise(
    emulated, tmp_path, monkeypatch, height, most_back
):
    """The brightest is stored in two bytes a sample, varies, and is cut out pulse by pulse."""
    rng, count, start = np.random.default_rng(0), 2**18, in_phase._CardAmplitudes.__init__
    turns = np.arange(count) * 1e-3 / np.array([[1.7313], [0.0411]])
    pulses = np.exp(-(((turns % 1 - 0.5) / [[0.003], [0.02]]) ** 2))
    samples = height * rng.lognormal(0, 0.5, 200)[turns[0].astype(int)] * pulses[0]
    samples += 0.2 * min(height, 1) * pulses[1] + rng.normal(size=count)
    plan = DmPlan(np.arange(2.0), np.ones(2, int), count, 1e-3, 0.0, 0.0, 0.0)
    with create_series(tmp_path / "s.h5", plan, Clock.uncorrected(Mjd(60000, 0.0)), {}) as store:
        store.write(1, np.tile(samples.astype("f4"), (3, 1)))

    def spoiled(amplitudes, *given):
        start(amplitudes, *given)
        amplitudes._pages[:] = np.nan

    def work(passes):
        trial, groups = trial_of(plan, 1, 1e9, 0, 1), Groups(kepler.motions())
        task = Task(series, trial, passes.whitener.whiten(trial, still=True), groups)
        return find_pulses(passes, task, SweptLadder(trial, SearchSettings()), 20.0)

    monkeypatch.setattr(in_phase._CardAmplitudes, "__init__", spoiled)
    with open_series(tmp_path / "s.h5") as series, open_device() as device:
        white = Whitener(series, None, False)
        cpu, gpu = work(Passes(white)), in_phase.CardPasses(white, device).run(work)
    assert len(cpu) >= 2 * bool(height)
    assert gpu["frequency_hz"] == pytest.approx(cpu["frequency_hz"])
    assert gpu["snr"] == pytest.approx(cpu["snr"], rel=2e-3)
    assert emulated.downloaded < most_back * 4 * count


def test_stretches_give_the_harmonics_of_the_cpu(on_both, monkeypatch):
    monkeypatch.setattr(in_phase, "_SAMPLES_AT_ONCE", 50_000)

    def work(passes, _, trial):
        samples = passes.whitener.whiten(trial, still=True).phases[0]
        stretches = passes.stretches(samples, trial.tsamp_s, trial.duration_s, 37)
        times_s = stretches.middles_s + np.outer([0, 1e-4], stretches.middles_s**2)
        return stretches.harmonics(times_s, np.array([1, 0, 1]), np.array([3.1, 111.3, 700]), 6, 5)

    cpu, gpu = on_both(work)
    assert np.abs(gpu - cpu).max() < 0.02
    assert np.abs(cpu[2, :, :2]).min() > 0 and not gpu[2, :, 2:].any()  # beyond the band


def test_bursts_make_the_train_that_they_do_on_the_cpu(device):
    samples = np.random.default_rng(0).standard_normal(SAMPLES, dtype=np.float32)
    for turn in (3, 4, 9, 11, 17):
        samples[3001 * turn :][:12] += 4
    given = samples / np.float32(SAMPLES**0.5), TSAMP_S, 0.0, (10, 3000)
    cpu = train_of_bursts(Sums(given[0]), *given[1:])
    gpu = device.run(
        lambda: train_of_bursts(in_phase._CardSums(device, upload(given[0], "f")), *given[1:])
    )
    assert cpu.spin_bins == pytest.approx(SAMPLES / 3001, rel=1e-3)
    assert gpu == pytest.approx(cpu, rel=1e-4)
