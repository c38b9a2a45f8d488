"""How much work a search is, in the units that the cost model prices."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING

from roemer.config.target import aimed
from roemer.errors import InputError
from roemer.jobs.parts import in_parts
from roemer.jobs.step import BeamPlan, Units

if TYPE_CHECKING:
    from roemer.config.model import SearchConfig
    from roemer.formats.stores.series import DmPlan

# The cost of a sample grows as the FFT outgrows the caches. It is measured at these powers of two.
FFT_POWERS = (14, 18, 22)

# Following a bank's weak peaks, in whitened samples. It costs that of a second whitening, of the
# wider band, and of the seeds, which grow with the bank until it has this many templates.
_WIDE_SAMPLE_COST, _SEEDS_COST, _FULLY_SEEDED_TEMPLATES = 1.0, 25.0, 600


@dataclass(frozen=True)
class SearchSize:
    dm_trials: int
    samples: int  # of the longest transform
    total_samples: int  # transformed for each template, over all DM trials and segments
    stored_samples: int  # of the longest series that is read and whitened
    band_hz: float  # the highest harmonic
    swept_points: float  # trial spins × harmonics, if it has one template
    dm_indices: tuple[int, ...]
    read_bytes: int  # of all its trials


def search_size(beam: BeamPlan, name: str) -> SearchSize:
    search, stored_hz = beam.config.searches[name], None
    if search.bank and not search.design_frequency_hz:
        from roemer.formats.stores.bank import read_bank

        if (key := ("design_hz", name)) not in beam.memo:
            beam.memo[key] = read_bank(search.bank, search.bank_format).design_frequency_hz
        stored_hz = beam.memo[key]
    try:
        return size_of(beam.dm_plan, search, stored_hz)
    except InputError as error:
        raise InputError(f"{beam.header.path}: {error}") from error


@lru_cache(maxsize=128)
def size_of(plan: DmPlan, search: SearchConfig, stored_hz: float | None = None) -> SearchSize:
    """`stored_hz` is the design frequency that a bank's file states."""
    from roemer.search.in_phase.ladder import SweptLadder
    from roemer.search.layout import band_hz, lay_out

    search = aimed(in_parts(search, plan.duration_s), plan)
    top_hz = band_hz(plan, search, search.design_frequency_hz or stored_hz)
    trials = lay_out(plan, search.segments, top_hz, search.dm_range)
    rates = Counter(trial.downsample for trial in trials)
    alike = {trial.downsample: trial for trial in trials}
    return SearchSize(
        len(trials) // search.segments,
        max(trial.length for trial in trials),
        sum(trial.length for trial in trials),
        max(trial.padded_length for trial in trials),
        top_hz,
        sum(count * SweptLadder(alike[rate], search).points for rate, count in rates.items()),
        tuple(trial.dm_index for trial in trials if not trial.segment),
        sum(trial.stop - trial.start for trial in trials) * plan.dtype().itemsize,
    )


def work_units(
    plan: DmPlan,
    search: SearchConfig,
    size: SearchSize,
    templates: int,
    chunks: int,
    *,
    on_gpu: bool,
) -> Units:
    in_phase = in_parts(search, plan.duration_s).in_phase
    work = size.total_samples / chunks * templates
    # Each DM's series is whitened at the rate at which it is stored, and then cut to the band.
    stored = size.total_samples * size.stored_samples / size.samples
    stored = min(stored, plan.stored_bytes / plan.dtype().itemsize * size.dm_trials / len(plan.dms))
    prepared = max(stored / chunks, size.stored_samples)
    swept = size.swept_points / chunks if in_phase and templates == 1 else 0
    follows = in_phase and templates > 1
    again, seeds = _following_samples(size, stored, templates) if follows else (0, 0)
    if on_gpu:
        units = {"gpu_template_sample": work, "gpu_swept_point": swept}
        units |= dict.fromkeys(("gpu_prepare_sample", "fed_sample"), prepared + again / chunks)
        # The card adds up the seeds' harmonics, but the host is charged for all their work.
        units["prepare_sample"] = seeds / chunks
        return {unit: amount for unit, amount in units.items() if amount}
    units = {"prepare_sample": prepared + (again + seeds) / chunks}
    if swept:
        units["swept_point"] = swept
    if search.may_share(size.samples, templates):
        return units | {"shared_template_sample": work}
    power = min(max(math.log2(size.samples), FFT_POWERS[0]), FFT_POWERS[-1])
    for measured in FFT_POWERS:
        if (weight := 1 - abs(power - measured) / (FFT_POWERS[1] - FFT_POWERS[0])) > 0:
            units[f"template_sample_{measured}"] = weight * work
    return units


def _following_samples(
    size: SearchSize, stored_samples: float, templates: int
) -> tuple[float, float]:
    """For the second whitening, and for the seeds."""
    from roemer.search.in_phase.seeds import WIDER_BAND
    from roemer.search.layout import block_count

    wide = min(stored_samples, WIDER_BAND * size.total_samples)
    seeds = size.total_samples * math.sqrt(min(1, templates / _FULLY_SEEDED_TEMPLATES))
    blocks = block_count(size.samples, templates)
    return (stored_samples + _WIDE_SAMPLE_COST * wide) * blocks, _SEEDS_COST * seeds * blocks
