"""Finding the beams in the files and folders that a user names, and naming them."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import count
from pathlib import Path

from roemer.config.grouping import Recording, beam_in_name, group_pointings, join_parts
from roemer.config.manifest import MAX_NAME_LENGTH, Beam, natural_order
from roemer.config.paths import as_list
from roemer.errors import InputError, UsageError
from roemer.formats.observation.header import Header
from roemer.formats.observation.reader import SUFFIXES, holds_arrival_times, read_header
from roemer.terminal import counted


@dataclass
class Discovery:
    beams: list[Beam] = field(default_factory=list)
    joins: list[str] = field(default_factory=list)
    """What was put together, in sentences."""
    warnings: list[str] = field(default_factory=list)


def discover_beams(paths: Sequence[Path], home: Path, listed: Sequence[Beam] = ()) -> Discovery:
    """The beams among these files that are not `listed` yet, for a manifest in `home`."""
    home, found = _absolute(home), Discovery()
    files_of = {beam: _existing_files(beam) for beam in listed}
    known = {file for files in files_of.values() for file in files}
    known |= {Path(os.path.realpath(file)) for file in known}
    new = [file for file in dict.fromkeys(_observations(paths)) if file not in known]
    new = [file for file in new if not known or Path(os.path.realpath(file)) not in known]
    if timings := dict.fromkeys(filter(_is_timing, new)):
        which = f"{next(iter(timings))}{' and others' * (len(timings) > 1)}"
        found.warnings.append(f"Left out {which}: arrival times are no beam.")
    if not (new := [file for file in new if file not in timings]):
        return found
    recordings = _writable(join_parts([_recording(file, found.warnings) for file in new]), home)
    old = {
        join_parts([_recording(file, []) for file in files])[0]: beam
        for beam, files in files_of.items()
        if files
    }
    found.warnings += _continuations(old, recordings)
    groups = [
        group for group in _pointings([*old, *recordings]) if any(one not in old for one in group)
    ]
    for group, (pointing, names) in zip(groups, _names(groups, old, listed), strict=True):
        for one, name in zip(group, names, strict=True):
            if one not in old:
                found.beams.append(Beam(pointing, name, str(_written(one, home)), home))
                if len(one.files) > 1:
                    kind = "event lists" if one.facts.detector else "consecutive files"
                    found.joins.append(
                        f"Pointing {found.beams[-1]} joins {len(one.files):,} {kind}, "
                        f"{one.duration_s:.6g} s in all: {found.beams[-1].path}"
                    )
        if len(group) > 1 and group[0].is_dated:
            beams = counted(len(group), "beam")
            found.joins.append(f"Pointing {pointing} has {beams} that were recorded together.")
    return found


def _absolute(path: Path) -> Path:
    return Path(os.path.abspath(path))  # noqa: PTH100  (a link's own name may name the beam)


def _observations(paths: Sequence[Path]) -> list[Path]:
    found = []
    for given in paths:
        if not (path := _absolute(given)).exists():
            raise UsageError(f"{given} does not exist. Check the path.")
        files = list(_walk(path)) if path.is_dir() else [path]
        if not files:
            raise UsageError(f"{given} holds no {', '.join(SUFFIXES)} file.")
        found += sorted(map(_data_file, files), key=lambda file: natural_order(str(file)))
    return found


def _is_timing(file: Path) -> bool:
    with suppress(InputError):
        return holds_arrival_times(file)
    return False


def _data_file(file: Path) -> Path:
    return file.with_suffix(".dat") if file.suffix == ".inf" else file


def _existing_files(beam: Beam) -> list[Path]:
    with suppress(InputError):
        return [_absolute(_data_file(file)) for file in beam.files()]
    return []


def _recording(file: Path, warnings: list[str]) -> Recording:
    header: Header | None = None
    try:
        header = read_header(file)
    except InputError as error:
        warnings.append(f"{error} It is listed by its name alone.")
    return Recording.of(file, header)


def _writable(recordings: list[Recording], home: Path) -> list[Recording]:
    """Parts whose names no row can list together stay apart."""
    return [
        part
        for one in recordings
        for part in ([one] if _written(one, home) else [_recording(f, []) for f in one.files])
    ]


def _continuations(old: dict[Recording, Beam], new: list[Recording]) -> Iterator[str]:
    rows = {one.files[0]: beam for one, beam in old.items()}
    added = {one.files[0] for one in new}
    pieces = [replace(one, files=one.files[:1]) for one in (*old, *new)]
    for chain in join_parts(pieces) if old else ():
        beam = next((rows[file] for file in chain.files if file in rows), None)
        if beam and (file := next((file for file in chain.files if file in added), None)):
            yield (
                f"{file} seems to be a part of pointing {beam}, whose row is left as it is. To "
                "search them as one, list both in that row and remove the new one."
            )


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
            is_beam = suffix in SUFFIXES and (suffix != ".dat" or f"{stem}.inf" in lowered)
            if is_beam and not name.startswith("."):
                yield Path(folder, name)


def _tree_of(group: list[Recording]) -> Path | None:
    """HTRU keeps <pointing>/<two-digit beam>/<pointing>.fil. Dates have two-digit folders too."""
    files = [one.files[0] for one in group]
    top = files[0].parent.parent
    is_tree = all(re.fullmatch(r"\d\d", f.parent.name) and f.parent.parent == top for f in files)
    is_sure = len(group) > 1 or files[0].stem == top.name or not re.fullmatch(r"\d*", top.name)
    return top if is_tree and is_sure and len({f.parent for f in files}) == len(files) else None


def _pointings(beams: list[Recording]) -> list[list[Recording]]:
    """A beam whose header has no date joins the pointing of its place in a tree."""
    groups = group_pointings(beams)
    in_folder = Counter(one.files[0].parent for one in beams)
    hosts = {tree: group for group in groups if group[0].is_dated and (tree := _tree_of(group))}
    kept = []
    for group in groups:
        file, tree = group[0].files[0], None if group[0].is_dated else _tree_of(group)
        is_member = tree and (in_folder[file.parent] == 1 or file.stem == tree.name)
        if tree and is_member and (host := hosts.setdefault(tree, group)) is not group:
            host += group
        else:
            kept.append(group)
    return kept


def _shared_name(files: Sequence[Path]) -> str:
    """The words that all of these files' names have in the same place."""
    split = [re.findall(r"[^\W_]+|[\W_]", file.stem) for file in files]
    words = [first for first, *others in zip(*split, strict=False) if set(others) <= {first}]
    name = re.sub(r"[-_. ]+([-_. ])", r"\1", "".join(words)).strip("-_. ")
    return name or Path(os.path.commonpath(files)).name or files[0].stem


