"""The keyed header of SIGPROC's filterbanks and time series."""

import struct
from collections.abc import Mapping
from dataclasses import dataclass, field
from io import BufferedReader
from pathlib import Path
from typing import Any

from roemer.errors import InputError
from roemer.formats.files import file_size, open_input
from roemer.formats.limits import MAX_HEADER_BYTES, damaged

MAGICS = {b"\x0c\0\0\0HEADER_START": "<", b"\0\0\0\x0cHEADER_START": ">"}

_MAX_STRING_BYTES = 4096
_STRINGS = ("source_name", "rawdatafile")
_MARKERS = ("FREQUENCY_START", "FREQUENCY_END")
_KEYS_BY_CODE = {
    "b": "signed",
    "q": "npuls",
    "i": "telescope_id machine_id data_type barycentric pulsarcentric nbits nsamples nchans nifs "
    "nbeams ibeam nbins",
    "d": "az_start za_start src_raj src_dej tstart tsamp fch1 foff fchannel refdm refrf period "
    "gal_l gal_b header_tobs raw_fch1 raw_foff",
}
_CODES = {key: code for code, keys in _KEYS_BY_CODE.items() for key in keys.split()}


@dataclass
class SigprocKeys:
    byte_order: str
    length: int = 0
    values: dict[str, Any] = field(default_factory=dict)
    channel_table_mhz: list[float] = field(default_factory=list)


def read_keys(path: Path) -> SigprocKeys:
    with open_input(path) as file:
        if not (order := MAGICS.get(file.read(16))):
            raise InputError(f"{path} does not begin with a SIGPROC header.")
        keys = SigprocKeys(order)
        while (key := _string(path, file, order)) != "HEADER_END":
            if file.tell() > MAX_HEADER_BYTES:
                raise damaged(path, f"runs past the limit of {MAX_HEADER_BYTES:,} bytes")
            if key in _STRINGS:
                keys.values[key] = _string(path, file, order)
            elif key == "fchannel":
                keys.channel_table_mhz.append(_number(path, file, order + "d"))
            elif key in _CODES:
                keys.values[key] = _number(path, file, order + _CODES[key])
            elif key not in _MARKERS:
                # Values carry no length, so there is no telling where the next key begins.
                raise InputError(
                    f"{path}: its header has the unknown key {key[:40]!r} before byte "
                    f"{file.tell()}. Write the header again without it."
                )
        keys.length = file.tell()
    return keys


def encode_keys(values: Mapping[str, Any], channel_table_mhz: list[float]) -> bytes:
    """A header with these values, leaving out those that are None."""
    parts = [_encoded("HEADER_START")]
    for key, value in values.items():
        if value is not None:
            data = _encoded(value) if key in _STRINGS else struct.pack("<" + _CODES[key], value)
            parts += [_encoded(key), data]
    if channel_table_mhz:
        table = [_encoded("fchannel") + struct.pack("<d", mhz) for mhz in channel_table_mhz]
        parts += [_encoded(_MARKERS[0]), *table, _encoded(_MARKERS[1])]
    return b"".join([*parts, _encoded("HEADER_END")])


def _encoded(text: str) -> bytes:
    data = text.encode()[:79]  # other programs read into 80 bytes
    return struct.pack("<i", len(data)) + data


def _take(path: Path, file: BufferedReader, count: int) -> bytes:
    if len(data := file.read(count)) < count:
        raise InputError(
            f"{path} ends inside its header ({file_size(path)} bytes). Copy it again, then rerun."
        )
    return data


def _number(path: Path, file: BufferedReader, code: str) -> Any:
    return struct.unpack(code, _take(path, file, struct.calcsize(code)))[0]


def _string(path: Path, file: BufferedReader, order: str) -> str:
    length = _number(path, file, order + "i")
    if not 0 <= length <= _MAX_STRING_BYTES:
        raise damaged(path, f"is garbled at byte {file.tell() - 4}")
    return _take(path, file, length).split(b"\0")[0].decode(errors="replace").strip()
