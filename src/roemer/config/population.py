"""The pulsars that a search is for, and those that `plan` and `inject` count."""

from __future__ import annotations

from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from roemer.config.model import Config, SearchConfig
    from roemer.population.kinds import Limits
    from roemer.population.pulsars import Population


def counted_file(config: Config, given: Path | None) -> Path | None:
    """None stands for the built-in population."""
    own = (one.population for one in config.searches.values() if one.population)
    return given or next(own, None)


def population_of(search: SearchConfig) -> Population:
    """Of a search with `orbit: any`."""
    from roemer.formats.files import file_size
    from roemer.population.kinds import built_in

    if not (path := search.population):
        return built_in(limits_of(search))
    return _smoothed(path, limits_of(search), (file_size(path), path.stat().st_mtime_ns))


@lru_cache(maxsize=8)
def _smoothed(path: Path, limits: Limits, version: object) -> Population:
    from roemer.population.file import read_population
    from roemer.population.kinds import smoothed

    return smoothed(read_population(path), limits)


def limits_of(search: SearchConfig) -> Limits:
    from roemer.population.kinds import Limits

    usual, hours = Limits(), search.orbital_period_h
    fastest_s = search.min_spin_period_ms / 1000 if search.min_spin_period_ms else usual.period_s[0]
    most_ecc = usual.ecc[1] if search.max_eccentricity is None else search.max_eccentricity
    return Limits(
        (fastest_s, search.max_spin_period_s),
        (3600 * hours[0], 3600 * hours[1]) if hours else usual.pb_s,
        search.max_companion_mass,
        search.min_pulsar_mass,
        (search.min_eccentricity or 0.0, most_ecc),
        search.projected_radius_lts or usual.x_lts,
    )
