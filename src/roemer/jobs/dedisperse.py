"""The time series of every DM trial. They stay in scratch until the beam is done."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from io import BytesIO
from typing import TYPE_CHECKING

from roemer.jobs.digests import NO_SETTINGS, Digests, KeyParts, digest
from roemer.jobs.mask import MASK, clean_beam
from roemer.jobs.stage import Stage, Task
from roemer.jobs.step import MANY_CHANNELS, MANY_DMS, BeamPlan, Step

if TYPE_CHECKING:
    from roemer.config.model import Config
    from roemer.formats.stores.series import Series
    from roemer.formats.stores.store import Place


class DedisperseStage(Stage["Series"]):
    name = "dedisperse"
    output = "scratch/{beam}/series-{key}.h5"
    reads = (MASK,)
    rates = {"start_dedisperse": 0.92, "dedisperse_value": 1.7e-9, "dedisperse_byte": 5.1e-9}
    cases = (MANY_CHANNELS, MANY_DMS)

    def settings(self, config: Config, of: Digests, is_time_series: bool) -> str:
        """A time series keeps its own DM. The site and position set the series' clock."""
        dm = of(config.dm, {"min", "max", "values", "tolerance"} if is_time_series else ())
        return dm if (header := of(config.header)) == NO_SETTINGS else digest(dm, header)

    def key(self, parts: KeyParts, search: str) -> str:
        # Release 0.1 stored no mask for a time series.
        if parts.is_time_series and parts.settings[MASK.name] == NO_SETTINGS:
            return digest(parts.data, parts.settings[self.name])
        return super().key(parts, search)

    def steps(self, beam: BeamPlan) -> Iterator[Step]:
        size = beam.dm_plan.stored_bytes
        yield beam.step(
            self,
            {"dedisperse_value": beam.values, "dedisperse_byte": size},
            beam.file_bytes,
            reads_beam=True,
            # As HDF5 stores it: indexed, and with each row's last piece filled out.
            scratch_bytes=math.ceil(1.01 * size) + min(size, 2**27) + 2**16,
        )

    def make(self, task: Task) -> Series:
        self.run(task, store := BytesIO())
        return self.load(task, [store])

    def run(self, task: Task, output: Place) -> None:
        from roemer.dedisperse.stage import dedisperse

        dedisperse(clean_beam(task), task.config.dm, output, task.threads)

    def load(self, task: Task, files: Sequence[Place]) -> Series:
        from roemer.formats.stores.series import open_series

        return task.files.enter_context(open_series(files[0]))


DEDISPERSE = DedisperseStage()
