"""A FITS list of photons, as X-ray missions write it: its times, and when they are good."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from roemer.arrays import Floats
from roemer.errors import InputError
from roemer.formats import angles, limits, units
from roemer.formats.files import file_size
from roemer.formats.observation.fits_table import Cards, Table, tables_of
from roemer.orbit.epoch import Mjd

_CHUNK_BYTES = 2**24
_MIN_TIES = 10  # photons that share their time with another, as those of one frame do
_JD_OF_MJD_0 = 2_400_000.5
_TOOLS = {"XMM": "SAS's barycen", "CHANDRA": "CIAO's axbary", "GLAST": "gtbary"}


@dataclass(frozen=True, eq=False)
class EventList:
    """All times are in seconds from `origin`."""

    table: Table
    cards: Cards  # of the table, and else of the primary header
    origin: Mjd | None
    good_s: Floats  # (intervals, start and stop)
    resolution_s: float
    position_deg: tuple[float, float] | None
    warnings: tuple[str, ...]

    @property
    def path(self) -> Path:
        return self.cards.path

    def times_s(self) -> Iterator[Floats]:
        """A frame's photons are spread over it at random, or its rate would show as a pulsar."""
        rng, stamp = np.random.default_rng(self.table.rows), self.cards.number("TIMEPIXR")
        for times_s in _seconds(self.table, self.cards, "TIME"):
            lead = rng.random(len(times_s)) - (0.5 if stamp is None else stamp)
            yield times_s + lead * self.resolution_s


def is_event_list(path: Path) -> bool:
    for cards, _ in tables_of(path, "data"):
        if cards.text("FITSTYPE") == "PSRFITS" or cards.text("EXTNAME").upper() == "SUBINT":
            return False
        if _holds_events(cards):
            return True
    return False


def open_event_list(path: Path) -> EventList:
    (primary, _), *extensions = tables_of(path, "GTI")
    table = next(Table.of(*one) for one in extensions if _holds_events(one[0]))
    cards, warnings = replace(primary, images=primary.images | table.cards.images), list[str]()
    if not table.has_numbers("TIME"):
        raise InputError(f"{path} lists events, but has no TIME column.")
    if not 0 < table.rows <= limits.MAX_EVENTS:
        raise InputError(
            f"{path} has {table.rows:,} events, and 1 to {limits.MAX_EVENTS:,} can be read."
        )
    _check_barycentred(cards, warnings)
    interval_tables = [Table.of(*one) for one in extensions if _holds_intervals(one[0])]
    if lists := [_intervals(one, cards) for one in _for_the_source(interval_tables, table)]:
        good_s = covered([one for one in lists if len(one)] or lists)
    else:
        warnings.append("It has no good-time intervals, so all from its first event on is used.")
        ends = [
            ufunc.reduce(times_s)
            for times_s in _seconds(table, cards, "TIME")
            for ufunc in (np.fmin, np.fmax)
        ]
        good_s = covered([np.array([[np.fmin.reduce(ends), np.fmax.reduce(ends)]])])
    if not len(good_s):
        raise InputError(f"{path} has no good time. Check how it was filtered.")
    origin, position = _origin(cards, warnings), _position_deg(cards, warnings)
    resolution_s = _resolution_s(table, cards)
    return EventList(table, cards, origin, good_s, resolution_s, position, tuple(warnings))


def covered(lists: Sequence[Floats], times: int | None = None) -> Floats:
    """The intervals that lie in so many of these lists, or else in all."""
    if times is None:  # a list's own intervals may overlap
        return covered([covered([one], 1) for one in lists], len(lists))
    pairs = np.concatenate(lists)
    pairs = pairs[np.isfinite(pairs).all(axis=1) & (pairs[:, 1] > pairs[:, 0])]
    edges, places = np.unique(pairs.ravel(), return_inverse=True)
    depth = np.cumsum(np.bincount(places, np.tile([1, -1], len(pairs))))
    return np.asarray(edges[np.diff(depth >= times, prepend=False)].reshape(-1, 2))


def _holds_events(cards: Cards) -> bool:
    names = cards.text("EXTNAME"), cards.text("HDUCLAS1")
    is_table = cards.text("XTENSION") == "BINTABLE"
    return is_table and any(name.upper().startswith("EVENT") for name in names)


def _holds_intervals(cards: Cards) -> bool:
    """NICER's tables for single modules, such as GTI_MPU3, are not those of the list."""
    is_named = re.fullmatch("(STD|ALL)?GTI[0-9]*", cards.text("EXTNAME").upper())
    return cards.text("XTENSION") == "BINTABLE" and bool(is_named)


