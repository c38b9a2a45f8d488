"""Where things lie in a survey's results folder."""

import hashlib
import os
import shutil
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

TABLE = "candidates.csv"  # of one beam
BEAM_ID = "[A-Za-z0-9-]+_[A-Za-z0-9-]+_[0-9a-f]{10}"


@dataclass(frozen=True)
class Layout:
    """Snakemake runs in `work`, and sees only relative names that are made of plain characters."""

    results: Path

    @cached_property
    def work(self) -> Path:
        return self.results / "work"

    @cached_property
    def beams(self) -> Path:
        return self.work / "beams"

    @cached_property
    def plots(self) -> Path:
        return self.results / "plots"

    @property
    def candidates(self) -> Path:
        return self.results / "candidates.csv"

    @cached_property
    def scratch(self) -> Path:
        """A folder, or a link into the config's `scratch`."""
        return self.work / "scratch"

    def table(self, beam_id: str) -> Path:
        return self.beams.joinpath(beam_id, TABLE)

    def log(self, output: str) -> Path:
        """The log of the job that makes `output`."""
        return self.work / "logs" / f"{output}.log"

    def scratch_within(self, shared: Path) -> Path:
        """This survey's own part of a scratch folder that others may use too."""
        return shared / f"roemer-{hashlib.sha256(os.fsencode(self.work)).hexdigest()[:12]}"

    def clear_leftovers(self) -> None:
        """Remove what only a running driver and its jobs need."""
        for name in (".snakemake", "batches", "slices"):  # release 0.1.0 called batches slices
            shutil.rmtree(self.work / name, ignore_errors=True)
        for folder in (self.results, self.work, self.work / "banks"):
            for partial in folder.glob(".partial-*"):
                partial.unlink()
        (self.work / "driver.json").unlink(missing_ok=True)
