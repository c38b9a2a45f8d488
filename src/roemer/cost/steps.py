"""What is left to do for a beam, cut into jobs and priced. Both `plan` and `run` start here."""

import math
from dataclasses import dataclass, replace

import numpy as np

from roemer.bank.estimate import estimate_templates, refuse_oversized
from roemer.cost import workload
from roemer.cost.rates import Rates, Units
from roemer.errors import UsageError
from roemer.formats.observation.header import Header
from roemer.formats.stores.bank import read_bank
from roemer.jobs.stages import BeamSize, beam_size, segment_origins
from roemer.orbit.epoch import Mjd
from roemer.survey.state import Finished, Survey, is_whole

MAX_CHUNKS = 20_000  # of one search of one beam; Snakemake needs 15 kB for each
MAX_THREADS = 32

# Banks are built for the next of these lengths, so that beams of nearly one length share theirs.
_DURATION_STEP = 1.005
_ESTIMATES = 3  # of each search's bank, between which the others are interpolated
_MAX_THREADS_FOR_A_GPU = 8
_SECONDS_WORTH_A_THREAD = 5.0
_SLOWEST_READ_BYTES_S = 20e6


@dataclass(frozen=True)
class BankOrder:
    output: str
    search: str
    duration_s: float
    origin: Mjd | None


@dataclass(frozen=True)
class Step:
    """Like jobs of one stage. Units, seconds and resources are those of one job."""

    stage: str
    units: Units
    seconds: float
    threads: int
    mem_mb: int
    minutes: int
    search: str = ""
    on_gpu: bool = False
    parts: tuple[int, ...] = (0,)
    """The chunks that are missing, out of `chunks`."""
    chunks: int = 1
    banks: tuple[BankOrder, ...] = ()
    """The one that it builds, or those that it searches."""

    @property
    def wall_s(self) -> float:
        return self.seconds / (1 if self.on_gpu else self.threads)


@dataclass(frozen=True)
class Work:
    size: BeamSize
    steps: list[Step]
    scratch_bytes: int


