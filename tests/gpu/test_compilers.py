import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from gpu import toolchain

from roemer.gpu.program import OPTIONS, kernel_names

HERE = Path(__file__).parent
TEMPLATES = toolchain.TEMPLATES.source
GROWING = ("follow", "regrow")  # whose orbit fits need more than the registers hold


def resources_of(source, architecture):
    if architecture not in toolchain.architectures():
        pytest.skip("this NVRTC no longer compiles for it")
    log = toolchain.compile_for_card(source, architecture)[0]
    assert not re.search(r"warning(?!: Architectures prior to)", log), log
    resources = toolchain.kernel_resources(source, architecture)
    assert set(resources) == set(kernel_names(source))
    return resources


@pytest.mark.parametrize("architecture", toolchain.ARCHITECTURES)
def test_the_templates_kernels_compile_with_no_warning_and_no_spill(architecture):
    for name, used in resources_of(TEMPLATES, architecture).items():
        assert used["spills"] == used["stack"] == 0, name
        # Four blocks then fit in a multiprocessor, which is enough to keep its memory busy.
        assert used["registers"] <= (128 if name == "place_knots" else 64), name
        assert used["shared"] <= 4096, name


def test_of_those_only_the_knots_use_float64():
    _, *entries = re.split(r"\.entry ", toolchain.compile_for_card(TEMPLATES, 80)[1])
    assert len(entries) == len(kernel_names(TEMPLATES))
    assert [code.partition("(")[0] for code in entries if ".f64" in code] == ["place_knots"]


@pytest.mark.slow
@pytest.mark.parametrize("program", toolchain.PROGRAMS, ids=lambda program: program.parts[-1])
def test_the_other_kernels_compile_and_four_blocks_fit_a_multiprocessor(program):
    for name, used in resources_of(program.source, 90).items():
        assert used["stack"] <= (2048 if name in GROWING else 0), name
        assert used["registers"] <= 128, name
        assert used["shared"] <= 48 * 1024, name


@pytest.mark.slow
def test_nvcc_takes_every_source(tmp_path):
    """It may be of another version of CUDA than NVRTC is."""
    if not shutil.which("nvcc"):
        pytest.skip("nvcc is missing")
    for source in (TEMPLATES, *(program.source for program in toolchain.PROGRAMS)):
        (tmp_path / "all.cu").write_text(source)
        command = ["nvcc", *OPTIONS, "-arch=sm_90", "--ptx", "-Werror=all-warnings", "all.cu"]
        subprocess.run(command, cwd=tmp_path, check=True)


def run_sanitized(tmp_path, library, flags, tests):
    """Returns how many passed."""
    preload = [toolchain.runtime_library(name) for name in (library, "libstdc++.so")]
    environment = {
        "LD_PRELOAD": " ".join(preload),
        "ASAN_OPTIONS": "detect_leaks=0",
        "TSAN_OPTIONS": "halt_on_error=1 ignore_noninstrumented_modules=1",
        "ROEMER_TEST_FLAGS": f"-g1 {flags}",
    }
    chosen = "not real and not 2_to_the_26"
    options = ["-qs", "-k", chosen, "-p", "no:cacheprovider", f"--basetemp={tmp_path}/run"]
    command = [sys.executable, "-m", "pytest", *options, *(f"{HERE}/{test}" for test in tests)]
    run = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout[-3000:] + run.stderr[:5000]
    return int(re.search(r"(\d+) passed", run.stdout)[1])


@pytest.mark.slow
def test_kernels_stay_within_their_buffers(tmp_path):
    """The emulated tests once more, under AddressSanitizer and UndefinedBehaviorSanitizer."""
    tests = [
        "test_kernels.py",
        "test_search.py::test_the_gpu_finds_the_binary_and_the_peaks_of_the_cpu",
        "test_search.py::test_a_full_peak_buffer_loses_no_peak",
        "test_search.py::test_matches_in_phase_are_those_of_the_cpu",
        "test_growth.py::test_whitening_is_that_of_the_cpu",
        "test_growth.py::test_short_spectra_and_tables_are_those_of_the_cpu",
        "test_growth.py::test_growth_finds_the_binary_and_the_peaks_of_the_cpu",
    ]
    flags = "-fsanitize=address,undefined -fno-sanitize-recover=all"
    assert run_sanitized(tmp_path, "libasan.so", flags, tests) > 50


@pytest.mark.slow
def test_the_threads_of_a_block_do_not_race(tmp_path):
    tests = [
        "test_growth.py::test_one_small_cell_grows_the_binary",
        "test_in_phase.py::test_every_rung_sweeps_as_on_the_cpu",
    ]
    assert run_sanitized(tmp_path, "libtsan.so", "-fsanitize=thread -DTHREADS=2", tests) == 2
