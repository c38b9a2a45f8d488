"""A beam of the preset `htru` on a GPU: the bytes that it moves, and some DM trials of full length.

    python benchmarks/gpu_beam.py [--emulate] [--stages grow search cells] [--trials 8]

The CPU back end takes the first trial too. With --emulate the kernels run on the host, and only the
host's own time means anything. On a card, that includes its waiting. `cells` lays out all the cells
of a beam, which takes a minute.
"""

import argparse
import sys
import tempfile
import time
from collections import Counter
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import numpy as np

from roemer.coherent.spectra import Spectra
from roemer.config.expected import expected_header
from roemer.config.file import load_config
from roemer.dedisperse.plan import plan_trials
from roemer.formats.stores.bank import Bank
from roemer.formats.stores.series import create_series, open_series
from roemer.gpu.device import open_device, upload
from roemer.grow.gpu.grower import CardGrower
from roemer.grow.grower import Followed, Grower
from roemer.grow.layout import Layout
from roemer.grow.paths import POLISHED
from roemer.grow.vectors import BINS, SCANNED
from roemer.grow.verdict import band_hz
from roemer.installation import bundled
from roemer.jobs.grow import grow_series
from roemer.jobs.growth_plan import isolated_s, lay_out
from roemer.jobs.search_size import size_of
from roemer.orbit import kepler
from roemer.orbit.barycentre import Clock
from roemer.orbit.epoch import Mjd
from roemer.search.gpu.in_phase import CardPasses
from roemer.search.in_phase.passes import Passes
from roemer.search.layout import lay_out as lay_out_trials
from roemer.search.stage import search_chunk
from roemer.search.trials import count_trials
from roemer.search.whitening import Whitener

PARKES_M = (-4554231.5, 2816759.1, -3454036.3)
# Of an H100, measured: a plain sum of a path's lines from a table, and the kernels of a template.
LINE_BYTES_S, STREAM_BYTES_S = 1.15e11 * BINS, 3e12
FFT_BYTES = 3 * 8  # for each sample, if cuFFT makes three passes


def count_bytes(layout, size):
    """Read and written in a beam, if no cache helps. A scattered read takes a whole sector."""
    lines, streamed, plan = Counter(), Counter(), layout.plan
    for workload, pieces in Counter(piece.workload for piece in layout.pieces).items():
        samples = 2 * sum(workload.bands_hz.values()) * workload.duration_s
        streamed["short spectra"] += pieces * samples * (8 + 12 + 3 * FFT_BYTES + 2 * 8 + 16)
        for strip in workload.strips:
            rows = strip.cell.chunks * 2 * strip.reach * strip.cell.template.rows_per_turn
            streamed["tables"] += pieces * rows * (BINS + 16 * strip.cell.template.harmonics)
    for one, indices in layout.dm_indices.items():
        cell, read = one.cell, len(indices) * BINS
        points = cell.lattices[one.spending.seeds[0]] * SCANNED * len(cell.bins) * len(one.firsts)
        each = read * (1 + 2 * POLISHED) * one.counts * one.spans
        harmonics = min(cell.band_hz, band_hz(cell.spin_hz[1])) / cell.spin_hz[0]
        lines["seeds"] += read * points * one.spans[0]
        lines["polynomials"] += each[: one.polynomial_spans].sum()
        lines["orbits"] += each[one.polynomial_spans :].sum()
        lines["climb"] += read * 2 * one.counts[-1] * cell.chunks * harmonics
    grown = sum(plan.length(plan.downsamples[piece.dm_index]) for piece in layout.pieces)
    streamed["whitening"] = (grown + size.total_samples) * (8 + FFT_BYTES + 4 * 4 + 8)
    streamed["the one template"] = size.total_samples * (4 * (8 + FFT_BYTES) + 49.5 + 60)
    lines["sweep, in shared memory"] = size.swept_points * 32 * 6
    return lines, streamed


def print_estimate(layout, size):
    total_s = 0
    for counted, rate in zip(
        count_bytes(layout, size), (LINE_BYTES_S, STREAM_BYTES_S), strict=True
    ):
        for name, count in counted.items():
            print(f"  {name:24}{count / 1e12:8.1f} TB{count / rate:8.0f} s")
            total_s += count / rate
    print(f"  An estimate for an H100, from these bytes alone: {total_s:.0f} s")


