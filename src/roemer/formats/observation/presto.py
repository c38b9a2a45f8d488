"""PRESTO time series: float32 samples in a .dat, described by the .inf beside it."""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from roemer.arrays import Floats32
from roemer.errors import InputError
from roemer.formats import angles, limits
from roemer.formats.atomic import atomic_path
from roemer.formats.files import file_size, read_bytes
from roemer.formats.numerals import Numerals
from roemer.formats.observation import storage
from roemer.formats.observation.header import Header
from roemer.formats.observation.samples import clipped_count
from roemer.formats.observation.telescopes import identify
from roemer.formats.text import read_text

# Old labels hold an "=" of their own, in brackets: "Barycentered? (1=yes, 0=no) = 1".
_ENTRY = re.compile(r"((?:[^=()]|\([^()]*\))*)=(.*)")


@dataclass(frozen=True)
class PrestoFile:
    header: Header
    padding: tuple[tuple[int, int], ...]  # the start and stop of each stretch with no data
    dtype: str = "<f4"

    def read(self, start: int, count: int) -> Floats32:
        count = clipped_count(start, count, self.header.nsamples)
        stored = read_bytes(self.header.path, 4 * start, 4 * count).view(self.dtype)
        samples: Floats32 = stored.astype(np.float32, copy=False)
        samples[np.isinf(samples)] = np.nan
        for first, stop in self.padding:
            samples[max(first - start, 0) : max(stop - start, 0)] = np.nan
        return samples[:, None]


