"""Where each beam of a survey stands, as its files tell."""

# This runs for every beam of a survey, and pathlib would double its time.
# ruff: noqa: PTH116, PTH118, PTH208

import os
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Literal

from roemer.compare.aim import Aim, Position, aim_of, band_centre_mhz
from roemer.compare.solutions import Field, field_around
from roemer.config.file import load_config
from roemer.config.manifest import Beam, read_manifest
from roemer.config.model import Config
from roemer.errors import InputError, UsageError
from roemer.formats.observation.header import Header
from roemer.formats.observation.reader import checked_header, open_observation, with_companions
from roemer.jobs import STAGES
from roemer.jobs.digests import Digests, digest, fingerprint
from roemer.jobs.step import Revisions
from roemer.survey.damage import discard_if_damaged, say_damaged
from roemer.survey.keys import Keys, Products, changes_since
from roemer.survey.layout import Layout
from roemer.survey.receipt import is_whole, lost_output
from roemer.survey.records import read_record, write_record

State = Literal["done", "failed", "pending"]

# Of more beams than this, reading each table and measuring each plot would make `status` slow.
CLOSELY_UP_TO = 1000

_STORED = {stage.name: stage for stage in STAGES[:-1] if "{beam}" in stage.output}
_ONE_FILE = re.compile(r"[^~*?[\\${]*\.(fil|tim|sf|fits)")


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
    """Tells apart the tables that it has had. Its rows stay while an added search is pending."""
    warnings: tuple[str, ...] = ()
    was_done: bool = False
    """With whatever file and settings."""
    outdated: tuple[str, ...] = ()
    """If it is done, what this release would do differently."""
    table_crc32: int | None = None
    """Of the table that is `listed`."""


@dataclass(frozen=True)
class Reading:
    """A beam's files as they are now."""

    beam: Beam
    files: list[Path]
    header: Header
    products: Products
    stamp: str
    defaults: dict[str, Any]
    """Those that it began with."""


