import os
import sys
import tempfile

import pytest
from gpu import fake_cupy, toolchain

from roemer.errors import UsageError
from roemer.search.gpu.cards import require_gpu


@pytest.fixture(scope="session")
def host_library(tmp_path_factory):
    """test_compilers.py runs these tests again, and names a library that has sanitizers."""
    given = os.environ.get("ROEMER_TEST_KERNELS")
    return given or toolchain.compile_for_host(tmp_path_factory.mktemp("kernels"))


@pytest.fixture
def node(monkeypatch, tmp_path):
    """A made-up machine with CuPy and one card, which cannot yet run kernels."""
    monkeypatch.setattr(fake_cupy, "node", fake_cupy.Node(None))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    for name, module in fake_cupy.modules().items():
        monkeypatch.setitem(sys.modules, name, module)
    return fake_cupy.node


@pytest.fixture
def emulated(node, host_library):
    fake_cupy.node = fake_cupy.Node(host_library)
    return fake_cupy.node


@pytest.fixture(params=["emulated", "real"])
def card(request):
    """Runs a test on the host's emulation, and again on a real card."""
    if request.param == "emulated":
        request.getfixturevalue("emulated")
    try:
        return require_gpu()[0]
    except UsageError as error:
        pytest.skip(f"no real GPU: {str(error).partition('. ')[0]}")
