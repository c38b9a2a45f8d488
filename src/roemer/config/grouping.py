"""Which files make one beam, and which beams one pointing. Headers decide; names break ties."""

import re
from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path

from roemer.formats.angles import separation_deg
from roemer.formats.observation.header import Header
from roemer.formats.observation.joined import differences, missing_samples
from roemer.orbit.epoch import Mjd

_ORIGIN = Mjd(60000, 0.0)
_MAX_GAP_S = 1.0  # no telescope starts a new scan so soon
_LEAP_S = 1.0  # by which a date may fall behind
_MOST_LOST_PARTS = 3
_FIELD_DEG = 5.0  # beams further apart are one pointing only if they are numbered
_NUMBER = re.compile("[0-9]+")
_BEAM_IN_NAME = re.compile(
    r"(?<![a-z])(beam|bm|b|m|[ci]fbf|tab|cb)[_-]?([0-9]{1,5})(?![0-9+-][0-9])", re.I
)


@dataclass(frozen=True, eq=False)
class Recording:
    """Files that follow each other. `header` is the first's, and None if it cannot be read."""

    files: tuple[Path, ...]
    header: Header | None
    nsamples: int = 0  # gaps included
    last_nsamples: int = 0

    @classmethod
    def of(cls, path: Path, header: Header | None) -> "Recording":
        nsamples = header.nsamples if header else 0
        return cls((path,), header, nsamples, nsamples)

    @property
    def is_dated(self) -> bool:
        return bool(self.header and self.header.tstart)

    @property
    def facts(self) -> Header:
        assert self.header
        return self.header

    @property
    def start_s(self) -> float:
        assert self.facts.tstart
        return self.facts.tstart.seconds_since(_ORIGIN)

    @property
    def duration_s(self) -> float:
        return self.nsamples * self.facts.tsamp_s

    def gap_before(self, other: "Recording") -> int:
        """In samples."""
        assert other.facts.tstart
        return missing_samples(self.facts, other.facts.tstart, self.nsamples)

    def followed_by(self, other: "Recording") -> "Recording":
        nsamples = self.nsamples + self.gap_before(other) + other.nsamples
        return replace(other, files=self.files + other.files, header=self.header, nsamples=nsamples)


Key = Callable[[Recording], Hashable]


def join_parts(recordings: Sequence[Recording]) -> list[Recording]:
    """Link each file to the one that begins where it ends, if no other could be meant."""
    dated = [recording for recording in recordings if recording.is_dated]
    most_numbers = max((len(_numbers(one.files[0])) for one in dated), default=0)
    by_name: list[Key] = [lambda one: one.files[0].parent, lambda one: one.files[0].name]
    by_name += [lambda one: (beam_in_name(one.files[0]), one.files[0].parent)]
    by_name += [lambda one: beam_in_name(one.files[0])]
    by_name += [_all_but_number(place) for place in range(1, min(most_numbers, 8) + 1)]
    for name in (lambda _: None, *by_name):
        dated = _linked(dated, _with_position(name), _follows)
    # A position that creeps, or a part that is lost, leaves a doubt for a counter to settle.
    dated = _linked(dated, _all_but_number(1), _counts_on, _MOST_LOST_PARTS)
    dated = _with_twin_detectors(dated)
    order = {recording.files[0]: index for index, recording in enumerate(recordings)}
    undated = [recording for recording in recordings if not recording.is_dated]
    return sorted(dated + undated, key=lambda one: min(order[file] for file in one.files))


def _with_twin_detectors(recordings: list[Recording]) -> list[Recording]:
    """Event lists of one time from detectors that are alike, as IXPE's DU1, DU2 and DU3 are."""
    joined = [one for one in recordings if not one.facts.detector]
    lists = (one for one in recordings if one.facts.detector)
    for alike in _grouped(lists, lambda one: (one.facts.telescope, str(one.facts.detector)[:-1])):
        for twins in _simultaneous(alike):
            if len({one.facts.detector for one in twins}) < len(twins):  # some photons stand twice
                joined += twins
            else:
                files = tuple(sorted(file for one in twins for file in one.files))
                joined.append(replace(twins[0], files=files))
    return joined


def _numbers(path: Path) -> list[str]:
    return _NUMBER.findall(str(path))


def _with_position(name: Key) -> Key:
    return lambda recording: (recording.facts.position_deg, name(recording))


def _all_but_number(place: int) -> Key:
    """A file's path without one of its numbers, counted from the end."""

    def key(recording: Recording) -> Hashable:
        pieces = re.split("([0-9]+)", str(recording.files[0]))
        return (*pieces[: -2 * place], *pieces[-2 * place + 1 :])

    return key


def _follows(earlier: Recording, later: Recording) -> bool:
    longest = min(_MAX_GAP_S / earlier.facts.tsamp_s, earlier.last_nsamples / 10)
    return 0 <= earlier.gap_before(later) <= longest


