"""The stand-in against the real CuPy. These need the `gpu` extra, but no card."""

import ast
import inspect
import re
from functools import reduce
from importlib import import_module

import pytest
from gpu import fake_cupy, toolchain

from roemer.errors import UsageError
from roemer.gpu.cards import require_gpu
from roemer.gpu.program import OPTIONS, kernel_names

cupy = pytest.importorskip("cupy", reason="CuPy is not installed")


def real(path):
    package, _, rest = path.partition(".")
    import_module("cupyx.scipy.fftpack")
    return reduce(getattr, rest.split("."), import_module(package))


def parameters(function):
    """Their names. Cython leaves a signature only in the docstring."""
    try:
        names = list(inspect.signature(function).parameters)
    except ValueError:
        names = ["args", "kwargs"]
    if names[-2:] == ["args", "kwargs"]:
        listed = re.match(r"[\w.]+\((.*)\)", function.__doc__.replace("=()", ""))[1]
        names = re.findall(r"(\w+)(?:=[^,]*)?(?:,|$)", listed)
    return [name for name in names if name != "self"]


def calls():
    for path, fake in fake_cupy.NAMES.items():
        if isinstance(fake, int):
            continue
        if not inspect.isclass(fake):
            yield path, fake
        elif not issubclass(fake, Exception):
            for name, method in vars(fake).items():
                if inspect.isfunction(method) and (name == "__call__" or name[0] != "_"):
                    yield f"{path}.{name}", method


@pytest.mark.parametrize(("path", "fake"), list(calls()), ids=list(dict(calls())))
def test_each_call_has_the_parameters_of_cupy(path, fake):
    ours = parameters(fake)
    assert parameters(real(path))[: len(ours)] == ours


@pytest.mark.parametrize("path", ["cupy.RawModule", "cupy.cuda.Device", "cupy.cuda.Stream"])
def test_each_class_takes_the_keywords_of_cupy(path):
    assert set(parameters(fake_cupy.NAMES[path])) <= set(parameters(real(path)))


def test_errors_are_those_of_cupy():
    assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)
    assert issubclass(cupy.cuda.runtime.CUDARuntimeError, RuntimeError)
    error = cupy.cuda.runtime.CUDARuntimeError(2)
    assert (error.status, str(error)) == (2, "cudaErrorMemoryAllocation: out of memory")
    assert issubclass(cupy.cuda.driver.CUDADriverError, RuntimeError)  # only a driver can make one
    errors = [cupy.cuda.cufft.CuFFTError(status) for status in (2, 5)]
    assert [(error.result, str(error)) for error in errors] == [
        (2, "CUFFT_ALLOC_FAILED"),
        (5, "CUFFT_INTERNAL_ERROR"),
    ]


def test_cupy_transforms_an_array_of_its_own_in_place():
    """If CuPy's rule changes, the search stays right but pays for a copy of every batch."""
    tree = ast.parse(inspect.getsource(import_module("cupy.fft._fft")._exec_fft))
    branches = {
        ast.unparse(branch.test): ast.unparse(branch.body[0])
        for branch in ast.walk(tree)
        if isinstance(branch, ast.If)
    }
    assert branches["a.base is not None or not a.flags.c_contiguous"] == "a = a.copy()"
    assert branches["overwrite_x and value_type == 'C2C'"] == "out = a"


@pytest.mark.parametrize(
    "program",
    [
        toolchain.TEMPLATES,
        *(pytest.param(one, marks=pytest.mark.slow) for one in toolchain.PROGRAMS),
    ],
    ids=lambda program: program.parts[-1],
)
def test_the_compiler_of_cupy_builds_the_kernels(monkeypatch, program):
    from cupy._core.core import assemble_cupy_compiler_options
    from cupy.cuda import compiler

    # Its cache of this answer is by device, and there may be none.
    choose = compiler._get_arch_for_options_for_nvrtc.__wrapped__
    monkeypatch.setattr(compiler, "_get_arch_for_options_for_nvrtc", choose)
    options = assemble_cupy_compiler_options(OPTIONS)
    source = program.source
    cubin, _ = compiler.compile_using_nvrtc(source, options, arch="80")
    assert all(f".text.{name}\0".encode() in cubin for name in kernel_names(source))


def test_a_node_with_cupy_and_no_driver_says_so():
    if cupy.cuda.runtime.driverGetVersion():
        pytest.skip("this node has an NVIDIA driver")
    with pytest.raises(UsageError, match="no NVIDIA driver"):
        require_gpu()
