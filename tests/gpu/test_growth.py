"""Growth on the card, step by step and as a whole, against the CPU."""

import math
import threading
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest
from gpu import fake_cupy

from roemer.coherent.spectra import Transforms, spectra_of
from roemer.doctor.gpu_check import SPIN_HZ, TSAMP_S, injected_binary
from roemer.errors import UsageError
from roemer.formats.ancillary.zaplist import ZapList
from roemer.gpu.device import empty, open_device, upload
from roemer.grow import grower as host
from roemer.grow.cell import Cell
from roemer.grow.gpu import batch, check, grower
from roemer.grow.gpu.grower import CardGrower
from roemer.grow.gpu.program import PROGRAM
from roemer.grow.gpu.spectra import CardTransforms, arguments_of
from roemer.grow.limits import Orbits
from roemer.grow.schedule import Schedule
from roemer.grow.select import strongest
from roemer.grow.table import Template, fold_chunks
from roemer.jobs.grow import banded, grow_series
from roemer.orbit import kepler
from roemer.orbit.barycentre import Clock
from roemer.orbit.epoch import Mjd
from roemer.search.gpu.whitening import CardWhitener
from roemer.search.layout import trial_of
from roemer.search.whitening import Whitener

SAMPLES = 250_001
DURATION_S = SAMPLES * TSAMP_S
MOTION = kepler.motions(n_rad_s=2 * np.pi / 150, x_lts=0.02, phi_rad=1, omega_rad=2, ecc=0.05)[0]
WIDER = Orbits((70.0, 600.0), 6.0, 2 / 3, 0.3)
SELECTING = """
extern "C" __global__ void choose(
    int* marks, float* terms, byte* memory, int* kept, int count, double width, int keep, int bins
) {
    Arena arena = {memory, memory + (1 << 20)};
    Chosen chosen = strongest(arena, {count, (Mark*)marks, (Terms*)terms}, width, keep, bins);
    each(chosen.count + 1, [&](int at) { kept[at] = at ? chosen.places[at - 1] : chosen.count; });
}
"""


def schedule(ecc, period_s=(100.0, 400.0), spin_hz=(100.0, 130.0), chunks=0):
    cell = Cell(Orbits(period_s, 2.5, 2 / 3, ecc), spin_hz, 0.1, DURATION_S, 0.5 / TSAMP_S, chunks)
    return Schedule(cell, 0.05, wider=(WIDER,))


# Two that share a table, one with other spectra, and one whose seeds are scanned in one bin.
SCHEDULES = schedule(0), schedule(0.1), schedule(0.5, chunks=128), schedule(0, spin_hz=(55.0, 57.0))


@pytest.fixture
def device(card):
    with open_device() as device:
        device.load(PROGRAM)
        yield device


@pytest.fixture(scope="module")
def series(tmp_path_factory):
    path = tmp_path_factory.mktemp("growth") / "s.h5"
    with injected_binary(path, SAMPLES, MOTION, 16, (1, 1)) as series:
        yield series


@cache
def layout_of(series):
    return check.layout_of(series.plan, SCHEDULES, range(2))


def grown(series, device=None, threads=1, chunks=1):
    given = series, Whitener(series, None, False), layout_of(series), 300
    return grow_series(*given, 0, chunks, threads, device).peaks


