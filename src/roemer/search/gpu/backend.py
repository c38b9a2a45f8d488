"""Keep one card busy: while it searches a trial, other threads prepare the next."""

import logging
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from roemer.arrays import Floats, Ints
from roemer.formats.stores.peaks import Peaks, highest_per_cell
from roemer.gpu.cards import first_line
from roemer.gpu.device import (
    Device,
    NoRoomError,
    is_out_of_memory,
    open_device,
    starting_on,
    usable_bytes,
)
from roemer.gpu.program import MOST_ROWS
from roemer.search.gpu.batch import (
    BEST_BYTES,
    PROGRAM,
    TEMPLATE_BYTES,
    TRIAL_BYTES,
    LoadedTrial,
    Workspace,
)
from roemer.search.gpu.in_phase import CardPasses
from roemer.search.in_phase.passes import Passes
from roemer.search.layout import gpu_trials_at_once
from roemer.search.task import Task, gather
from roemer.search.whitening import Whitener

_BATCH_SAMPLES = 1 << 26  # milliseconds of work, which hides the cost of launching it
# On the card, for each sample: the series, its spectrum and phases, and the transforms' work areas.
_WHITENING_BYTES = 72

_log = logging.getLogger(__name__)


@contextmanager
def open_gpu(longest: int, templates: int, threads: int) -> Iterator["GpuBackend"]:
    """For trials of up to `longest` samples and `templates` templates. Raises UsageError."""
    with open_device() as device:
        device.load(PROGRAM)
        with starting_on(device.card):
            backend = GpuBackend(device, longest, templates, threads)
        try:
            yield backend
        finally:
            backend.release_memory()


class GpuBackend:
    """Each thread uploads its trial on one stream, and then waits for its turn on another."""

    def __init__(self, device: Device, longest: int, templates: int, threads: int) -> None:
        import cupy

        self.trials_at_once = gpu_trials_at_once(longest, threads)
        self._device, self._card = device, device.card
        self._longest, self._templates = longest, templates
        self._batch_samples = max(_BATCH_SAMPLES, longest)  # lowered whenever memory runs out
        self._batch = templates  # the last that was tried
        self._workspace: Workspace | None = None
        self._copying = cupy.cuda.Stream(non_blocking=True)
        self._searching = cupy.cuda.Stream(non_blocking=True)
        two_trials_bytes = (2 * TRIAL_BYTES + TEMPLATE_BYTES + BEST_BYTES) * longest
        self._places = threading.Semaphore(2 if usable_bytes() >= two_trials_bytes else 1)
        self._turn = threading.Lock()

    def passes(self, whitener: Whitener) -> Passes:
        """The card's, unless it has room only for the templates of a trial."""
        batch_bytes = TEMPLATE_BYTES * min(self._batch_samples, self._longest * self._templates)
        trial_bytes = _WHITENING_BYTES * self._longest
        if self._device.usable_bytes < trial_bytes + batch_bytes:
            self.trials_at_once = 2
            _log.info("%s is too small to whiten these trials, so the host does.", self._card)
            return Passes(whitener)
        self._device.share(self.trials_at_once, trial_bytes, reserved_bytes=batch_bytes)
        self.trials_at_once = self._device.at_once
        return CardPasses(whitener, self._device)

    def search(
        self,
        task: Task,
        templates: range,
        thresholds: Floats,
        lowest: Ints,
        exact_above: Floats | None = None,
    ) -> Peaks:
        """As `CpuBackend.search`. Every sum is exact."""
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
                            numbers = templates.start + hits["template"]
                            gather(parts, task.peaks(hits, numbers))
                            done = reached
                    except Exception as error:
                        self._halve_batch(length, error)
                    finally:
                        self._searching.synchronize()  # before the other stream can reuse memory
            del trial  # before the next thread takes its place
        return highest_per_cell(parts)

    def release_memory(self) -> None:
        self._workspace = None
        self._device.release_memory()

    def _workspace_for(self, length: int) -> Workspace:
        if self._workspace is None or self._workspace.length != length:
            self.release_memory()
            fits = (usable_bytes() / length - TRIAL_BYTES - BEST_BYTES) // TEMPLATE_BYTES
            most = max(1, min(int(fits), self._batch_samples // length, MOST_ROWS))
            batches = math.ceil(self._templates / most)
            self._batch = math.ceil(self._templates / batches)  # equal, so that few rows idle
            self._workspace = Workspace(self._device, length, self._batch)
        return self._workspace

    def _halve_batch(self, length: int, error: Exception) -> None:
        """Or give up, if memory was not the cause or a single template has failed twice."""
        if not is_out_of_memory(error):
            raise error
        if self._batch_samples < length:
            need_gb = (TRIAL_BYTES + TEMPLATE_BYTES + BEST_BYTES) * length / 1e9
            raise NoRoomError(
                f"{self._card} has no room for a transform of {length:,} samples, which needs "
                f"up to {need_gb:.2g} GB ({first_line(error)}). Free the card of other programs, "
                "or use more `segments` or more `downsample`."
            ) from error
        self._workspace = None
        self._batch_samples = min(self._batch_samples, self._batch * length) // 2
        _log.warning("%s ran out of memory. The search goes on in smaller batches.", self._card)
