"""What the stages that find peaks have in common."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from roemer.jobs.bank import BANK
from roemer.jobs.dedisperse import DEDISPERSE
from roemer.jobs.digests import Digests, digest
from roemer.jobs.stage import Stage, Task

if TYPE_CHECKING:
    from roemer.config.model import Config, SearchConfig
    from roemer.formats.stores.peaks import SearchResult
    from roemer.search.whitening import Whitener


class PeaksStage(Stage["SearchResult"]):
    """Each job finds the peaks of one chunk of one search."""

    reads = (DEDISPERSE, BANK)
    per_search = True
    serial_share = 0.0

    def run(self, task: Task, output: Path) -> None:
        from roemer.formats.stores.peaks import write_peaks

        part = {name: task.arguments[name] for name in ("chunk", "chunks")}
        write_peaks(output, self.make(task), task.config.searches[task.search].model_dump() | part)

    def load(self, task: Task, files: Sequence[Path]) -> SearchResult:
        from roemer.formats.stores.peaks import read_peaks

        return read_peaks(files)

    def join(self, files: Sequence[Path], output: Path) -> None:
        from roemer.formats.stores.peaks import join_peaks

        join_peaks(files, output)


def whitener(task: Task) -> Whitener:
    from roemer.formats.ancillary.zaplist import read_zaplist
    from roemer.search.whitening import Whitener

    rfi = task.config.rfi
    zaplist = read_zaplist(rfi.zaplist) if rfi.zaplist else None
    return Whitener(task.result(DEDISPERSE), zaplist, rfi.zero_dm)


def search_settings(config: Config, of: Digests, search: SearchConfig) -> str:
    zapping = of(config.rfi, type(config.rfi).model_fields.keys() - {"zaplist", "zero_dm"})
    own = of(search, without=search.SPENDING)
    return digest(own, zapping, of(config.sift))


def search_mb(samples: int, threads: int, templates: int = 0) -> float:
    """`threads` counts those that resample a series."""
    return ((30 + 12 * threads) * samples + 200 * templates) / 1e6
