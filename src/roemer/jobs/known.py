"""Fold the timing solutions that lie in a beam, and take the bright ones out of it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from roemer.compare.solutions import Solutions, field_of
from roemer.jobs.digests import Digests, KeyParts, digest
from roemer.jobs.mask import MASK, clean_beam
from roemer.jobs.stage import Stage, Task
from roemer.jobs.step import BeamPlan, Step

if TYPE_CHECKING:
    from roemer.config.model import Config
    from roemer.formats.observation.beam import Beam
    from roemer.formats.observation.header import Header
    from roemer.formats.stores.known import KnownFolds
    from roemer.formats.stores.mask import Mask

_LIKELY_BRIGHT = 3  # how many are is not known until they are folded
_REMOVAL_COST = 4.5


class KnownStage(Stage["KnownFolds"]):
    name = "known"
    output = "beams/{beam}/known-{key}.h5"
    reads = (MASK,)
    rates = {"start_known": 1.5}
    serial_units = ("fold_candidate",)

    def settings(self, config: Config, of: Digests, is_time_series: bool) -> _Settings | None:
        if (folder := config.known_pars) and folder not in of.memo:
            of.memo[folder] = _Settings(Solutions(folder), of, of(config.header))
        return of.memo.get(folder)

    def key(self, parts: KeyParts, search: str) -> str:
        """Empty for a beam that holds none, whose other keys are then as if none were given."""
        own: _Settings | None = parts.settings[self.name]
        if not (own and (files := own.solutions.within(parts.sky))):
            return ""
        return digest(parts.key(MASK), own.of_files(files))

    def steps(self, beam: BeamPlan) -> Iterator[Step]:
        if count := len(_files(beam.config, beam.header, beam.memo)):
            units = {"fold_value": 2 * beam.values + removal_values(beam), "fold_candidate": count}
            held_mb = 3 * min(count, 200)
            yield beam.step(self, units, 2 * beam.file_bytes, reads_beam=True, working_mb=held_mb)

    def make(self, task: Task) -> KnownFolds:
        from roemer.formats.stores.known import KnownFolds

        if not (files := _files(task.config, task.data.header, task.memo)):
            return KnownFolds()
        from roemer.fold.known import fold_known
        from roemer.formats.ancillary.par import read_par

        solutions = {name: read_par(file) for name, file in files.items()}
        return fold_known(clean_beam(task), solutions, task.threads)

    def run(self, task: Task, output: Path) -> None:
        from roemer.formats.stores.known import write_known

        write_known(output, self.make(task), {"known_pars": task.config.known_pars})

    def load(self, task: Task, files: Sequence[Path]) -> KnownFolds:
        from roemer.formats.stores.known import read_known

        return read_known(files[0])

    def cleaned(self, task: Task) -> tuple[Beam, Mask]:
        return searched_beam(task), task.result(MASK)


KNOWN = KnownStage()


class _Settings:
    """A solution counts by its content, and only for the beams that hold it."""

    def __init__(self, solutions: Solutions, of: Digests, header: str) -> None:
        self.solutions, self._header = solutions, header
        self._contents = {name: of.content(file) for name, file in solutions.files.items()}

    def of_files(self, names: dict[str, Path]) -> str:
        return digest(self._header, *(f"{name} {self._contents[name]}" for name in names))

    def __str__(self) -> str:
        return self.of_files(self.solutions.files)


def _files(config: Config, header: Header, memo: dict[object, Solutions]) -> dict[str, Path]:
    if not (folder := config.known_pars):
        return {}
    if folder not in memo:
        memo[folder] = Solutions(folder)
    return memo[folder].within(field_of(header))


def removal_values(beam: BeamPlan) -> float:
    """What it adds to a pass over the beam, in units of reading a value."""
    count = min(len(_files(beam.config, beam.header, beam.memo)), _LIKELY_BRIGHT)
    return _REMOVAL_COST * count * beam.values


def searched_beam(task: Task) -> Beam:
    """The clean beam, without its bright known pulsars."""
    if task.injected or not (bright := task.result(KNOWN).bright):
        return clean_beam(task)
    from roemer.fold.removal import BeamWithout

    return BeamWithout(clean_beam(task), bright, task.threads)
