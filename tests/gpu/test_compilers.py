import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from gpu import toolchain

from roemer.search.gpu import kernels


@pytest.mark.parametrize("architecture", toolchain.ARCHITECTURES)
def test_kernels_compile_with_no_warning_and_no_spill(architecture):
    log = toolchain.compile_for_card(architecture)[0]
    assert not re.search(r"warning(?!: Architectures prior to)", log), log
    resources = toolchain.kernel_resources(architecture)
    assert set(resources) == set(kernels.NAMES)
    for name, used in resources.items():
        assert used["spills"] == used["stack"] == 0, name
        # Four blocks then fit in a multiprocessor, which is enough to keep its memory busy.
        assert used["registers"] <= (128 if name == "place_knots" else 64), name
        assert used["shared"] <= 4096, name


def test_only_the_knots_use_float64():
    _, *entries = re.split(r"\.entry ", toolchain.compile_for_card(80)[1])
    assert len(entries) == len(kernels.NAMES)
    assert [code.partition("(")[0] for code in entries if ".f64" in code] == ["place_knots"]


@pytest.mark.slow
def test_kernels_stay_within_their_buffers(tmp_path):
    """The emulated tests once more, under AddressSanitizer and UndefinedBehaviorSanitizer."""
    preload = [toolchain.runtime_library(name) for name in ("libasan.so", "libstdc++.so")]
    environment = {
        "LD_PRELOAD": " ".join(preload),
        "ASAN_OPTIONS": "detect_leaks=0",
        "ROEMER_TEST_KERNELS": str(toolchain.compile_for_host(tmp_path, toolchain.SANITIZERS)),
    }
    here = Path(__file__).parent
    search = ["test_the_gpu_finds_the_binary_and_the_peaks_of_the_cpu"]
    search += ["test_a_full_peak_buffer_loses_no_peak"]
    tests = [here / "test_kernels.py", *(f"{here}/test_search.py::{name}" for name in search)]
    chosen = "emulated and not 2_to_the_26"
    options = ["-qs", "-k", chosen, "-p", "no:cacheprovider", f"--basetemp={tmp_path}/run"]
    command = [sys.executable, "-m", "pytest", *options, *tests]
    run = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout[-3000:] + run.stderr[:5000]
    assert int(re.search(r"(\d+) passed", run.stdout)[1]) > 50
