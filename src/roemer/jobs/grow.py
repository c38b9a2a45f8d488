"""The growth of one search of one beam, in chunks of about equal cost."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import nullcontext
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any

from roemer.errors import InputError
from roemer.jobs.bank import BANK
from roemer.jobs.dedisperse import DEDISPERSE
from roemer.jobs.digests import Digests, KeyParts, digest
from roemer.jobs.growth_plan import affordable_s, lay_out, more_time
from roemer.jobs.parts import in_parts, kinds_of_search, segment_samples
from roemer.jobs.peaks import PeaksStage, search_settings, whitener
from roemer.jobs.search_size import search_size
from roemer.jobs.stage import GpuFinding, Spins, Task
from roemer.jobs.step import CUDA_MB, BeamPlan, Case, Step

if TYPE_CHECKING:
    from roemer.arrays import Floats, Floats32
    from roemer.config.model import Config, SearchConfig
    from roemer.formats.stores.peaks import Peaks, SearchResult
    from roemer.formats.stores.series import DmPlan, Series
    from roemer.gpu.device import Device
    from roemer.grow.layout import Layout, Piece
    from roemer.grow.stage import Banded
    from roemer.population.seen import Seen
    from roemer.search.layout import Trial
    from roemer.search.whitening import Whitener

_WHOLE_BAND = 0.6  # of the Nyquist frequency, above which cutting the band saves too little
_ALIKE = 1.25  # beams whose lengths lie within this factor are priced from one layout
_BYTES_A_SAMPLE = 40
_FED_BYTES_A_SAMPLE, _BATCHES_MB = 12, 1500  # on the host of a GPU
_LAUNCHES_AT_ONCE = 4  # each ends with a few long blocks, which leave most of a GPU to the others
_HOPELESS_SNR = 20.0  # the model is not tested beyond this


class GrowStage(PeaksStage):
    name = "grow"
    output = "beams/{beam}/grown-{key}-{chunk}.h5"
    changes = (
        "Follows eccentric orbits, pulses of any shape, and pulsars that shine for part of a beam.",
    )
    rates = {
        "start_grow": 3.0,
        "growth_second": 1.16,
        "gpu_growth_second": 1 / 100,  # an estimate: see docs/gpu.md
        "fed_growth_second": 0.008,  # what stays on the host
    }
    cases = (Case(2**21, search={"orbit": "any", "cpu_hours": 0.001}),)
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
            name: digest(search_settings(config, of, search), _spending(of, search))
            for name, search in sorted(growing(config).items())
        }

    def key(self, parts: KeyParts, search: str) -> str:
        return digest(parts.key(DEDISPERSE), parts.settings[self.name].get(search))

    def steps(self, beam: BeamPlan) -> Iterator[Step]:
        cluster = beam.config.cluster
        for name, search in growing(beam.config).items():
            layout, seconds = self.planned(beam, name)
            workloads = {piece.workload for piece in layout.pieces}
            on_gpu, whole = beam.config.backend == "gpu", {"growth_second": seconds}
            threads, wall_s = 0, beam.seconds(self.name, whole) / beam.max_threads
            if on_gpu:
                both = dict.fromkeys(("gpu_growth_second", "fed_growth_second"), seconds)
                fed, threads = beam.fed(self, both)
                threads = max(threads, min(_LAUNCHES_AT_ONCE, beam.max_threads))
                whole, wall_s = dict(fed), beam.seconds(self.name, fed)
            chunks = math.ceil(wall_s / 60 / min(cluster.chunk_minutes, cluster.max_minutes / 2))
            chunks = max(min(chunks, sum(len(one.workload.strips) for one in layout.pieces)), 1)
            chunks = self._begun_chunks(beam, name) or chunks
            units = {unit: amount / chunks for unit, amount in whole.items()}
            threads = threads or beam.threads(self, units)
            samples = segment_samples(beam.dm_plan, search)
            thread_mb = max((one.megabytes for own in workloads for one in own.strips), default=0)
            working_mb = _BYTES_A_SAMPLE * samples / 1e6 + thread_mb * threads
            if on_gpu:
                working_mb = _FED_BYTES_A_SAMPLE * samples / 1e6 * threads + _BATCHES_MB + CUDA_MB
            yield beam.step(
                self, units, beam.dm_plan.stored_bytes // chunks, search=name, chunks=chunks,
                threads=threads, working_mb=working_mb,
            )  # fmt: skip

    def describe(self, beam: BeamPlan, search: str) -> dict[str, Any]:
        settings, facts = beam.config.searches[search], dict[str, Any]()
        if not settings.grows:
            return facts
        import numpy as np

        from roemer.jobs.search import SEARCH
        from roemer.jobs.sensitivity import DESIGN_FALSE_ALARMS, design_pulsars, half_found_snr

        given = beam, search, design_pulsars(beam, search), DESIGN_FALSE_ALARMS
        needed = np.minimum(self.needed_snr(*given), SEARCH.needed_snr(*given))
        facts["half_found_snr"] = half_found_snr(needed, _HOPELESS_SNR * settings.segments**0.5)
        if settings.par:
            facts["note"] = (
                f"Search {search} grows, so it takes only the orbit from its `par`, and tries "
                "every DM and spin. Without `grow_from_segments` it would keep near the file's."
            )
        if settings.orbit == "any":
            return facts | {"more_time": more_time(self.planned(beam, search)[0], settings)}
        parts = in_parts(settings, beam.dm_plan.duration_s).segments // settings.segments
        return facts | {"grow_from_segments": parts}

    def needed_snr(
        self, beam: BeamPlan, search: str, seen: Seen, false_alarms: float
    ) -> Floats | float:
        if not (settings := beam.config.searches[search]).grows:
            return math.inf
        from roemer.bank.astray import kept_power
        from roemer.grow.forecast import needed_snrs
        from roemer.jobs.sensitivity import astray_rad, in_any_segment

        layout, kept = self.planned(beam, search)[0], None
        if settings.orbit != "any":
            kept = kept_power(*astray_rad(settings, seen, layout.segment_s), seen.shapes.shape[1])
        allowed = false_alarms / kinds_of_search(beam.config) / len(growing(beam.config))
        return in_any_segment(needed_snrs(layout, seen, allowed, kept), settings.segments)

    def make(self, task: Task) -> SearchResult:
        from roemer.gpu.device import open_device

        series = task.result(DEDISPERSE)
        layout = self._layout(task, task.focus.plan if task.focus else series.plan)
        if focus := task.focus:
            layout = layout.within(series.plan, focus.spins_hz.get((self.name, task.search), {}))
        chunk, chunks = task.arguments.get("chunk", 0), task.arguments.get("chunks", 1)
        given = series, whitener(task), layout, task.config.sift.max_false_alarms
        with open_device() if task.config.backend == "gpu" else nullcontext() as device:
            return grow_series(*given, chunk, chunks, task.threads, device)

    def check_gpu(self, series: Series, spin_hz: float, trials: int) -> list[GpuFinding]:
        from roemer.grow.gpu.check import check_growth
        from roemer.search.whitening import Whitener

        def grow(layout: Layout, device: Device | None, threads: int) -> Peaks:
            white = Whitener(series, None, False)
            return grow_series(series, white, layout, 1.0, threads=threads, device=device).peaks

        second_s = check_growth(grow, series.plan, spin_hz, trials)
        finding = f"finds that binary too, at {1 / second_s:.3g} × a nominal core"
        return [GpuFinding("Growth", finding, {"gpu_growth_second": second_s})]

    def dm_indices(self, task: Task, plan: DmPlan, spins_hz: Spins) -> set[int]:
        if not task.config.searches[task.search].grows:
            return set()
        (low_hz, high_hz), trials = spins_hz, self._layout(task, plan).dm_indices
        own = (
            one for one in trials if one.cell.spin_hz[0] < high_hz and low_hz < one.cell.spin_hz[1]
        )
        return set[int]().union(*map(trials.__getitem__, own))

    def planned(self, beam: BeamPlan, name: str) -> tuple[Layout, float]:
        """The layout of this beam or of one much like it, and this beam's nominal seconds."""
        search_size(beam, name)  # names the file, if it is too short
        search, plan = beam.config.searches[name], beam.dm_plan
        try:
            if search.orbit != "any":
                templates = None if search.only_grows else BANK.templates(beam, name)
                layout = lay_out(plan, search, templates)
                return layout, layout.seconds
            most_s = affordable_s(plan, search)
            sizes = plan.duration_s, plan.tsamp_s, len(plan.dms), 1 + plan.dms[-1], 1 + most_s
            key = self.name, name, *(round(math.log(size, _ALIKE)) for size in sizes)
            if key not in beam.memo:
                layout = lay_out(plan, search, None)
                beam.memo[key] = layout, layout.seconds / max(most_s, 1e-9)
        except InputError as error:
            raise InputError(f"{beam.header.path}: the search {name!r} {error}") from error
        return beam.memo[key][0], beam.memo[key][1] * most_s

    def _layout(self, task: Task, plan: DmPlan) -> Layout:
        search = task.config.searches[task.search]
        has_bank = search.grow_from_segments and not search.only_grows
        try:
            return lay_out(plan, search, len(task.result(BANK)[0].motions) if has_bank else None)
        except InputError as error:
            raise InputError(f"The search {task.search!r} {error}") from error

    def _begun_chunks(self, beam: BeamPlan, name: str) -> int:
        """An earlier revision cut the work at other places, so its unfinished cut is given up."""
        chunks = beam.finished_chunks(self, name)
        stem = beam.names[self.name, name].partition("{chunk}")[0]
        made = [
            revisions.get(self.name, 1)
            for file, revisions in beam.finished.items()
            if file.startswith(stem) and file.endswith(f"of{chunks}.h5")
        ]
        return chunks + (len(made) < chunks and min(made) < self.revision)


