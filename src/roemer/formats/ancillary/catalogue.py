"""Known pulsars: a table, psrcat's database, a .par file, or a folder of .par files."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from roemer.errors import InputError
from roemer.formats import angles
from roemer.formats.ancillary.catalogue_entries import Entry, record_entries
from roemer.formats.ancillary.catalogue_table import table_entries
from roemer.formats.ancillary.par_entries import period_derivative
from roemer.formats.files import unreadable
from roemer.formats.limits import MJD_RANGE
from roemer.formats.text import read_text
from roemer.orbit.epoch import DAY_S

_UNKNOWN_ORBIT_SPEED = 1e-3
_MOST_WARNINGS = 10
_NAME = re.compile(r"[BJ]?([0-9]{2})([0-9]{2})[+-][0-9]")
_KEYED_SPIN = re.compile(r'^[^\w\n]*(F0?|P0?)[ \t=:;,"]+[0-9.]', re.MULTILINE | re.IGNORECASE)
_CLUSTER = re.compile(r"\bGC:([^,\[(]+)")

_Place = tuple[float, float, float]  # right ascension, declination and their error, in degrees


@dataclass(frozen=True)
class KnownPulsar:
    name: str
    ra_deg: float
    dec_deg: float
    frequency_hz: float
    f1_hz_s: float
    epoch_mjd: float | None
    dm: float | None
    speed: float  # the largest v/c in its orbit
    s1400_mjy: float | None = None
    # In the worse of its two directions: the stated error, and at least half the last digit.
    position_error_deg: float | None = None
    is_timed: bool = False  # whether an error of its position is stated
    # These are as stated, or else one in the last digit.
    dm_error: float | None = None
    frequency_error_hz: float | None = None
    cluster: str | None = None  # the globular cluster that it belongs to

    def frequency_at_hz(self, mjd: float) -> float:
        known = self.epoch_mjd is not None and mjd > 0
        return self.frequency_hz + self.f1_hz_s * DAY_S * (mjd - (self.epoch_mjd or 0)) * known


def catalogue_files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    try:
        names = sorted(file for file in path.iterdir() if not file.name.startswith("."))
    except OSError as error:
        raise unreadable(path, error) from error
    if not (files := [file for file in names if file.suffix.lower() == ".par" and file.is_file()]):
        raise InputError(f"{path} holds no .par files.")
    return files


def is_keyed(text: str) -> bool:
    """As psrcat's database and a .par file are."""
    return bool(_KEYED_SPIN.search(text[:100_000]))


def read_catalogue(path: Path, warnings: list[str] | None = None) -> list[KnownPulsar]:
    """A bad entry is left out, with a warning. The ATNF's that lack a position or spin get none."""
    pulsars, faults = list[KnownPulsar](), list[str]()
    warnings = [] if warnings is None else warnings
    for file in catalogue_files(path):
        try:
            text = read_text(file)
            keyed = is_keyed(text)
            entries = record_entries(text, file) if keyed else table_entries(text, file, warnings)
        except InputError as error:
            if file == path:
                raise
            faults.append(str(error))
            continue
        pulsars += _pulsars(entries, faults, warnings)
    if not pulsars:
        cause = f" {faults[0]}" if faults else ""
        raise InputError(f"{path} lists no usable pulsar with a position and a spin.{cause}")
    warnings += [f"{fault} That pulsar is left out." for fault in faults[:_MOST_WARNINGS]]
    if len(faults) > _MOST_WARNINGS:
        warnings.append(f"{path}: {len(faults) - _MOST_WARNINGS:,} more are left out.")
    return pulsars


def _pulsars(entries: list[Entry], faults: list[str], warnings: list[str]) -> Iterator[KnownPulsar]:
    bare = [text for entry in entries if angles.is_bare(text := entry.plain("RAJ"))]
    has_degrees = any(24 < angles.sexagesimal(text) <= 360 for text in bare)
    if not has_degrees and (doubtful := next(filter(_is_in_doubt, entries), None)):
        warnings.append(f"{doubtful.fault('RAJ', 'and is read as hours')} For degrees, add `deg`.")
    for entry in entries:
        try:
            frequency_hz, position = _frequency_hz(entry), _position_deg(entry, has_degrees)
            if position and frequency_hz:
                yield _pulsar(entry, position, frequency_hz)
            elif len(entries) == 1:
                raise InputError(f"{entry.path} gives no {'spin' if position else 'position'}.")
        except InputError as error:
            faults.append(str(error))


