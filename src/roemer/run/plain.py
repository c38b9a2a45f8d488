"""A survey under plain `snakemake`: one batch of all its beams, with no bound on scratch."""

import os
from contextlib import ExitStack
from pathlib import Path

from roemer.config.expected import expected_header
from roemer.config.file import load_config
from roemer.config.manifest import Beam, read_manifest
from roemer.cost.rates import Rates
from roemer.cost.steps import Planner
from roemer.errors import RoemerError
from roemer.run.batch import BATCH_VARIABLE
from roemer.run.batcher import add_beam, clear_outputs, empty_batch
from roemer.run.driver import check_setting_files
from roemer.run.scratch import Scratch
from roemer.run.workflow import Session
from roemer.search.gpu.cards import require_cupy
from roemer.survey.lock import hold_lock, is_running
from roemer.survey.publish import publish
from roemer.survey.state import Failure, Reading, Survey
from roemer.terminal import say


class PlainSession(Session):
    def __init__(self, config_path: Path) -> None:
        config = load_config(config_path)
        self._survey = survey = Survey(config, read_manifest(config.manifest))
        self._readings: list[Reading] = []
        self._failures: dict[Beam, Failure] = {}
        self._held = ExitStack()
        super().__init__(empty_batch(survey))
        planner = Planner(survey.layout.work, Rates(survey.layout), config.cluster.cores_per_job)
        for beam in (s.beam for s in survey.states() if s.state != "done"):
            try:
                reading = self._read(beam)
                products = reading.products
                work = planner.work(reading.header, products, survey.finished(products))
                add_beam(self.batch, reading, work, work.steps)
                self._readings.append(reading)
            except RoemerError as error:
                self._failures[beam] = Failure("read", str(error))
                say(f"Leaving out {beam}: {error}")
        # Snakemake builds its graph before `start`, and would take a damaged file for done.
        if not is_running(survey.layout):
            clear_outputs(self.batch)

    def _read(self, beam: Beam) -> Reading:
        """A file that is yet to come shows the jobs that it will need, if the config expects it."""
        expect, files = self._survey.config.expect, beam.files()
        if not expect or files[0].exists():
            return self._survey.read(beam)
        header = expected_header(expect)
        products = self._survey.keys.products(beam.id, "", header.is_time_series)
        return Reading(beam, files, header, products, "", self._survey.keys.defaults)

    def start(self) -> None:
        survey = self._survey
        check_setting_files(survey.config)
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

    def finish(self) -> None:
        with self._held:
            publish(self._survey, self._survey.states())
