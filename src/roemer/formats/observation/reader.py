"""Opens an observation in whichever format it has."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from roemer.errors import InputError, UsageError
from roemer.formats.files import first_bytes, refuse_archive
from roemer.formats.limits import ends_in_header
from roemer.formats.observation.header import Header, Observation
from roemer.formats.observation.joined import join
from roemer.formats.observation.noise_check import noise_warnings
from roemer.formats.observation.overrides import HeaderSettings, amended
from roemer.formats.observation.presto import open_presto, presto_pair
from roemer.formats.observation.rescaled import in_range
from roemer.formats.observation.sigproc import open_sigproc
from roemer.formats.observation.sigproc_header import MAGICS

SUFFIXES = (".fil", ".tim", ".dat", ".sf", ".fits", ".evt")  # that `roemer init` looks for

_FITS_MAGIC = b"SIMPLE  ="
_PRESTO_SUFFIXES = (".dat", ".inf")
_ARRIVAL_TIMES = re.compile(rb"(?i)\b(FORMAT|MODE)\s+1\b|\bINCLUDE\s|\d{5}\.\d{7}")


def open_observation(
    paths: Path | Sequence[Path], settings: HeaderSettings | None = None
) -> Observation:
    """Read the header of a beam, given as one file or as consecutive files in any order."""
    listed = [Path(paths)] if isinstance(paths, Path | str) else list(map(Path, paths))
    if not listed:
        raise UsageError("An observation needs at least one file.")
    if all(map(_is_event_list, listed)):
        bin_s = settings.bin_us / 1e6 if settings and settings.bin_us else None
        return amended(_photon_counts(listed, bin_s, True), settings)
    files = [_open_file(path, inspect=True) for path in listed]
    return amended(in_range(files[0] if len(files) == 1 else join(files)), settings)


def checked_header(paths: Path | Sequence[Path], settings: HeaderSettings | None = None) -> Header:
    """A beam's header, with a warning more if its samples do not look like sky noise."""
    observation = open_observation(paths, settings)
    if (header := observation.header).mean_count is not None:
        return header
    return replace(header, warnings=(*noise_warnings(observation), *header.warnings))


def read_header(path: Path) -> Header:
    """Of one file, quickly: no sample is inspected, so some warnings are missing."""
    return _open_file(path, inspect=False).header


def with_companions(paths: Sequence[Path]) -> list[Path]:
    """Each file, followed by the other of a PRESTO pair if that is on disk. Nothing is opened."""
    files = []
    for path in paths:
        pair = presto_pair(path) if path.suffix.lower() in _PRESTO_SUFFIXES else ()
        files += [path, *(other for other in pair if other != path and other.exists())]
    return files


def is_observation(path: Path) -> bool:
    """Whether the file sets out to be an observation, be it whole or not."""
    start = first_bytes(path, 32)
    return start.startswith((*MAGICS, _FITS_MAGIC)) or path.suffix.lower() in (*SUFFIXES, ".inf")


def holds_arrival_times(path: Path) -> bool:
    """A timing program's .tim file is text, and a SIGPROC series of that suffix is not."""
    start = first_bytes(path, 1 << 16) if path.suffix.lower() == ".tim" else b""
    return b"\0" not in start and bool(_ARRIVAL_TIMES.search(start))


def _is_event_list(path: Path) -> bool:
    if first_bytes(path, len(_FITS_MAGIC)) != _FITS_MAGIC:
        return False
    from roemer.formats.observation.event_list import is_event_list  # astropy is slow to import

    return is_event_list(path)


def _photon_counts(paths: Sequence[Path], bin_s: float | None, inspect: bool) -> Observation:
    from roemer.formats.observation.photon_counts import count_photons

    return count_photons(paths, bin_s, inspect)


def _open_file(path: Path, inspect: bool) -> Observation:
    start = first_bytes(path, 32)
    if not start:
        raise InputError(f"{path} is empty. Copy it again, then rerun.")
    if start.startswith(tuple(MAGICS)):
        return open_sigproc(path, inspect)
    if _is_event_list(path):
        return _photon_counts([path], None, inspect)
    if start.startswith(_FITS_MAGIC):
        from roemer.formats.observation.psrfits import open_psrfits

        return open_psrfits(path, inspect)
    if path.suffix.lower() in _PRESTO_SUFFIXES:
        return open_presto(path, inspect)
    if any(magic.startswith(start) for magic in (*MAGICS, _FITS_MAGIC)):
        raise ends_in_header(path)
    refuse_archive(path, start)
    if holds_arrival_times(path):
        raise InputError(f"{path} holds arrival times, and no samples. Give an observation.")
    raise InputError(
        f"{path} has no SIGPROC or PSRFITS header, and is not a PRESTO .dat. If it should be one "
        "of these, copy it again."
    )
