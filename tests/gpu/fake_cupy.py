"""A strict stand-in for the part of CuPy that roemer calls, whose kernels run on the host.

It is as unkind as a card may be. New memory holds garbage, and there is only so much. A stream
does its work only when it is waited for, and reads the host's memory only then. Arguments must
have the exact types of the kernel's parameters. test_cupy.py holds it to the real CuPy.
"""

import ctypes
import re
import threading
import time
import weakref
from collections import Counter
from contextlib import contextmanager
from functools import cache
from importlib.machinery import ModuleSpec
from types import ModuleType, SimpleNamespace

import numpy as np
import scipy.fft
from gpu import toolchain

from roemer.gpu.program import OPTIONS

_C_TYPES = {
    "int": np.int32,
    "long long": np.int64,
    "unsigned long long": np.uint64,
    "unsigned char": np.uint8,
    "byte": np.uint8,
    "float": np.float32,
    "double": np.float64,
    "float2": np.complex64,
}


class Node:
    """The state of the made-up machine, for tests to set and to read."""

    def __init__(self):
        self.driver, self.nvrtc = 12040, (12, 9)
        self.capabilities = [(8, 0)]
        self.memory = 1 << 34
        self.hidden = 0  # bytes that another program takes just after each memGetInfo
        self.used = 0
        self.launches = []  # (kernel, grid, device)
        self.plans = []  # (batch, length)
        self.uploads = []  # shapes
        self.uploaded = self.downloaded = 0  # bytes
        self.seconds = Counter()  # of the host, spent on the card's work
        self.before_launch = lambda name: None


node = Node()
_current = threading.local()
_kernel_lock = threading.Lock()  # threadIdx is a global on the host


class OutOfMemoryError(MemoryError):
    pass


class CUDARuntimeError(RuntimeError):
    def __init__(self, status):
        super().__init__({100: "no CUDA-capable device is detected"}.get(status, status))
        self.status = status


class CUDADriverError(RuntimeError):
    def __init__(self, status):
        self.status = status


class CuFFTError(RuntimeError):
    def __init__(self, result):
        super().__init__(f"cuFFT status {result}")
        self.result = result


@contextmanager
def _on_card(name):
    started = time.thread_time()
    yield
    node.seconds[name] += time.thread_time() - started


def _device():
    return getattr(_current, "device", 0)


class Device:
    def __init__(self, device=None):
        assert 0 <= device < len(node.capabilities)
        self._index = device

    def use(self):
        _current.device = self._index


class Stream:
    def __init__(self, null=False, non_blocking=False):
        assert non_blocking
        self._device, self._queue, self._lock = _device(), [], threading.RLock()

    def __enter__(self):
        assert self._device == _device()
        _current.streams = [*getattr(_current, "streams", []), self]

    def __exit__(self, *args):
        _current.streams.pop()

    def synchronize(self):
        with self._lock:
            while self._queue:
                self._queue.pop(0)()


def get_current_stream():
    assert getattr(_current, "streams", None), "work on the default stream would not overlap"
    return _current.streams[-1]


def _queue(work, *arrays):
    stream = get_current_stream()
    for array in arrays:
        block = array._block
        assert block.device == stream._device, "an array of another card"
        with block.stream._lock:
            assert block.stream is stream or not block.pending, "another stream still uses it"
        block.stream, block.pending = stream, block.pending + 1

    def run():
        work()
        for array in arrays:
            array._block.pending -= 1

    stream._queue.append(run)


class _Block:
    def __init__(self, size):
        if node.used + node.hidden + size > node.memory:
            raise OutOfMemoryError(f"Out of memory allocating {size:,} bytes")
        self.device, self.stream, self.pending = _device(), get_current_stream(), 0
        node.used += size
        weakref.finalize(self, _free, node, size)


def _free(owner, size):
    owner.used -= size


class ndarray:
    def __init__(self, values, block, base=None):
        self._values, self._block, self._base = values, block, base
        self.shape = values.shape

    def __len__(self):
        return len(self._values)

    def __getitem__(self, rows):
        assert self._values[rows].flags.c_contiguous
        return ndarray(self._values[rows], self._block, self)

    def fill(self, value):
        assert value == 0, "CuPy would compile a kernel for any other value"
        _queue(lambda: self._values.fill(0), self)

    def set(self, arr):
        assert isinstance(arr, np.ndarray)
        assert (arr.dtype, arr.shape) == (self._values.dtype, self.shape)
        node.uploads.append(self.shape)
        node.uploaded += arr.nbytes
        source = weakref.ref(arr)  # CuPy keeps only its address
        _queue(lambda: np.copyto(self._values, source()), self)

    def get(self):
        _queue(lambda: None, self)
        get_current_stream().synchronize()
        node.downloaded += self._values.nbytes
        return self._values.copy()


def empty(shape, dtype=float):
    values = np.empty(shape, dtype)
    block = _Block(values.nbytes)
    with _on_card("garbage"):
        values.reshape(-1).view(np.uint8)[:] = 0xFE
    return ndarray(values, block)


class RawModule:
    def __init__(self, *, code=None, options=()):
        assert options == OPTIONS
        self._code = code

    def get_function(self, name):
        return RawKernel(self._code, name)


@cache
def _library(code):
    return ctypes.CDLL(str(toolchain.compile_for_host(code)))


