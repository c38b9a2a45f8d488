"""The `fold` section of the config."""

from pydantic import Field

from roemer.settings import Settings


class FoldSettings(Settings):
    """Folding and plots."""

    max_candidates: int = Field(1000, ge=1)
    """The most candidates that are folded and listed for one beam, best first."""