@contextmanager
def noise(plan, indices):
    own = replace(plan, dms=plan.dms[indices], downsamples=plan.downsamples[indices])
    clock = Clock.at_site(Mjd(60000, 0.0), plan.duration_s, PARKES_M, 267.0, -24.8)
    rate, rng = int(own.downsamples[0]), np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        with create_series(Path(folder) / "s.h5", own, clock, {}) as store:
            store.write(rate, rng.standard_normal((len(indices) + 1, plan.length(rate)), "f"))
        with open_series(Path(folder) / "s.h5") as series:
            yield series


class Timer:
    """Of the host, without the work of an emulated card."""

    def __init__(self, node, clock=time.process_time):
        self._clock = clock
        self.node, self.cpu_s, self.wall_s, self.moved = node, 0.0, 0.0, (0, 0)

    def _cpu_s(self):
        return self._clock() - (self.node.seconds.total() if self.node else 0)

    def _moved(self):
        return np.array([self.node.uploaded, self.node.downloaded] if self.node else [0, 0])

    def __call__(self, function, *arguments, **keys):
        cpu_s, wall_s, moved = self._cpu_s(), time.perf_counter(), self._moved()
        result = function(*arguments, **keys)
        self.cpu_s += self._cpu_s() - cpu_s
        self.wall_s += time.perf_counter() - wall_s
        self.moved += self._moved() - moved
        return result


def print_trial(cpu, gpu, trials, samples, in_beam):
    """`in_beam` counts the samples of all trials. Returns the host's seconds for those."""
    each_s = gpu.cpu_s / trials
    print(f"  A trial of {samples:,} samples: CPU back end {cpu.cpu_s:.2f} s", end=", ")
    print(f"GPU's host {each_s:.3f} s ({each_s / cpu.cpu_s:.1%})")
    if gpu.node:
        sent, back = (count / trials / samples for count in gpu.moved)
        print(f"  Bytes for each sample: {sent:.2f} to the card, {back:.2f} back")
    else:
        print(f"  GPU {gpu.wall_s / trials:.3f} s a trial")
    return each_s * in_beam / samples


def time_growth(layout, series, indices, options, node):
    pieces, plan = {piece.dm_index: piece for piece in layout.pieces}, layout.plan
    own = [pieces[index]._replace(dm_index=at) for at, index in enumerate(indices)]

    def grow(count, device=None, chunks=1):
        part, white = Layout(series.plan, 1, own[:count], layout), Whitener(series, None, False)
        threads = options.threads if device else 1
        grow_series(series, white, part, options.false_alarms, 0, chunks, threads, device)

    cpu, gpu, packing = Timer(None), Timer(node), Timer(None, time.thread_time)
    with open_device() as device:
        grow(1, device, 200)  # compiles
        build = CardGrower._parts
        CardGrower._parts = lambda *given: packing(build, *given)
        gpu(grow, options.trials, device)
        CardGrower._parts = build
    gpu.cpu_s -= packing.cpu_s  # `time_cells` has that
    grow(1, None, 200)
    cpu(grow, 1)
    print(f"Growth of {len(own[0].workload.schedules)} cells, {own[0].seconds:.1f} nominal s")
    in_beam = sum(plan.length(plan.downsamples[index]) for index in pieces)
    return print_trial(cpu, gpu, options.trials, plan.length(options.downsample), in_beam)


def time_search(plan, search, series, options, node):
    bank, trials = Bank(kepler.motions(), "isolated"), lay_out_trials(plan, 1, 0.5 / plan.tsamp_s)
    counted = count_trials(plan, trials, [bank.motions], search)

    def run(backend, count):
        given = series, Whitener(series, None, False), [bank], search, options.false_alarms
        threads, wanted = options.threads if backend == "gpu" else 1, range(count)
        keys = {"backend": backend, "false_alarms": counted, "dm_indices": wanted}
        return search_chunk(*given, threads=threads, **keys)

    cpu, gpu = Timer(None), Timer(node)
    for backend in ("cpu", "gpu"):
        run(backend, 1)
    cpu(run, "cpu", 1)
    gpu(run, "gpu", options.trials)
    print("The isolated search")
    in_beam = size_of(plan, search).total_samples
    return print_trial(cpu, gpu, options.trials, plan.length(options.downsample), in_beam)


