"""Each host thread takes a DM trial, and grows all its strips in a few launches."""

import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from roemer.coherent.spectra import Spectra, Transforms
from roemer.gpu.device import Device, OnCard
from roemer.gpu.program import MOST_ROWS
from roemer.grow.climb import Climbed
from roemer.grow.fitting import make_limits
from roemer.grow.gpu.batch import Builder, Packed, row_type
from roemer.grow.gpu.program import PROGRAM
from roemer.grow.gpu.spectra import CardJudge, CardTransforms
from roemer.grow.grower import Followed, Grower, Item, Result
from roemer.grow.layout import Layout, Strip
from roemer.grow.regrow import Regrowth
from roemer.grow.schedule import Schedule
from roemer.grow.strip import quotas_of

# On the card, for each stored sample: its spectrum and series, the padded chunks and their spectra,
# and the work areas of the transforms.
_TRIAL_BYTES = 64
_USUAL_BATCH_BYTES, _MOST_BATCH_BYTES = 1 << 30, 8 << 30
_KEPT_BYTES = 1 << 30  # of packed batches, on the host


class _Part(NamedTuple):
    packed: Packed
    blocks: list[Any]  # what each is for


class CardGrower(Grower):
    def __init__(
        self,
        device: Device,
        layout: Layout,
        log_trials: Mapping[Schedule, float],
        log_most: float,
        threads: int,
    ) -> None:
        super().__init__(log_trials, log_most)
        self._device, self._room, self._lock = device, 1, threading.Lock()
        self._kept: dict[object, list[_Part]] = {}
        self._building: dict[object, threading.Lock] = {}
        self._floors: dict[Schedule, float] = {}
        plan = layout.plan
        samples = plan.length(plan.downsamples.min()) // layout.segments
        device.load(PROGRAM)
        device.share(threads, _TRIAL_BYTES * samples, _USUAL_BATCH_BYTES)

    def each_piece(
        self, grow: Callable[[Item], Iterator[Result]], pieces: Iterable[Item]
    ) -> Iterator[Result]:
        def whole(piece: Item) -> list[Result]:
            return self._device.run(lambda: list(grow(piece)))

        # Neighbouring trials differ fortyfold in cost, so no thread may wait for an earlier one.
        pool = ThreadPoolExecutor(self._device.at_once)
        try:
            yield from chain.from_iterable(pool.map(whole, pieces))
        finally:
            pool.shutdown(cancel_futures=True)

    def each_batch(
        self, grow: Callable[[Sequence[Strip]], Result], strips: Sequence[Strip]
    ) -> Iterator[Result]:
        yield grow(strips)

    def transforms(self, samples: OnCard) -> Transforms:
        return CardTransforms(self._device, samples)

    def follow(self, source: Spectra, strips: Sequence[Strip]) -> Iterator[Followed]:
        for (_, strip, schedule), orbits in self._run(source, lambda: self._parts(source, strips)):
            judge, most = self._judge(source, strip, schedule), quotas_of(schedule, strip.bins).best
            yield Followed(
                strip, schedule, judge, judge.best(orbits, self.least_score(schedule), most)
            )

    def regrow(self, plans: Sequence[Regrowth]) -> list[Climbed]:
        def add(builder: Builder, index: int) -> list[Any]:
            plan = plans[index]
            builder.add_table(plan.judge.cell.template, plan.middle, plan.reach)
            builder.add_regrowth(plan)
            return [(index,)]

        if not plans:
            return []
        source = plans[0].judge.source
        none = np.zeros(0, row_type(len(source.values)))
        found = [Climbed._make(none[name] for name in Climbed._fields)] * len(plans)
        for (index,), orbits in self._run(source, lambda: self._build(source, len(plans), add)):
            found[index] = plans[index].judge.best(orbits, plans[index].floor, 1)
        return found

    def least_score(self, schedule: Schedule) -> float:
        if schedule not in self._floors:
            self._floors[schedule] = super().least_score(schedule)
        return self._floors[schedule]

    def _judge(self, source: Spectra, strip: Strip, schedule: Schedule) -> CardJudge:
        cell = schedule.cell
        limits = make_limits(cell.orbits, cell.chunk_s, strip.middle)
        return CardJudge(source, cell, limits, self._device)

    def _run(self, source: Spectra, parts: Callable[[], list[_Part]]) -> list[tuple[Any, Climbed]]:
        """The blocks that found something, in the order in which they were added."""
        room, found = self._room, list[tuple[Any, Climbed]]()
        for packed, blocks in parts():
            if (own := packed.run(self._device, source)) is None:
                self._room = max(self._room, 2 * room)
                return self._run(source, parts)
            found += [(blocks[block], orbits) for block, orbits in own.items()]
        return sorted(found, key=lambda one: one[0][0])

    def _parts(self, source: Spectra, strips: Sequence[Strip]) -> list[_Part]:
        """Many DM trials have the same strips, so the last used are kept."""

        def add(builder: Builder, index: int) -> list[Any]:
            strip = strips[index]
            builder.add_table(strip.cell.template, strip.middle, strip.reach)
            for schedule in strip.schedules:
                judge = self._judge(source, strip, schedule)
                builder.add_cell(judge, schedule, strip.bins, self.least_score(schedule))
            return [((index, at), strip, one) for at, one in enumerate(strip.schedules)]

        spectra = source.values.shape, source.bins_per_turn[0], bool(source.mirrors[0])
        key = *map(id, strips), spectra, self._room, self._device.batch_bytes
        with self._building.setdefault(key, threading.Lock()):  # other trials go on meanwhile
            parts = self._kept.get(key) or self._build(source, len(strips), add)
            self._keep(key, parts)
        return parts

    def _keep(self, key: object, parts: list[_Part]) -> None:
        with self._lock:
            self._kept.pop(key, None)
            self._kept[key] = parts
            while sum(len(one.packed.data) for one in chain(*self._kept.values())) > _KEPT_BYTES:
                del self._kept[next(iter(self._kept))]

    def _build(
        self, source: Spectra, tables: int, add: Callable[[Builder, int], list[Any]]
    ) -> list[_Part]:
        """`add` adds a table and its blocks, and says what those are for."""
        parts, index = [], 0
        most_bytes = min(self._device.batch_bytes, _MOST_BATCH_BYTES)
        while index < tables:
            builder, first, blocks = Builder(source, self._room), index, []
            while index < min(tables, first + MOST_ROWS) and builder.memory_bytes <= most_bytes:
                blocks += add(builder, index)
                index += 1
            packed, order = builder.finish()
            parts.append(_Part(packed, [blocks[at] for at in order]))
        return parts