def test_whitening_is_that_of_the_cpu(device, tmp_path):
    zaps = ZapList(np.array([222.0, 700.0]), np.array([223.0, 700.1]), np.array([False, True]))
    with injected_binary(tmp_path / "s.h5", 50_001, MOTION * 0, 200) as series:
        object.__setattr__(series.plan, "sweep_s", 1e-3)  # DM 0 then shows the same lines
        white = Whitener(series, zaps, True)
        on_card, trial = CardWhitener(white, device), trial_of(series.plan, 1, 1100.0, 0, 0)
        spectrum, levels = white.spectrum(trial)
        samples = white.still_series(spectrum, trial.length // 2)

        def work():
            own, own_levels = on_card.spectrum(trial)
            return own[:], own_levels, on_card.still_series(own, trial.length // 2).get()

        for found, expected in zip(device.run(work), (spectrum, levels, samples), strict=True):
            assert np.abs(np.subtract(found, expected)).max() < 2e-3 * np.abs(expected).max()
        assert np.abs(spectrum[round(222.6 * trial.span_s)]) < 4


@pytest.mark.slow
@pytest.mark.parametrize("loudness", [1, 30])
def test_short_spectra_and_tables_are_those_of_the_cpu(device, loudness):
    samples = np.random.default_rng(0).standard_normal(16 * 5003, dtype=np.float32)
    samples[9000:16000] *= loudness
    samples[40000:52000] = 0
    samples += np.float32(0.3) * np.sin(0.5 * np.arange(len(samples)), dtype=np.float32)
    clock = Clock.at_site(Mjd(60000, 0.0), 81.0, (-4554231.5, 2816759.1, -3454036.3), 267.0, -24.8)
    given, template = (1e-3, clock, len(samples) * 1e-3, 16), Template(0.1, 5)
    cpu = spectra_of(Transforms(samples), *given, aliased=True)
    lines = fold_chunks(cpu, template, 400, 6).lines[..., :32]

    def work():
        gpu = spectra_of(CardTransforms(device, upload(samples, "f")), *given, aliased=True)
        builder = batch.Builder(gpu, 1)
        builder.add_table(template, 400, 6)
        packed, memory = upload(builder.finish()[0].data, "B"), empty(lines.shape, "B")
        device.launch(PROGRAM, "fold_chunks", (16, 1), *arguments_of(gpu), packed, memory)
        return gpu, gpu.values.get(), memory.get().astype(int) - 64

    gpu, values, found = device.run(work)
    assert np.abs(values - cpu.values).max() < 1e-3 * np.abs(cpu.values).max()
    for name in ("noise", "overlaps", "worths", "live_chunks"):
        assert getattr(gpu, name) == pytest.approx(getattr(cpu, name), rel=2e-3, abs=1e-6), name
    assert np.abs(lines).max() > (30 if loudness == 1 else 10)  # the tone must be scaled down
    assert np.abs(found - lines).max() <= 1
    assert np.mean(found != lines) < 0.002


@pytest.mark.slow
def test_every_cell_climbs_to_the_orbits_of_the_cpu(device, series, monkeypatch):
    """With no floor, so that the orbits of noise count too."""
    monkeypatch.setattr(host.Grower, "least_score", lambda *_: -12.0)
    layout, white = layout_of(series), Whitener(series, None, False)
    samples = banded(white, layout, layout.pieces[0])(math.inf)[0]
    strips = [one for one in layout.pieces[0].workload.strips if one.cell.chunks == 64]

    def scores(own, given):
        source = spectra_of(
            own.transforms(given), TSAMP_S, series.clock, DURATION_S, 64, aliased=True
        )
        return np.concatenate([one.orbits.scores for one in own.follow(source, strips)])

    cpu = scores(host.Grower(layout.log_trials, 0), samples)
    on_card = CardGrower(device, layout, layout.log_trials, 0, 1)
    gpu = device.run(lambda: scores(on_card, upload(samples, "f")))
    assert len(cpu) > 20
    assert np.mean(np.abs(cpu[:, None] - gpu).min(axis=1) < 0.01) > 0.85
    assert len(gpu) == pytest.approx(len(cpu), abs=3)


@pytest.mark.slow
def test_growth_finds_the_binary_and_the_peaks_of_the_cpu(device, series):
    gpu, cpu = grown(series, device, threads=2), grown(series)
    _, left, right = np.intersect1d(cpu["cell"], gpu["cell"], return_indices=True)
    same = np.isclose(gpu["surprise"][right], cpu["surprise"][left], rtol=0.01).sum()
    odd = len(cpu) + len(gpu) - len(left) - same  # rounding may send a path another way
    assert same > 10 and odd <= same // 5
    best, expected = (one[one["surprise"].argmax()] for one in (gpu, cpu))
    assert best["frequency_hz"] == pytest.approx(SPIN_HZ, rel=1e-3)
    assert best["surprise"] == pytest.approx(expected["surprise"], rel=0.01)


def test_one_small_cell_grows_the_binary(device, series):
    """Quick enough for real threads under ThreadSanitizer."""
    one = replace(schedule(0.1, spin_hz=(106.0, 116.0)), budget_s=0.01)
    given = series, Whitener(series, None, False), check.layout_of(series.plan, [one], [0])
    peaks = grow_series(*given, 1.0, device=device).peaks
    assert peaks["frequency_hz"][peaks["surprise"].argmax()] == pytest.approx(SPIN_HZ, rel=1e-3)


def test_selection_keeps_what_the_cpu_keeps(card):
    """With ties, crowded bins, a full pool, and peaks that lie within their bins."""
    rng, program = np.random.default_rng(2), replace(PROGRAM, parts=PROGRAM.parts[:3])
    program.__dict__["source"] = program.source + SELECTING
    with open_device() as device:
        device.load(program)
        for count, keep, bin_count, width in [
            (0, 5, 1, 1.0), (3, 9, 2, 0.0), (900, 40, 7, 0.0), (5000, 300, 64, 0.0),
            (5000, 300, 9, 2.0), (5000, 4000, 3, 1.0), (70, 1, 1, 1.0),
        ]:  # fmt: skip
            bins = np.sort(rng.integers(0, bin_count, count)).astype("i4")
            sums = (rng.integers(-3, 40, count) + 30 * (bins % 3 == 1)).astype("f4")
            firsts, terms = (
                rng.integers(0, 2, count, "i4"),
                rng.normal(0, 1, (count, 8)).astype("f4"),
            )
            terms[:, 1] += 50 * bins
            marks = np.column_stack([sums.view("i4"), bins, firsts, bins])

            def work(marks=marks, terms=terms, given=(count, width, keep, bin_count)):
                kept, memory = empty(len(marks) + 1, "i4"), empty(1 << 20, "B")
                arrays = upload(marks, "i4"), upload(terms, "f4"), memory, kept
                device.launch(program, "choose", (1, 1), *arrays, *given)
                return kept.get()

            found = device.run(work)
            expected = strongest(
                sums, bins, firsts, terms[: count * (width > 0)], width, keep, bin_count
            )
            assert found[1:][: found[0]].tolist() == expected.tolist()


@pytest.mark.slow
def test_the_card_is_asked_little_and_only_orbits_come_back(emulated, series):
    with open_device() as device:
        grown(series, device)
    names = [name for name, *_ in emulated.launches]
    assert names.count("follow") == 4  # two trials, and two lengths of chunk
    assert 1 <= names.count("regrow") <= 4
    assert emulated.uploads.count((series.plan.row_bytes(SAMPLES),)) == 2
    assert (SAMPLES,) not in emulated.uploads
    assert emulated.used == 0


@pytest.mark.slow
def test_batches_and_room_change_no_result(emulated, series, monkeypatch, caplog):
    def run():
        with open_device() as device:
            return grown(series, device, chunks=2)

    roomy = run()
    monkeypatch.setattr(
        batch, "_needs", lambda *given, full=batch._needs: (full(*given)[0], 1 << 16, 0)
    )
    failures = iter([fake_cupy.OutOfMemoryError, partial(fake_cupy.CUDADriverError, 2)])

    def fail_at_first(name):
        if name == "follow" and (failure := next(failures, None)):
            raise failure()

    monkeypatch.setattr(grower, "_MOST_BATCH_BYTES", 1)
    emulated.before_launch = fail_at_first
    emulated.launches.clear()
    assert np.array_equal(run(), roomy)
    assert [name for name, *_ in emulated.launches].count("follow") > 4
    assert "smaller batches" in caplog.text


@pytest.mark.slow
def test_a_long_trial_keeps_no_thread_from_the_later_ones(emulated, series):
    last_is_done, layout = threading.Event(), layout_of(series)

    def grow(piece):
        assert piece or last_is_done.wait(10)
        if piece == 19:
            last_is_done.set()
        yield piece

    with open_device() as device:
        on_card = CardGrower(device, layout, layout.log_trials, 0, 2)
        assert list(on_card.each_piece(grow, range(20))) == list(range(20))


def test_a_card_too_small_for_one_trial_says_so(emulated, series):
    emulated.memory = 8 * SAMPLES
    with open_device() as device, pytest.raises(UsageError, match="no room for one DM trial"):
        grown(series, device)
