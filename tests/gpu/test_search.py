"""The whole back end, under the search's own driver, against the CPU."""

import runpy
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from gpu import fake_cupy
from pipeline import ISOLATED, run_stage

from roemer.config.model import Config
from roemer.doctor import gpu_check
from roemer.doctor.gpu_check import SPIN_HZ, TSAMP_S, compare_peaks, injected_binary, trial_orbits
from roemer.errors import UsageError
from roemer.formats.stores.bank import Bank
from roemer.formats.stores.packed import RECORD, RECORD_BYTES
from roemer.formats.stores.peaks import highest_per_cell
from roemer.formats.stores.series import open_series
from roemer.jobs.dedisperse import DEDISPERSE
from roemer.orbit import kepler
from roemer.search.gpu import backend, batch, in_phase
from roemer.search.settings import SearchSettings
from roemer.search.stage import search_chunk
from roemer.search.whitening import Whitener

SAMPLES, LENGTH = 14001, 14336
TEMPLATES, INJECTED = 11, 6
MOTIONS = trial_orbits(TEMPLATES, SAMPLES * TSAMP_S) * [1, 10, 1, 1, 1, 1, 1, 1]


@pytest.fixture
def search(tmp_path):
    """Searches three DM trials of a binary, the last of them at half the rate."""
    with injected_binary(tmp_path / "s.h5", SAMPLES, MOTIONS[INJECTED], 60, (1, 1, 2)) as series:

        def run(backend, motions=MOTIONS, false_alarms=500, chunk=0, chunks=1, threads=1, **keys):
            given = series, Whitener(series, None, False), [Bank(motions, "elliptical")]
            part = chunk, chunks, threads
            field, settings = keys.pop("field", "peaks"), SearchSettings(**keys)
            result = search_chunk(*given, settings, false_alarms, *part, backend=backend)
            return getattr(result, field)

        yield run


@pytest.fixture
def small_batches(monkeypatch):
    """Four templates to a batch and two batches to a round, so that the last of each is partial."""
    monkeypatch.setattr(backend, "_BATCH_SAMPLES", 4 * LENGTH)
    monkeypatch.setattr(batch, "_BATCHES_A_ROUND", 2)


