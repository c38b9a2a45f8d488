"""The cache of compiled kernels, which the nodes of a cluster share."""

import errno
import importlib.util
import os
import sys

import numba
import pytest
from numba.core.codegen import JITCPUCodegen

SOURCE = """
from roemer.jit import kernel

@kernel
def shifted(x):
    return x + {}
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Import the kernel afresh, as a new job would."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))

    def fresh(shift=1):
        path = tmp_path / "shifting.py"
        path.write_text(SOURCE.format(shift))
        spec = importlib.util.spec_from_file_location("shifting", path)
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "shifting", module)
        spec.loader.exec_module(module)
        return module.shifted

    return fresh


def was_cached(function):
    return bool(function.stats.cache_hits)


def test_a_kernel_is_compiled_once_until_its_file_changes(load):
    assert load()(1) == 2
    again = load()
    assert again(1) == 2 and was_cached(again)
    assert load(10)(1) == 11


def test_no_file_is_shared_by_two_cpus_or_signatures(load, tmp_path, monkeypatch):
    def files_written(value):
        """Each starts from an empty cache, as nodes do that save at the same moment."""
        load()(value)
        files = [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]
        for path in files:
            path.unlink()
        return [path.name for path in files]

    names = files_written(1) + files_written(1.0)
    monkeypatch.setattr(JITCPUCodegen, "magic_tuple", lambda _: ("x86_64", "other", "+sse2"))
    names += files_written(1)
    assert len(set(names)) == len(names) == 3


def test_a_damaged_kernel_is_compiled_again(load, tmp_path):
    load()(1)
    (path,) = (tmp_path / "cache").rglob("*.nbc")
    whole = path.read_bytes()
    path.write_bytes(whole[:500] + bytes(500) + whole[1000:])
    damaged = load()
    assert damaged(1) == 2 and not was_cached(damaged)
    mended = load()
    assert mended(1) == 2 and was_cached(mended)


def test_a_full_quota_does_not_fail_a_kernel(load, monkeypatch):
    function = load()

    def full(*_):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    monkeypatch.setattr(os, "replace", full)
    assert function(1) == 2
