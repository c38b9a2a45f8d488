"""A survey under plain `snakemake`: one batch of all its beams, with no bound on scratch.

The batch holds finished jobs too, so that the graph is whole and any output can be asked for.
"""

import os
import sys
from contextlib import ExitStack
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

from snakemake.io import IOFile

from roemer.compare.solutions import field_of
from roemer.config.expected import expected_header
from roemer.config.manifest import Beam
from roemer.config.model import Config
from roemer.config.setting_files import check_setting_files
from roemer.cost.steps import Planner
from roemer.errors import RoemerError, UsageError
from roemer.formats.tables.candidates import read_candidates
from roemer.gpu.cards import require_cupy
from roemer.installation import bundled
from roemer.run.batch import BATCH_VARIABLE, SNAKEMAKE_MB
from roemer.run.batcher import add_beam, empty_batch
from roemer.run.scratch import Scratch
from roemer.run.session import Session
from roemer.survey.lock import hold_lock, is_running
from roemer.survey.publish import is_published, publish
from roemer.survey.state import Failure, Reading, Survey
from roemer.terminal import say, warn

_PLOTS_IN_A_REPORT = 100


class PlainSession(Session):
    def __init__(self, workflow: Any) -> None:
        self._config_path = _config_path(workflow)
        self._survey = survey = Survey.open(self._config_path)
        super().__init__(workflow, empty_batch(survey))
        self.batch.wrapper_mb = SNAKEMAKE_MB
        self._refuse_overrides()
        self.targets = [self.candidates, self.published]
        self._readings: list[Reading] = []
        self._failures: dict[Beam, Failure] = {}
        self._held = ExitStack()
        planner = Planner(survey.layout, survey.config.cluster.cores_per_job)
        states = survey.states()
        due = [] if is_published(survey, states) else [self.published]
        for state in states:
            try:
                reading = self._read(state.beam)
                products = reading.products
                work = planner.work(reading.header, products, survey.finished(products))
            except RoemerError as error:
                self._failures[state.beam] = Failure("read", str(error))
                say(f"Leaving out {state.beam}: {error}")
                continue
            add_beam(self.batch, reading, work, work.every_step)
            self._readings.append(reading)
            if survey.is_due(state):
                due += [name for step in work.steps for name in step.outputs.values()]
        # Snakemake builds its graph before `start`, and would take a damaged file for done.
        for name in () if is_running(survey.layout) else due:
            (self.batch.work / name).unlink(missing_ok=True)

    def _refuse_overrides(self) -> None:
        """Results would otherwise not be those of the file that `status` and `report` read."""
        for key in self._workflow.config_settings.config or ():
            if key in Config.model_fields or not self.is_included:
                raise UsageError(
                    f"--config {key} is not supported. Set it in {self._config_path}, or in a copy."
                )

    def _read(self, beam: Beam) -> Reading:
        """A file that is yet to come shows the jobs that it will need, if the config expects it."""
        expect, files, keys = self._survey.config.expect, beam.files(), self._survey.keys
        if not expect or files[0].exists():
            return self._survey.read(beam)
        header = expected_header(expect)
        products = keys.products(beam.id, "", header.is_time_series, field_of(header))
        return Reading(beam, files, header, products, "", keys.defaults)

    def inputs(self, output: str, stage: str) -> list[str]:
        """A finished job hides an input that is gone, or making that again would repeat the job."""
        files, work = super().inputs(output, stage), self.batch.work
        if self._keeps_finished_jobs and (work / output).exists():
            return [name for name in files if (work / name).exists()]
        return files

    @cached_property
    def _keeps_finished_jobs(self) -> bool:
        """Unless Snakemake only draws the graph, or is told to repeat jobs."""
        workflow = self._workflow
        if not workflow.execution_settings:
            return False
        # Our names say what a file was made from. Snakemake's own account of that must not count.
        for output in self.batch.jobs:
            workflow.persistence.cleanup_metadata(IOFile(output))
        return not (workflow.dag_settings.forceall or workflow.dag_settings.forcerun)

    def best_plots(self) -> list[tuple[str, dict[str, str]]]:
        layout = self._survey.layout
        if self._workflow.execution_settings or not layout.candidates.exists():
            return []
        return [
            (f"../{row.plot}", {"rank": f"{row.rank:03}", "period (s)": f"{row.period_s:.7g}"})
            for row in islice(read_candidates(layout.candidates), _PLOTS_IN_A_REPORT)
            if (layout.results / row.plot).is_file()
        ]

    def start(self) -> None:
        survey = self._survey
        warn(check_setting_files(survey.config, survey.beams))
        if survey.config.backend == "gpu":
            require_cupy()  # jobs may run elsewhere, so each looks for its own GPU
        self._held.enter_context(hold_lock(survey.layout))
        Scratch(survey.config, survey.layout).prepare(one.products for one in self._readings)
        for reading in self._readings:
            survey.note_start(reading)
        for beam, failure in self._failures.items():
            survey.note_failure(beam, failure)
        # Jobs on other nodes parse the Snakefile again, and must find these very jobs.
        os.environ[BATCH_VARIABLE] = str(self.batch.save())
        os.environ["ROEMER_CONFIG"] = str(self._config_path)

    def finish(self) -> None:
        """The beams that are done are listed even if others failed."""
        with self._held:
            publish(self._survey, self._survey.states())


def _config_path(workflow: Any) -> Path:
    files = workflow.config_settings.configfiles or workflow.configfiles
    if len(files) > 1:
        raise UsageError(f"Give one config, not {len(files)}: roemer does not merge them.")
    return Path(files[0]).absolute() if files else bundled("config/config.yaml")


if __name__ == "__main__":
    whole = Survey.open(Path(sys.argv[1]))
    publish(whole, whole.states())
