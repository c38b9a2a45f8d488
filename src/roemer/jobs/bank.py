"""The templates of one search and one length, which all beams share."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from roemer.jobs.digests import Digests, KeyParts, digest
from roemer.jobs.parts import in_parts, with_banks
from roemer.jobs.stage import Stage, Task
from roemer.jobs.step import BeamPlan, Case, Step

if TYPE_CHECKING:
    from roemer.config.model import Config, SearchConfig
    from roemer.formats.observation.header import Header
    from roemer.formats.stores.bank import Bank
    from roemer.orbit.epoch import Mjd

# Banks are built for the next of these lengths, so that beams of nearly one length share theirs.
_DURATION_STEP = 1.005
_ESTIMATES = 3  # of each search's bank, between which the others are interpolated
_ORBITS = {"orbit": "circular", "min_spin_period_ms": 10, "max_companion_mass": 1.6}


class BankStage(Stage[list["Bank"]]):
    """Its result is one bank for all segments, or one for each."""

    name = "bank"
    output = "banks/{key}.h5"
    per_search = True
    changes = ("Follows the orbit of a `par` file to the beam's date, by OMDOT, PBDOT and others.",)
    rates = {"start_bank": 0.86, "bank_verified": 0.24, "bank_template": 0.00047}
    cases = tuple(
        Case(2**20, search=_ORBITS | {"orbital_period_h": hours}) for hours in ([2, 12], [0.25, 1])
    )

    def settings(self, config: Config, of: Digests, is_time_series: bool) -> dict[str, str]:
        from roemer.bank.request import BankRequest

        return {
            name: of(search, without=type(search).model_fields.keys() - BankRequest.model_fields)
            for name, search in config.searches.items()
        }

    def key(self, parts: KeyParts, search: str) -> str:
        """`steps` completes it, once the beam's length is known."""
        return str(parts.settings[self.name][search])

    def steps(self, beam: BeamPlan) -> Iterator[Step]:
        from roemer.bank.estimate import refuse_oversized

        for name, search in with_banks(beam.config).items():
            duration_s, templates = _rounded_s(beam.header, search), self.templates(beam, name)
            is_verified = not search.is_still and bool(search.orbit or search.has_orbit_limits)
            is_placed = search.orbit in ("circular", "elliptical")
            for output, origin in self._files(beam, name).items():
                yield beam.step(
                    self,
                    {"bank_verified": int(is_verified), "bank_template": is_placed * templates},
                    0,
                    search=name,
                    output=output,
                    working_mb=100 * is_verified + templates / 250,
                    arguments={"duration_s": duration_s, "origin": origin and asdict(origin)},
                    check=partial(refuse_oversized, search, duration_s, templates),
                )

    def describe(self, beam: BeamPlan, search: str) -> dict[str, Any]:
        is_estimate = self._counted(beam, search) is None
        return {"templates": self.templates(beam, search), "templates_estimated": is_estimate}

    def make(self, task: Task) -> list[Bank]:
        from roemer.bank.build import build_bank
        from roemer.orbit.epoch import Mjd

        search = task.config.searches[task.search]
        origins: Sequence[Mjd | None]
        if duration_s := task.arguments.get("duration_s"):
            origins = [(origin := task.arguments["origin"]) and Mjd(**origin)]
        else:
            header = task.data.header
            duration_s, origins = segment_s(header, search), _segment_origins(header, search)
        if (key := (self.name, task.search, f"{duration_s:.6g}", *origins)) not in task.memo:
            build = partial(build_bank, search, duration_s, threads=task.threads)
            task.memo[key] = [build(origin=at) for at in origins]
        return list(task.memo[key])

    def run(self, task: Task, output: Path) -> None:
        from roemer.formats.stores.bank import write_bank

        write_bank(output, self.make(task)[0])

    def load(self, task: Task, files: Sequence[Path]) -> list[Bank]:
        from roemer.formats.stores.bank import read_bank

        return [read_bank(path) for path in files]

    def templates(self, beam: BeamPlan, name: str) -> int:
        """Counted if the bank is built, and otherwise estimated."""
        import numpy as np

        from roemer.bank.estimate import estimate_templates

        if (counted := self._counted(beam, name)) is not None:
            return counted
        search = beam.config.searches[name]
        duration_s = _rounded_s(beam.header, search)
        known: dict[float, int] = beam.memo.setdefault(beam.names[self.name, name], {})
        # An estimate takes a second or two, and a survey may have hundreds of lengths.
        is_close = any(math.isclose(other_s, duration_s, rel_tol=0.02) for other_s in known)
        if is_close or (len(known) >= _ESTIMATES and min(known) < duration_s < max(known)):
            logs = np.log(np.array(sorted(known.items()), dtype=float)).T
            return round(math.exp(np.interp(math.log(duration_s), logs[0], logs[1])))
        known[duration_s] = estimate_templates(search, duration_s)
        return known[duration_s]

    def _counted(self, beam: BeamPlan, name: str) -> int | None:
        from roemer.formats.stores.bank import read_bank
        from roemer.formats.stores.store import stored_revisions

        path = beam.work / next(iter(self._files(beam, name)))
        if path not in beam.memo and stored_revisions(path) is not None:
            beam.memo[path] = len(read_bank(path).motions)
        return beam.memo.get(path)

    def _files(self, beam: BeamPlan, name: str) -> dict[str, Mjd | None]:
        """Each revision has its own, and a search that has begun keeps to the one it began with."""
        search, request = beam.config.searches[name], Path(beam.names[self.name, name]).stem
        stems = tuple(own.partition("{")[0] for (_, of), own in beam.names.items() if of == name)
        begun = (by.get(self.name, 1) for at, by in beam.finished.items() if at.startswith(stems))
        revision = min(begun, default=self.revision)
        length = f"{_rounded_s(beam.header, search):.6g}"
        return {
            self.output.format(key=digest(request, length, at, *[revision] * (revision > 1))): at
            for at in _segment_origins(beam.header, search)
        }


def segment_s(header: Header, search: SearchConfig) -> float:
    """The length that the bank is for."""
    return header.duration_s / in_parts(search, header.duration_s).segments


def _segment_origins(header: Header, search: SearchConfig) -> Sequence[Mjd | None]:
    """When each segment's first sample reaches the barycentre, if the bank depends on that."""
    from roemer.formats.observation.beam import beam_clock

    if not search.depends_on_epoch:
        return [None]
    clock, count = beam_clock(header), in_parts(search, header.duration_s).segments
    return [clock.starting_at(header.duration_s * k / count).origin for k in range(count)]


def _rounded_s(header: Header, search: SearchConfig) -> float:
    return _DURATION_STEP ** math.ceil(math.log(segment_s(header, search), _DURATION_STEP))


BANK = BankStage()
