"""`roemer init`: a new survey's config and manifest."""

import math
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from string import Template

from roemer.config.discovery import Discovery, discover_beams
from roemer.config.file import load_config
from roemer.config.manifest import Beam, append_to_manifest, read_manifest, write_manifest
from roemer.config.setting_files import unknown_widths
from roemer.errors import InputError, UsageError
from roemer.formats.atomic import write_text
from roemer.formats.files import writing_in
from roemer.formats.observation.reader import open_observation
from roemer.installation import bundled, preset_names

_HEADERS_READ = 20
_SPIN_MS, _LONGEST_SPIN_S = 20, 20
_SAMPLES_A_TURN = 4  # which hold two harmonics


def create_survey(folder: Path, preset: str | None, paths: Sequence[Path]) -> Discovery:
    """Writes config.yaml and beams.csv. It overwrites nothing."""
    if preset is not None and preset not in preset_names():
        raise UsageError(f"There is no preset {preset}. Choose from {', '.join(preset_names())}.")
    config, manifest = folder / "config.yaml", folder / "beams.csv"
    for path in (config, manifest) if paths else (config,):
        if os.path.lexists(path):
            advice = "add files to its survey with --add" if paths else "edit it"
            raise UsageError(f"{path} exists already. Name a new folder, or {advice}.")
    found = discover_beams(paths, folder)
    if len(found.beams) > 1:
        found.warnings.extend(unknown_widths(found.beams))
    fixed = bundled(f"config/presets/{preset}.yaml")
    if preset and fixed.exists():
        text = fixed.read_text(encoding="utf-8")
    else:
        text = _fitted(f"presets/{preset}" if preset else "default", found.beams)
    with writing_in(folder):
        if not os.path.lexists(manifest):
            write_manifest(manifest, found.beams)
        write_text(config, text)
    return found


def add_to_survey(folder: Path, paths: Sequence[Path]) -> tuple[Path, Discovery]:
    """Append the beams that the survey's manifest lacks. Returns the manifest, and those beams."""
    if not paths:
        raise UsageError("--add needs the files or folders to add.")
    has_config = folder.is_file() or (folder / "config.yaml").exists()
    manifest = load_config(folder, need_data=False).manifest if has_config else folder / "beams.csv"
    found = discover_beams(paths, manifest.parent, read_manifest(manifest))
    if found.beams:
        with writing_in(manifest.parent):
            append_to_manifest(manifest, found.beams)
    return manifest, found


def _fitted(template_name: str, beams: list[Beam]) -> str:
    """A config for these files. A bank stays small while they span a fifth of an orbit or less."""
    headers = []
    for beam in beams[:: max(len(beams) // _HEADERS_READ, 1)]:
        with suppress(InputError):
            headers.append(open_observation(beam.files()).header)
    longest_s = max((header.duration_s for header in headers), default=4320)
    shortest_h = math.ceil(5 * longest_s / 3600) or 1
    tsamp_s = min((header.tsamp_s for header in headers), default=0)
    spin_ms = max(_SPIN_MS, math.ceil(round(1000 * _SAMPLES_A_TURN * tsamp_s, 3)))
    coherent = [header.dm or 0 for header in headers if not header.is_time_series] or [0]
    low, high = (min(coherent) - 10, max(coherent) + 10) if all(coherent) else (0, 200)
    template = Template(bundled(f"config/{template_name}.yaml.in").read_text(encoding="utf-8"))
    return template.substitute(
        min_dm=max(math.floor(low), 0),
        max_dm=math.ceil(high),
        spin_ms=spin_ms,
        longest_spin_s=max(_LONGEST_SPIN_S, math.ceil(10 * spin_ms / 1000)),
        shortest_h=shortest_h,
        longest_h=max(12, 2 * shortest_h),
    )
