"""Where each beam of a survey stands, as its files tell."""

# This runs for every beam of a survey, and pathlib would double its time.
# ruff: noqa: PTH110, PTH116, PTH118, PTH208

import os
import re
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Literal

from roemer.config.manifest import Beam
from roemer.config.model import Config
from roemer.errors import InputError, UsageError
from roemer.formats.observation.header import Header
from roemer.formats.observation.reader import observation_files, open_observation
from roemer.survey.keys import Keys, Products, digest, fingerprint
from roemer.survey.layout import Layout
from roemer.survey.receipt import receipted_peaks
from roemer.survey.records import read_record, write_record

State = Literal["done", "failed", "pending"]

_RECORD = "beam.json"
_ONE_FILE = re.compile(r"[^~*?[\\]*\.(fil|tim|sf|fits)")


@dataclass(frozen=True)
class Failure:
    stage: str
    reason: str
    log: str | None = None
    """Relative to the work folder."""


@dataclass(frozen=True)
class BeamState:
    """A beam's state between runs."""

    beam: Beam
    state: State = "pending"
    failure: Failure | None = None
    """The last one. The beam is pending if its file or the settings have changed since."""
    products: Products | None = None
    """Known once a run has read the beam."""
    listed: str | None = None
    """The receipt of its rows in candidates.csv. They stay while an added search is pending."""
    warnings: tuple[str, ...] = ()
    was_done: bool = False
    """With whatever file and settings."""


@dataclass(frozen=True)
class Reading:
    """A beam's files as they are now."""

    beam: Beam
    files: list[Path]
    header: Header
    data: str
    products: Products
    stamp: str


@dataclass(frozen=True)
class Finished:
    """The products that a beam has already."""

    mask: bool = False
    series: bool = False
    chunks: tuple[tuple[str, int, frozenset[int]], ...] = ()
    """For each search that has begun: its name, its number of chunks, and those that are done."""
    sifted: bool = False


