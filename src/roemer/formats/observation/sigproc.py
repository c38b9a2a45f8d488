"""SIGPROC filterbanks (.fil) and time series (.tim)."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from roemer.arrays import Bytes, Floats, Floats32
from roemer.errors import InputError
from roemer.formats import angles, limits
from roemer.formats.atomic import atomic_path
from roemer.formats.files import file_size
from roemer.formats.observation import storage
from roemer.formats.observation.header import Header
from roemer.formats.observation.samples import clipped_count, read_values
from roemer.formats.observation.sigproc_header import SigprocKeys, encode_keys, read_keys
from roemer.formats.observation.telescopes import identify, telescope_named
from roemer.terminal import first_few

_FILTERBANK, _TIME_SERIES = 1, 2
_UNSEARCHABLE = {3: "folded profiles", 4: "an amplitude spectrum", 5: "a complex spectrum"}
_DTYPES = {16: "u2", 32: "f4"}


@dataclass(frozen=True)
class SigprocFile:
    header: Header
    data_offset: int
    nifs: int
    byte_order: str
    signed: bool = False
    summed: int = 1  # how many of the first polarisations make total intensity

    def read(self, start: int, count: int) -> Bytes | Floats32:
        stored = self.stored(start, clipped_count(start, count, self.header.nsamples))
        if stored.dtype == np.uint8:
            if self.signed:
                stored ^= 128
            if self.summed == 1:
                return np.ascontiguousarray(stored[:, 0])
        elif self.signed:
            stored = stored.view(self.byte_order + "i2")
        with np.errstate(all="ignore"):
            total: Floats32 = np.ascontiguousarray(stored[:, 0], np.float32)
            if self.summed > 1:
                total += stored[:, 1]
        if self.header.nbits == 32:
            total[np.isinf(total)] = np.nan
        return total

    def stored(self, start: int, count: int) -> NDArray[Any]:
        """Floats or unsigned integers, shaped (samples, polarisations, channels)."""
        header = self.header
        width = self.nifs * header.nchans
        dtype = self.byte_order + _DTYPES.get(header.nbits, "u1")
        values = read_values(
            header.path, self.data_offset, start * width, count * width, header.nbits, dtype, False
        )
        return values.reshape(count, self.nifs, header.nchans)


def open_sigproc(path: Path, inspect: bool = True) -> SigprocFile:
    keys = read_keys(path)
    values, warnings = keys.values, list[str]()
    nchans, nifs = _channel_count(path, keys, warnings), values.get("nifs") or 1
    for key in ("nbits", "tsamp"):
        if key not in values:
            raise limits.damaged(path, f"has no {key}")
    nbits, tsamp_s = values["nbits"], values["tsamp"]
    limits.check_layout(path, nchans, nifs, nbits, tsamp_s)
    nsamples, spare_bits = divmod((file_size(path) - keys.length) * 8, nchans * nifs * nbits)
    limits.check_length(path, nsamples)
    if (stated := values.get("nsamples", 0)) > nsamples or spare_bits >= 8:
        warnings.append(limits.cut_short(nsamples, tsamp_s, stated if stated > nsamples else None))
    elif 0 <= (nsamples - stated) * nchans * nifs * nbits < 8:
        nsamples = stated  # the rest only fills the last byte
    if foreign := list(dict.fromkeys(keys.foreign)):
        names = first_few([repr(key) for key in foreign])
        warnings.append(f"Its header has keys that are unknown or of an unusual size: {names}.")
    if values.get("pulsarcentric"):
        warnings.append("It is marked pulsarcentric: an orbit has already been removed.")

    frequencies_mhz, foff_mhz = _band(path, keys, nchans, warnings)
    ra_deg, dec_deg = _position(values, warnings)
    telescope, site_itrf_m = identify(str(values.get("telescope_id", 0)), values.get("tstart"))
    header = Header(
        path,
        nsamples,
        nchans,
        nbits,
        tsamp_s,
        tstart=limits.start_time(values.get("tstart"), warnings),
        frequencies_mhz=frequencies_mhz,
        foff_mhz=foff_mhz,
        ra_deg=ra_deg,
        dec_deg=dec_deg,
        telescope=telescope,
        site_itrf_m=site_itrf_m,
        source=values.get("source_name") or None,
        barycentric=bool(values.get("barycentric") or values.get("pulsarcentric")),
        dm=limits.removed_dm(path, values.get("refdm"), nchans == 1),
        format="SIGPROC",
        beam_number=number if (number := values.get("ibeam", -1)) >= 0 else None,
    )
    file = SigprocFile(header, keys.length, nifs, keys.byte_order)
    if inspect:
        file = _inspected(file, values.get("signed"), warnings)
    return replace(file, header=replace(header, warnings=tuple(warnings)))


def _channel_count(path: Path, keys: SigprocKeys, warnings: list[str]) -> int:
    data_type = keys.values.get("data_type")
    if data_type in _UNSEARCHABLE:
        raise InputError(
            f"{path} holds {_UNSEARCHABLE[data_type]}. A search needs a filterbank or time series."
        )
    nchans: int | None = keys.values.get("nchans", len(keys.channel_table_mhz) or None)
    if data_type != _TIME_SERIES:
        if nchans is None:
            raise limits.damaged(path, "has no nchans")
        return nchans
    if nchans is None or nchans == 1:
        return 1
    # Some dedispersers leave the filterbank's nchans in the header of a time series.
    is_filterbank = path.suffix.lower() == ".fil"
    warnings.append(
        f"Its header says both time series and {nchans} channels. Going by its name, it is read as "
        f"a {'filterbank' if is_filterbank else 'time series'}."
    )
    return nchans if is_filterbank else 1


def _band(
    path: Path, keys: SigprocKeys, nchans: int, warnings: list[str]
) -> tuple[Floats | None, float | None]:
    table, fch1, foff = keys.channel_table_mhz, keys.values.get("fch1"), keys.values.get("foff")
    if nchans == 1:
        top = max(table) if table else fch1 or 0.0
        step = foff if foff and math.isfinite(foff) else None
        return (np.array([top]) if limits.is_frequency(top) else None), step
    if table:
        if len(table) != nchans:
            raise limits.damaged(path, f"lists {len(table)} frequencies for {nchans} channels")
        return np.array(table), limits.channel_step_mhz(path, np.array(table), warnings)
    if fch1 is None or foff is None:
        raise limits.damaged(path, "has neither fch1 and foff nor a table of channels")
    with np.errstate(all="ignore"):
        frequencies_mhz = fch1 + foff * np.arange(nchans)
    limits.channel_step_mhz(path, frequencies_mhz, warnings)
    return frequencies_mhz, foff


def _position(values: dict[str, Any], warnings: list[str]) -> angles.Position:
    ra, dec = values.get("src_raj"), values.get("src_dej")
    if ra is None or dec is None or ra == dec == -1:
        return None, None
    return angles.sky_position(angles.from_packed(ra), angles.from_packed(dec), warnings)


def _inspected(file: SigprocFile, signed_key: int | None, warnings: list[str]) -> SigprocFile:
    """With what the samples tell of their byte order, polarisations and sign."""
    header = file.header
    if header.nbits < 8 and file.nifs == 1:
        return file
    count = min(storage.probe_length(file.nifs * header.nchans), header.nsamples)
    starts = storage.probe_starts(header.nsamples, count)
    stretches = [file.stored(start, count) for start in starts]
    if header.nbits > 8 and storage.looks_swapped(stretches, is_stated=True):
        warnings.append(limits.SWAPPED)
        file = replace(file, byte_order="<" if file.byte_order == ">" else ">")
        stretches = [stretch.byteswap() for stretch in stretches]
    if file.nifs > 1:
        level = storage.second_level(storage.as_numbers(stretches))
        is_stokes = level is not None and level < storage.STOKES_BELOW
        file = replace(file, summed=1 if is_stokes else 2)
        if is_stokes:
            warnings.append(limits.STOKES)
        elif level is None and file.nifs > 2:
            warnings.append(
                f"Its {file.nifs} polarisations have no levels to tell Stokes parameters by; the "
                "first two are summed, as AA and BB."
            )
    if header.nbits in (8, 16):
        used = [stretch[:, : file.summed] for stretch in stretches]
        file = replace(file, signed=_is_signed(used, signed_key, warnings))
    return file


def _is_signed(stretches: storage.Stretches, key: int | None, warnings: list[str]) -> bool:
    """Writers disagree on the key: +1 is unsigned to SIGPROC and signed to PRESTO."""
    signed = storage.looks_signed(stretches)
    if signed is None:
        # Either reading serves for what was seen. Under +1, take the one with more headroom,
        # unless the values stop at zero and have a long tail, as unaveraged powers do.
        values = np.concatenate(stretches) / 2 ** (8 * stretches[0].itemsize)
        is_floored = np.mean((values > 0) & (values < 0.01)) > 0.01 and values.max() > 0.125
        has_room = abs(float(values.mean()) - 0.5) > 0.25 and not is_floored
        return key is not None and (key < 0 or (key > 0 and has_room))
    if signed and not key:
        warnings.append("Its header does not say so, but its samples are signed, and read as such.")
    elif not signed and key is not None and key < 0:
        warnings.append("Its header says signed, but its samples are unsigned, and read as such.")
    return signed


@contextmanager
def create_sigproc(path: Path, header: Header) -> Iterator[Callable[[NDArray[Any]], None]]:
    """Yield a function that appends (samples, channels) blocks, which must fit `header.nbits`.

    The length is whatever is appended. If that ends inside a byte, zeros fill the byte.
    """
    from roemer.formats.observation.packing import pack

    nbits = header.nbits
    waiting: Bytes = np.empty(0, np.uint8)
    with atomic_path(path) as partial, partial.open("wb") as file:
        file.write(_encode(header))

        def append(block: NDArray[Any]) -> None:
            nonlocal waiting
            values = np.ascontiguousarray(block, "<" + _DTYPES.get(nbits, "u1")).ravel()
            if nbits < 8:
                values = np.concatenate([waiting, values]) if len(waiting) else values
                whole = len(values) - len(values) % (8 // nbits)
                values, waiting = pack(values[:whole], nbits), values[whole:].copy()
            file.write(values.data)

        yield append
        if len(waiting):
            append(np.zeros(8 // nbits - len(waiting), np.uint8))


def _encode(header: Header) -> bytes:
    telescope = telescope_named(header.telescope or "")
    table = [] if header.frequencies_mhz is None else header.frequencies_mhz.tolist()
    even = np.allclose(np.diff(table), header.foff_mhz or 0, rtol=1e-6, atol=0)
    values = {
        "source_name": header.source or None,
        "telescope_id": (telescope.sigproc_id if telescope else None) or 0,
        "machine_id": 0,
        "data_type": _TIME_SERIES if header.is_time_series else _FILTERBANK,
        "src_raj": None if header.ra_deg is None else angles.to_packed(header.ra_deg / 15),
        "src_dej": None if header.dec_deg is None else angles.to_packed(header.dec_deg),
        "barycentric": int(header.barycentric),
        "ibeam": header.beam_number,
        "refdm": header.dm,
        "fch1": table[0] if table and even else None,
        "foff": header.foff_mhz if even else None,
        "nchans": header.nchans,
        "nbits": header.nbits,
        "nifs": 1,
        "tstart": header.tstart.days if header.tstart else None,
        "tsamp": header.tsamp_s,
    }
    return encode_keys(values, [] if even else table)