def assert_same(cpu, gpu, card=None):
    same, odd = compare_peaks(cpu, gpu)
    assert same > 100
    # cuFFT's rounding is not known here, and may tip a close call.
    assert odd <= (same // 200 if card and card.name != "Emulated" else 0)


def test_the_gpu_finds_the_binary_and_the_peaks_of_the_cpu(card, search, small_batches):
    gpu = search("gpu")
    assert_same(search("cpu"), gpu, card)
    best = gpu[gpu["power"].argmax()]
    assert best["template"] == INJECTED
    assert best["frequency_hz"] == pytest.approx(SPIN_HZ, rel=0.02)
    assert np.array_equal(best["motion"], MOTIONS[INJECTED])


@pytest.mark.parametrize(
    "keys",
    [
        {"segments": 3, "threads": 4},
        {"harmonics": 2},
        {"downsample": 3},
        {"max_spin_period_s": 0.01},
    ],
)
def test_every_setting_gives_the_peaks_of_the_cpu(card, search, keys):
    assert_same(search("cpu", **keys), search("gpu", **keys), card)


def test_chunks_of_either_back_end_make_up_one_search(card, search):
    names = ["gpu", "cpu", "gpu", "gpu"]
    parts = [search(name, chunk=chunk, chunks=4) for chunk, name in enumerate(names)]
    assert_same(search("cpu"), highest_per_cell(parts), card)


def test_ties_go_to_the_lowest_template(card, search, small_batches):
    peaks = search("gpu", np.tile(MOTIONS[5:8], (4, 1)))
    assert set(peaks["template"]) == {0, 1, 2}


def test_a_full_peak_buffer_loses_no_peak(card, search, small_batches, monkeypatch):
    roomy = search("gpu")
    monkeypatch.setattr(batch, "_FIRST_CAPACITY", 1)
    assert len(roomy) > 500
    assert np.array_equal(search("gpu"), roomy)


@pytest.mark.parametrize("motions", [MOTIONS, MOTIONS[[INJECTED]]])
def test_matches_in_phase_are_those_of_the_cpu(card, search, motions):
    cpu, gpu = (search(backend, motions, field="pulses") for backend in ("cpu", "gpu"))
    assert len(cpu) > 5
    assert gpu["frequency_hz"] == pytest.approx(cpu["frequency_hz"])
    assert gpu["snr"] == pytest.approx(cpu["snr"], abs=0.01)


def test_a_full_list_of_the_sweep_loses_no_match(card, search, monkeypatch):
    roomy = search("gpu", MOTIONS[[INJECTED]], field="pulses")
    monkeypatch.setattr(in_phase, "_FIRST_ROOM", 1)
    assert np.array_equal(search("gpu", MOTIONS[[INJECTED]], field="pulses"), roomy)


def test_a_search_with_no_peaks_returns_none(card, search):
    assert len(search("gpu", false_alarms=1e-9, max_spin_period_s=1e-4)) == 0


def test_a_trial_is_uploaded_once_and_a_plan_serves_every_batch(emulated, search, small_batches):
    search("gpu", harmonics=16)
    stored = [(-(-samples // RECORD) * RECORD_BYTES,) for samples in (SAMPLES, SAMPLES // 2 + 1)]
    large = [shape for shape in emulated.uploads if np.prod(shape) > SAMPLES // 2]
    assert sorted(large) == [stored[1], stored[0], stored[0]]
    # Threads may take their turns out of order, which costs one more plan.
    assert set(emulated.plans) == {(4, LENGTH), (6, LENGTH // 2)} and len(emulated.plans) <= 3
    rows = [grid[1] for name, grid, _ in emulated.launches if name == "resample"]
    assert sorted(rows) == [3, 3, 4, 4, 4, 4, 5, 6]
    assert emulated.used == 0


def test_the_next_trial_is_whitened_and_uploaded_during_the_search(emulated, search, monkeypatch):
    loaded, second = [], threading.Event()

    def load(*arguments):
        loaded.append(batch.LoadedTrial(*arguments))
        if len(loaded) == 2:
            second.set()
        return loaded[-1]

    def hold_the_card(name):
        assert name != "resample" or second.wait(60)

    monkeypatch.setattr(backend, "LoadedTrial", load)
    emulated.before_launch = hold_the_card
    assert len(search("gpu", MOTIONS[:2])) > 100


@pytest.fixture
def small_hit_buffer(monkeypatch):
    monkeypatch.setattr(batch, "_FIRST_CAPACITY", 64)


def test_the_batch_is_sized_from_free_memory(emulated, search, small_hit_buffer, caplog):
    emulated.memory = 130 * LENGTH
    assert_same(search("cpu"), search("gpu"))
    assert 1 < max(rows for rows, length in emulated.plans if length == LENGTH) < TEMPLATES
    assert not caplog.records


def test_memory_that_runs_out_shrinks_the_batch(emulated, search, small_hit_buffer, caplog):
    emulated.hidden = emulated.memory - 90 * LENGTH
    assert_same(search("cpu"), search("gpu"))
    assert "smaller batches" in caplog.text


@pytest.mark.parametrize(
    "error", [fake_cupy.OutOfMemoryError(), fake_cupy.CuFFTError(2), fake_cupy.CUDADriverError(2)]
)
def test_a_search_goes_on_from_where_memory_ran_out(emulated, search, small_batches, error):
    def fail_once(name):
        if sum(one[0] == "resample" for one in emulated.launches) == 3:  # in the second round
            emulated.before_launch = lambda name: None
            raise error.with_traceback(None)

    emulated.before_launch = fail_once
    assert_same(search("cpu"), search("gpu"))
    assert (2, LENGTH) in emulated.plans


@pytest.mark.parametrize("bytes_a_sample", [5, 25])
def test_a_card_that_is_too_small_says_so(emulated, search, small_hit_buffer, bytes_a_sample):
    emulated.memory = bytes_a_sample * LENGTH
    with pytest.raises(UsageError, match=r"no room for a transform of .* more `segments`"):
        search("gpu")


@pytest.mark.parametrize("error", [fake_cupy.CuFFTError(6), fake_cupy.CUDADriverError(700)])
def test_other_faults_are_not_taken_for_a_lack_of_memory(emulated, search, error):
    def fail(name):
        raise error

    emulated.before_launch = fail
    with pytest.raises(type(error)):
        search("gpu")


def test_every_thread_works_on_the_card_that_the_job_claimed(emulated, search):
    emulated.capabilities = [(3, 7), (8, 6)]
    search("gpu", MOTIONS[:2], threads=3)
    assert {device for *_, device in emulated.launches} == {1}


def test_without_a_card_the_search_does_not_fall_back_to_the_cpu(node, search):
    node.capabilities = []
    with pytest.raises(UsageError, match="No GPU can be used"):
        search("gpu")


@pytest.fixture
def quick_timing(monkeypatch):
    monkeypatch.setattr(gpu_check, "_TIMED_SAMPLES", {"cpu": 1, "gpu": 1})


@pytest.mark.slow
def test_the_doctor_passes_a_sound_card(card, quick_timing, tmp_path):
    check = gpu_check.check_gpu(tmp_path, 1 << 16)
    assert check.peaks > 1000
    assert check.rates["gpu_template_sample"] * 2**16 == check.gpu_template_s > 0


@pytest.mark.parametrize("skipped", ["transform", "find_hits"])
def test_the_doctor_refuses_a_faulty_card(emulated, tmp_path, monkeypatch, skipped):
    monkeypatch.setattr(batch.Workspace, skipped, lambda *arguments: None)
    with pytest.raises(UsageError, match="disagree"):
        gpu_check.check_gpu(tmp_path, 1 << 12)


def test_the_benchmark_is_ready_to_run(card, capsys, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    benchmark = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/gpu_kernels.py"))
    benchmark["print_times"](card, 12, 1 << 14)
    assert capsys.readouterr().out.count("GB/s") == 5


def test_a_very_bright_real_pulsar_gives_the_peaks_of_the_cpu(card, public_data, tmp_path):
    beam, store = public_data / "real/GBT_J1807-0847.tim", tmp_path / "series.h5"
    run_stage(DEDISPERSE, beam, Config(manifest="unused", searches=ISOLATED), {}, store)
    bank = Bank(kepler.motions(acceleration_ms2=[-3e4, 0, 3e4]), "acceleration")
    with open_series(store) as series:
        given = series, Whitener(series, None, False), [bank], SearchSettings(), 10
        cpu, gpu = (search_chunk(*given, backend=name).peaks for name in ("cpu", "gpu"))
    assert_same(cpu, gpu, card)
