"""PSRFITS in search mode, read a row at a time."""

import math
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from roemer.arrays import Floats, Floats32
from roemer.errors import InputError
from roemer.formats import angles, limits
from roemer.formats.observation import storage
from roemer.formats.observation.fits_table import Cards, Table, find_table
from roemer.formats.observation.header import Header
from roemer.formats.observation.psrfits_rows import Run, place_rows, stored_samples
from roemer.formats.observation.samples import clipped_count, read_values
from roemer.formats.observation.telescopes import Site, identify, is_on_earth
from roemer.orbit.epoch import Mjd

_SAME_SITE_M = 10_000
_POWERS = ("AABB", "AA+BB", "XXYY", "LLRR", "RRLL", "COHE")


@dataclass(frozen=True)
class PsrfitsFile:
    """Each row has its own scales and weights, so samples always come as float32."""

    header: Header
    table: Table
    runs: tuple[Run, ...]
    nsblk: int
    npol: int
    zero_off: float
    summed: int = 1  # how many of the first polarisations make total intensity
    signed: bool = False
    byte_order: str = ">"

    def read(self, start: int, count: int) -> Floats32:
        count = clipped_count(start, count, self.header.nsamples)
        block = np.empty((count, self.header.nchans), np.float32)
        if len(self.runs) > 1:
            block.fill(np.nan)
        for run in self.runs:
            sample = max(start, run.first_sample)
            stop = min(start + count, run.first_sample + run.nsamples)
            while sample < stop:
                row, first = divmod(sample - run.first_sample, self.nsblk)
                length = min(self.nsblk - first, stop - sample)
                self._calibrate(run.first_row + row, first, block[sample - start :][:length])
                sample += length
        return block

    def stored(self, row: int, first: int, count: int) -> NDArray[Any]:
        """Samples of one row, shaped (samples, polarisations, channels); unsigned below 32 bits."""
        nchans, nbits = self.header.nchans, self.header.nbits
        wide = "i4" if self.table.columns["DATA"].code == "J" else "f4"
        dtype = self.byte_order + {16: "u2", 32: wide}.get(nbits, "u1")
        width, offset = self.npol * nchans, self.table.cell_offset("DATA", row)
        values = read_values(
            self.header.path, offset, first * width, count * width, nbits, dtype, True
        )
        return values.reshape(count, self.npol, nchans)

    def scaled(self, row: int, numbers: Floats) -> Floats:
        """Every polarisation of a row, on its own scale."""
        scales = self._per_channel("DAT_SCL", row, 1.0, self.npol)
        offsets = self._per_channel("DAT_OFFS", row, 0.0, self.npol)
        with np.errstate(all="ignore"):
            return (numbers - self.zero_off) * scales + offsets

    def _calibrate(self, row: int, first: int, total: Floats32) -> None:
        """Σ ((raw − ZERO_OFF) · DAT_SCL + DAT_OFFS) · DAT_WTS, over the summed polarisations."""
        stored = self.stored(row, first, len(total))[:, : self.summed]
        column = self.table.columns["DATA"]
        bias = 0
        if self.signed:  # flipping the top bit turns two's complement into an offset
            bias = 2 ** (self.header.nbits - 1)
            stored = stored ^ stored.dtype.type(bias)
        with np.errstate(all="ignore"):
            weights = self._per_channel("DAT_WTS", row, 1.0, 1)[0]
            weights[weights == 0] = np.nan
            scales = self._per_channel("DAT_SCL", row, 1.0, self.summed)
            zero = column.zero - bias * column.scale - self.zero_off
            offsets = self._per_channel("DAT_OFFS", row, 0.0, self.summed)
            offsets = (offsets + zero * scales).sum(axis=0)
            gains = (scales * column.scale * weights).astype(np.float32)
            np.multiply(stored[:, 0], gains[0], out=total, casting="unsafe")
            if self.summed > 1:
                total += stored[:, 1] * gains[1]
            total += (offsets * weights).astype(np.float32)
        total[np.isinf(total)] = np.nan

    def _per_channel(self, name: str, row: int, default: float, npol: int) -> Floats:
        """Shaped (npol, channels). Old files have one set for all polarisations."""
        shape = (npol, self.header.nchans)
        if not self.table.has_numbers(name):
            return np.full(shape, default)
        return np.resize(self.table.cell(name, row, math.prod(shape)), shape)


