"""`roemer plan`: what is left of a survey and what it would cost. It writes nothing."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from roemer.config.expected import expected_header
from roemer.config.file import load_config
from roemer.config.manifest import Beam, read_manifest
from roemer.config.model import Config
from roemer.cost.rates import Rates
from roemer.cost.steps import Planner, Step, Work
from roemer.errors import RoemerError, UsageError
from roemer.formats.observation.header import Header
from roemer.formats.observation.reader import open_observation
from roemer.run.batcher import CLUSTER_LANES, MAX_SLICE_BEAMS
from roemer.run.profile import machine_cores
from roemer.survey.state import BeamState, Finished, Survey, file_facts
from roemer.terminal import counted

STAGES = ("bank", "mask", "dedisperse", "search", "sift", "fold")

# With more beams than this, one header stands for all files of its kind and nearly its size.
EVERY_HEADER_UP_TO = 100


@dataclass
class Cost:
    jobs: int = 0
    cpu_hours: float = 0.0
    gpu_hours: float = 0.0
    rates: list[str] = field(default_factory=list)
    """Where they came from."""

    def add(self, step: Step, beams: int, source: str) -> None:
        jobs = beams * len(step.parts)
        self.jobs += jobs
        self.gpu_hours += jobs * step.seconds / 3600 * step.on_gpu
        self.cpu_hours += jobs * step.seconds / 3600 * (not step.on_gpu)
        self.rates = sorted({*self.rates, source})


def plan_survey(
    config_path: Path, gpus: int | None = None, cores: int | None = None
) -> dict[str, Any]:
    """What `roemer plan --json` prints."""
    config = load_config(config_path, need_data=False)
    has_manifest = config.manifest.exists() or not config.expect
    survey = Survey(config, read_manifest(config.manifest) if has_manifest else [])
    if not survey.beams and not config.expect:
        raise UsageError(f"{config.manifest} lists no beams. Add some, or an `expect` section.")
    cores = cores or config.cluster.cores or machine_cores()
    return _Plan(survey, gpus or config.cluster.gpus, cores).summary()


def names_a_cluster(config: Config) -> bool:
    cluster = config.cluster
    return bool(cluster.account or cluster.cpu_partition or cluster.gpu_partition or cluster.cores)


class _Plan:
    def __init__(self, survey: Survey, gpus: int, cores: int) -> None:
        self.survey, self.config = survey, survey.config
        self.gpus, self.cores = gpus, cores
        self.on_cluster = names_a_cluster(self.config)
        threads = min(cores, self.config.cluster.cores_per_job) if self.on_cluster else cores
        self.rates = Rates(survey.layout)
        self.planner = Planner(survey, self.rates, threads)
        self.notes: list[str] = []
        self.faults: Counter[str] = Counter()
        standings = survey.standings(older_rows=False)
        self.left = [standing for standing in standings if standing.state != "done"]
        self.done = len(standings) - len(self.left)
        self.loads: list[tuple[Header, Work, int]] = []
        kinds = Counter(self._kinds_of_beam()).most_common()
        # The bank is estimated for the commonest length and the extremes, and then interpolated.
        by_length = sorted(kinds[1:], key=lambda kind: kind[0][0].duration_s)
        for (header, finished), beams in kinds[:1] + by_length[-1:] + by_length[:-1]:
            try:
                self.loads.append((header, self.planner.work(header, finished), beams))
            except RoemerError as error:
                self.faults[str(error)] += beams
        try:
            for _, work, _ in self.loads:
                self.planner.refuse_the_impossible(work)
        except RoemerError as error:
            self.notes.append(f"`roemer run` will refuse this. {error}")

    def _kinds_of_beam(self) -> Iterator[tuple[Header, Finished]]:
        if not self.survey.beams and (expect := self.config.expect):
            self.notes.append("The manifest lists no beams, so this is the plan for `expect`.")
            yield from [(expected_header(expect), Finished())] * expect.beams
            return
        is_exact = len(self.left) <= EVERY_HEADER_UP_TO
        groups: dict[object, list[BeamState]] = defaultdict(list)
        for standing in self.left:
            groups[standing.beam if is_exact else _likeness(standing.beam)].append(standing)
        if not is_exact:
            self.notes.append("One header was read for all files of a kind and nearly one size.")
        expected = self.config.expect and expected_header(self.config.expect)
        for group in groups.values():
            header = None
            for standing in group:
                beam, products = standing.beam, standing.products
                try:
                    header = header or open_observation(beam.files()).header
                except RoemerError as error:
                    if expected and _likeness(beam) is None:
                        yield expected, Finished()
                    else:
                        self.faults[str(error)] += 1
                    continue
                finished = products and self.survey.finished(beam, products, verify=is_exact)
                yield header, finished or Finished()

    def summary(self) -> dict[str, Any]:
        total = Cost()
        stages = {stage: Cost() for stage in STAGES}
        searches = {name: Cost() for name in self.config.searches}
        for step, beams in self._steps():
            source = self.rates.source(step.stage, step.units)
            for cost in (total, stages[step.stage], searches.get(step.search, Cost())):
                cost.add(step, beams, source)
        if total.jobs:
            total.cpu_hours += self.rates.seconds("driver", {"start_driver": 1}) / 3600
        if self.faults:
            self.notes.append(
                f"{counted(self.faults.total(), 'beam')} cannot be searched, and cost nothing "
                f"here. The first: {next(iter(self.faults))}"
            )
        sizes = self._search_sizes()
        scratch_bytes, at_once = self._scratch()
        return asdict(total) | {
            "beams": sum(beams for *_, beams in self.loads),
            "beams_done": self.done,
            "beams_out_of_date": sum(s.was_done for s in self.left),
            "beams_unusable": self.faults.total(),
            "gpus": self.gpus,
            "cores": self.cores,
            "wall_days": self._wall_hours(total, stages["bank"], at_once) / 24,
            "scratch_gb": scratch_bytes / 1e9,
            "searches": {name: sizes[name] | asdict(cost) for name, cost in searches.items()},
            "stages": {name: asdict(cost) for name, cost in stages.items()},
            "notes": self.notes,
        }

    def _steps(self) -> Iterator[tuple[Step, int]]:
        """With the number of beams that take each. A bank is built only once."""
        banks = set()
        for _, work, beams in self.loads:
            for step in work.steps:
                if step.stage != "bank":
                    yield step, beams
                elif step.banks[0].output not in banks:
                    banks.add(step.banks[0].output)
                    yield step, 1

    def _search_sizes(self) -> dict[str, dict[str, Any]]:
        """Of the commonest kind of beam, or of a finished one."""
        typical = max(self.loads, key=lambda load: (load[2], load[0].nsamples), default=None)
        header, work = typical[:2] if typical else (None, None)
        for beam in self.survey.beams[:EVERY_HEADER_UP_TO]:
            with suppress(RoemerError):
                if not work:
                    header = open_observation(beam.files()).header
                    work = self.planner.work(header, Finished(sifted=True))
        if not header or not work:
            raise UsageError(f"No beam can be searched. {next(iter(self.faults), '')}")
        sizes = {}
        for name, part in work.size.searches.items():
            order = self.planner.bank_orders(header, work.size, name)[0]
            sizes[name] = {
                "templates": self.planner.templates(order),
                "templates_estimated": not self.planner.is_built(order),
                "dm_trials": part.dm_trials,
                "samples": part.samples,
            }
        return sizes

    def _scratch(self) -> tuple[float, int]:
        """The most bytes that the driver would promise, and the beams that it has in flight."""
        limit = self.config.scratch_gb * 1e9
        room = MAX_SLICE_BEAMS * (CLUSTER_LANES if self.on_cluster else 1)
        needs = sorted(((work.scratch_bytes, beams) for _, work, beams in self.loads), reverse=True)
        if needs and needs[0][0] > limit:
            self.notes.append(f"A beam needs {needs[0][0] / 1e9:.3g} GB, above scratch_gb.")
            return needs[0][0], 1
        held, at_once = 0, 0
        for need, beams in needs:
            fitting = min(beams, room - at_once, int((limit - held) // max(need, 1)))
            held += fitting * need
            at_once += fitting
        return held, max(at_once, 1)

    def _wall_hours(self, total: Cost, banks: Cost, at_once: int) -> float:
        """Whichever takes longest: the GPUs, the cores, the queue, or the beams in flight."""
        paths_h, job_hours = [(0.0, 0)], 0.0
        for _, work, beams in self.loads:
            longest_s: dict[str, float] = defaultdict(float)
            for step in work.steps:
                longest_s[step.stage] = max(longest_s[step.stage], step.wall_s)
                job_hours += (step.stage != "bank") * beams * len(step.parts) * step.wall_s / 3600
            longest_s.pop("bank", None)
            paths_h.append((sum(longest_s.values()) / 3600, beams))
        bounds = {
            "GPUs": total.gpu_hours / self.gpus,
            "cores": (total.cpu_hours - banks.cpu_hours) / self.cores,
            "cluster.max_jobs": job_hours / self.config.cluster.max_jobs * self.on_cluster,
            "one beam's chain of jobs": max(paths_h)[0],
            "scratch_gb": sum(hours * beams for hours, beams in paths_h) / at_once,
        }
        limit = max(bounds, key=lambda name: round(bounds[name], 9))
        if total.jobs:
            self.notes.append(f"The calendar time is bound by {limit}, and leaves out queueing.")
        bank_s = max((step.wall_s for step, _ in self._steps() if step.stage == "bank"), default=0)
        return bounds[limit] + bank_s / 3600


def _likeness(beam: Beam) -> tuple[str, int] | None:
    """Its kind of file, and its size to a hundredth. None if it is missing."""
    if not (facts := file_facts(beam)):
        return None
    size = sum(fact.st_size for fact in facts)
    return beam.path.rpartition(".")[2][-4:], round(100 * math.log1p(size))
