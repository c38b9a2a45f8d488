"""One search of one beam: every template on every DM trial, in chunks of about equal cost."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

from roemer.config.target import aimed, target_note
from roemer.jobs.bank import BANK
from roemer.jobs.dedisperse import DEDISPERSE
from roemer.jobs.digests import Digests, KeyParts, digest
from roemer.jobs.parts import in_parts, with_banks
from roemer.jobs.peaks import PeaksStage, search_mb, search_settings, whitener
from roemer.jobs.search_size import FFT_POWERS, search_size, work_units
from roemer.jobs.stage import Spins, Task
from roemer.jobs.step import CUDA_MB, MANY_DMS, BeamPlan, Case, Step, Units

if TYPE_CHECKING:
    from roemer.arrays import Floats
    from roemer.config.model import Config, SearchConfig
    from roemer.formats.stores.peaks import SearchResult
    from roemer.formats.stores.series import DmPlan
    from roemer.population.seen import Seen
    from roemer.search.layout import Trial

_HOPELESS_SNR = 400.0
_SUMS = {"harmonics": 16}
_UNSHARED = _SUMS | {"share_transforms": False}
_USUAL_MB = 2560  # a job takes fewer threads, if that keeps its arrays within so much
_IN_PHASE_MEMORY, _FED_MEMORY = 1.4, 0.3


class SearchStage(PeaksStage):
    name = "search"
    output = "beams/{beam}/peaks-{key}-{chunk}.h5"
    changes = (
        "Adds harmonics in phase (`harmonics: auto`), which finds narrow and slow pulses, and "
        "weaker ones in binaries.",
        "Credits pulses with several peaks, finds a few bright pulses, and counts false alarms for "
        "sparse counts and short segments. A search with a `par` keeps near its spin and DM.",
    )
    rates = {
        "start_search": 1.1,
        "prepare_sample": 2.3e-8,
        "swept_point": 2.6e-9,
        "template_sample_14": 7.1e-9,
        "template_sample_18": 2.4e-9,
        "template_sample_22": 2.8e-9,
        "shared_template_sample": 1.3e-9,
        "gpu_template_sample": 0.32e-3 / 2**24,  # on an H100
        "gpu_prepare_sample": 5e-10,  # these two are estimates: see docs/gpu.md
        "gpu_swept_point": 5e-11,
        "fed_sample": 3.2e-9,  # what stays on the host
    }
    # Templates are most of a survey's cost, so these last some seconds and outweigh their set-up.
    cases = (
        replace(MANY_DMS, search={"orbit": "isolated"} | _SUMS),
        Case(2**22),
        *(Case(2**n, templates=min(2 ** (30 - n), 2**14), search=_UNSHARED) for n in FFT_POWERS),
        Case(2**21, templates=2000, search=_SUMS),
    )

    def settings(self, config: Config, of: Digests, is_time_series: bool) -> list[tuple[str, str]]:
        searches = config.searches.items()
        return sorted((name, search_settings(config, of, one)) for name, one in searches)

    def key(self, parts: KeyParts, search: str) -> str:
        return digest(parts.key(DEDISPERSE), dict(parts.settings[self.name])[search])

    def steps(self, beam: BeamPlan) -> Iterator[Step]:
        from roemer.search.layout import gpu_trials_at_once

        for name in with_banks(beam.config):
            # Once a chunk is done their number is fixed, whatever becomes of rates and settings.
            chunks = beam.finished_chunks(self, name) or self._count_chunks(beam, name)
            units, templates = self._units(beam, name, chunks), BANK.templates(beam, name)
            samples = search_size(beam, name).stored_samples
            memory = _IN_PHASE_MEMORY if _settings(beam, name).in_phase else 1
            if beam.config.backend == "gpu":
                units, threads = beam.fed(self, units)
                held = _FED_MEMORY * samples * gpu_trials_at_once(samples, threads)
                # A small card leaves the whitening to the host, a trial at a time or two.
                held = max(held, 2 * memory * samples)
                working_mb = search_mb(int(held), 1, templates) + CUDA_MB
            else:
                threads = min(beam.threads(self, units), _most_threads(beam, name))
                working_mb = _cpu_mb(beam, name, threads)
            read_bytes = search_size(beam, name).read_bytes // chunks
            read_bytes = max(read_bytes, beam.dm_plan.row_bytes(samples))
            yield beam.step(
                self, units, read_bytes, search=name, chunks=chunks, threads=threads,
                working_mb=working_mb,
            )  # fmt: skip

    def describe(self, beam: BeamPlan, search: str) -> dict[str, Any]:
        from roemer.bank.limits import lone_template_doubt
        from roemer.dedisperse.smearing import dm_ranges
        from roemer.jobs.sensitivity import DESIGN_FALSE_ALARMS, design_pulsars, half_found_snr

        size, settings = search_size(beam, search), beam.config.searches[search]
        facts: dict[str, Any] = {"dm_trials": size.dm_trials, "samples": size.samples}
        facts["band_hz"] = size.band_hz
        facts["dm_steps"] = list(map(asdict, dm_ranges(beam.header, beam.dm_plan, size.dm_indices)))
        if _settings(beam, search) is not settings:  # the bank is only a part of this search
            return facts
        needed = self.needed_snr(beam, search, design_pulsars(beam, search), DESIGN_FALSE_ALARMS)
        facts["half_found_snr"] = half_found_snr(needed, _HOPELESS_SNR * settings.segments**0.5)
        settings = aimed(settings, beam.dm_plan)
        if note := target_note(search, settings, beam.dm_plan, size.band_hz):
            if lone_template_doubt(settings):
                facts["half_found_snr"] = None  # it depends on how good the orbit is
            elif settings.depends_on_epoch and BANK.templates(beam, search) == 1:
                note += " It has one template, so the errors in its `par` must be true."
            return facts | {"note": note}
        if (settings.min_spin_period_ms or math.inf) < (least_ms := 2000 * beam.dm_plan.tsamp_s):
            return facts | {
                "note": f"Search {search} is designed for {settings.min_spin_period_ms:g} ms, but "
                f"the sampling holds no period under {least_ms:.6g} ms. Raise its "
                "`min_spin_period_ms`, which loses nothing up to there."
            }
        if size.band_hz > 0.499 / beam.dm_plan.tsamp_s:
            return facts
        is_auto = settings.downsample == "auto"
        note = (
            f"Search {search} stops at {size.band_hz:.4g} Hz, by its "
            f"{'design period and `band_limit`' if is_auto else '`downsample`'}: it leaves out "
            f"periods under {1000 / size.band_hz:.4g} ms, and harmonics above that frequency."
        )
        return facts | {"note": note}

    def needed_snr(self, beam: BeamPlan, search: str, seen: Seen, false_alarms: float) -> Floats:
        from roemer.jobs.sensitivity import needed_snr

        return needed_snr(beam, search, seen, false_alarms)

    def make(self, task: Task) -> SearchResult:
        from roemer.search.stage import search_chunk
        from roemer.search.trials import count_trials

        series, banks, false_alarms = task.result(DEDISPERSE), task.result(BANK), None
        search = in_parts(task.config.searches[task.search], series.plan.duration_s)
        search = aimed(search, series.plan, series.clock.origin)
        dm_indices = None
        if focus := task.focus:
            if (key := (self.name, task.search, focus.plan, *banks)) not in task.memo:
                motions, trials = [bank.motions for bank in banks], _trials(task, focus.plan)
                task.memo[key] = count_trials(focus.plan, trials, motions, search)
            wanted = focus.spins_hz.get((self.name, task.search), ())
            false_alarms, dm_indices = task.memo[key], set(map(focus.indices.index, wanted))
        return search_chunk(
            series,
            whitener(task),
            banks,
            search,
            task.config.sift.max_false_alarms,
            task.arguments.get("chunk", 0),
            task.arguments.get("chunks", 1),
            task.threads,
            backend=task.config.backend,
            false_alarms=false_alarms,
            dm_indices=dm_indices,
        )

    def dm_indices(self, task: Task, plan: DmPlan, spins_hz: Spins) -> set[int]:
        if task.search not in with_banks(task.config):
            return set()
        return {trial.dm_index for trial in _trials(task, plan)}

    def _count_chunks(self, beam: BeamPlan, name: str) -> int:
        from roemer.search.layout import block_count

        cluster, at_once = beam.config.cluster, _most_threads(beam, name)
        units = self._units(beam, name, 1)
        if beam.config.backend == "gpu":
            units, at_once = beam.fed(self, units)[0], 1
        wall_s = beam.seconds(self.name, {"start_search": 1, **units}) / at_once
        chunk_s = 60 * min(cluster.chunk_minutes, cluster.max_minutes / 2)
        size, parts = search_size(beam, name), BANK.templates(beam, name)
        if (search := _settings(beam, name)).in_phase:
            parts = block_count(size.samples, parts) * search.segments
        return min(math.ceil(wall_s / chunk_s), parts * size.dm_trials)

    def _units(self, beam: BeamPlan, name: str, chunks: int) -> Units:
        """Of one chunk."""
        plan, size, templates = beam.dm_plan, search_size(beam, name), BANK.templates(beam, name)
        search, on_gpu = beam.config.searches[name], beam.config.backend == "gpu"
        return work_units(plan, search, size, templates, chunks, on_gpu=on_gpu)


SEARCH = SearchStage()


def _settings(beam: BeamPlan, name: str) -> SearchConfig:
    return in_parts(beam.config.searches[name], beam.dm_plan.duration_s)


def _cpu_mb(beam: BeamPlan, name: str, threads: int) -> float:
    samples, templates = search_size(beam, name).stored_samples, BANK.templates(beam, name)
    if templates == 1:  # each thread takes a trial
        return search_mb(samples * threads, 0)
    memory = _IN_PHASE_MEMORY if _settings(beam, name).in_phase else 1
    return search_mb(int(memory * samples), threads, templates)


def _most_threads(beam: BeamPlan, name: str) -> int:
    fitting = sum(_cpu_mb(beam, name, n + 1) <= _USUAL_MB for n in range(beam.max_threads))
    if BANK.templates(beam, name) > 1:
        return fitting or beam.max_threads
    return min(max(fitting, 1), search_size(beam, name).dm_trials * _settings(beam, name).segments)


def _trials(task: Task, plan: DmPlan) -> list[Trial]:
    """Those of the task's search, had its beam these DMs."""
    from roemer.search.layout import band_hz, lay_out

    search = in_parts(task.config.searches[task.search], plan.duration_s)
    design_hz = search.design_frequency_hz
    if task.search in with_banks(task.config):
        design_hz = task.result(BANK)[0].design_frequency_hz
    dm_range = aimed(search, plan).dm_range
    return lay_out(plan, search.segments, band_hz(plan, search, design_hz), dm_range)