def open_psrfits(path: Path, inspect: bool = True) -> PsrfitsFile:
    primary, table = find_table(path, "SUBINT")
    if table is None or "DATA" not in table.columns:
        raise InputError(
            f"{path} is a FITS file with no SUBINT table of data, and no EVENTS: it is cut short, "
            "or neither PSRFITS nor an event list."
        )
    cards, warnings = table.cards, list[str]()
    if primary.text("OBS_MODE").upper() in ("PSR", "CAL") and cards.count("NBIN", 1) > 1:
        raise InputError(f"{path} holds folded profiles. A search needs search-mode data.")
    nchans, npol, nbits = cards.count("NCHAN"), cards.count("NPOL", 1), cards.count("NBITS")
    if (tsamp_s := cards.number("TBIN")) is None:
        raise limits.damaged(path, "has no TBIN")
    limits.check_layout(path, nchans, npol, nbits, tsamp_s)
    nsblk = _samples_per_row(table, nchans, npol, nbits)
    nsamples = stored_samples(table, nsblk, nchans * npol * nbits, tsamp_s, warnings)
    lead_s, runs = place_rows(table, nsamples, nsblk, tsamp_s, inspect, warnings)
    limits.check_length(path, runs[-1].first_sample + runs[-1].nsamples)
    frequencies_mhz, foff_mhz = _band(primary, table, nchans, warnings)
    ra_deg, dec_deg = _position(primary, warnings)
    telescope, site_itrf_m = _site(primary, warnings)
    header = Header(
        path,
        runs[-1].first_sample + runs[-1].nsamples,
        nchans,
        nbits,
        tsamp_s,
        tstart=_start(primary, lead_s, warnings),
        frequencies_mhz=frequencies_mhz,
        foff_mhz=foff_mhz,
        ra_deg=ra_deg,
        dec_deg=dec_deg,
        telescope=telescope,
        site_itrf_m=site_itrf_m,
        source=primary.text("SRC_NAME") or None,
        dm=limits.removed_dm(path, primary.number("CHAN_DM"), nchans == 1),
        format="PSRFITS",
        gap_samples=runs[-1].first_sample - sum(run.nsamples for run in runs[:-1]),
        beam_number=int(beam[0]) if (beam := re.search("[0-9]+$", primary.text("IBEAM"))) else None,
    )
    # Writers differ on the sign of ZERO_OFF. PRESTO and dspsr take its size.
    zero_off = abs(cards.number("ZERO_OFF") or 0.0)
    file = PsrfitsFile(header, table, runs, nsblk, npol, zero_off)
    if inspect:
        file = _inspected(file, nsamples, warnings)
    return replace(file, header=replace(header, warnings=tuple(warnings)))