class _Inf:
    """The entries of an .inf, found by how their labels begin."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.entries: list[tuple[int, str, str]] = []
        for number, line in enumerate(read_text(path, limits.MAX_HEADER_BYTES).split("\n"), 1):
            if line.strip().lower().startswith("any additional notes"):
                break
            if entry := _ENTRY.match(line[:1000]):
                self.entries.append((number, " ".join(entry[1].lower().split()), entry[2].strip()))
        self.numerals = Numerals.of(value for *_, value in self.entries)

    def all(self, label: str) -> list[tuple[int, str]]:
        wanted = label.lower()
        return [(line, value) for line, name, value in self.entries if name.startswith(wanted)]

    def text(self, label: str) -> str:
        return next((value for _, value in self.all(label)), "")

    def digits(self, label: str) -> str | None:
        if not (found := [(line, value) for line, value in self.all(label) if value]):
            return None
        line, value = found[0]
        try:
            digits = self.numerals.digits(value.split("#")[0])
        except ValueError as error:
            raise self.fault(line, f"it has {value[:40]!r}, {error}") from error
        if other := next((number for number, again in found if again != value), None):
            raise self.fault(other, f"this contradicts line {line}")
        return digits

    def number(self, label: str) -> float | None:
        return None if (digits := self.digits(label)) is None else float(digits)

    def required(self, label: str) -> float:
        if (number := self.number(label)) is None:
            raise InputError(f"{self.path} has no line '{label} ... = '. Is it a whole .inf file?")
        return number

    def fault(self, line: int, cause: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {cause}. Fix the line.")


def presto_pair(path: Path) -> tuple[Path, Path]:
    """The .dat and the .inf of which `path` is one."""

    def beside(suffix: str) -> Path:
        if path.suffix.lower() == suffix:
            return path
        return path.with_suffix(suffix.upper() if path.suffix.isupper() else suffix)

    return beside(".dat"), beside(".inf")


def open_presto(path: Path, inspect: bool = True) -> PrestoFile:
    dat_path, inf_path = presto_pair(path)
    for needed, given in ((inf_path, dat_path), (dat_path, inf_path)):
        if not needed.exists():
            raise InputError(f"{given} needs {needed.name} beside it. Copy that too, then rerun.")
    inf, warnings = _Inf(inf_path), list[str]()
    stated, tsamp_s = inf.required("Number of bins"), inf.required("Width of each time series bin")
    limits.check_layout(inf_path, 1, 1, 32, tsamp_s)
    if stated < 1 or stated % 1:
        raise limits.damaged(inf_path, f"claims {stated:g} samples")
    if not (stored := file_size(dat_path) // 4):
        raise InputError(f"{dat_path} is empty. Copy it again, then rerun.")
    nsamples = min(stored, int(stated))
    limits.check_length(dat_path, nsamples)
    if stored < stated:
        warnings.append(limits.cut_short(nsamples, tsamp_s, int(stated)))
    elif stored > stated:
        warnings.append(f"It holds {stored:,} samples; the {nsamples:,} of its .inf are used.")
    padding = _padding(inf, nsamples)
    if padded := sum(stop - first for first, stop in padding):
        warnings.append(
            f"{padded:,} of its samples are padding, and count as missing: "
            f"{100 * padded / nsamples:.3g}% of the beam."
        )

    ra, dec = inf.text("J2000 Right Ascension"), inf.text("J2000 Declination")
    ra_deg, dec_deg = (
        angles.sky_position(angles.right_ascension_hours(ra), angles.sexagesimal(dec), warnings)
        if ra or dec
        else (None, None)
    )
    telescope, site_itrf_m = identify(
        inf.text("Telescope used"), inf.number("Epoch of observation")
    )
    barycentric = bool(inf.required("Barycent"))
    top_mhz = inf.number("Central freq of low channel") or math.nan
    if (nchans := inf.number("Number of channels") or 1) % 1:
        raise limits.damaged(inf_path, f"claims {nchans:g} channels")
    width_mhz = _channel_width_mhz(inf, nchans, warnings)
    top_mhz += width_mhz * (nchans - 1)
    has_band = limits.is_frequency(top_mhz)
    is_swapped = inspect and _is_big_endian(dat_path, nsamples)
    if is_swapped:
        warnings.append(limits.SWAPPED)
    header = Header(
        dat_path,
        nsamples,
        1,
        32,
        tsamp_s,
        tstart=limits.start_time(inf.digits("Epoch of observation"), warnings),
        # When PRESTO barycentres, it also takes the dispersion delay out of the epoch.
        frequencies_mhz=np.array([top_mhz]) if has_band and not barycentric else None,
        band_top_mhz=top_mhz if has_band and barycentric else None,
        foff_mhz=-abs(width_mhz) if has_band and width_mhz else None,
        ra_deg=ra_deg,
        dec_deg=dec_deg,
        telescope=telescope,
        site_itrf_m=site_itrf_m,
        source=inf.text("Object being observed") or None,
        barycentric=barycentric,
        dm=limits.removed_dm(inf_path, inf.number("Dispersion measure"), True),
        warnings=tuple(warnings),
        format="PRESTO",
        gap_samples=padded,
    )
    return PrestoFile(header, padding, ">f4" if is_swapped else "<f4")


def _channel_width_mhz(inf: _Inf, nchans: float, warnings: list[str]) -> float:
    width_mhz, total_mhz = inf.number("Channel bandwidth") or 0.0, inf.number("Total bandwidth")
    if (
        nchans <= 1
        or not total_mhz
        or math.isclose(abs(total_mhz), nchans * abs(width_mhz), rel_tol=0.02)
    ):
        return width_mhz
    if math.isclose(abs(total_mhz), abs(width_mhz), rel_tol=1e-4):
        warnings.append(
            "Its channel width is its whole bandwidth, as peasoup writes it. Each channel is taken "
            f"to be {abs(total_mhz) / nchans:.6g} MHz wide."
        )
        return abs(total_mhz) / nchans
    warnings.append(
        f"Its {nchans:g} channels of {width_mhz:g} MHz do not make its bandwidth of {total_mhz:g} "
        "MHz. The channels are believed."
    )
    return width_mhz


def _is_big_endian(path: Path, nsamples: int) -> bool:
    """PRESTO writes the byte order of its machine."""
    count = min(nsamples, 4096)
    starts = storage.probe_starts(nsamples, count)
    stretches = [read_bytes(path, 4 * start, 4 * count).view("<f4") for start in starts]
    return storage.looks_swapped(stretches, is_stated=True)


def _padding(inf: _Inf, nsamples: int) -> tuple[tuple[int, int], ...]:
    """What lies between the on/off pairs, each of which names a first and a last good sample."""
    edges = [0]
    for line, value in inf.all("On/Off bin pair"):
        pair = re.fullmatch(r"([0-9]{1,15})\s*[,;\s]\s*([0-9]{1,15})", value)
        if not pair or not edges[-1] - 1 <= int(pair[1]) <= int(pair[2]):
            raise inf.fault(line, f"{value[:40]!r} is not the next pair of first and last bin")
        edges += [int(pair[1]), int(pair[2]) + 1]
    if len(edges) == 1:
        return ()
    edges = [min(edge, nsamples) for edge in (*edges, nsamples)]
    stretches = zip(edges[::2], edges[1::2], strict=True)
    return tuple((first, stop) for first, stop in stretches if first < stop)


@contextmanager
def create_presto(path: Path, header: Header) -> Iterator[Callable[[NDArray[Any]], None]]:
    """Yield a function that appends samples to the .dat. The .inf states how many there were."""
    dat_path, inf_path = presto_pair(path)
    with atomic_path(dat_path) as partial_dat, atomic_path(inf_path) as partial_inf:
        with partial_dat.open("wb") as file:

            def append(block: NDArray[Any]) -> None:
                file.write(np.ascontiguousarray(block, "<f4").ravel().data)

            yield append
            nsamples = file.tell() // 4
        partial_inf.write_text(_inf_text(dat_path.stem, header, nsamples), "utf-8", "replace")


def _inf_text(stem: str, header: Header, nsamples: int) -> str:
    frequencies = header.frequencies_mhz
    top_mhz = header.band_top_mhz or 0.0 if frequencies is None else float(frequencies.max())
    width_mhz = abs(header.foff_mhz or 0.0)
    ra_hours, dec_deg = (header.ra_deg or 0.0) / 15, header.dec_deg or 0.0
    entries = {
        "Data file name without suffix": stem,
        "Telescope used": header.telescope or "Unknown",
        "Instrument used": "Unknown",
        "Object being observed": header.source or "Unknown",
        "J2000 Right Ascension (hh:mm:ss.ssss)": angles.format_sexagesimal(ra_hours, 6),
        "J2000 Declination     (dd:mm:ss.ssss)": angles.format_sexagesimal(dec_deg, 6),
        "Data observed by": "Unknown",
        "Epoch of observation (MJD)": header.tstart or "0.0",
        "Barycentered?           (1 yes, 0 no)": int(header.barycentric),
        "Number of bins in the time series": nsamples,
        "Width of each time series bin (sec)": header.tsamp_s,
        "Any breaks in the data? (1 yes, 0 no)": 0,
        "Type of observation (EM band)": "Radio",
        "Beam diameter (arcsec)": 0,
        "Dispersion measure (cm-3 pc)": header.dm or 0.0,
        "Central freq of low channel (MHz)": top_mhz,
        "Total bandwidth (MHz)": width_mhz,
        "Number of channels": 1,
        "Channel bandwidth (MHz)": width_mhz,
        "Data analyzed by": "roemer",
    }
    lines = [f" {label:<39}=  {' '.join(str(value).split())}" for label, value in entries.items()]
    return "\n".join([*lines, " Any additional notes:", "", ""])
