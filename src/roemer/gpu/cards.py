"""Which cards this process can use, and which of them a job takes."""

import fcntl
import importlib.util
import itertools
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from roemer.errors import UsageError

_INSTALL = "Install roemer with its `gpu` extra (pip install '.[gpu]'), or set `backend: cpu`."
_ELSEWHERE = "Run on a node that has one (with SLURM: --profile slurm), or set `backend: cpu`."
_OLDEST_CARD = {12: (6, 0), 13: (7, 5)}  # compute capability, by CUDA's major version


@dataclass(frozen=True)
class Card:
    index: int  # among those that CUDA_VISIBLE_DEVICES leaves
    name: str
    capability: tuple[int, int]
    memory_gb: float
    bus: str  # the same in every process

    def __str__(self) -> str:
        return f"GPU {self.index} ({self.name}, {self.memory_gb:.0f} GB)"

    def use(self) -> None:
        """In this thread, for good: going back to card 0 would open a context there too."""
        import cupy

        cupy.cuda.Device(self.index).use()


def has_cupy() -> bool:
    return importlib.util.find_spec("cupy") is not None


def require_cupy() -> None:
    """All that a node with no card can check for its cluster's GPU nodes."""
    if not has_cupy():
        raise UsageError(f"The search on a GPU needs CuPy, which is not installed. {_INSTALL}")


def require_gpu() -> list[Card]:
    """The usable cards, or UsageError. It opens no CUDA context, and so occupies no card."""
    require_cupy()
    try:
        import cupy
    except Exception as error:
        # CuPy's own message is a page of advice, around its cause.
        cause = first_line(error.__cause__ or error)
        raise UsageError(f"CuPy does not load: {cause}. {_INSTALL}") from error
    runtime = cupy.cuda.runtime
    if not (driver := runtime.driverGetVersion()):
        raise UsageError(f"This node has no NVIDIA driver, and so no GPU. {_ELSEWHERE}")
    cuda = _cuda_major_version()
    if driver // 1000 < cuda:
        raise UsageError(
            f"The NVIDIA driver is too old: it runs CUDA {driver // 1000}.{driver % 1000 // 10}, "
            f"and CuPy needs CUDA {cuda}. Have it updated, or set `backend: cpu`."
        )
    try:
        cards = [_describe(index) for index in range(runtime.getDeviceCount())]
        cause = "CUDA lists none"
    except runtime.CUDARuntimeError as error:
        cards, cause = [], first_line(error)
    if not cards:
        if (visible := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
            cause += f"; CUDA_VISIBLE_DEVICES is {visible!r}"
        raise UsageError(f"No GPU can be used here ({cause}). {_ELSEWHERE}")
    oldest = _OLDEST_CARD[min(max(cuda, 12), 13)]
    if usable := [card for card in cards if card.capability >= oldest]:
        return usable
    found, needed = (".".join(map(str, pair)) for pair in (cards[0].capability, oldest))
    raise UsageError(
        f"{cards[0]} is too old: it has compute capability {found}, and the search with CUDA "
        f"{cuda} needs {needed}. Use a newer card (cluster.gpu_type), or set `backend: cpu`."
    )


@contextmanager
def claim_card() -> Iterator[Card]:
    """The card that SLURM gave, or of several the one with the fewest jobs.

    A job holds the first free seat, which is a locked file. The lock ends with the process.
    """
    cards = require_gpu()
    if len(cards) == 1:
        yield cards[0]
        return
    try:
        card, fd = _take_seat(cards)
    except OSError:  # no locks here, so chance must spread the jobs
        yield cards[os.getpid() % len(cards)]
        return
    try:
        yield card
    finally:
        os.close(fd)


def first_line(error: BaseException) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0].rstrip(".")


def _take_seat(cards: list[Card]) -> tuple[Card, int]:
    for turn in itertools.count():
        seat, at = divmod(turn, len(cards))
        path = Path(tempfile.gettempdir()) / f"roemer-gpu-{cards[at].bus}-{seat}.lock"
        flags = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
        # Linux may refuse O_CREAT on another user's file in /tmp, which can still be locked.
        fd = os.open(path, flags if path.exists() else flags | os.O_CREAT, 0o644)
        try:
            fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            os.close(fd)
            if not isinstance(error, BlockingIOError):
                raise
        else:
            break
    return cards[at], fd


def _cuda_major_version() -> int:
    """Also loads NVRTC and cuFFT, which CuPy would miss only in the middle of a job."""
    import cupy

    try:
        cupy.cuda.cufft.getVersion()
        return int(cupy.cuda.nvrtc.getVersion()[0])
    except Exception as error:
        raise UsageError(f"A CUDA library is missing: {first_line(error)}. {_INSTALL}") from error


def _describe(index: int) -> Card:
    import cupy

    facts = cupy.cuda.runtime.getDeviceProperties(index)
    return Card(
        index,
        facts["name"].decode(errors="replace"),
        (facts["major"], facts["minor"]),
        facts["totalGlobalMem"] / 2**30,
        f"{facts['pciDomainID']:04x}.{facts['pciBusID']:02x}.{facts['pciDeviceID']:02x}",
    )