class Survey:
    """A config with its beams and its folder. Only the methods named `note_` write."""

    def __init__(self, config: Config, beams: list[Beam], *, redo_outdated: bool = False) -> None:
        self.config = _with_sorted_dms(config)
        self.beams = beams
        self.layout = Layout(config.results)
        try:
            self.keys = Keys(self.config, digests := Digests())
            self._as_typed = None if self.config is config else Keys(config, digests)
            """Those of the first releases, in which the order of `dm.values` counted."""
        except InputError as error:
            raise UsageError(str(error)) from error
        self.redo_outdated = redo_outdated
        self._restamped: dict[Beam, str] = {}

    @classmethod
    def open(cls, config_path: Path, *, redo_outdated: bool = False) -> "Survey":
        config = load_config(config_path)
        return cls(config, read_manifest(config.manifest), redo_outdated=redo_outdated)

    def is_due(self, state: BeamState) -> bool:
        return state.state != "done" or (self.redo_outdated and bool(state.outdated))

    def states(self, *, older_rows: bool = True, chosen: Collection[Beam] = ()) -> list[BeamState]:
        """Of every beam. It opens no beam, unless its size or dates have changed.

        Without `older_rows` it is quicker, and only beams that are done are `listed`. It looks
        closely at the outputs of a small survey, or of a few beams that are `chosen`.
        """
        known = set(_names_in(self.layout.beams))
        few = self.beams if len(self.beams) <= CLOSELY_UP_TO else chosen
        close = {beam.id for beam in few} if len(few) <= CLOSELY_UP_TO else set()
        return [
            self.state(beam, older_rows, beam.id in close) if beam.id in known else BeamState(beam)
            for beam in self.beams
        ]

    def state(self, beam: Beam, older_rows: bool = True, closely: bool = True) -> BeamState:
        record = read_record(self._record(beam))
        stamp = _stamp(beam)
        failure = Failure(**record["failure"]) if "failure" in record else None
        failed = "failed_with" in record and record["failed_with"] in (
            [stamp, keys.settings] for keys in (self.keys, self._keys_at_start(record, self.keys))
        )
        state: State = "failed" if failed else "pending"
        if "data" not in record:
            return BeamState(beam, state, failure)
        if stamp != record["stamp"]:
            try:
                if fingerprint(with_companions(beam.files())) != record["data"]:
                    return BeamState(beam, state, failure, was_done=bool(self._receipts(beam)))
            except InputError as error:
                return BeamState(beam, "failed", Failure("read", str(error)))
            self._restamped[beam] = stamp
        products = self._products(beam, record)
        warnings = tuple(record["warnings"])
        if receipt := self._receipt(beam, products.receipt, closely):
            outdated = (*changes_since(receipt.get("revisions", {})), *products.keys.earlier)
            listed = _listing(products.receipt, receipt)
            warnings += tuple(receipt.get("warnings", ()))
            crc = receipt.get("table_crc32")
            return BeamState(beam, "done", None, products, listed, warnings, True, outdated, crc)
        receipts, older, crc = self._receipts(beam), None, None
        for name in receipts if older_rows and not failed else ():
            receipt = self._receipt(beam, name, closely)
            if receipt and receipt["peaks"].items() <= products.searches.items():
                older, crc = _listing(name, receipt), receipt.get("table_crc32")
        return BeamState(beam, state, failure, products, older, warnings, bool(receipts), (), crc)

    def _receipt(self, beam: Beam, name: str, closely: bool) -> dict[str, Any] | None:
        receipt = read_record(f"{self.layout.work}/{name}")
        is_void = not receipt or lost_output(self.layout, beam.id, receipt, closely)
        return None if is_void else receipt

    def _keys_at_start(self, record: dict[str, Any], keys: Keys) -> Keys:
        if (defaults := record.get("defaults", {})) == keys.defaults:
            return keys
        return keys.begun_with(defaults, list(self.config.searches))

    def _products(self, beam: Beam, record: dict[str, Any]) -> Products:
        if self._as_typed:
            typed = self._products_by(self._as_typed, beam, record)
            names = " ".join(self._paths_in(f"beams/{beam.id}"))
            if any(stem in names for stem in typed.searches.values()):
                return typed
        return self._products_by(self.keys, beam, record)

    def _products_by(self, keys: Keys, beam: Beam, record: dict[str, Any]) -> Products:
        """A beam keeps the defaults that it began with, but not for a search that is new to it."""
        facts = beam.id, record["data"], record["is_time_series"], _sky(record)
        now = keys.products(*facts)
        if (at_start := self._keys_at_start(record, keys)) is keys:
            return now
        names = " ".join(self._paths_in(f"beams/{beam.id}"))
        then, stems = at_start.products(*facts).searches, now.searches
        begun = [name for name, stem in then.items() if stem in names and stems[name] not in names]
        return keys.begun_with(record.get("defaults", {}), begun).products(*facts)

    def _paths_in(self, folder: str) -> list[str]:
        return [f"{folder}/{name}" for name in _names_in(f"{self.layout.work}/{folder}")]

    def _receipts(self, beam: Beam) -> list[str]:
        return [name for name in self._paths_in(f"beams/{beam.id}") if "/done-" in name]

    def read(self, beam: Beam) -> Reading:
        """Raises InputError for a beam that cannot be opened."""
        stamp = _stamp(beam)
        files = beam.files()
        header = checked_header(files, self.config.header)
        data = fingerprint(with_companions(files))
        record = read_record(self._record(beam))
        if self.redo_outdated or record.get("data") != data:
            record = {"defaults": self.keys.defaults}
        record |= {"data": data, "is_time_series": header.is_time_series, **_aim_facts(header)}
        products = self._products(beam, record)
        return Reading(beam, files, header, products, stamp, record.get("defaults", {}))

    def products_to_make(self, state: BeamState) -> Products:
        """Without reading the beam. One that no run has read gets names that match no file."""
        if not state.products:
            return self.keys.products(state.beam.id, "", False)
        parts = state.products.parts
        keys = self.keys if self.redo_outdated else state.products.keys
        return keys.products(state.beam.id, parts.data, parts.is_time_series, parts.sky)

    def finished(self, products: Products) -> dict[str, Revisions]:
        """The stores that need not be made again."""
        return {name: made for name, made, is_due in self._checked(products) if not is_due}

    def stores(self, products: Products) -> Iterator[tuple[tuple[str, str], str, str]]:
        """Those on disk, each as its stage and search, its name, and its name's chunk."""
        listings: dict[str, list[str]] = {}
        for stage in _STORED.values():
            start = stage.output.partition("{key}")[0].replace("{beam}", products.beam_id)
            folder = start.rpartition("/")[0]
            if folder not in listings:
                listings[folder] = self._paths_in(folder)
            # Working out keys is what takes time, so that waits for a file which may have one.
            if names := [name for name in listings[folder] if name.startswith(start)]:
                for search in products.keys.config.searches if stage.per_search else [""]:
                    stem = products.name(stage, search).partition("{")[0]
                    for name in names:
                        if name.startswith(stem):
                            yield (stage.name, search), name, name[len(stem) :]

    def _checked(self, products: Products) -> Iterator[tuple[str, Revisions, bool]]:
        """Each store with its revisions, and whether it is damaged or else to be redone."""
        from roemer.formats.stores.store import stored_revisions  # `status` needs no HDF5

        for (stage, _), name, _ in self.stores(products):
            made = stored_revisions(self.layout.work / name)
            is_old = self.redo_outdated and changes_since(made or {}, _STORED[stage])
            yield name, made or {}, made is None or bool(is_old)

    def aim(self, beam: Beam) -> Aim:
        """Of a beam that a run has read."""
        record = read_record(self._record(beam))
        if "telescope" not in record:  # an earlier release wrote it
            with suppress(InputError):
                record |= _aim_facts(open_observation(beam.files(), self.config.header).header)
        position = _position(record)
        common = None if self.config.beam_width_arcmin == "auto" else self.config.beam_width_arcmin
        band = record.get("telescope"), record.get("centre_mhz")
        return aim_of(position, *band, beam.width_arcmin or common, record.get("duration_s"))

    def known_snrs(self, state: BeamState) -> dict[str, float]:
        """Of the timing solutions that a listed beam has folded."""
        name = (state.listed or "").partition("{")[0]
        return dict(read_record(f"{self.layout.work}/{name}").get("known_snrs", {}))

    def note_start(self, reading: Reading) -> None:
        beam, work = reading.beam, self.layout.work
        for _, name, _ in self.stores(reading.products):
            discard_if_damaged(work / name)
        receipt = read_record(work / reading.products.receipt)
        if receipt and (lost := lost_output(self.layout, beam.id, receipt, True)):
            say_damaged(lost, "it is not as it was written")
        if self.redo_outdated:  # or chunks of two revisions might be taken for one search
            for name, _, is_due in self._checked(reading.products):
                if is_due:
                    (work / name).unlink(missing_ok=True)
        record = {
            "pointing": beam.pointing,
            "beam": beam.name,
            "stamp": reading.stamp,
            "data": reading.products.parts.data,
            "defaults": reading.defaults,
            "is_time_series": reading.header.is_time_series,
            "warnings": reading.header.warnings,
            **_aim_facts(reading.header),
        }
        write_record(self._record(beam), record)

    def note_damaged_tables(self, states: dict[str, BeamState]) -> None:
        """Before they are published. Their beams become due again in `states`."""
        for beam_id, one in states.items():
            if one.listed and not is_whole(table := self.layout.table(beam_id), one.table_crc32):
                say_damaged(table, "it is not as it was written")
                for name in self._receipts(one.beam):
                    (self.layout.work / name).unlink()
                states[beam_id] = self.state(one.beam)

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

    def _record(self, beam: Beam) -> str:
        return f"{self.layout.beams}/{beam.id}/beam.json"