def time_cells(layout):
    """What the host does once in a beam. It needs only the shapes of the spectra."""
    timer, sent_bytes, pieces = Timer(None), 0, Counter(piece.workload for piece in layout.pieces)
    with open_device() as device:
        grower = CardGrower(device, layout, layout.log_trials, 0, 1)
        for workload, count in pieces.items():
            for chunks, strips in groupby(workload.strips, lambda strip: strip.cell.chunks):
                bins, ones = 2 * workload.bands_hz[chunks] * workload.duration_s, np.ones(chunks)
                values = np.broadcast_to(np.complex64(0), (chunks, round(bins / chunks)))
                source = Spectra(values, 2 * ones, None, None, None, None, ones, ones)
                parts = timer(grower._parts, source, list(strips))
                sent_bytes += count * sum(len(part.packed.data) for part in parts)
    print(f"Laying out {len(layout.dm_indices):,} cells: {timer.cpu_s:.0f} s")
    print(f"  All trials send {sent_bytes / 1e9:.0f} GB of them to the card")
    return timer.cpu_s


def emulate():
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from gpu import fake_cupy

    sys.modules.update(fake_cupy.modules())
    fake_cupy.node.memory = 4 << 30

    # Emulated, these two would take ten minutes a trial. The CPU's kernels stand in for them.
    def follow(self, source, strips):
        for part in self._parts(source, strips):
            upload(part.packed.data, np.uint8)
        with fake_cupy._on_card("follow"):
            followed = Grower.follow(self, replace(source, values=source.values._values), strips)
            found = [one for one in followed if len(one.orbits.scores)]
        for strip, schedule, _, orbits in found:
            judge = self._judge(source, strip, schedule)
            yield Followed(strip, schedule, judge, judge.best(orbits, -np.inf, len(orbits.scores)))

    def sweep(self, own, table, blocks, floor):
        upload(blocks, np.int32)
        with fake_cupy._on_card("sweep"):
            return Passes.sweep(self, own, table._values.view(np.int16), blocks, floor)

    CardGrower.follow, CardPasses.sweep = follow, sweep
    return fake_cupy.node


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--emulate", action="store_true")
    parser.add_argument("--stages", nargs="*", default=["grow", "search"])
    parser.add_argument("--trials", type=int, default=8)
    parser.add_argument("--threads", type=int, default=8)
    parser.add_argument("--downsample", type=int, default=2)
    options = parser.parse_args()
    node = emulate() if options.emulate else None
    config = load_config(bundled("config/presets") / "htru.yaml", need_data=False)
    plan, (search,) = (
        plan_trials(expected_header(config.expect), config.dm),
        config.searches.values(),
    )
    layout, options.false_alarms = lay_out(plan, search, None), config.sift.max_false_alarms
    print(f"Nominal CPU s: growth {layout.seconds:,.0f}, isolated {isolated_s(plan, search):,.0f}")
    print_estimate(layout, size_of(plan, search))
    # The trials of the workload that takes the most time in all.
    pieces = [one for one in layout.pieces if plan.downsamples[one.dm_index] == options.downsample]
    seconds = Counter()
    for piece in pieces:
        seconds[piece.workload] += piece.seconds
    alike = [one.dm_index for one in pieces if one.workload is seconds.most_common(1)[0][0]]
    indices = alike[: max(options.trials, 2)]  # one alone would not be stored as bytes
    host_s = {"cells": time_cells(layout)} if "cells" in options.stages else {}
    with (
        noise(plan, indices) if {"grow", "search"} & {*options.stages} else nullcontext() as series
    ):
        if "grow" in options.stages:
            host_s["grow"] = time_growth(layout, series, indices, options, node)
        if "search" in options.stages:
            host_s["search"] = time_search(plan, search, series, options, node)
    print("The host's CPU s in a beam:", *(f"{name} {own_s:.0f}" for name, own_s in host_s.items()))


if __name__ == "__main__":
    main()
