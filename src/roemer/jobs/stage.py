"""What a stage declares, and the task that it is given."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NamedTuple, TypeVar, cast

from roemer.jobs.digests import digest

if TYPE_CHECKING:
    from roemer.arrays import Floats
    from roemer.config.model import Config
    from roemer.formats.observation.beam import Beam
    from roemer.formats.observation.header import Observation
    from roemer.formats.stores.mask import Mask
    from roemer.formats.stores.series import DmPlan, Series
    from roemer.jobs.digests import Digests, KeyParts
    from roemer.jobs.step import BeamPlan, Case, Step
    from roemer.population.seen import Seen

Result = TypeVar("Result")
Spins = tuple[float, float]
"""The lowest and highest frequency."""


class GpuFinding(NamedTuple):
    label: str
    text: str
    rates: Mapping[str, float]


class Stage(ABC, Generic[Result]):
    name: ClassVar[str]
    """Also that of its rule."""
    output: ClassVar[str]
    """In the work folder. Beams share a file whose name has no {beam}."""
    reads: ClassVar[tuple[Stage[Any], ...]] = ()
    per_search: ClassVar[bool] = False
    changes: tuple[str, ...] = ()
    """A line for each revision after the first: what it does differently, as `status` prints it."""
    rates: ClassVar[Mapping[str, float]]
    """CPU seconds for each unit of its work, from `roemer doctor` on an AMD EPYC (Zen 3)."""
    serial_units: ClassVar[tuple[str, ...]] = ()
    """Those that more cores do not share, beside its start."""
    serial_share: ClassVar[float] = 0.05
    """Of the other units, the part that one thread does while the rest wait."""
    cases: ClassVar[tuple[Case, ...]] = ()
    """On which `roemer doctor` measures the rates."""
    smallest_search: ClassVar[Mapping[str, Any] | None] = None
    """One on which `roemer doctor` times its start, if an isolated search gives it no job."""

    @property
    def revision(self) -> int:
        return 1 + len(self.changes)

    @property
    def lineage(self) -> set[str]:
        """Itself, and every stage that its result depends on."""
        return {self.name}.union(*(stage.lineage for stage in self.reads))

    def settings(self, config: Config, of: Digests, is_time_series: bool) -> Any:
        """The digest of the settings that decide its result, beyond those of earlier stages."""
        return None

    def key(self, parts: KeyParts, search: str) -> str:
        return digest(*(parts.key(stage) for stage in self.reads), parts.settings[self.name])

    @abstractmethod
    def steps(self, beam: BeamPlan) -> Iterable[Step]:
        """Its jobs for one beam, finished or not, from the header alone."""

    def describe(self, beam: BeamPlan, search: str) -> dict[str, Any]:
        """What it adds to a search's entry in `roemer plan`."""
        return {}

    def needed_snr(
        self, beam: BeamPlan, search: str, seen: Seen, false_alarms: float
    ) -> Floats | float:
        """At which it should find half of the pulsars like each, beside the other searches."""
        return math.inf

    @abstractmethod
    def make(self, task: Task) -> Result:
        """The work itself. A job, an injection and the Python interface all come through here."""

    @abstractmethod
    def run(self, task: Task, output: Path) -> None:
        """Make the result, and store it."""

    def check_gpu(self, series: Series, spin_hz: float, trials: int) -> list[GpuFinding]:
        """For `roemer doctor`: find this binary on a GPU as on a CPU, and time so many trials."""
        return []

    def cleaned(self, task: Task) -> tuple[Beam, Mask] | None:
        """If it cleans the beam: that beam, to which `roemer inject` adds pulsars, and its mask."""
        return None

    def dm_indices(self, task: Task, plan: DmPlan, spins_hz: Spins) -> set[int]:
        """The trials of this plan in which it looks for these spins, in the task's search."""
        return set()

    def warnings(self, task: Task) -> tuple[str, ...]:
        """Of the last stage, once it has run: what `status` says of the finished beam."""
        return ()

    def known_snrs(self, task: Task) -> Mapping[str, float]:
        """Likewise: the S/N of each timing solution that the beam holds."""
        return {}

    def load(self, task: Task, files: Sequence[Path]) -> Result:
        """What `run` stored, from all the jobs of one beam and search."""
        raise NotImplementedError(f"no stage reads {self.name}")

    def join(self, files: Sequence[Path], output: Path) -> None:
        """Store all of a search's chunks as one, from which `load` gives the same."""
        raise NotImplementedError(f"{self.name} has no chunks")


@dataclass(frozen=True)
class Focus:
    """The part of a beam's work that lies near injected pulsars. All thresholds are the whole's."""

    plan: DmPlan
    """The whole one."""
    indices: Sequence[int]
    """Of its trials, those that the task's config has."""
    spins_hz: Mapping[tuple[str, str], Mapping[int, Sequence[Spins]]]
    """What is wanted of each stage and search, in some of those trials."""


@dataclass
class Task:
    """One beam on its way through the stages. Leaving `files` closes what the stages opened."""

    config: Config
    observation: Observation | None = None
    """None in a job that does not read the beam."""
    threads: int = 1
    search: str = ""
    """The name of the one in hand, in a stage that is `per_search`."""
    inputs: Mapping[str, Mapping[str, Sequence[Path]]] = field(default_factory=dict)
    """Stored results, by stage and search."""
    arguments: Mapping[str, Any] = field(default_factory=dict)
    """Of a job: those of its step, `chunk` and `chunks`, and the beam's names and places."""
    injected: Beam | None = None
    """Stands in for the cleaned beam."""
    focus: Focus | None = None
    results: dict[tuple[str, str], Any] = field(default_factory=dict)
    memo: dict[object, Any] = field(default_factory=dict)
    """What beams share. The tasks of one config may be given the same."""
    files: ExitStack = field(default_factory=ExitStack)

    @property
    def data(self) -> Observation:
        assert self.observation, "this stage's steps must set `reads_beam`"
        return self.observation

    def result(self, stage: Stage[Result], search: str | None = None) -> Result:
        """Loaded if it is among the inputs, and otherwise made now, with whatever that needs."""
        search = (search or self.search) if stage.per_search else ""
        if (stage.name, search) not in self.results:
            task, stored = replace(self, search=search), self.inputs.get(stage.name, {}).get(search)
            self.results[stage.name, search] = (
                stage.load(task, stored) if stored else stage.make(task)
            )
        return cast(Result, self.results[stage.name, search])
