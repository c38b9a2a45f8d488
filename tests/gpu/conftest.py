import os
import sys
import tempfile

import pytest
from gpu import fake_cupy

from roemer.errors import UsageError
from roemer.gpu.cards import require_gpu


@pytest.fixture
def emulated(monkeypatch, tmp_path):
    """A made-up machine with CuPy and one card."""
    monkeypatch.setattr(fake_cupy, "node", fake_cupy.Node())
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    for name, module in fake_cupy.modules().items():
        monkeypatch.setitem(sys.modules, name, module)
    return fake_cupy.node


@pytest.fixture
def node(emulated):
    return emulated


@pytest.fixture(params=["emulated", pytest.param("real", marks=pytest.mark.real_gpu)])
def card(request):
    """Runs a test on the host's emulation, and again on a real card."""
    if request.param == "emulated":
        request.getfixturevalue("emulated")
    try:
        return require_gpu()[0]
    except UsageError as error:
        if os.environ.get("ROEMER_REQUIRE_GPU"):
            raise
        pytest.skip(f"no real GPU: {str(error).partition('. ')[0]}")
