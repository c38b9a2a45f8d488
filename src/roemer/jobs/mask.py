"""Which parts of a beam to trust, and how to level the rest."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from roemer.jobs.digests import NO_SETTINGS, Digests, KeyParts, digest
from roemer.jobs.stage import Stage, Task
from roemer.jobs.step import MANY_CHANNELS, BeamPlan, Step

if TYPE_CHECKING:
    from roemer.config.model import Config
    from roemer.formats.observation.beam import Beam
    from roemer.formats.stores.mask import Mask

# These are for channels. A time series is cleaned as if they were left out.
_FILTERBANK_ONLY = {"killfile", "interval_s", "threshold_sigma", "zero_dm"}
_PLACES = {"telescope", "site_itrf_m", "ra", "dec"}  # the other keys of `header` change the samples
# For each channel and interval. The store needs a tenth of that where no level wanders.
_HELD_BYTES_A_CELL, _KEPT_BYTES_A_CELL = 130, 4


class MaskStage(Stage["Mask"]):
    name = "mask"
    output = "beams/{beam}/mask-{key}.h5"
    changes = (
        "Reads 16-bit PSRFITS, a negative ZERO_OFF, INDEXVAL, Stokes parameters, powers near zero, "
        "peasoup's .inf and more telescopes correctly. Takes dropped and saturated samples as "
        "missing, weighs each stretch by its noise, cleans time series, and spares bright pulses.",
        "Follows changes of level and gain, blanks dips and faults in part of the band, drops "
        "channels without sky, keeps single dispersed pulses, and takes sparse counts as data. "
        "Takes a noise diode out.",
    )
    rates = {"start_mask": 1.2, "mask_value": 6.0e-10}
    cases = (MANY_CHANNELS,)

    def settings(self, config: Config, of: Digests, is_time_series: bool) -> str:
        own = of(config.rfi, without={"zaplist", *(_FILTERBANK_ONLY if is_time_series else ())})
        samples = of(config.header, without=_PLACES)
        return own if samples == NO_SETTINGS else digest(own, samples)

    def key(self, parts: KeyParts, search: str) -> str:
        return digest(parts.data, parts.settings[self.name])

    def steps(self, beam: BeamPlan) -> Iterator[Step]:
        from roemer.rfi.cells import interval_samples

        cells = beam.values / interval_samples(beam.header, beam.config.rfi.interval_s)[0]
        yield beam.step(
            self, {"mask_value": beam.values}, beam.file_bytes, reads_beam=True,
            working_mb=_HELD_BYTES_A_CELL * cells / 1e6, kept_bytes=_KEPT_BYTES_A_CELL * cells,
        )  # fmt: skip

    def make(self, task: Task) -> Mask:
        from roemer.rfi.flagging import find_mask

        rfi = task.config.rfi
        if task.data.header.is_time_series:
            rfi = type(rfi)(**rfi.model_dump(exclude=_FILTERBANK_ONLY))
        return find_mask(task.data, rfi, task.threads)

    def run(self, task: Task, output: Path) -> None:
        from roemer.formats.stores.mask import write_mask

        write_mask(output, self.make(task), task.config.rfi.model_dump())

    def load(self, task: Task, files: Sequence[Path]) -> Mask:
        from roemer.formats.stores.mask import read_mask

        return read_mask(files[0])

    def cleaned(self, task: Task) -> tuple[Beam, Mask]:
        return clean_beam(task), task.result(self)


MASK = MaskStage()


def clean_beam(task: Task) -> Beam:
    from roemer.rfi.cleaning import CleanBeam

    return task.injected or CleanBeam(task.data, task.result(MASK), task.threads)