class Survey:
    """A config with its beams and its folder. Only the methods named `note_` write."""

    def __init__(self, config: Config, beams: list[Beam]) -> None:
        self.config = config
        self.beams = beams
        self.layout = Layout(config.results)
        try:
            self.keys = Keys(config)
        except InputError as error:
            raise UsageError(str(error)) from error
        self._restamped: dict[Beam, str] = {}

    def standings(self, *, older_rows: bool = True) -> list[BeamState]:
        """Of every beam. It opens no beam, unless its size or dates have changed.

        Without `older_rows` it is quicker, and only beams that are done are `listed`.
        """
        known = set(_names_in(self.layout.beams))
        return [
            self.standing(beam, older_rows) if beam.id in known else BeamState(beam)
            for beam in self.beams
        ]

    def standing(self, beam: Beam, older_rows: bool = True) -> BeamState:
        record = read_record(f"{self.layout.beams}/{beam.id}/{_RECORD}")
        stamp = _stamp(beam)
        failure = Failure(**record["failure"]) if "failure" in record else None
        failed = record.get("failed_with") == [stamp, self.keys.settings]
        state: State = "failed" if failed else "pending"
        if "data" not in record:
            return BeamState(beam, state, failure)
        if stamp != record["stamp"]:
            try:
                if fingerprint(all_files(beam.files())) != record["data"]:
                    return BeamState(beam, state, failure, was_done=bool(self._receipts(beam)))
            except InputError as error:
                return BeamState(beam, "failed", Failure("read", str(error)))
            self._restamped[beam] = stamp
        products = self.keys.products(beam.id, record["data"], record["is_time_series"])
        warnings = tuple(record["warnings"])
        if receipted_peaks(self.layout, beam.id, products.receipt):
            return BeamState(beam, "done", None, products, products.receipt, warnings, True)
        receipts, listed = self._receipts(beam), None
        for older in receipts if older_rows and not failed else ():
            peaks = receipted_peaks(self.layout, beam.id, older)
            if peaks and peaks.items() <= products.peaks.items():
                listed = older
        return BeamState(beam, state, failure, products, listed, warnings, bool(receipts))

    def _receipts(self, beam: Beam) -> list[str]:
        names = _names_in(f"{self.layout.beams}/{beam.id}")
        return [f"beams/{beam.id}/{name}" for name in names if name.startswith("done-")]

    def read(self, beam: Beam) -> Reading:
        """Raises InputError for a beam that cannot be opened."""
        stamp = _stamp(beam)
        files = beam.files()
        header = open_observation(files).header
        data = fingerprint(all_files(files))
        products = self.keys.products(beam.id, data, header.is_time_series)
        return Reading(beam, files, header, data, products, stamp)

    def finished(self, beam: Beam, products: Products, *, verify: bool) -> Finished:
        """With `verify`, a file that is cut short counts as missing."""
        names = [f"beams/{beam.id}/{name}" for name in _names_in(f"{self.layout.beams}/{beam.id}")]

        def has(name: str | None) -> bool:
            return name in names and (not verify or is_whole(self.layout.work / str(name)))

        chunks = []
        for search, stem in products.peaks.items():
            done: dict[int, set[int]] = {}
            for name in names:
                part = name.startswith(stem) and re.search(r"-(\d+)of(\d+)\.h5$", name)
                if part and (not verify or is_whole(self.layout.work / name)):
                    done.setdefault(int(part[2]), set()).add(int(part[1]))
            if done:
                count = max(done, key=lambda count: len(done[count]) / count)
                chunks.append((search, count, frozenset(done[count])))
        series = is_whole(f"{self.layout.work}/{products.series}")
        return Finished(has(products.mask), series, tuple(chunks), has(products.sifted))

    def position(self, beam: Beam) -> tuple[float, float] | None:
        """Right ascension and declination in degrees, of a beam that a run has read."""
        record = read_record(self._record(beam))
        ra_deg, dec_deg = record.get("ra_deg"), record.get("dec_deg")
        return None if ra_deg is None or dec_deg is None else (ra_deg, dec_deg)

    def note_start(self, reading: Reading) -> None:
        beam = reading.beam
        record = {
            "pointing": beam.pointing,
            "beam": beam.name,
            "stamp": reading.stamp,
            "data": reading.data,
            "is_time_series": reading.header.is_time_series,
            "warnings": reading.header.warnings,
            "ra_deg": reading.header.ra_deg,
            "dec_deg": reading.header.dec_deg,
        }
        write_record(self._record(beam), record)

    def note_failure(self, beam: Beam, failure: Failure) -> None:
        self._amend(beam, failure=asdict(failure), failed_with=[_stamp(beam), self.keys.settings])

    def note_new_stamps(self) -> None:
        """Spare later commands the fingerprinting of files that were only copied or touched."""
        while self._restamped:
            beam, stamp = self._restamped.popitem()
            self._amend(beam, stamp=stamp)

    def _amend(self, beam: Beam, **changes: Any) -> None:
        names = {"pointing": beam.pointing, "beam": beam.name}
        write_record(self._record(beam), names | read_record(self._record(beam)) | changes)

    def _record(self, beam: Beam) -> Path:
        return self.layout.beams.joinpath(beam.id, _RECORD)


def all_files(files: list[Path]) -> list[Path]:
    """With their companions, such as the .inf of a .dat."""
    return [part for file in files for part in observation_files(file)]


def is_whole(path: Path | str) -> bool:
    """HDF5 knows its own length, and refuses to open a file that is shorter."""
    if not os.path.exists(path):
        return False
    import h5py

    try:
        with h5py.File(path, "r", locking=False) as store:
            return "kind" in store.attrs
    except (OSError, KeyError, RuntimeError):
        return False


def file_facts(beam: Beam) -> list[os.stat_result]:
    """Of each of the beam's files; none if one is missing."""
    try:
        if _ONE_FILE.fullmatch(beam.path):
            return [os.stat(os.path.join(beam.folder, beam.path))]
        return [path.stat() for path in all_files(beam.files())]
    except (InputError, OSError):
        return []


def _stamp(beam: Beam) -> str:
    """Changes whenever the beam's files may have. It decides only whether to fingerprint them."""
    facts = [(s.st_size, s.st_mtime_ns, s.st_ctime_ns, s.st_ino) for s in file_facts(beam)]
    return digest(*facts) if facts else digest("unreadable", beam.path)


def _names_in(folder: Path | str) -> list[str]:
    try:
        return os.listdir(folder)
    except (FileNotFoundError, NotADirectoryError):
        return []
