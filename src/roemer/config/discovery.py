"""Finding the beams in the files and folders that a user names."""

import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from roemer.config.manifest import Beam, natural_order
from roemer.errors import UsageError

_SUFFIXES = (".fil", ".tim", ".dat", ".sf", ".fits")


def discover_beams(paths: Sequence[Path], survey_folder: Path) -> list[Beam]:
    """One beam for each file. No file is opened: `run` says which of them are bad."""
    found: dict[Path, None] = {}
    for given in paths:
        path = Path(os.path.abspath(given))  # noqa: PTH100  (a link's own name may name the beam)
        if not path.exists():
            raise UsageError(f"{given} does not exist. Check the path.")
        files = list(_walk(path)) if path.is_dir() else [path]
        if not files:
            raise UsageError(f"{given} holds no {', '.join(_SUFFIXES)} file.")
        for file in sorted(files, key=lambda file: natural_order(str(file))):
            found[file.with_suffix(".dat") if file.suffix == ".inf" else file] = None
    home = Path(os.path.abspath(survey_folder))  # noqa: PTH100
    return [
        Beam(*names, _as_written(file, home), home) for file, names in _names(list(found)).items()
    ]


def _walk(root: Path) -> Iterator[Path]:
    seen = set()
    for folder, folders, files in os.walk(root, followlinks=True):
        facts = Path(folder).stat()
        if (facts.st_dev, facts.st_ino) in seen:  # a link leads back
            folders.clear()
            continue
        seen.add((facts.st_dev, facts.st_ino))
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        lowered = {name.lower() for name in files}
        for name in files:
            stem, suffix = os.path.splitext(name.lower())  # noqa: PTH122
            is_beam = suffix in _SUFFIXES and (suffix != ".dat" or f"{stem}.inf" in lowered)
            if is_beam and not name.startswith("."):
                yield Path(folder, name)


def _names(files: list[Path]) -> dict[Path, tuple[str, str]]:
    """HTRU keeps <pointing>/<two-digit beam>/<pointing>.fil. Other files name themselves."""
    in_folder = Counter(file.parent for file in files)
    names = {}
    for file in files:
        beam, pointing = file.parent, file.parent.parent
        is_multibeam = re.fullmatch(r"\d\d", beam.name) and pointing.name
        if is_multibeam and (in_folder[beam] == 1 or file.stem == pointing.name):
            names[file] = pointing.name, beam.name
        else:
            names[file] = file.stem, "01"
    shared = Counter(names.values())
    if twins := [file for file in files if shared[names[file]] > 1]:
        common = os.path.commonpath(twins)
        names |= {file: (str(file.relative_to(common)), names[file][1]) for file in twins}
    return names


def _as_written(file: Path, home: Path) -> str:
    """Data inside the survey's folder move with it."""
    text = str(file.relative_to(home) if file.is_relative_to(home) else file)
    if not text.isprintable() or text != text.rstrip():
        raise UsageError(f"A manifest cannot hold the name {text!r}. Rename the file.")
    return f"./{text}" if text[0] in "~ " else text
