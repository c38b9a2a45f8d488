"""The time for one whole template, beside a bare FFTW transform of the same length.

    python benchmarks/speed.py [--powers 20 22 24]

A template is resampling, transform, powers, sums of 1 to 16 harmonics and peak finding. Each time
is the best of several, and the rivals take turns, so that a busy moment spoils neither alone.
"""

import argparse
import time

import numpy as np
import pyfftw

from roemer.parallel import for_each
from roemer.search.cpu import TemplateSearcher
from roemer.search.fft import RealFft, library_name
from roemer.search.whitening import WhiteSeries
from roemer.significance import power_of_surprise

HARMONICS = 2 ** np.arange(5)
SURPRISE = 28  # the threshold of a search with 10¹³ trials
SPEED = 1e-3  # the change in v/c across the paper's tightest orbits


def template_runner(series):
    length = series.phases.shape[1]
    offsets = SPEED * length / 8 * (np.linspace(-1, 1, 150) ** 2 - 1 / 3)
    searcher = TemplateSearcher(series, power_of_surprise(SURPRISE, HARMONICS), 200 * HARMONICS)
    return lambda: list(searcher.search(offsets))


def best_times_ms(tasks, rounds, repeats):
    best = dict.fromkeys(tasks, np.inf)
    for _ in range(rounds):
        for name, task in tasks.items():
            start = time.perf_counter()
            task(repeats)
            best[name] = min(best[name], (time.perf_counter() - start) / repeats * 1e3)
    return best


def repeated(function):
    return lambda repeats: [function() for _ in range(repeats)]


def measure(length):
    phases = np.random.default_rng(0).standard_normal((4, length), dtype=np.float32)
    phases /= np.float32(np.sqrt(length))
    runners = [repeated(template_runner(WhiteSeries(phases, 0.45))) for _ in range(2)]
    fftw = pyfftw.FFTW(
        pyfftw.empty_aligned(length, "float32"),
        pyfftw.empty_aligned(length // 2 + 1, "complex64"),
        flags=["FFTW_MEASURE"],
    )
    library = RealFft(length)
    fftw.input_array[:] = library.samples[:] = phases[0]
    tasks = {
        "template": runners[0],
        "fftw": repeated(fftw.execute),
        "library": repeated(library.forward),
        "two": lambda repeats: for_each(lambda run: run(repeats), runners, 2),
    }
    return best_times_ms(tasks, rounds=6, repeats=max(2, 2**25 // length))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--powers", type=int, nargs="+", default=[20, 22, 24])
    name = library_name()
    print(f"| Samples | Template (ms) | FFTW (ms) | Ratio | {name} (ms) | Ratio | Two cores |")
    print("| --- " * 7 + "|")
    for power in parser.parse_args().powers:
        ms = measure(2**power)
        template = ms["template"]
        print(
            f"| 2^{power} | {template:.1f} | {ms['fftw']:.1f} | {template / ms['fftw']:.2f} "
            f"| {ms['library']:.1f} | {template / ms['library']:.2f} "
            f"| {2 * template / ms['two']:.2f} × |",
            flush=True,
        )


if __name__ == "__main__":
    main()