def _counts_on(earlier: Recording, later: Recording) -> bool:
    before, after = _numbers(earlier.files[-1]), _numbers(later.files[0])
    lost = int(after[-1]) - int(before[-1]) - 1 if before and after else -1
    return lost >= 0 and earlier.gap_before(later) == lost * earlier.last_nsamples


def _linked(
    recordings: list[Recording],
    key: Key,
    fits: Callable[[Recording, Recording], bool],
    lost_parts: int = 0,
) -> list[Recording]:
    joined = []
    for group in _grouped(
        recordings, lambda one: (_setup(one.facts), one.facts.beam_number, key(one))
    ):
        group.sort(key=lambda one: one.start_s)
        starts_s = [one.start_s for one in group]
        links = {}
        for one in group if len(group) > 1 else ():
            end_s, tsamp_s = one.start_s + one.duration_s, one.facts.tsamp_s
            reach_s = _MAX_GAP_S + lost_parts * one.last_nsamples * tsamp_s
            near = range(
                bisect_left(starts_s, end_s - tsamp_s - _LEAP_S - 1e-5),
                bisect_right(starts_s, end_s + reach_s),
            )
            fitting = (
                group[at] for at in near if starts_s[at] > one.start_s and fits(one, group[at])
            )
            first, rival = next(fitting, None), next(fitting, None)
            is_clear = first and not (
                rival and rival.start_s < first.start_s + first.duration_s / 2
            )
            if first and is_clear and not differences(one.facts, first.facts):
                links[one] = first
        claims = Counter(links.values())
        links = {one: following for one, following in links.items() if claims[following] == 1}
        later = set(links.values())
        for one in (one for one in group if one not in later):
            whole, part = one, one
            while part in links:
                part = links[part]
                whole = whole.followed_by(part)
            joined.append(whole)
    return joined


def _setup(header: Header) -> Hashable:
    top_mhz = None if header.frequencies_mhz is None else round(float(header.frequencies_mhz[0]), 3)
    sampling = f"{header.tsamp_s:.7g}"
    return (
        header.format,
        header.telescope,
        header.nchans,
        header.nbits,
        sampling,
        top_mhz,
        header.dm,
    )


def _grouped(recordings: Iterable[Recording], key: Key) -> list[list[Recording]]:
    groups = defaultdict(list)
    for recording in recordings:
        groups[key(recording)].append(recording)
    return list(groups.values())


def beam_in_name(path: Path) -> str | None:
    """HTRU's two-digit folder, or a word such as M01, beam7 or cfbf00012."""
    if re.fullmatch("[0-9][0-9]", path.parent.name):
        return path.parent.name
    found = _BEAM_IN_NAME.search(path.stem) or _BEAM_IN_NAME.search(path.parent.name)
    return found[0] if found else None


def group_pointings(beams: Sequence[Recording]) -> list[list[Recording]]:
    """Beams that one telescope recorded at one time, looking at different places."""
    pointings = [[beam] for beam in beams if not beam.is_dated]
    dated = (beam for beam in beams if beam.is_dated)
    for alike in _grouped(dated, lambda beam: _setup(beam.facts)):
        for together in _simultaneous(alike):
            pointings += _split(
                together,
                [
                    lambda beam: beam.files[0].parent.parent,
                    lambda beam: beam.files[0].parent,
                    _without_beam,
                ],
            )
    order = {beam: index for index, beam in enumerate(beams)}
    pointings = [sorted(pointing, key=order.__getitem__) for pointing in pointings]
    return sorted(pointings, key=lambda pointing: order[pointing[0]])


def _simultaneous(beams: list[Recording]) -> Iterator[list[Recording]]:
    """Runs of beams that share over half of their time with the first of them."""
    first: Recording | None = None

    def leader(beam: Recording) -> Recording:
        nonlocal first
        shared_s = first.start_s + first.duration_s - beam.start_s if first else 0.0
        if first is None or shared_s <= min(first.duration_s, beam.duration_s) / 2:
            first = beam
        return first

    for _, together in groupby(sorted(beams, key=lambda beam: beam.start_s), leader):
        yield list(together)


def _without_beam(beam: Recording) -> Hashable:
    return _BEAM_IN_NAME.sub("", str(beam.files[0]))


def _split(beams: list[Recording], keys: list[Key]) -> list[list[Recording]]:
    """Copies and simulations share a start too. In one pointing their pulsar could pass for RFI."""
    if _are_distinct(beams):
        return [beams]
    if not keys:
        return [[beam] for beam in beams]
    return [part for group in _grouped(beams, keys[0]) for part in _split(group, keys[1:])]


def _are_distinct(beams: list[Recording]) -> bool:
    def differ(values: list[object]) -> bool:
        return None not in values and len(set(values)) == len(beams)

    if len(beams) == 1 or differ([beam.facts.beam_number for beam in beams]):
        return True
    places = [place for beam in beams if (place := beam.facts.position_deg)]
    if any(separation_deg(places[0], place) > _FIELD_DEG for place in places):
        return False
    return differ([beam.facts.position_deg for beam in beams]) or differ(
        [beam_in_name(beam.files[0]) for beam in beams]
    )
