"""`roemer plan`: what is left of a survey and what it would cost. It writes only maps."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from roemer.config.expected import expected_header
from roemer.config.file import load_config
from roemer.config.manifest import Beam, read_manifest
from roemer.config.model import Config
from roemer.config.population import counted_file
from roemer.config.setting_files import check_setting_files
from roemer.cost.calendar import STORAGE, Hardware, Load, alone_s, bounds_s
from roemer.cost.found import Forecast
from roemer.cost.steps import CLUSTER_BATCHES, MAX_BATCH_BEAMS, Planner, Work
from roemer.dedisperse.smearing import dm_ranges
from roemer.errors import RoemerError, UsageError
from roemer.formats.observation.header import Header
from roemer.formats.observation.reader import open_observation
from roemer.installation import machine_cores
from roemer.jobs import STAGES
from roemer.jobs.step import BeamPlan, Step
from roemer.survey.keys import Products
from roemer.survey.publish import published_rows
from roemer.survey.state import BeamState, Survey, file_facts
from roemer.terminal import counted, spoken_duration

# With more beams than this, one header stands for all files of its kind and nearly its size.
EVERY_HEADER_UP_TO = 100

_RECORDS_A_BEAM = 3  # beside its stores and plots: beam.json, its log and its table


@dataclass
class Cost:
    jobs: int = 0
    cpu_hours: float = 0.0
    gpu_hours: float = 0.0
    rates: list[str] = field(default_factory=list)
    """Where they came from."""
    read_tb: float = 0.0
    written_tb: float = 0.0
    kept_gb: float = 0.0
    peak_memory_gb: float = 0.0
    """The most that one job asks for."""
    used_memory_gb: float = 0.0
    """The most that one should use."""

    def add(self, step: Step, beams: int, source: str) -> None:
        jobs = beams * len(step.outputs)
        self.jobs += jobs
        self.gpu_hours += jobs * step.seconds / 3600 * step.on_gpu
        self.cpu_hours += jobs * step.seconds / 3600 * (not step.on_gpu)
        self.read_tb += jobs * step.read_bytes / 1e12
        self.written_tb += beams * step.scratch_bytes / 1e12
        self.kept_gb += jobs * step.kept_bytes / 1e9
        self.peak_memory_gb = max(self.peak_memory_gb, step.asked_mb / 1e3)
        self.used_memory_gb = max(self.used_memory_gb, step.used_mb / 1e3)
        self.rates = sorted({*self.rates, source})


def plan_survey(
    config_path: Path,
    gpus: int | None = None,
    cores: int | None = None,
    *,
    outdated: bool = False,
    population: Path | None = None,
    false_alarms: float = 0.1,
    maps: Path | None = None,
) -> dict[str, Any]:
    """What `roemer plan --json` prints."""
    if not 1e-12 <= false_alarms <= 1e4:
        raise UsageError(f"The false alarms must lie from 1e-12 to 10,000, not at {false_alarms}.")
    config = load_config(config_path, need_data=False)
    has_manifest = config.manifest.exists() or not config.expect
    beams = read_manifest(config.manifest) if has_manifest else []
    survey = Survey(config, beams, redo_outdated=outdated)
    if not survey.beams and not config.expect:
        raise UsageError(f"{config.manifest} lists no beams. Add some, or an `expect` section.")
    cores = cores or config.cluster.cores or machine_cores()
    plan = _Plan(survey, gpus or config.cluster.gpus, cores)
    costs = plan.summary()
    forecast = Forecast(plan.usual_beam, counted_file(config, population), false_alarms)
    found = forecast.summary()
    if maps:
        forecast.draw_maps(maps)
    return costs | {"population": found, "notes": costs["notes"] + forecast.notes}


def names_a_cluster(config: Config) -> bool:
    cluster = config.cluster
    return bool(cluster.account or cluster.cpu_partition or cluster.gpu_partition or cluster.cores)


class _Plan:
    def __init__(self, survey: Survey, gpus: int, cores: int) -> None:
        self.survey, self.config = survey, survey.config
        self.gpus, self.cores = gpus, cores
        self.on_cluster = names_a_cluster(self.config)
        threads = min(cores, self.config.cluster.cores_per_job) if self.on_cluster else cores
        self.planner = Planner(survey.layout, threads)
        to_come = self.config.expect is not None
        warnings = check_setting_files(self.config, survey.beams, to_come=to_come)
        self.notes = [f"warning: {text}" for text in warnings]
        self.faults: Counter[str] = Counter()
        self._file_bytes: dict[Header, int] = {}
        states = survey.states(older_rows=False)
        self.left = [one for one in states if survey.is_due(one)]
        self.done = len(states) - len(self.left)
        self.loads: list[tuple[Work, int]] = []
        """Of each kind of beam, with the number of its kind."""
        kinds = sorted(self._kinds_of_beam(), key=lambda kind: -kind[2])
        # The bank is estimated for the commonest length and the extremes, and then interpolated.
        by_length = sorted(kinds[1:], key=lambda kind: kind[0].duration_s)
        for header, products, beams in kinds[:1] + by_length[-1:] + by_length[:-1]:
            try:
                work = self.planner.work(header, products, survey.finished(products))
                self.loads.append((self._with_whole_files(work), beams))
            except RoemerError as error:
                self.faults[str(error)] += beams
        try:
            for work, _ in self.loads:
                work.refuse_the_impossible()
        except RoemerError as error:
            self.notes.append(f"`roemer run` will refuse this. {error}")

    def _kinds_of_beam(self) -> Iterator[tuple[Header, Products, int]]:
        """One beam of each kind and progress, with the number like it."""
        unread = self.survey.keys.products("", "", False)
        if not self.survey.beams and (expect := self.config.expect):
            self.notes.append("The manifest lists no beams, so this is the plan for `expect`.")
            yield expected_header(expect), unread, expect.beams
            return
        is_exact = len(self.left) <= EVERY_HEADER_UP_TO
        groups: dict[object, list[BeamState]] = defaultdict(list)
        for one in self.left:
            groups[one.beam if is_exact else _likeness(one.beam)].append(one)
        if not is_exact:
            self.notes.append("One header was read for all files of a kind and nearly one size.")
        expected = expected_header(self.config.expect) if self.config.expect else None
        for group in groups.values():
            header, alike = None, defaultdict[object, list[Products]](list)
            for one in group:
                try:
                    header = header or self._header(one.beam)
                except RoemerError as error:
                    if not expected or _likeness(one.beam) is not None:
                        self.faults[str(error)] += 1
                        continue
                products = self.survey.products_to_make(one) if one.products else unread
                alike[one.products and self._progress(products)].append(products)
            if header := header or expected:
                yield from ((header, same[0], len(same)) for same in alike.values())

    def _header(self, beam: Beam) -> Header:
        header = open_observation(beam.files(), self.config.header).header
        self._file_bytes[header] = sum(fact.st_size for fact in file_facts(beam))
        return header

    def _with_whole_files(self, work: Work) -> Work:
        """A file of several polarisations is larger than its header's samples."""
        more = max(self._file_bytes.get(work.beam.header, 0) - work.beam.file_bytes, 0)
        steps = [replace(s, read_bytes=s.read_bytes + more * s.reads_beam) for s in work.steps]
        return replace(work, steps=steps)

    def _progress(self, products: Products) -> object:
        """The same for beams that have the same jobs left."""
        stores = list(self.survey.stores(products))
        if self.survey.redo_outdated:  # only then is each of them opened
            kept = self.survey.finished(products)
            stores = [store for store in stores if store[1] in kept]
        return products.keys, frozenset((made, chunk) for made, _, chunk in stores)

    def summary(self) -> dict[str, Any]:
        total = Cost()
        stages = {stage.name: Cost() for stage in STAGES}
        searches = {name: Cost() for name in self.config.searches}
        for step, beams in self._steps():
            source = self.planner.rates.source(step.stage.name, step.units)
            for cost in (total, stages[step.stage.name], searches.get(step.search, Cost())):
                cost.add(step, beams, source)
        if total.jobs:
            total.cpu_hours += self._start_s / 3600
        if self.faults:
            self.notes.append(
                f"{counted(self.faults.total(), 'beam')} cannot be searched, and cost nothing "
                f"here. The first: {next(iter(self.faults))}"
            )
        usual = self.usual_beam
        sizes = {
            name: {k: v for stage in STAGES for k, v in stage.describe(usual, name).items()}
            for name in self.config.searches
        }
        self.notes += filter(None, (size.pop("note", None) for size in sizes.values()))
        scratch_bytes, at_once = self._scratch()
        wall_s, bottleneck = self._calendar(at_once) if total.jobs else (0.0, None)
        candidates, files = self._outputs()
        return asdict(total) | {
            "beams": sum(beams for _, beams in self.loads),
            "beams_done": self.done,
            "beams_out_of_date": sum(s.was_done for s in self.left),
            "beams_unusable": self.faults.total(),
            "gpus": self.gpus,
            "cores": self.cores,
            "wall_days": wall_s / 86400,
            "bottleneck": bottleneck,
            "scratch_gb": scratch_bytes / 1e9,
            "candidates": candidates,
            "files": files,
            "dm_steps": list(map(asdict, dm_ranges(usual.header, usual.dm_plan))),
            "searches": {name: sizes[name] | asdict(cost) for name, cost in searches.items()},
            "stages": {name: asdict(cost) for name, cost in stages.items()},
            "notes": self.notes,
        }

    def _steps(self) -> Iterator[tuple[Step, int]]:
        """With the number of beams that take each. What they share is made only once."""
        shared = set()
        for work, beams in self.loads:
            for step in work.steps:
                if not step.is_shared:
                    yield step, beams
                elif step.outputs[0] not in shared:
                    shared.add(step.outputs[0])
                    yield step, 1

    @cached_property
    def usual_beam(self) -> BeamPlan:
        """One of the commonest kind, or a finished one."""
        loads = sorted(self.loads, key=lambda load: (-load[1], -load[0].beam.header.nsamples))
        work = loads[0][0] if loads else None
        for beam in self.survey.beams[:EVERY_HEADER_UP_TO]:
            with suppress(RoemerError):
                if not work:
                    header = self._header(beam)
                    work = self.planner.work(header, self.survey.keys.products("", "", False), {})
        if not work:
            raise UsageError(f"No beam can be searched. {next(iter(self.faults), '')}")
        return work.beam

    def _outputs(self) -> tuple[int, int]:
        """The rows and the files that the beams will leave."""
        rows_so_far, beams_so_far = published_rows(self.survey)
        rows = files = 0.0
        for work, beams in self.loads:
            of_noise = sum(step.rows for step in work.every_step)
            # Finished beams tell what interference and pulsars add. Noise counts as one of them.
            each = (rows_so_far + of_noise) / (beams_so_far + 1)
            kept = {s.outputs[0] for s in work.every_step if not (s.is_shared or s.scratch_bytes)}
            plots = sum(step.plots for step in work.every_step) + each - of_noise
            rows += beams * each
            files += beams * (len(kept) + _RECORDS_A_BEAM + max(plots, 0))
        return round(rows), round(files) + sum(step.is_shared for step, _ in self._steps())

    def _scratch(self) -> tuple[float, int]:
        """The most bytes that the driver would promise, and the beams that it has in flight."""
        limit = self.config.scratch_gb * 1e9
        room = MAX_BATCH_BEAMS * (CLUSTER_BATCHES if self.on_cluster else 1)
        needs = sorted(((work.scratch_bytes, beams) for work, beams in self.loads), reverse=True)
        if needs and needs[0][0] > limit:
            self.notes.append(f"A beam needs {needs[0][0] / 1e9:.3g} GB, above scratch_gb.")
            return needs[0][0], 1
        held, at_once = 0, 0
        for need, beams in needs:
            fitting = min(beams, room - at_once, int((limit - held) // max(need, 1)))
            held += fitting * need
            at_once += fitting
        return held, max(at_once, 1)

    def _calendar(self, at_once: int) -> tuple[float, str]:
        """Its seconds, and what bounds them."""
        cluster, loads = self.config.cluster, []
        for work, beams in self.loads:
            own = [step for step in work.steps if not step.is_shared]
            moved = sum(len(step.outputs) * step.read_bytes + step.scratch_bytes for step in own)
            loads.append(Load(own, beams, moved))
        places = cluster.max_jobs if self.on_cluster else None
        hardware = Hardware(self.gpus, self.cores, places, 1e9 * cluster.storage_gb_s, at_once)
        bounds = bounds_s(loads, hardware)
        limit = max(bounds, key=lambda name: round(bounds[name], 6))
        self.notes.append(f"The calendar time is bound by {limit}, and leaves out queueing.")
        if limit == STORAGE:
            computing_s = max(seconds for name, seconds in bounds.items() if name != STORAGE)
            self.notes.append(
                f"That is at cluster.storage_gb_s: {cluster.storage_gb_s:g}. The computing would "
                f"take {spoken_duration(computing_s)}, with disks that move "
                f"{cluster.storage_gb_s * bounds[STORAGE] / computing_s:.3g} GB/s."
            )
        first_s = alone_s([step for step, _ in self._steps() if step.is_shared], hardware)
        return bounds[limit] + first_s + self._start_s, limit

    @property
    def _start_s(self) -> float:
        return self.planner.rates.seconds("driver", {"start_driver": 1})


def _likeness(beam: Beam) -> tuple[str, int] | None:
    """Its kind of file, and its size to a hundredth. None if it is missing."""
    if not (facts := file_facts(beam)):
        return None
    size = sum(fact.st_size for fact in facts)
    return beam.path.rpartition(".")[2][-4:], round(100 * math.log1p(size))
