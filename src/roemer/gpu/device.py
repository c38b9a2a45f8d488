"""A card that several threads use at once, each for its own DM trial and on its own stream."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from roemer.arrays import Ints
from roemer.errors import UsageError
from roemer.gpu.cards import Card, claim_card, first_line
from roemer.gpu.program import ITEMS, OPTIONS, Program, kernel_names

Result = TypeVar("Result")
OnCard = Any  # an array of CuPy's

_USABLE_MEMORY = 0.8  # of what is free
_CUFFT_OUT_OF_MEMORY = (2, 5)  # ALLOC_FAILED, and the INTERNAL_ERROR that planning may give instead
_CUDA_OUT_OF_MEMORY = 2  # of the driver and of the runtime
_PLANS = 6  # that each thread keeps
_MOST_HALVINGS = 6

_log = logging.getLogger(__name__)


class NoRoomError(UsageError):
    """The card has too little memory, however little it is given at once."""


@contextmanager
def open_device() -> Iterator["Device"]:
    with claim_card() as card:
        device = Device(card)
        try:
            yield device
        finally:
            device.release_memory()


@contextmanager
def starting_on(card: Card) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # CuPy's have no common base
        raise UsageError(
            f"The search cannot start on {card}: {first_line(error)}. If no other program "
            "holds the card, check the installation with `roemer doctor`."
        ) from error


def usable_bytes() -> float:
    import cupy

    return float(_USABLE_MEMORY * cupy.cuda.runtime.memGetInfo()[0])


def is_out_of_memory(error: Exception) -> bool:
    import cupy

    if isinstance(error, cupy.cuda.cufft.CuFFTError):
        return error.result in _CUFFT_OUT_OF_MEMORY
    # A launch needs room for its threads' stacks, which CuPy's pool may have taken.
    if isinstance(error, cupy.cuda.driver.CUDADriverError | cupy.cuda.runtime.CUDARuntimeError):
        return bool(error.status == _CUDA_OUT_OF_MEMORY)
    return isinstance(error, cupy.cuda.memory.OutOfMemoryError)


class Device:
    def __init__(self, card: Card) -> None:
        self.card, self._own = card, threading.local()
        self._kernels: dict[tuple[Program, str], Any] = {}
        self._changed, self._working = threading.Condition(), 0
        self.at_once, self.batch_bytes, self._halvings = 1, 0.0, 0
        with starting_on(card):
            card.use()
            self.usable_bytes = usable_bytes()

    def load(self, *programs: Program) -> None:
        """NVRTC compiles them for this card, and CuPy caches the result."""
        import cupy

        with starting_on(self.card):
            for program in programs:
                module = cupy.RawModule(code=program.source, options=OPTIONS)
                for name in kernel_names(program.source):
                    self._kernels[program, name] = module.get_function(name)

    def share(
        self, threads: int, trial_bytes: float, batch_bytes: float = 0, reserved_bytes: float = 0
    ) -> None:
        """Among as many threads as have room for a trial and a batch. A batch takes the rest."""
        free_bytes = self.usable_bytes - reserved_bytes
        self.at_once = max(1, min(threads, int(free_bytes / (trial_bytes + batch_bytes))))
        self.batch_bytes = max(free_bytes / self.at_once - trial_bytes, 0)

    def run(self, work: Callable[[], Result]) -> Result:
        """On this thread's stream. If memory runs out, again with fewer threads or less at once."""
        import cupy

        self.card.use()
        if not hasattr(self._own, "stream"):
            self._own.stream = cupy.cuda.Stream(non_blocking=True)
            self._own.plans = {}
        while True:
            with self._turn() as at_once, self._own.stream:
                try:
                    return work()
                except Exception as error:
                    if not is_out_of_memory(error):
                        raise
                    cause = first_line(error)
                finally:
                    self._own.stream.synchronize()
            self.release_memory()
            self._ask_for_less(at_once, cause)

    @contextmanager
    def _turn(self) -> Iterator[int]:
        with self._changed:
            self._changed.wait_for(lambda: self._working < self.at_once)
            self._working += 1
            at_once = self.at_once
        try:
            yield at_once
        finally:
            if at_once == 1 and self._halvings:  # the next thread may need all the room
                self._forget_plans()
            with self._changed:
                self._working -= 1
                self._changed.notify_all()

    def _ask_for_less(self, at_once: int, cause: str) -> None:
        with self._changed:
            if at_once == 1 and self._halvings >= _MOST_HALVINGS:
                raise NoRoomError(
                    f"{self.card} has no room for one DM trial ({cause}). Free the card of other "
                    "programs, or use more `segments` or a coarser `dm.resolution_us`."
                )
            self.at_once = min(self.at_once, max(at_once // 2, 1))
            self.batch_bytes /= 2
            self._halvings += 1
        _log.warning("%s ran out of memory. The search goes on in smaller batches.", self.card)

    def _forget_plans(self) -> None:
        if hasattr(self._own, "plans"):
            self._own.plans.clear()

    def release_memory(self) -> None:
        import cupy

        self._forget_plans()
        cupy.get_default_memory_pool().free_all_blocks()

    def launch(self, program: Program, name: str, grid: tuple[int, int], *arguments: Any) -> None:
        """Numbers go as int or double, unless they are np.uint64 or np.float32."""
        if min(grid):
            kernel, grid = self._kernels[program, name], (int(grid[0]), int(grid[1]))
            kernel(grid, (program.block,), tuple(map(_typed, arguments)))

    def transform(self, values: OnCard, length: int) -> OnCard:
        """Each row, unscaled: real ones forwards, and complex ones back, which destroys them."""
        from cupy.cuda import cufft
        from cupyx.scipy import fftpack

        is_real, plans = values.shape[-1] == length, self._own.plans
        if (plan := plans.pop((values.shape, length), None)) is None:
            if len(plans) == _PLANS:
                del plans[next(iter(plans))]
            plan = fftpack.get_fft_plan(values, (length,), -1, "R2C" if is_real else "C2R")
        plans[values.shape, length] = plan
        shape = *values.shape[:-1], length // 2 + 1 if is_real else length
        out = empty(shape, np.complex64 if is_real else np.float32)
        plan.fft(values, out, cufft.CUFFT_FORWARD if is_real else cufft.CUFFT_INVERSE)
        return out

    def transform_chunks(
        self, program: Program, samples: OnCard, edges: Ints, middles: Ints, length: int
    ) -> OnCard:
        """Each is padded to `length`, and has its phases about its middle sample."""
        padded = empty((len(middles), length), np.float32)
        given = samples, upload(edges, np.int32), upload(middles, np.int32), length, padded
        self.launch(program, "cut_chunks", grid_of(length, len(middles)), *given)
        return self.transform(padded, length)

    def take(self, program: Program, values: OnCard, places: Ints) -> NDArray[Any]:
        out = empty(places.shape, np.complex64)
        given = values, upload(places, np.int64), places.size, out
        self.launch(program, "take", grid_of(places.size), *given)
        return np.asarray(out.get())


def _typed(argument: Any) -> Any:
    """CuPy passes the bytes that it is given, whatever the kernel takes."""
    if isinstance(argument, np.uint64 | np.float32):
        return argument
    if isinstance(argument, Integral):
        return np.int32(int(argument))  # which refuses one that is too large
    return np.float64(argument) if isinstance(argument, Real) else argument


def grid_of(items: int, rows: int = 1, per_block: int = ITEMS) -> tuple[int, int]:
    return -(-items // per_block), rows


def empty(shape: int | tuple[int, ...], dtype: DTypeLike) -> OnCard:
    import cupy

    return cupy.empty(shape, dtype)


def upload(values: Any, dtype: DTypeLike) -> OnCard:
    """It waits, since CuPy keeps only the address of what it copies."""
    import cupy

    source = np.ascontiguousarray(values, dtype)
    array = cupy.empty(source.shape, dtype)
    array.set(source)
    cupy.cuda.get_current_stream().synchronize()
    return array
