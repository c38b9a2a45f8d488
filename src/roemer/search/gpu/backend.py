"""Keep one card busy: while it searches a trial, the next are whitened and one is uploaded."""

import logging
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from roemer.arrays import Floats, Ints
from roemer.errors import UsageError
from roemer.formats.stores.peaks import Peaks, highest_per_cell
from roemer.gpu.cards import Card, claim_card, first_line
from roemer.search.gpu.batch import BEST_BYTES, TEMPLATE_BYTES, TRIAL_BYTES, LoadedTrial, Workspace
from roemer.search.gpu.host import trials_at_once
from roemer.search.gpu.kernels import Kernels
from roemer.search.task import Task, gather

_BATCH_SAMPLES = 1 << 26  # milliseconds of work, which hides the cost of launching it
_MAX_BATCH = 65535  # CUDA's limit on the rows of a grid
_USABLE_MEMORY = 0.8  # of what is free
_CUFFT_OUT_OF_MEMORY = (2, 5)  # ALLOC_FAILED, and the INTERNAL_ERROR that planning may give instead

_log = logging.getLogger(__name__)


@contextmanager
def open_gpu(longest: int, templates: int, threads: int) -> Iterator["GpuBackend"]:
    """For trials of up to `longest` samples and `templates` templates. Raises UsageError."""
    with claim_card() as card:
        try:
            backend = GpuBackend(card, longest, templates, threads)
        except Exception as error:  # CuPy's have no common base
            raise UsageError(
                f"The search cannot start on {card}: {first_line(error)}. If no other program "
                "holds the card, check the installation with `roemer doctor`."
            ) from error
        try:
            yield backend
        finally:
            backend.release_memory()


class GpuBackend:
    """Each thread uploads its trial on one stream, and then waits for its turn on another."""

    def __init__(self, card: Card, longest: int, templates: int, threads: int) -> None:
        import cupy

        self.trials_at_once = trials_at_once(longest, threads)
        self._card, self._templates = card, templates
        self._batch_samples = max(_BATCH_SAMPLES, longest)  # lowered whenever memory runs out
        self._batch = templates  # the last that was tried
        self._workspace: Workspace | None = None
        card.use()
        self._kernels = Kernels()
        self._copying = cupy.cuda.Stream(non_blocking=True)
        self._searching = cupy.cuda.Stream(non_blocking=True)
        two_trials_bytes = (2 * TRIAL_BYTES + TEMPLATE_BYTES + BEST_BYTES) * longest
        self._places = threading.Semaphore(2 if _usable_bytes() >= two_trials_bytes else 1)
        self._turn = threading.Lock()

    def search(
        self,
        task: Task,
        templates: range,
        thresholds: Floats,
        lowest: Ints,
        exact_above: Floats | None = None,
    ) -> Peaks:
        import cupy

        def upload() -> LoadedTrial:
            with self._copying:
                return LoadedTrial(task, templates, thresholds, lowest)

        parts: list[Peaks] = []
        trial, done, length = None, 0, task.trial.length
        self._card.use()
        with self._places:
            with suppress(cupy.cuda.memory.OutOfMemoryError):  # room can be made in its turn
                trial = upload()
            with self._turn, self._searching:
                while done < len(templates):
                    try:
                        trial = trial or upload()
                        for reached, hits in self._workspace_for(length).search(trial, done):
                            numbers = templates.start + templates.step * hits["template"]
                            gather(parts, task.peaks(hits, numbers))
                            done = reached
                    except (cupy.cuda.memory.OutOfMemoryError, cupy.cuda.cufft.CuFFTError) as error:
                        self._halve_batch(length, error)
                    finally:
                        self._searching.synchronize()  # before the other stream can reuse memory
            del trial  # before the next thread takes its place
        return highest_per_cell(parts)

    def release_memory(self) -> None:
        import cupy

        self._workspace = None
        cupy.get_default_memory_pool().free_all_blocks()

    def _workspace_for(self, length: int) -> Workspace:
        if self._workspace is None or self._workspace.length != length:
            self.release_memory()
            fits = (_usable_bytes() / length - TRIAL_BYTES - BEST_BYTES) // TEMPLATE_BYTES
            most = max(1, min(int(fits), self._batch_samples // length, _MAX_BATCH))
            batches = math.ceil(self._templates / most)
            self._batch = math.ceil(self._templates / batches)  # equal, so that few rows idle
            self._workspace = Workspace(self._kernels, length, self._batch)
        return self._workspace

    def _halve_batch(self, length: int, error: Exception) -> None:
        """Or give up, if memory was not the cause or a single template has failed twice."""
        if getattr(error, "result", _CUFFT_OUT_OF_MEMORY[0]) not in _CUFFT_OUT_OF_MEMORY:
            raise error
        if self._batch_samples < length:
            need_gb = (TRIAL_BYTES + TEMPLATE_BYTES + BEST_BYTES) * length / 1e9
            raise UsageError(
                f"{self._card} has no room for a transform of {length:,} samples, which needs "
                f"up to {need_gb:.2g} GB ({first_line(error)}). Free the card of other programs, "
                "or use more `segments` or more `downsample`."
            ) from error
        self._workspace = None
        self._batch_samples = min(self._batch_samples, self._batch * length) // 2
        _log.warning("%s ran out of memory. The search goes on in smaller batches.", self._card)


def _usable_bytes() -> float:
    import cupy

    return float(_USABLE_MEMORY * cupy.cuda.runtime.memGetInfo()[0])
