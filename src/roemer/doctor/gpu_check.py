"""For `roemer doctor`: whether a GPU finds what the CPU finds, and how quickly."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from roemer.arrays import Floats, Ints
from roemer.errors import UsageError
from roemer.formats.stores.bank import Bank
from roemer.formats.stores.peaks import Peaks
from roemer.formats.stores.series import DmPlan, Series, create_series, open_series
from roemer.jobs import STAGES
from roemer.jobs.stage import GpuFinding
from roemer.orbit import kepler
from roemer.orbit.barycentre import Clock
from roemer.orbit.epoch import Mjd
from roemer.search import layout
from roemer.search.groups import Groups
from roemer.search.settings import SearchSettings
from roemer.search.stage import open_backend, search_chunk
from roemer.search.task import Task
from roemer.search.whitening import Whitener
from roemer.significance import power_of_surprise

TSAMP_S = 256e-6
SPIN_HZ = 111.3

_PARKES_M = (-4554231.5, 2816759.1, -3454036.3)
_CHECKED_TEMPLATES = 24
_UNSHARED = SearchSettings(share_transforms=False)  # as on a GPU
_POWER_TOLERANCE = 1e-3  # of a sum
# Rounding may move a peak across the threshold, or swap the winners of a cell.
_PEAKS_FOR_EACH_ODD_ONE = 200
_TIMED_SAMPLES = {"cpu": 1 << 26, "gpu": 1 << 32}  # about a second of work


@dataclass(frozen=True)
class GpuCheck:
    peaks: int  # that the two have in common
    odd_peaks: int  # that only one of them has
    samples: int
    cpu_template_s: float  # on one core
    gpu_template_s: float
    findings: list[GpuFinding]  # of the other stages

    @property
    def rates(self) -> dict[str, float]:
        """In the units of `rates.BUILT_IN`."""
        others = {unit: rate for one in self.findings for unit, rate in one.rates.items()}
        return {"gpu_template_sample": self.gpu_template_s / self.samples} | others


def check_gpu(folder: Path, samples: int = 1 << 22) -> GpuCheck:
    """Search an injected binary on both back ends. Raises UsageError if they disagree."""
    motions = trial_orbits(_CHECKED_TEMPLATES, samples * TSAMP_S)
    injected = len(motions) // 2
    with injected_binary(folder / "binary.h5", samples, motions[injected]) as series:
        given = series, Whitener(series, None, False), [Bank(motions, "elliptical")]
        gpu = search_chunk(*given, _UNSHARED, 2000, backend="gpu").peaks
        cpu = search_chunk(*given, _UNSHARED, 2000).peaks
        same, odd = compare_peaks(cpu, gpu)
        found = len(gpu) and gpu["template"][gpu["power"].argmax()] == injected
        if not found or odd * _PEAKS_FOR_EACH_ODD_ONE > same:
            raise UsageError(
                f"The GPU and the CPU disagree on an injected binary: they have {same:,} peaks in "
                f"common, and differ in {odd:,}. Do not search on this GPU; try another node."
            )
        cpu_s = template_s(series, "cpu", max(2, _TIMED_SAMPLES["cpu"] // samples))
        gpu_s = template_s(series, "gpu", max(2, _TIMED_SAMPLES["gpu"] // samples))
        trials = max(1, _TIMED_SAMPLES["gpu"] >> 29)
        findings = [one for stage in STAGES for one in stage.check_gpu(series, SPIN_HZ, trials)]
        return GpuCheck(same, odd, samples, cpu_s, gpu_s, findings)


def compare_peaks(first: Peaks, second: Peaks) -> tuple[int, int]:
    """How many cells hold the same peak in both, and how many do not."""
    _, left, right = np.intersect1d(first["cell"], second["cell"], return_indices=True)
    one, other = first[left], second[right]
    slack = _POWER_TOLERANCE * one["power"]
    alike = np.abs(one["power"] - other["power"]) <= slack
    alike &= np.abs(one["powers"] - other["powers"]).max(axis=1) <= slack
    for name in ("dm_index", "template", "harmonics", "frequency_hz"):
        alike &= one[name] == other[name]
    same = int(alike.sum())
    return same, len(first) + len(second) - len(left) - same


def template_s(series: Series, backend: Literal["cpu", "gpu"], count: int) -> float:
    """Wall seconds for each of `count` templates, with the trial's upload but not its whitening."""
    task, thresholds, lowest = timed_work(series, count)
    with open_backend(backend, task.trial.length, count, 1) as searcher:
        searcher.search(task, range(1), thresholds, lowest)  # makes the plan and the buffers
        started = time.perf_counter()
        searcher.search(task, range(count), thresholds, lowest)
        return (time.perf_counter() - started) / count


def timed_work(series: Series, count: int) -> tuple[Task, Floats, Ints]:
    """The first trial at its full band, with 16 harmonics and the thresholds of a survey."""
    trial = layout.trial_of(series.plan, 1, 0.5 / series.plan.tsamp_s, 0, 0)
    white = Whitener(series, None, False).whiten(trial)
    task = Task(series, trial, white, Groups(trial_orbits(count, trial.duration_s), _UNSHARED))
    harmonics = 1 << np.arange(5)
    return task, power_of_surprise(25.0, harmonics), 20 * harmonics


def trial_orbits(count: int, duration_s: float) -> Floats:
    """Orbits of five observations, at up to a thousandth of the speed of light."""
    rng, n = np.random.default_rng(0), 2 * np.pi / (5 * duration_s)
    phi, omega = rng.uniform(0, 2 * np.pi, (2, count))
    x_lts, ecc = rng.uniform(0.2, 1, count) * 1e-3 / n, rng.uniform(0, 0.3, count)
    return kepler.motions(n_rad_s=n, x_lts=x_lts, phi_rad=phi, omega_rad=omega, ecc=ecc)


@contextmanager
def injected_binary(
    path: Path, samples: int, motion: Floats, snr: float = 25, downsamples: tuple[int, ...] = (1,)
) -> Iterator[Series]:
    """Noise and a pulsar with that motion, seen from Parkes: a DM trial for each downsample."""
    rates, rng = np.array(downsamples), np.random.default_rng(1)
    plan = DmPlan(np.arange(len(rates), dtype=float), rates, samples, TSAMP_S, 0.0, 0.0, 0.0)
    clock = Clock.at_site(Mjd(60000, 0.0), plan.duration_s, _PARKES_M, 267.0, -24.8)
    with create_series(path, plan, clock, {}) as store:
        for rate in sorted(set(downsamples)):
            arrival_s = clock.arrival_s(np.arange(0, samples, rate, dtype=float) * TSAMP_S)
            turns = SPIN_HZ * (arrival_s - kepler.delay_at_arrival_s(motion, arrival_s)[0])
            pulses = np.exp(20 * np.cos(2 * np.pi * turns))
            pulses *= snr / (pulses.std() * np.sqrt(len(pulses)))
            noise = rng.standard_normal((downsamples.count(rate) + 1, len(pulses)), np.float32)
            store.write(rate, noise + pulses.astype(np.float32))
    with open_series(path) as series:
        yield series