def _pulsar(entry: Entry, place: _Place, frequency_hz: float) -> KnownPulsar:
    s1400_mjy = None
    with suppress(InputError):  # often a limit, and it only orders a list
        s1400_mjy = entry.number("S1400", 0)
    pdot = entry.number("P1") or 0.0
    pdot = pdot if entry.units.get("P1") else period_derivative(pdot)
    association = _CLUSTER.search(entry.cells.get("ASSOC", ""))
    return KnownPulsar(
        entry.name,
        *place[:2],
        frequency_hz,
        entry.number("F1", -1, 1) or -pdot * frequency_hz**2,
        entry.number("PEPOCH", *MJD_RANGE) if entry.number("PEPOCH") else None,
        entry.number("DM", 0, 10_000),
        _speed(entry),
        s1400_mjy,
        place[2],
        any(entry.error(key, 1) for key in ("RAJ", "DECJ", "ELONG", "ELAT")),
        _error(entry, "DM"),
        _error(entry, "F0") or (_error(entry, "P0") or 0) * frequency_hz**2,
        entry.cells.get("CLUSTER") or (association[1].strip() if association else None),
    )


def _error(entry: Entry, key: str) -> float | None:
    scale = entry.scale(key)
    return entry.error(key, scale) or entry.steps(key)[1] * scale if key in entry.cells else None


def _frequency_hz(entry: Entry) -> float | None:
    period_s = None if "F0" in entry.cells else entry.number("P0", 1e-4, 1e7)
    return 1 / period_s if period_s else entry.number("F0", 1e-7, 1e4)


def _speed(entry: Entry) -> float:
    pb_s, x_lts = (entry.number("PB", 0) or 0.0) * DAY_S, entry.number("A1", 0)
    if not pb_s and (orbital_hz := entry.number("FB0", 0)):
        pb_s = 1 / orbital_hz
    if pb_s < 1 or not x_lts:
        return _UNKNOWN_ORBIT_SPEED if "BINARY" in entry.cells or pb_s else 0.0
    ecc = min(abs(entry.number("ECC") or 0.0), 0.999)
    return 2 * math.pi * x_lts / pb_s * math.sqrt((1 + ecc) / (1 - ecc))


def _position_deg(entry: Entry, has_degrees: bool) -> _Place | None:
    """`has_degrees` says that some right ascension of the catalogue cannot be in hours."""
    if "RAJ" in entry.cells and "DECJ" in entry.cells:
        scales = {"RAJ": _right_ascension_scale(entry, has_degrees), "DECJ": entry.scale("DECJ")}
        ra_deg, dec_deg = (angles.sexagesimal(entry.plain(key)) * scales[key] for key in scales)
        for key, is_valid in (("RAJ", 0 <= ra_deg <= 360), ("DECJ", abs(dec_deg) <= 90)):
            if not is_valid:
                raise entry.fault(key, "which is not such an angle")
        return ra_deg, dec_deg, _error_deg(entry, scales, dec_deg)
    for keys, convert in (
        (("ELONG", "ELAT"), angles.from_ecliptic),
        (("GL", "GB"), angles.from_galactic),
    ):
        longitude, latitude = entry.number(keys[0], -360, 360), entry.number(keys[1], -90, 90)
        if longitude is not None and latitude is not None:
            scales = {key: entry.scale(key) for key in keys}
            return *convert(longitude, latitude), _error_deg(entry, scales, latitude)
    return None


def _error_deg(entry: Entry, scales: dict[str, float], latitude_deg: float) -> float:
    along, across = (
        max(entry.error(key, scale) or 0.0, entry.steps(key)[1] * scale / 2)
        for key, scale in scales.items()
    )
    return max(along * math.cos(math.radians(latitude_deg)), across)


def _right_ascension_scale(entry: Entry, has_degrees: bool) -> float:
    """The degrees in one of its first field."""
    text, unit = entry.plain("RAJ"), entry.units.get("RAJ")
    value, is_bare = angles.sexagesimal(text), angles.is_bare(text)
    if not is_bare and (mark := re.search("[hd°º]", text)):
        return 15 if mark[0] == "h" else 1
    if is_bare and unit and unit != "hms":
        return entry.scale("RAJ")
    if not is_bare and (not unit or entry.scale("RAJ") == 15):
        return 15
    if value <= 24 and (name := _NAME.search(entry.name)):
        # A pulsar's name is its right ascension, to a degree even in B1950.
        named_deg = 15 * (int(name[1]) + int(name[2]) / 60)
        if abs(abs(named_deg - value) - abs(named_deg - 15 * value)) > 2:
            return 1 if abs(named_deg - value) < abs(named_deg - 15 * value) else 15
    if value <= 24 and not is_bare:
        raise entry.fault("RAJ", f"which looks like hours, in a column of {unit}")
    return 1 if has_degrees or value > 24 else 15


def _is_in_doubt(entry: Entry) -> bool:
    """Whether nothing of its own tells the unit of its right ascension."""
    is_told = entry.units.get("RAJ") or _NAME.search(entry.name)
    return not is_told and angles.is_bare(entry.plain("RAJ"))