GROW = GrowStage()


def growing(config: Config) -> dict[str, SearchConfig]:
    return {name: one for name, one in config.searches.items() if one.grows}


def _spending(of: Digests, search: SearchConfig) -> object:
    return of(search) if search.orbit == "any" else search.growth_effort


def grow_series(
    series: Series,
    white: Whitener,
    layout: Layout,
    max_false_alarms: float,
    chunk: int = 0,
    chunks: int = 1,
    threads: int = 1,
    device: Device | None = None,
) -> SearchResult:
    from roemer.grow.stage import grow_chunk
    from roemer.search.gpu.whitening import CardWhitener

    whiten = partial(banded, CardWhitener(white, device) if device else white, layout)
    given = max_false_alarms, chunk, chunks, threads, device
    return grow_chunk(layout, series.clock, whiten, *given)


def banded(white: Whitener, layout: Layout, piece: Piece) -> Banded:
    """One whitening serves all of a piece's spectra."""
    from roemer.search.layout import trial_of

    plan = layout.plan
    nyquist_hz = 0.5 / (plan.tsamp_s * plan.downsamples[piece.dm_index])

    def trial(band_hz: float) -> Trial:
        band_hz = nyquist_hz if band_hz > _WHOLE_BAND * nyquist_hz else band_hz
        return trial_of(plan, layout.segments, band_hz, piece.segment, piece.dm_index)

    spectrum = white.spectrum(trial(max(piece.workload.bands_hz.values())))[0]
    series = lru_cache(maxsize=1)(partial(white.still_series, spectrum))

    def series_below(band_hz: float) -> tuple[Floats32, float, bool]:
        own = trial(band_hz)
        return series(own.length), own.tsamp_s, own.length == own.padded_length

    return series_below
