"""Content keys. A product is named for the data and settings that decide it.

No date, absolute path or version of roemer enters a key, so an upgrade leaves finished work alone.
Which revision of each stage made a product is written inside it.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from roemer.compare.solutions import Field
from roemer.config.model import Config
from roemer.jobs import STAGES
from roemer.jobs.digests import FIRST_DEFAULTS, Digests, KeyParts, digest
from roemer.jobs.stage import Stage
from roemer.jobs.step import Revisions
from roemer.settings import Settings

_SECTIONS = ("dm", "rfi", "sift", "fold")  # which decide results, as do the searches


class Keys:
    """Names the products of a config."""

    def __init__(self, config: Config, of: Digests, earlier: tuple[str, ...] = ()) -> None:
        self.config = config
        self.earlier = earlier
        """A line for each default that has changed, and is held at its earlier value here."""
        self._of = of
        self.files = of.files
        """The fingerprint of each file that a setting names."""
        self._settings = {
            is_series: {stage.name: stage.settings(config, of, is_series) for stage in STAGES}
            for is_series in (False, True)
        }
        own = (self._settings[False][stage.name] for stage in STAGES if "{beam}" in stage.output)
        self.settings = digest(*filter(None, own))
        """Changes with any setting that changes a result."""
        sections = [*(getattr(config, name) for name in _SECTIONS), *config.searches.values()]
        self._defaults = {
            name: field.default
            for one in sections
            for name, field in type(one).model_fields.items()
        }
        self.defaults = {n: v for n, v in self._defaults.items() if v != FIRST_DEFAULTS.get(n)}
        """Those that are no longer the first. A beam records them as it begins."""
        self._variants: dict[str, Keys] = {}

    def products(
        self, beam_id: str, data: str, is_time_series: bool, sky: Field = None
    ) -> "Products":
        """`data` is the fingerprint of the beam's files."""
        parts = KeyParts(data, is_time_series, self._settings[is_time_series], sky)
        return Products(self, beam_id, parts)

    def begun_with(self, defaults: Mapping[str, Any], searches: Collection[str]) -> "Keys":
        """With these `defaults` for what the config leaves out, but in other searches."""
        if (variant := f"{defaults} {searches}") in self._variants:
            return self._variants[variant]
        lines: dict[str, str] = {}

        def held(section: Settings) -> Settings:
            values = {}
            for name in type(section).model_fields.keys() - section.model_fields_set:
                then, now = defaults.get(name, FIRST_DEFAULTS.get(name)), self._defaults[name]
                if then != now:
                    values[name] = then
                    lines[name] = f"`{name}` is now {now} by default, and was {then}."
            return section.model_copy(update=values)

        changes: dict[str, Any] = {name: held(getattr(self.config, name)) for name in _SECTIONS}
        changes["searches"] = {
            name: held(one) if name in searches else one
            for name, one in self.config.searches.items()
        }
        config, earlier = self.config.model_copy(update=changes), tuple(sorted(lines.values()))
        return self._variants.setdefault(
            variant, Keys(config, self._of, earlier) if lines else self
        )


@dataclass(frozen=True)
class Products:
    """The names of one beam's files, relative to the work folder."""

    keys: Keys
    beam_id: str
    parts: KeyParts

    def name(self, stage: Stage[Any], search: str = "") -> str:
        """{chunk} is left open."""
        key = self.parts.key(stage, search)
        return stage.output.format(beam=self.beam_id, key=key, chunk="{chunk}")

    @cached_property
    def names(self) -> dict[tuple[str, str], str]:
        return {
            (stage.name, search): self.name(stage, search)
            for stage in STAGES
            for search in (self.keys.config.searches if stage.per_search else [""])
        }

    @cached_property
    def receipt(self) -> str:
        return self.name(STAGES[-1])

    @property
    def searches(self) -> dict[str, str]:
        """For each, how the names of its last products begin."""
        last = [stage for stage in STAGES if stage.per_search][-1]
        searches = self.keys.config.searches
        return {name: self.name(last, name).partition("-{chunk}")[0] for name in searches}


def changes_since(revisions: Revisions, stage: Stage[Any] | None = None) -> list[str]:
    """What would now be done differently for a product of this stage, or for a whole beam."""
    return [
        f"{one.name}: {line}"
        for one in STAGES
        for line in one.changes[revisions.get(one.name, 1) - 1 :]
        if stage is None or one.name in stage.lineage
    ]