def _with_sorted_dms(config: Config) -> Config:
    if (values := config.dm.values) is None or (ordered := tuple(sorted(set(values)))) == values:
        return config
    return config.model_copy(update={"dm": config.dm.model_copy(update={"values": ordered})})


def _aim_facts(header: Header) -> dict[str, Any]:
    names = "ra_deg", "dec_deg", "telescope", "duration_s"
    return {name: getattr(header, name) for name in names} | {"centre_mhz": band_centre_mhz(header)}


def _position(record: dict[str, Any]) -> Position | None:
    ra_deg, dec_deg = record.get("ra_deg"), record.get("dec_deg")
    return None if ra_deg is None or dec_deg is None else (ra_deg, dec_deg)


def _sky(record: dict[str, Any]) -> Field:
    return field_around(_position(record), record.get("telescope"), record.get("centre_mhz"))


def _listing(name: str, receipt: dict[str, Any]) -> str:
    return f"{name}{receipt.get('revisions', '')}"


def file_facts(beam: Beam) -> list[os.stat_result]:
    """Of each of the beam's files; none if one is missing."""
    try:
        if _ONE_FILE.fullmatch(beam.path):
            return [os.stat(os.path.join(beam.folder, beam.path))]
        return [path.stat() for path in with_companions(beam.files())]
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