def _pointing_name(group: list[Recording], is_tree: bool) -> str:
    files = [one.files[0] for one in group]
    if is_tree:
        return files[0].parent.parent.name
    if len(group) == 1:
        return files[0].stem if len(group[0].files) == 1 else _shared_name(group[0].files)
    return _shared_name([file for one in group for file in one.files])


def _names(
    groups: list[list[Recording]], old: dict[Recording, Beam], listed: Sequence[Beam]
) -> Iterator[tuple[str, list[str]]]:
    """Of each pointing and its beams. A pointing that is listed already keeps its name."""
    trees = [bool(_tree_of(group)) for group in groups]
    kept = [next((old[one].pointing for one in group if one in old), None) for group in groups]
    wanted = [
        name or _pointing_name(group, tree)
        for name, group, tree in zip(kept, groups, trees, strict=True)
    ]
    taken = {beam.pointing for beam in listed}
    listed_names: dict[str, set[str]] = defaultdict(set)
    for beam in listed:
        listed_names[beam.pointing].add(beam.name)
    twins: dict[str, list[Path]] = defaultdict(list)
    for group, name in zip(groups, wanted, strict=True):
        twins[name].append(group[0].files[0])
    common = {name: os.path.commonpath(files) for name, files in twins.items() if len(files) > 1}
    for group, name, is_kept, in_tree in zip(groups, wanted, kept, trees, strict=True):
        if not is_kept:
            name = str(group[0].files[0].relative_to(common[name])) if name in common else name
            name = _unused(name[-MAX_NAME_LENGTH + 10 :], taken)
        used = listed_names[name]
        names = _beam_names(group, in_tree)
        yield (
            name,
            [
                old[one].name if one in old else _unused(n, used)
                for one, n in zip(group, names, strict=True)
            ],
        )


def _beam_names(group: list[Recording], is_tree: bool) -> list[str]:
    if is_tree:
        return [one.files[0].parent.name for one in group]
    numbers = [one.header.beam_number if one.header else None for one in group]
    if len(group) == 1:
        return [f"{numbers[0] or 1:02}"]
    for names in (
        [None if number is None else f"{number:02}" for number in numbers],
        [beam_in_name(one.files[0]) for one in group],
    ):
        if len(distinct := list(dict.fromkeys(filter(None, names)))) == len(group):
            return distinct
    return [f"{number:02}" for number in range(1, len(group) + 1)]


def _unused(name: str, taken: set[str]) -> str:
    """The name, or the name with a number. It is then taken."""
    free = next(n for k in count(1) if (n := name if k == 1 else f"{name}-{k}") not in taken)
    taken.add(free)
    return free


def _written(one: Recording, home: Path) -> str | None:
    """Data inside the survey's folder move with it."""
    names = [str(f.relative_to(home) if f.is_relative_to(home) else f) for f in one.files]
    if bad := [name for name in names if not name.isprintable() or name != name.rstrip()]:
        raise UsageError(f"A manifest cannot hold the name {bad[0]!r}. Rename the file.")
    text = as_list([f"./{name}" if name[0] in "~ " else name for name in names])
    return None if len(names) > 1 and "$" in "".join(names) else text
