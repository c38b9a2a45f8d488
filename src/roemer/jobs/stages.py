"""Each stage as a function from files to files. Only here do the stages meet.

A job pays for every import, so each function loads just the stages that it runs.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from roemer.config.model import SearchConfig
from roemer.dedisperse.settings import DmSettings
from roemer.errors import InputError
from roemer.fold.settings import FoldSettings
from roemer.rfi.settings import RfiSettings
from roemer.sift.settings import SiftSettings

if TYPE_CHECKING:
    import numpy as np

    from roemer.formats.observation.beam import Beam
    from roemer.formats.observation.header import Header
    from roemer.formats.stores.peaks import SearchResult
    from roemer.formats.stores.series import Series
    from roemer.formats.stores.sifted import Signal
    from roemer.orbit.epoch import Mjd
    from roemer.search.whitening import Whitener


@dataclass(frozen=True)
class SearchSize:
    dm_trials: int
    samples: int  # of the longest transform
    total_samples: int  # transformed for each template, over all DM trials and segments
    segment_s: float
    stored_samples: int  # of the longest series that is read and whitened


@dataclass(frozen=True)
class BeamSize:
    dm_trials: int
    series_bytes: int
    searches: dict[str, SearchSize]


def make_mask(beam: Sequence[Path], rfi: RfiSettings, out: Path, *, threads: int = 1) -> None:
    from roemer.formats.observation.reader import open_observation
    from roemer.formats.stores.mask import write_mask
    from roemer.rfi.flagging import find_mask

    write_mask(out, find_mask(open_observation(beam), rfi, threads), rfi.model_dump())


def dedisperse_beam(
    beam: Sequence[Path], mask: Path | None, dm: DmSettings, out: Path, *, threads: int = 1
) -> None:
    from roemer.dedisperse.stage import dedisperse

    dedisperse(_clean_beam(beam, mask, threads), dm, out, threads)


def search_chunk(
    series: Path,
    banks: Sequence[Path],
    search: SearchConfig,
    rfi: RfiSettings,
    sift: SiftSettings,
    chunk: int,
    chunks: int,
    out: Path,
    *,
    threads: int = 1,
    backend: Literal["cpu", "gpu"] = "cpu",
) -> None:
    """`banks` names one bank for all segments, or one for each."""
    from roemer.formats.stores.bank import read_bank
    from roemer.formats.stores.peaks import write_peaks
    from roemer.search import stage

    loaded = [read_bank(path) for path in banks]
    with whitened(series, rfi) as (trials, whitener):
        result = stage.search_chunk(
            trials,
            whitener,
            loaded,
            search,
            sift.max_false_alarms,
            chunk,
            chunks,
            threads,
            backend=backend,
        )
    write_peaks(out, result, search.model_dump() | {"chunk": chunk, "chunks": chunks})


def sift_beam(
    series: Path,
    peaks: Mapping[str, Sequence[Path]],
    searches: Mapping[str, SearchConfig],
    rfi: RfiSettings,
    sift: SiftSettings,
    fold: FoldSettings,
    out: Path,
) -> None:
    """`peaks` maps each search's name to its chunks."""
    from roemer.formats.stores.peaks import read_peaks
    from roemer.formats.stores.sifted import write_signals

    results = {name: read_peaks(paths) for name, paths in peaks.items()}
    with whitened(series, rfi) as (trials, whitener):
        signals = sift_results(trials, whitener, results, searches, sift, fold)
    write_signals(out, signals, sift.model_dump() | fold.model_dump())


def sift_results(
    series: "Series",
    whitener: "Whitener",
    results: Mapping[str, "SearchResult"],
    searches: Mapping[str, SearchConfig],
    sift: SiftSettings,
    fold: FoldSettings,
) -> list["Signal"]:
    from roemer.search.layout import trial_of
    from roemer.search.stage import template_spectrum
    from roemer.sift import stage

    def probe(name: str, peak: "np.void") -> stage.Spectrum:
        where = int(peak["segment"]), int(peak["dm_index"])
        trial = trial_of(series.plan, searches[name].segments, results[name].band_hz, *where)
        powers = template_spectrum(series, whitener, trial, peak["motion"])
        return stage.Spectrum(powers, trial.half_bin_hz, trial.start_s, trial.duration_s)

    return stage.sift(results, series.plan, series.clock, probe, sift, fold.max_candidates)


def fold_beam(
    beam: Sequence[Path],
    mask: Path | None,
    sifted: Path,
    pointing: str,
    beam_name: str,
    results: Path,
    plots: Path,
    out: Path,
    *,
    threads: int = 1,
) -> None:
    """Write the plots into `plots`, within `results`, and last the beam's table."""
    from roemer.fold.stage import fold_signals
    from roemer.formats.stores.sifted import read_signals
    from roemer.formats.tables.candidates import write_candidates

    clean, signals = _clean_beam(beam, mask, threads), read_signals(sifted)
    write_candidates(
        out, fold_signals(clean, signals, pointing, beam_name, results, plots, threads)
    )


def beam_size(header: "Header", dm: DmSettings, searches: Mapping[str, SearchConfig]) -> BeamSize:
    """What a beam will cost, from its header alone."""
    from roemer.dedisperse.plan import plan_trials
    from roemer.search.layout import band_hz, lay_out

    plan, sizes = plan_trials(header, dm), {}
    for name, search in searches.items():
        try:
            trials = lay_out(plan, search.segments, band_hz(plan, search, _design_hz(search)))
        except InputError as error:
            raise InputError(f"{header.path}: {error}") from error
        sizes[name] = SearchSize(
            len(trials) // search.segments,
            max(trial.length for trial in trials),
            sum(trial.length for trial in trials),
            plan.duration_s / search.segments,
            max(trial.padded_length for trial in trials),
        )
    return BeamSize(len(plan.dms), plan.stored_bytes, sizes)


def segment_origins(header: "Header", segments: int) -> list["Mjd"]:
    """When the first sample of each segment reaches the barycentre."""
    from roemer.formats.observation.beam import beam_clock

    clock = beam_clock(header)
    return [clock.starting_at(header.duration_s * k / segments).origin for k in range(segments)]


def _design_hz(search: SearchConfig) -> float | None:
    return None if search.orbit == "isolated" else search.design_frequency_hz


def _clean_beam(beam: Sequence[Path], mask: Path | None, threads: int) -> "Beam":
    from roemer.formats.observation.reader import open_observation
    from roemer.formats.stores.mask import read_mask
    from roemer.rfi.cleaning import CleanBeam

    observation = open_observation(beam)
    if mask is not None:
        return CleanBeam(observation, read_mask(mask), threads)
    from roemer.rfi.flagging import find_mask

    return CleanBeam(observation, find_mask(observation, RfiSettings(), threads), threads)


@contextmanager
def whitened(series: Path, rfi: RfiSettings) -> Iterator[tuple["Series", "Whitener"]]:
    from roemer.formats.ancillary.zaplist import read_zaplist
    from roemer.formats.stores.series import open_series
    from roemer.search.whitening import Whitener

    zaplist = read_zaplist(rfi.zaplist) if rfi.zaplist else None
    with open_series(series) as trials:
        yield trials, Whitener(trials, zaplist, rfi.zero_dm)
