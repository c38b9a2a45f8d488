"""Which of a survey's beams a command is about."""

from collections.abc import Callable, Sequence
from fnmatch import fnmatchcase

from roemer.config.manifest import Beam
from roemer.errors import UsageError


def select_beams(beams: list[Beam], pointings: Sequence[str], names: Sequence[str]) -> list[Beam]:
    """Each choice is a name or a shell pattern. No choice means all."""
    beams = _matching(beams, pointings, lambda beam: beam.pointing, "--pointing")
    return _matching(beams, names, lambda beam: beam.name, "--beam")


def _matching(
    beams: list[Beam], choices: Sequence[str], name_of: Callable[[Beam], str], flag: str
) -> list[Beam]:
    known = set(map(name_of, beams))
    chosen: set[str] = set()
    for choice in choices:
        matches = {choice} & known or {name for name in known if fnmatchcase(name, choice)}
        if not matches:
            example = f" Names are as in the manifest, such as {min(known)}." if known else ""
            raise UsageError(f"{flag} {choice} matches no beam.{example}")
        chosen |= matches
    return [beam for beam in beams if name_of(beam) in chosen] if choices else beams
