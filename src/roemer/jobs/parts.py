"""A search that grows is two: an ordinary one of its parts, and the growth over each segment."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING

from roemer.config.target import is_aimed

if TYPE_CHECKING:
    from roemer.config.model import Config, SearchConfig
    from roemer.formats.stores.series import DmPlan
    from roemer.grow.limits import Orbits

_AUTO_TEMPLATES, _AUTO_ARC_RAD = 300, 3.0
_AUTO_PARTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024)


def with_banks(config: Config) -> dict[str, SearchConfig]:
    """The searches that try a bank. In a narrow range of spins, it would cost more than growth."""
    return {name: one for name, one in config.searches.items() if not one.only_grows}


def kinds_of_search(config: Config) -> int:
    """Sifting shares the false alarms equally among blind banks, follow-ups and growth."""
    banks = {is_aimed(search) for search in with_banks(config).values()}
    return len(banks) + any(search.grows for search in config.searches.values())


def in_parts(search: SearchConfig, beam_s: float) -> SearchConfig:
    """The search that the bank is for, which is itself unless it grows."""
    if search.orbit == "any":
        return search.model_copy(update={"orbit": "isolated", "orbital_period_h": None})
    if not search.grow_from_segments:
        return search
    parts = part_count(search, beam_s / search.segments)
    # Growth finds narrow pulses at a lower S/N than the parts could in phase.
    harmonics = search.summed_harmonics if search.harmonics == "auto" else search.harmonics
    changes = {"segments": search.segments * parts, "harmonics": harmonics}
    return search.model_copy(update=changes | {"grow_from_segments": None})


@lru_cache(maxsize=256)
def part_count(search: SearchConfig, segment_s: float) -> int:
    if search.grow_from_segments != "auto":
        return search.grow_from_segments or 1
    # The count holds only for a small part of an orbit.
    short = (n for n in _AUTO_PARTS if orbits_of(search).n_rad_s * segment_s / n <= _AUTO_ARC_RAD)
    small = (n for n in short if rough_templates(search, segment_s / n) <= _AUTO_TEMPLATES)
    return next(small, _AUTO_PARTS[-1])


def segment_samples(plan: DmPlan, search: SearchConfig) -> int:
    """Of the longest series that growth takes whole."""
    return plan.length(plan.downsamples[0]) // search.segments


def rough_templates(search: SearchConfig, duration_s: float) -> float:
    """Within about a third for a part of an orbit, in a few milliseconds."""
    assert search.design_frequency_hz
    orbits = orbits_of(search)
    return replace(orbits, turns=orbits.turns * search.design_frequency_hz).templates(
        duration_s, search.mismatch
    )


@lru_cache(maxsize=256)
def orbits_of(search: SearchConfig) -> Orbits:
    """Their size is for a spin of 1 Hz."""
    import numpy as np

    from roemer.bank.limits import orbit_space
    from roemer.grow.limits import Orbits

    space = orbit_space(search, 1.0, None)
    x_lts = float(space.x_range_lts(np.array(space.period_s[0]))[1])
    return Orbits(space.period_s, x_lts, 0.0 if space.x_lts else 2 / 3, space.ecc[1])