def _samples_per_row(table: Table, nchans: int, npol: int, nbits: int) -> int:
    """From the column's width. TDIM is no guide, for it may count bytes or samples."""
    path, data = table.cards.path, table.columns["DATA"]
    if data.code not in {16: "BI", 32: "BEJ"}.get(nbits, "BX"):
        raise limits.damaged(path, f"puts {nbits}-bit samples in a column of type {data.code}")
    sample_bits = nchans * npol * nbits
    nsblk = table.cards.count("NSBLK", data.nbytes * 8 // sample_bits)
    if not nsblk or (nsblk * sample_bits + 7) // 8 != data.nbytes:
        raise limits.damaged(
            path,
            f"claims {nsblk:,} samples of {sample_bits:,} bits in rows of {data.nbytes:,} bytes",
        )
    for name in ("DAT_FREQ", "DAT_WTS", "DAT_SCL", "DAT_OFFS"):
        if table.has_numbers(name) and (repeat := table.columns[name].repeat) % nchans:
            raise limits.damaged(path, f"has {repeat:,} values of {name} for {nchans:,} channels")
    return nsblk


def _band(
    primary: Cards, table: Table, nchans: int, warnings: list[str]
) -> tuple[Floats | None, float | None]:
    width_mhz, centre_mhz = table.cards.number("CHAN_BW"), primary.number("OBSFREQ")
    if table.has_numbers("DAT_FREQ"):
        frequencies_mhz = table.cell("DAT_FREQ", 0, nchans)
    elif width_mhz and centre_mhz:
        with np.errstate(all="ignore"):
            frequencies_mhz = centre_mhz + width_mhz * (np.arange(nchans) - (nchans - 1) / 2)
    else:
        raise limits.damaged(primary.path, "gives no channel frequencies")
    if nchans == 1:
        return (frequencies_mhz if limits.is_frequency(frequencies_mhz[0]) else None), width_mhz
    step_mhz = limits.channel_step_mhz(primary.path, frequencies_mhz, warnings)
    # CHAN_BW has more digits than a single-precision table, but its sign is often wrong.
    if width_mhz and math.isclose(abs(width_mhz), abs(step_mhz), rel_tol=1e-3):
        step_mhz = math.copysign(width_mhz, step_mhz)
    return frequencies_mhz, step_mhz


def _position(primary: Cards, warnings: list[str]) -> angles.Position:
    ra, dec = primary.text("RA"), primary.text("DEC")
    if not (ra and dec) and primary.text("COORD_MD").upper() in ("J2000", "EQUAT"):
        ra, dec = primary.text("STT_CRD1"), primary.text("STT_CRD2")
    if not (ra and dec):
        return None, None
    if primary.text("EQUINOX").lstrip("B").startswith("1950"):
        warnings.append("Its coordinates are B1950, not J2000, and are ignored.")
        return None, None
    # As everywhere in FITS, a bare number is in degrees.
    ra_hours = (
        angles.sexagesimal(ra) / 15 if angles.is_bare(ra) else angles.right_ascension_hours(ra)
    )
    return angles.sky_position(ra_hours, angles.sexagesimal(dec), warnings)


def _start(primary: Cards, lead_s: float, warnings: list[str]) -> Mjd | None:
    day = limits.start_time(primary.number("STT_IMJD"), warnings)
    seconds = (primary.number("STT_SMJD") or 0.0) + (primary.number("STT_OFFS") or 0.0) + lead_s
    if abs(seconds) > 1e8:
        raise limits.damaged(primary.path, f"starts {seconds:g} s into its day")
    return day.plus(seconds) if day else None


def _site(primary: Cards, warnings: list[str]) -> tuple[str | None, Site | None]:
    telescope, named = identify(primary.text("TELESCOP"))
    x, y, z = (primary.number(f"ANT_{axis}") or 0.0 for axis in "XYZ")
    if not is_on_earth(stated := (x, y, z)):
        return telescope, named
    if named is None or (apart_m := math.dist(stated, named)) <= _SAME_SITE_M:
        return telescope, stated
    # psrfits_utils never changes the site of its template, which is the GBT's.
    is_left_over = math.dist(stated, identify("GBT")[1] or ()) < 100
    choice = f"They are the GBT's, from a template, so {telescope}'s" if is_left_over else "They"
    warnings.append(
        f"Its ANT_X, ANT_Y and ANT_Z lie {apart_m / 1000:,.0f} km from its telescope, {telescope}. "
        f"{choice} are used; `header.telescope` in the config settles it."
    )
    return telescope, named if is_left_over else stated


def _inspected(file: PsrfitsFile, nsamples: int, warnings: list[str]) -> PsrfitsFile:
    """With what the samples tell of their byte order, polarisations and sign."""
    count = min(storage.probe_length(file.npol * file.header.nchans), file.nsblk, nsamples)
    rows = storage.probe_starts(max(nsamples // file.nsblk, 1), 1)
    stretches = [file.stored(row, 0, count) for row in rows]
    # FITS is big-endian, but passes a column of bytes through as the writer's machine held it.
    is_bytes = file.table.columns["DATA"].code == "B"
    if file.header.nbits > 8:
        read = [stretch.byteswap() for stretch in stretches] if is_bytes else stretches
        is_swapped = storage.looks_swapped(read, is_stated=not is_bytes)
        if is_swapped and not is_bytes:
            warnings.append(limits.SWAPPED)
        if is_swapped != is_bytes:
            file = replace(file, byte_order="<")
            stretches = [stretch.byteswap() for stretch in stretches]
    if file.npol > 1:
        scaled = map(file.scaled, rows, storage.as_numbers(stretches))
        file = replace(file, summed=_summed(file, storage.second_level(list(scaled)), warnings))
    used = [stretch[:, : file.summed] for stretch in stretches]
    return replace(file, signed=_is_signed(file, used, warnings))


def _summed(file: PsrfitsFile, level: float | None, warnings: list[str]) -> int:
    """POL_TYPE holds unless the levels plainly contradict it."""
    pol_type = file.table.cards.text("POL_TYPE").upper()
    if pol_type.startswith(("I", "STOKE")):
        return 1
    is_stated = pol_type.startswith(_POWERS)
    if level is not None and level < (0.1 if is_stated else storage.STOKES_BELOW):
        warnings.append(limits.STOKES)
        return 1
    if level is None and file.npol > 2 and not is_stated:
        warnings.append(
            f"Its POL_TYPE, {pol_type!r}, does not describe {file.npol} polarisations; the first "
            "two are summed, as AA and BB."
        )
    return 2


def _is_signed(file: PsrfitsFile, stretches: storage.Stretches, warnings: list[str]) -> bool:
    nbits, data = file.header.nbits, file.table.columns["DATA"]
    flag = file.table.cards.number("SIGNINT")
    if nbits == 32 or data.zero:  # with TZERO, the column's own type is meant
        return data.code == "I"
    stated = data.code == "I" if flag is None else flag == 1
    if nbits < 8:
        return stated and nbits > 1
    signed = storage.looks_signed(stretches)
    if signed is not None and signed != stated:
        kind = "signed" if signed else "unsigned"
        warnings.append(
            f"Its header does not say so, but its samples are {kind}, and read as such."
        )
    return stated if signed is None else signed
