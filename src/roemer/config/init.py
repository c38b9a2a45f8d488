"""`roemer init`: a new survey's config and manifest."""

import math
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from string import Template

from roemer.config.discovery import discover_beams
from roemer.config.manifest import Beam, write_manifest
from roemer.errors import InputError, UsageError
from roemer.formats.atomic import atomic_path
from roemer.formats.observation.reader import open_observation
from roemer.installation import bundled

_HEADERS_READ = 20


def preset_names() -> list[str]:
    return sorted(path.stem for path in bundled("config/presets").glob("*.yaml"))


def create_survey(folder: Path, preset: str | None, paths: Sequence[Path]) -> list[Beam]:
    """Writes config.yaml and beams.csv, and returns the beams found. It overwrites nothing."""
    if preset is not None and preset not in preset_names():
        raise UsageError(f"There is no preset {preset}. Choose from {', '.join(preset_names())}.")
    config, manifest = folder / "config.yaml", folder / "beams.csv"
    for path in (config, manifest) if paths else (config,):
        if os.path.lexists(path):
            raise UsageError(f"{path} exists already. Edit it, or name a new folder.")
    beams = discover_beams(paths, folder)
    if preset:
        text = bundled(f"config/presets/{preset}.yaml").read_text(encoding="utf-8")
    else:
        text = _first_search(beams)
    try:
        if not os.path.lexists(manifest):
            write_manifest(manifest, beams)
        with atomic_path(config) as partial:
            partial.write_text(text, encoding="utf-8")
    except OSError as error:
        raise UsageError(f"Cannot write in {folder}: {error.strerror}.") from error
    return beams


def _first_search(beams: list[Beam]) -> str:
    """Fitted to the files: a bank stays small while they span a fifth of an orbit or less."""
    headers = []
    for beam in beams[:: max(len(beams) // _HEADERS_READ, 1)]:
        with suppress(InputError):
            headers.append(open_observation(beam.files()).header)
    longest_s = max((header.duration_s for header in headers), default=4320)
    shortest_h = math.ceil(5 * longest_s / 3600) or 1
    coherent = [header.dm or 0 for header in headers if not header.is_time_series] or [0]
    low, high = (min(coherent) - 10, max(coherent) + 10) if all(coherent) else (0, 200)
    template = Template(bundled("config/first_search.yaml.in").read_text(encoding="utf-8"))
    return template.substitute(
        min_dm=max(math.floor(low), 0),
        max_dm=math.ceil(high),
        shortest_h=shortest_h,
        longest_h=max(12, 2 * shortest_h),
    )
