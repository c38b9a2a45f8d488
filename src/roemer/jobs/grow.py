"""The growth of one search of one beam, in chunks of about equal cost. It runs on CPUs."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any

from roemer.errors import InputError
from roemer.jobs.bank import BANK
from roemer.jobs.dedisperse import DEDISPERSE
from roemer.jobs.digests import Digests, KeyParts, digest
from roemer.jobs.parts import in_parts, orbits_of, rough_templates, segment_samples
from roemer.jobs.search import PeaksStage, search_settings, search_size, whitener
from roemer.jobs.stage import Task
from roemer.jobs.step import BeamPlan, Step

if TYPE_CHECKING:
    from roemer.arrays import Floats32
    from roemer.config.model import Config, SearchConfig
    from roemer.formats.stores.peaks import SearchResult
    from roemer.formats.stores.series import DmPlan
    from roemer.grow.stage import Piece

# `growth_effort` multiplies these nominal seconds of the parts' search, for each of its samples.
_TEMPLATE_S, _PREPARE_S = 1.6e-9, 3e-8
_UNIT, _UNIT_S = "shared_template_sample", 1.3e-9  # in which `roemer doctor` measures a node
_BAND = 2  # times the parts' band. More harmonics add little to the cost of growth.


class GrowStage(PeaksStage):
    name = "grow"
    output = "beams/{beam}/grown-{key}-{chunk}.h5"
    rates = {"start_grow": 3.0}
    smallest_search = {
        "orbit": "circular",
        "min_spin_period_ms": 10,
        "max_spin_period_s": 0.011,
        "orbital_period_h": [0.05, 0.1],
        "max_companion_mass": 0.2,
        "grow_from_segments": 2,
    }

    def settings(self, config: Config, of: Digests, is_time_series: bool) -> dict[str, str]:
        return {
            name: digest(search_settings(config, of, search), search.growth_effort)
            for name, search in sorted(growing(config).items())
        }

    def key(self, parts: KeyParts, search: str) -> str:
        return digest(parts.key(DEDISPERSE), parts.settings[self.name].get(search))

    def steps(self, beam: BeamPlan) -> Iterator[Step]:
        cluster = beam.config.cluster
        for name in growing(beam.config):
            pieces = self._planned(beam, name)
            _refuse_if_empty(beam, name, pieces)
            work = sum(piece.schedule.seconds for piece in pieces) / _UNIT_S
            wall_s = beam.seconds(self.name, {_UNIT: work}) / beam.max_threads
            chunks = math.ceil(wall_s / 60 / min(cluster.chunk_minutes, cluster.max_minutes / 2))
            chunks = max(min(chunks, sum(len(piece.schedule.strips) for piece in pieces)), 1)
            chunks = beam.finished_chunks(self, name) or chunks
            units = {_UNIT: work / chunks}
            threads = beam.threads(self, units)
            samples = segment_samples(beam.dm_plan, beam.config.searches[name])
            working_mb = max(piece.schedule.thread_mb for piece in pieces) * threads
            yield beam.step(
                self, units, beam.dm_plan.stored_bytes // chunks, search=name, chunks=chunks,
                threads=threads, mem_mb=math.ceil(1.25 * (36e-6 * samples + working_mb)) + 800,
            )  # fmt: skip

    def describe(self, beam: BeamPlan, search: str) -> dict[str, Any]:
        settings = beam.config.searches[search]
        if not settings.grow_from_segments:
            return {}
        from roemer.grow.stage import half_found_snr

        parts = in_parts(settings, beam.dm_plan.duration_s).segments // settings.segments
        snr = half_found_snr(beam.dm_plan, self._planned(beam, search), 1 + _has_bank(settings))
        snr = snr and round(snr * math.sqrt(settings.segments), 1)
        return {"grow_from_segments": parts, "half_found_snr": snr}

    def make(self, task: Task) -> SearchResult:
        from roemer.grow import stage
        from roemer.search.layout import trial_of

        series, white = task.result(DEDISPERSE), whitener(task)
        search = task.config.searches[task.search]
        templates = len(task.result(BANK)[0].motions) if _has_bank(search) else None
        band_hz = _band_hz(series.plan, search)

        def whiten(piece: Piece) -> tuple[Floats32, float]:
            trial = trial_of(series.plan, search.segments, band_hz, piece.segment, piece.dm_index)
            return white.whiten(trial, still=True).phases[0], trial.tsamp_s

        whole = task.whole_plan or series.plan
        return stage.grow_chunk(
            series,
            lay_out(series.plan, search, templates),
            whiten,
            stage.count_trials(whole, lay_out(whole, search, templates)),
            task.config.sift.max_false_alarms,
            task.arguments.get("chunk", 0),
            task.arguments.get("chunks", 1),
            task.threads,
        )

    def _planned(self, beam: BeamPlan, name: str) -> list[Piece]:
        search_size(beam, name)  # names the file, if it is too short
        search = beam.config.searches[name]
        templates = BANK.templates(beam, name) if _has_bank(search) else None
        return lay_out(beam.dm_plan, search, templates)


GROW = GrowStage()


def growing(config: Config) -> dict[str, SearchConfig]:
    return {name: one for name, one in config.searches.items() if one.grow_from_segments}


@lru_cache(maxsize=32)
def lay_out(plan: DmPlan, search: SearchConfig, templates: int | None) -> list[Piece]:
    """The DM trials are those of the parts' search, whose bank has so many templates if any."""
    from roemer.grow.schedule import make_schedule, spin_fraction
    from roemer.grow.stage import Piece
    from roemer.search import layout

    assert search.design_frequency_hz
    parts, orbits = in_parts(search, plan.duration_s), orbits_of(search)
    spin_hz = 1 / search.max_spin_period_s, search.design_frequency_hz
    effort, band_hz = search.growth_effort, _band_hz(plan, search)
    count = templates or rough_templates(search, plan.duration_s / parts.segments)
    if not templates:  # growth has the parts' time too, but only that of its own spins
        effort = (effort + 1) * spin_fraction(orbits, spin_hz)
    trials = layout.lay_out(plan, parts.segments, layout.band_hz(plan, parts, spin_hz[1]))
    pieces = []
    for segment in range(search.segments):
        for part in trials[: len(trials) // parts.segments]:
            whole = layout.trial_of(plan, search.segments, band_hz, segment, part.dm_index)
            part_s = part.length * count * _TEMPLATE_S + part.padded_length * _PREPARE_S
            budget_s = effort * part_s * parts.segments / search.segments
            schedule = make_schedule(
                orbits, whole.duration_s, spin_hz, 0.5 / whole.tsamp_s, budget_s, bool(templates)
            )
            pieces.append(Piece(segment, part.dm_index, whole.start_s, schedule))
    return pieces


def _refuse_if_empty(beam: BeamPlan, name: str, pieces: Sequence[Piece]) -> None:
    if beam.config.searches[name].only_grows and not any(one.schedule.strips for one in pieces):
        schedule = pieces[0].schedule
        raise InputError(
            f"{beam.header.path}: the search {name!r} would try no spin. In this beam, growth "
            f"takes periods from {1000 / schedule.band_hz:.3g} to "
            f"{1000 * schedule.longest_period_s:.3g} ms. Change its periods, or do not grow."
        )


def _has_bank(search: SearchConfig) -> bool:
    return not search.only_grows


def _band_hz(plan: DmPlan, search: SearchConfig) -> float:
    from roemer.search.layout import band_hz

    assert search.design_frequency_hz
    return band_hz(plan, search, _BAND * search.design_frequency_hz)