def _check_barycentred(cards: Cards, warnings: list[str]) -> None:
    scale = cards.text("TIMESYS").upper()
    place = (cards.text("TIMEREF") or cards.text("TREFPOS")).upper()
    if not (place.startswith(("SOLARSYS", "BARYCENT")) if place else scale == "TDB"):
        tool = _TOOLS.get(cards.text("TELESCOP").upper(), "HEASoft's barycorr")
        raise InputError(
            f"{cards.path} is not barycentred: its TIMEREF is {place[:20] or 'missing'} and its "
            f"TIMESYS {scale[:20] or 'missing'}. The satellite's orbit would pass for the "
            f"pulsar's. Correct its TIME column and good-time intervals with {tool}, then rerun."
        )
    if scale not in ("TDB", "TT", ""):
        raise InputError(f"{cards.path} has its times in {scale[:20]}. Barycentre it to TDB.")
    if scale != "TDB":
        warnings.append(f"It is barycentred, but its TIMESYS is {scale or 'missing'}: TDB is used.")


def _origin(cards: Cards, warnings: list[str]) -> Mjd | None:
    if (day := cards.number("MJDREFI")) is not None:
        fraction = cards.number("MJDREFF") or 0.0
    elif (day := cards.number("MJDREF")) is not None:
        fraction = 0.0
    elif (day := cards.number("JDREFI") or cards.number("JDREF")) is not None:
        day, fraction = day - _JD_OF_MJD_0, cards.number("JDREFF") or 0.0
    else:
        warnings.append("It has no MJDREF, so its date is unknown.")
        return None
    return Mjd.from_days(day).plus(86400 * (fraction % 1)) if abs(day) < 1e7 else None


def _position_deg(cards: Cards, warnings: list[str]) -> tuple[float, float] | None:
    for kind in ("OBJ", "TARG", "NOM", "PNT"):
        ra_deg, dec_deg = cards.number(f"RA_{kind}"), cards.number(f"DEC_{kind}")
        if ra_deg is not None and dec_deg is not None:
            ra_deg, dec_deg = angles.sky_position(ra_deg / 15, dec_deg, warnings)
        if ra_deg is not None and dec_deg is not None:
            return ra_deg, dec_deg
    return None


def _unit_s(cards: Cards, stated: str = "") -> float:
    try:
        return units.factor(stated or cards.text("TIMEUNIT"), "s")
    except ValueError as error:
        raise InputError(f"{cards.path}: a time {error}.") from error


def _seconds(table: Table, cards: Cards, name: str) -> Iterator[Floats]:
    """A column of times, some rows at a time."""
    keys = "TIMEZERO", "TIMEZERI", "TIMEZERF", "TIMEOFFS"
    zero, whole, fraction, offset = (cards.number(key) or 0.0 for key in keys)
    zero_s = (whole + fraction or zero or offset) * _unit_s(cards)
    unit_s = _unit_s(cards, table.columns[name].unit)
    for values in _chunks(table, name):
        with np.errstate(all="ignore"):
            yield values * unit_s + zero_s


def _chunks(table: Table, name: str) -> Iterator[Floats]:
    if table.offset + table.rows * table.row_bytes > file_size(table.cards.path):
        raise InputError(f"{table.cards.path} is cut short. Copy it again, then rerun.")
    step = max(_CHUNK_BYTES // table.row_bytes, 1)
    for first in range(0, table.rows, step):
        yield table.column(name, first, min(step, table.rows - first))


def _intervals(table: Table, of_events: Cards) -> Floats:
    if not (table.has_numbers("START") and table.has_numbers("STOP")):
        raise InputError(f"{of_events.path} has good-time intervals with no START and STOP.")
    cards = replace(of_events, images=of_events.images | table.cards.images)
    ends = [np.concatenate([[], *_seconds(table, cards, name)]) for name in ("START", "STOP")]
    return np.column_stack(ends)


def _for_the_source(tables: list[Table], events: Table) -> list[Table]:
    """XMM and Chandra have a table for each CCD. The source lies on that with most events."""

    def ccd(cards: Cards) -> float | None:
        named = re.fullmatch("STDGTI([0-9][0-9])", cards.text("EXTNAME").upper())
        stated = (cards.number(key) for key in ("CCDID", "CCD_ID"))
        return next((one for one in stated if one is not None), named and float(named[1]))

    if column := next(filter(events.has_numbers, ("CCDNR", "CCD_ID")), None):
        ccds, counts = np.unique(next(_chunks(events, column)), return_counts=True)
        return [one for one in tables if ccd(one.cards) in (None, ccds[counts.argmax()])] or tables
    return tables


def _resolution_s(table: Table, cards: Cards) -> float:
    """XMM states none, so the first events tell: a frame's photons have the same time."""
    if (stated_s := (cards.number("TIMEDEL") or 0.0) * _unit_s(cards)) > 0:
        return stated_s
    with np.errstate(all="ignore"):
        waits_s = np.diff(np.sort(next(_seconds(table, cards, "TIME"))))
    is_framed = np.count_nonzero(waits_s == 0) >= _MIN_TIES and (waits_s > 0).any()
    return float(waits_s[waits_s > 0].min()) if is_framed else 0.0
