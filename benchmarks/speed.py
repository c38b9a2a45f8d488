"""The time for one whole template, beside a bare FFTW transform of the same length.

    python benchmarks/speed.py FOLDER [--powers 20 22 24]

A template is resampling, transform, powers, sums of 1 to 16 harmonics and peak finding. "Alone"
does a full transform for each. "In a bank" is the mean over a few whole groups of the paper's
circular bank, with their centres' transforms. Its orbits are slowed down to fill each length at the
default band. Each time is the best of several, and the rivals take turns, so that a busy moment
spoils neither alone.
"""

import argparse
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pyfftw

from roemer.bank.build import build_bank
from roemer.bank.request import BankRequest
from roemer.formats.stores.series import DmPlan
from roemer.orbit import kepler
from roemer.orbit.barycentre import Clock
from roemer.orbit.epoch import Mjd
from roemer.parallel import for_each
from roemer.search.cpu import TemplateSearcher
from roemer.search.fft import RealFft, library_name
from roemer.search.groups import ALONE, Groups
from roemer.search.layout import trial_of
from roemer.search.task import Task
from roemer.search.whitening import WhiteSeries
from roemer.significance import power_of_surprise

HARMONICS = 2 ** np.arange(5)
SURPRISE = 28  # the threshold of a search with 10¹³ trials
DURATION_S = 2**26 * 64e-6
CIRCULAR = BankRequest(orbit="circular", min_spin_period_ms=15, orbital_period_h=(6, 12))
TSAMP_S = 15e-3 / (2 * 4)  # up to the fourth harmonic of the fastest spin
TIMED_GROUPS = 3


def make_task(length, motions):
    phases = np.random.default_rng(0).standard_normal((4, length), dtype=np.float32)
    phases /= np.float32(np.sqrt(length))
    plan = DmPlan(np.zeros(1), np.ones(1, dtype=int), length, TSAMP_S, 0, 0, 0)
    series = SimpleNamespace(plan=plan, clock=Clock.uncorrected(Mjd(60000, 0.0)))
    trial = trial_of(plan, 1, 0.5 / plan.tsamp_s, 0, 0)
    slowed = motions.copy()
    slowed[:, kepler.N] *= DURATION_S / (length * TSAMP_S)
    return Task(series, trial, WhiteSeries(phases, 0.45), Groups(slowed))


def runner(task, groups):
    """A function that searches these groups, and returns the number of templates."""
    searcher = TemplateSearcher(task.white, power_of_surprise(SURPRISE, HARMONICS), 200 * HARMONICS)

    def run():
        for centre, members in groups:
            searcher.share(None if centre == ALONE else task.offsets([centre])[0])
            for offsets in task.offsets(members):
                list(searcher.search(offsets))
        return sum(len(members) for _, members in groups)

    return run


def on_two_cores(task, groups):
    runners, count = [runner(task, groups) for _ in range(2)], sum(len(m) for _, m in groups)
    return lambda: for_each(lambda run: run(), runners, 2) or 2 * count


def repeated(function, count):
    return lambda: len([function() for _ in range(count)])


def best_times_ms(tasks, rounds):
    best = dict.fromkeys(tasks, np.inf)
    for _ in range(rounds):
        for name, task in tasks.items():
            start = time.perf_counter()
            count = task()
            best[name] = min(best[name], (time.perf_counter() - start) / count * 1e3)
    return best


def planned_fftw(length, wisdom):
    """Measuring plans for 2^24 samples takes many minutes, so they are kept."""
    if wisdom.exists():
        pyfftw.import_wisdom((b"", wisdom.read_bytes(), b""))
    plan = pyfftw.FFTW(
        pyfftw.empty_aligned(length, "float32"),
        pyfftw.empty_aligned(length // 2 + 1, "complex64"),
        flags=["FFTW_MEASURE"],
    )
    wisdom.write_bytes(pyfftw.export_wisdom()[1])
    return plan


def measure(length, motions, wisdom):
    task, count, rng = make_task(length, motions), max(4, 2**26 // length), np.random.default_rng(0)
    alone = [(ALONE, rng.choice(len(motions), count))]
    groups = dict(task.groups.of(task.trial, range(len(motions))))
    transforms = len(groups.pop(ALONE, ())) + len(groups)
    # A fair sample has the bank's own number of templates for each full transform.
    mean = len(motions) / transforms
    shared = sorted(groups.items(), key=lambda group: abs(len(group[1]) - mean))[:TIMED_GROUPS]
    fftw, library = planned_fftw(length, wisdom), RealFft(length)
    fftw.input_array[:] = library.samples[:] = task.white.phases[0]
    tasks = {
        "fftw": repeated(fftw.execute, count),
        "library": repeated(library.forward, count),
        "alone": runner(task, alone),
        "alone on two": on_two_cores(task, alone),
        "shared": runner(task, shared),
        "shared on two": on_two_cores(task, shared),
    }
    return best_times_ms(tasks, rounds=5)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--powers", type=int, nargs="+", default=[20, 22, 24])
    parser.add_argument("folder", type=Path)
    arguments, motions = parser.parse_args(), build_bank(CIRCULAR, DURATION_S).motions
    arguments.folder.mkdir(parents=True, exist_ok=True)
    print(f"| Samples | Template | ms | ÷ FFTW | ÷ {library_name()} | Two cores |")
    print("| --- " * 6 + "|")
    for power in arguments.powers:
        ms = measure(2**power, motions, arguments.folder / "fftw.wisdom")
        for name, label in (("alone", "alone"), ("shared", "in a bank")):
            own = ms[name]
            print(
                f"| 2^{power} | {label} | {own:.1f} | {own / ms['fftw']:.2f} "
                f"| {own / ms['library']:.2f} | {own / ms[name + ' on two']:.2f} × |",
                flush=True,
            )


if __name__ == "__main__":
    main()