class Planner:
    def __init__(self, survey: Survey, rates: Rates, max_threads: int) -> None:
        self._survey = survey
        self._config = survey.config
        self._rates = rates
        self._max_threads = min(max_threads, MAX_THREADS)
        self._built: dict[str, int] = {}
        self._estimates: dict[str, dict[float, int]] = {}

    def work(self, header: Header, finished: Finished) -> Work:
        """Raises RoemerError if the beam cannot be searched as configured."""
        config = self._config
        size = beam_size(header, config.dm, config.searches)
        raw_bytes = header.nsamples * header.nchans * header.nbits // 8
        steps = []
        if not finished.mask and not header.is_time_series:
            steps.append(self._step("mask", workload.mask_units(header), raw_bytes))
        if not finished.sifted:
            if not finished.series:
                units = workload.dedisperse_units(header, size)
                steps.append(self._step("dedisperse", units, raw_bytes + size.series_bytes))
            for search in config.searches:
                steps += self._search_steps(header, size, search, finished)
            sift = self._step("sift", workload.sift_units(size, config), size.series_bytes)
            mem_mb = workload.search_mb(workload.longest_fft(size), 1)
            steps.append(replace(sift, mem_mb=mem_mb))
        steps.append(self._step("fold", workload.fold_units(header, config), raw_bytes))
        return Work(size, steps, 0 if finished.sifted else workload.scratch_bytes(size))

    def bank_orders(self, header: Header, size: BeamSize, search: str) -> tuple[BankOrder, ...]:
        request = self._config.searches[search]
        rungs = math.ceil(math.log(size.searches[search].segment_s, _DURATION_STEP))
        duration_s = _DURATION_STEP**rungs
        origins = segment_origins(header, request.segments) if request.depends_on_epoch else [None]
        return tuple(
            BankOrder(
                self._survey.keys.bank(search, duration_s, origin), search, duration_s, origin
            )
            for origin in origins
        )

    def is_built(self, order: BankOrder) -> bool:
        path = self._survey.layout.work / order.output
        if order.output not in self._built and is_whole(path):
            self._built[order.output] = len(read_bank(path).motions)
        return order.output in self._built

    def templates(self, order: BankOrder) -> int:
        """Counted if the bank is built, and otherwise estimated."""
        if self.is_built(order):
            return self._built[order.output]
        known, duration_s = self._estimates.setdefault(order.search, {}), order.duration_s
        # An estimate takes a second or two, and a survey may have hundreds of lengths.
        is_close = any(math.isclose(other_s, duration_s, rel_tol=0.02) for other_s in known)
        if is_close or (len(known) >= _ESTIMATES and min(known) < duration_s < max(known)):
            logs = np.log(sorted(known.items())).T
            return round(math.exp(np.interp(math.log(duration_s), logs[0], logs[1])))
        known[duration_s] = estimate_templates(self._config.searches[order.search], duration_s)
        return known[duration_s]

    def refuse_the_impossible(self, work: Work) -> None:
        """`plan` prices such work all the same, to show how far out of reach it is."""
        for step in work.steps:
            if step.stage == "bank":
                request, order = self._config.searches[step.search], step.banks[0]
                refuse_oversized(request, order.duration_s, self.templates(order))
            if len(step.parts) > MAX_CHUNKS:
                raise UsageError(
                    f"The search {step.search!r} needs {step.chunks:,} jobs for this beam, and the "
                    f"limit is {MAX_CHUNKS:,}. Narrow the search, or raise chunk_minutes."
                )

    def _search_steps(
        self, header: Header, size: BeamSize, search: str, finished: Finished
    ) -> list[Step]:
        begun = {name: (count, done) for name, count, done in finished.chunks}
        chunks, done = begun.get(search, (0, frozenset()))
        if chunks and len(done) == chunks:
            return []
        orders = self.bank_orders(header, size, search)
        templates = self.templates(orders[0])
        request = self._config.searches[search]
        on_gpu = self._config.backend == "gpu"
        # Once a chunk is done their number is fixed, whatever becomes of rates and settings.
        chunks = chunks or self._count_chunks(size, search, templates, on_gpu)
        units = workload.search_units(size, self._config, search, templates, chunks)
        step = self._step("search", units, size.series_bytes // chunks, on_gpu)
        step = replace(
            step,
            mem_mb=(workload.gpu_search_mb if on_gpu else workload.search_mb)(
                size.searches[search].stored_samples, step.threads, templates
            ),
            search=search,
            parts=tuple(part for part in range(chunks) if part not in done),
            chunks=chunks,
            banks=orders,
        )
        bank = replace(
            self._step("bank", workload.bank_units(request, templates), 0),
            mem_mb=workload.bank_mb(templates),
            search=search,
        )
        return [replace(bank, banks=(o,)) for o in orders if not self.is_built(o)] + [step]

    def _count_chunks(self, size: BeamSize, search: str, templates: int, on_gpu: bool) -> int:
        cluster = self._config.cluster
        whole = workload.search_units(size, self._config, search, templates, 1)
        wall_s = self._rates.seconds("search", whole) / (1 if on_gpu else self._max_threads)
        chunk_s = 60 * min(cluster.chunk_minutes, cluster.max_minutes / 2)
        return min(math.ceil(wall_s / chunk_s), templates * size.searches[search].dm_trials)

    def _step(self, stage: str, units: Units, read_bytes: int, on_gpu: bool = False) -> Step:
        seconds = self._rates.seconds(stage, units)
        shared_s = self._rates.seconds(stage, workload.threaded(units))
        threads = max(round(shared_s / _SECONDS_WORTH_A_THREAD), 1)
        if on_gpu:  # one feeds the card, and enough others whiten trials to keep up with it
            host_s, card_s = (
                self._rates.seconds(stage, {unit: units[unit]})
                for unit in ("prepare_sample", "gpu_template_sample")
            )
            threads = min(1 + math.ceil(host_s / card_s), _MAX_THREADS_FOR_A_GPU)
        threads = min(threads, self._max_threads)
        wall_s = seconds / (1 if on_gpu else threads)
        # A limit is only a bound, so it allows for a slow node and a busy file system.
        minutes = math.ceil((3 * wall_s + read_bytes / _SLOWEST_READ_BYTES_S) / 60) + 10
        minutes = min(minutes, self._config.cluster.max_minutes)
        return Step(stage, units, seconds, threads, workload.STREAMING_MB, minutes, on_gpu=on_gpu)
