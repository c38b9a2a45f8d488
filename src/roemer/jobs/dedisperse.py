"""The time series of every DM trial. They stay in scratch until the beam is done."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from io import BytesIO
from typing import TYPE_CHECKING

from roemer.jobs.digests import NO_SETTINGS, Digests, KeyParts, digest
from roemer.jobs.known import KNOWN, removal_values, searched_beam
from roemer.jobs.mask import MASK
from roemer.jobs.stage import Stage, Task
from roemer.jobs.step import MANY_CHANNELS, MANY_DMS, BeamPlan, Step

if TYPE_CHECKING:
    from roemer.config.model import Config
    from roemer.dedisperse.work import Work
    from roemer.formats.stores.series import Series
    from roemer.formats.stores.store import Place

_PASSES_A_BYTE = 4  # packing and writing a byte takes as long
_UNLOADED_MB = 100  # of the libraries, which this job does without


class DedisperseStage(Stage["Series"]):
    name = "dedisperse"
    output = "scratch/{beam}/series-{key}.h5"
    reads = (MASK, KNOWN)
    changes = ("Stores series at a byte a sample, and cuts the band into runs of equal sweep.",)
    rates = {"start_dedisperse": 0.92, "dedisperse_value": 5.5e-10, "dedisperse_pass": 4.7e-10}
    cases = (MANY_CHANNELS, MANY_DMS)

    def settings(self, config: Config, of: Digests, is_time_series: bool) -> str:
        """A time series keeps its own DM. The site and position set the series' clock."""
        dm = of(config.dm, {"min", "max", "values", "tolerance"} if is_time_series else ())
        return dm if (header := of(config.header)) == NO_SETTINGS else digest(dm, header)

    def key(self, parts: KeyParts, search: str) -> str:
        if known := parts.key(KNOWN):
            return digest(known, parts.settings[self.name])
        # Release 0.1 stored no mask for a time series.
        if parts.is_time_series and parts.settings[MASK.name] == NO_SETTINGS:
            return digest(parts.data, parts.settings[self.name])
        return digest(parts.key(MASK), parts.settings[self.name])

    def steps(self, beam: BeamPlan) -> Iterator[Step]:
        size, work = beam.dm_plan.stored_bytes, _work(beam)
        passes = work.passes * beam.header.nsamples + _PASSES_A_BYTE * size
        units = {"dedisperse_value": beam.values + removal_values(beam), "dedisperse_pass": passes}
        threads = len(work.stretches(beam.header.nsamples, beam.threads(self, units)))
        yield beam.step(
            self,
            units,
            beam.file_bytes,
            threads=threads,
            reads_beam=True,
            working_mb=max(threads * work.thread_bytes / 1e6 - _UNLOADED_MB, 0),
            scratch_bytes=math.ceil(1.01 * size) + 2**16,  # with its checksums and its plan
        )

    def make(self, task: Task) -> Series:
        self.run(task, store := BytesIO())
        return self.load(task, [store])

    def run(self, task: Task, output: Place) -> None:
        from roemer.dedisperse.stage import dedisperse

        dedisperse(searched_beam(task), task.config.dm, output, task.threads)

    def load(self, task: Task, files: Sequence[Place]) -> Series:
        from roemer.formats.stores.series import open_series

        return task.files.enter_context(open_series(files[0]))


DEDISPERSE = DedisperseStage()


def _work(beam: BeamPlan) -> Work:
    from roemer.dedisperse.work import Work

    header, plan = beam.header, beam.dm_plan
    shape = (
        plan.dms.tobytes(),
        plan.downsamples.tobytes(),
        header.nchans,
        plan.sweep_s,
        plan.tsamp_s,
    )
    if (key := (DEDISPERSE.name, shape)) not in beam.memo:
        beam.memo[key] = Work(header, plan)
    work: Work = beam.memo[key]
    return work