class RawKernel:
    def __init__(self, code, name):
        listed = re.search(
            rf'extern "C" __global__ void (?:__launch\S+ \d+\) )?{name}\((.*?)\)', code, re.DOTALL
        )[1]
        words = re.findall(r"(?:const )?(\w[\w ]*?)(\*?) (?:__restrict__ )?\w+\s*(?:,|$)", listed)
        self._code = code
        self._name, self._parameters = name, [(_C_TYPES[kind], star) for kind, star in words]

    def __call__(self, grid, block, args):
        assert all(type(part) is tuple for part in (grid, block, args))
        (columns, rows), (threads,) = grid, block
        assert 0 < columns < 2**31 and 0 < rows < 2**16 and 0 < threads <= 1024
        node.before_launch(self._name)
        node.launches.append((self._name, grid, _device()))
        values = []
        for argument, (kind, is_pointer) in zip(args, self._parameters, strict=True):
            if is_pointer:
                assert isinstance(argument, ndarray) and argument._values.dtype == kind
                values.append(np.array(argument._values.ctypes.data, np.uintp))
            else:
                assert type(argument) is kind, f"{self._name} takes {kind}, not {argument!r}"
                values.append(np.array(argument))
        with _kernel_lock:
            launch = getattr(_library(self._code), f"launch_{self._name}")
        launch.restype = ctypes.c_bool

        def run():
            pointers = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
            with _kernel_lock, _on_card(self._name):
                assert launch((ctypes.c_uint * 3)(*grid, threads), pointers), "a barrier was missed"

        _queue(run, *(argument for argument in args if isinstance(argument, ndarray)))


class Plan1d:
    """Of real transforms."""

    def __init__(self, shape, length, is_forward):
        self._shape, self._length, self._is_forward = shape, length, is_forward
        self._work_area = _Block(4 * length * int(np.prod(shape[:-1])))

    def fft(self, a, out, direction):
        kinds = (np.float32, np.complex64) if self._is_forward else (np.complex64, np.float32)
        assert (a._values.dtype, out._values.dtype) == kinds and a.shape == self._shape
        assert direction == (-1 if self._is_forward else 1)

        def run():
            with _on_card("transform"):
                if self._is_forward:
                    out._values[:] = scipy.fft.rfft(a._values)
                else:
                    out._values[:] = scipy.fft.irfft(a._values, self._length, norm="forward")
                    a._values[:] = np.nan

        _queue(run, a, out)


def get_fft_plan(a, shape=None, axes=None, value_type="C2C"):
    if value_type != "C2C":
        assert axes == -1 and value_type in ("R2C", "C2R")
        return Plan1d(a.shape, *shape, value_type == "R2C")
    assert shape is None and axes == -1 and a._values.dtype == np.complex64
    plan = SimpleNamespace(shape=a.shape, work_area=_Block(a._values.nbytes))
    node.plans.append((a.shape[0], 2 * a.shape[1]))
    return plan


def fft(x, n=None, axis=-1, overwrite_x=False, plan=None):
    assert (n, axis, plan.shape) == (None, -1, x.shape)
    assert overwrite_x and x._base is None, "CuPy would not transform this in place"

    def run():
        with np.errstate(all="ignore"), _on_card("transform"):  # spare rows hold garbage
            x._values[:] = np.fft.fft(x._values)

    _queue(run, x)
    return x


def getDeviceCount():
    if not node.capabilities:
        raise CUDARuntimeError(100)
    return len(node.capabilities)


def getDeviceProperties(device):
    major, minor = node.capabilities[device]
    facts = {"name": b"Emulated", "major": major, "minor": minor, "totalGlobalMem": node.memory}
    return facts | {"pciDomainID": 0, "pciBusID": 0x41 + device, "pciDeviceID": 0}


class MemoryPool:
    def free_all_blocks(self):
        """Blocks here are freed with their arrays."""


NAMES = {
    "cupy.empty": empty,
    "cupy.ndarray": ndarray,
    "cupy.RawKernel": RawKernel,
    "cupy.RawModule": RawModule,
    "cupy.get_default_memory_pool": lambda: MemoryPool(),
    "cupy.cuda.MemoryPool": MemoryPool,
    "cupy.cuda.Device": Device,
    "cupy.cuda.Stream": Stream,
    "cupy.cuda.get_current_stream": get_current_stream,
    "cupy.cuda.driver.CUDADriverError": CUDADriverError,
    "cupy.cuda.memory.OutOfMemoryError": OutOfMemoryError,
    "cupy.cuda.cufft.CuFFTError": CuFFTError,
    "cupy.cuda.cufft.Plan1d": Plan1d,
    "cupy.cuda.cufft.CUFFT_FORWARD": -1,
    "cupy.cuda.cufft.CUFFT_INVERSE": 1,
    "cupy.cuda.cufft.getVersion": lambda: 11401,
    "cupy.cuda.nvrtc.getVersion": lambda: node.nvrtc,
    "cupy.cuda.runtime.CUDARuntimeError": CUDARuntimeError,
    "cupy.cuda.runtime.driverGetVersion": lambda: node.driver,
    "cupy.cuda.runtime.getDeviceCount": getDeviceCount,
    "cupy.cuda.runtime.getDeviceProperties": getDeviceProperties,
    "cupy.cuda.runtime.memGetInfo": lambda: (node.memory - node.used, node.memory),
    "cupyx.scipy.fftpack.get_fft_plan": get_fft_plan,
    "cupyx.scipy.fftpack.fft": fft,
}


def modules():
    """What to put in `sys.modules`."""
    made = {}
    for path, value in NAMES.items():
        while "." in path:
            path, _, name = path.rpartition(".")
            module = made.setdefault(path, ModuleType(path))
            module.__spec__ = ModuleSpec(path, None)
            setattr(module, name, value)
            value = module
    return made
