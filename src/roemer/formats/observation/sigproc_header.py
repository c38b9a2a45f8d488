"""The keyed header of SIGPROC's filterbanks and time series."""

import re
import struct
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from roemer.errors import InputError
from roemer.formats.files import file_size, open_input
from roemer.formats.limits import MAX_HEADER_BYTES, damaged, ends_in_header

MAGICS = {b"\x0c\0\0\0HEADER_START": "<", b"\0\0\0\x0cHEADER_START": ">"}

_USUAL_HEADER_BYTES = 8192
_MAX_KEY_BYTES = 80
_MAX_STRING_BYTES = 4096
_MAX_VALUE_BYTES = 2**21  # of an unknown key: a number for each channel
_STRINGS = ("source_name", "rawdatafile")
_MARKERS = ("FREQUENCY_START", "FREQUENCY_END")
_KEYS_BY_CODE = {
    "b": "signed",
    "q": "npuls",
    "i": "telescope_id machine_id data_type barycentric pulsarcentric nbits nsamples nchans nifs "
    "nbeams ibeam nbins",
    "d": "az_start za_start src_raj src_dej tstart tsamp fch1 foff fchannel refdm refrf refrm "
    "period gal_l gal_b header_tobs raw_fch1 raw_foff",
}
_CODES = {key: code for code, keys in _KEYS_BY_CODE.items() for key in keys.split()}
_NAME = re.compile(rb"[A-Za-z_][\w .+/-]*\0*")
_KNOWN = (*_STRINGS, *_MARKERS, *_CODES, "HEADER_END")


@dataclass
class SigprocKeys:
    byte_order: str
    length: int = 0
    values: dict[str, Any] = field(default_factory=dict)
    channel_table_mhz: list[float] = field(default_factory=list)
    foreign: list[str] = field(default_factory=list)
    """Keys that are unknown, or whose values have an unusual size."""


def read_keys(path: Path) -> SigprocKeys:
    with open_input(path) as file:
        data = file.read(_USUAL_HEADER_BYTES)
        if b"HEADER_END" not in data:
            data += file.read(MAX_HEADER_BYTES - len(data))
    if not (order := MAGICS.get(data[:16])):
        raise InputError(f"{path} does not begin with a SIGPROC header.")
    header, keys, at = _Bytes(path, data, order), SigprocKeys(order), 16
    while True:
        key, at = header.string(at)
        if key == "HEADER_END":
            keys.length = at
            return keys
        if key in _STRINGS:
            keys.values[key], at = header.string(at)
        elif key in _CODES:
            value, size = header.number(at, _CODES[key])
            if size != struct.calcsize(_CODES[key]):
                keys.foreign.append(key)
            if key == "fchannel":
                keys.channel_table_mhz.append(value)
            else:
                keys.values[key] = value
            at += size
        elif key not in _MARKERS:
            keys.foreign.append(key)
            at = header.after_unknown(at, key)


@dataclass(frozen=True)
class _Bytes:
    """Values carry no length, so each ends where the next key, with its own length, begins."""

    path: Path
    data: bytes
    order: str

    def string(self, at: int) -> tuple[str, int]:
        (length,) = struct.unpack(self.order + "i", self._take(at, 4))
        if not 0 <= length <= _MAX_STRING_BYTES:
            raise damaged(self.path, f"is garbled at byte {at}")
        text = self._take(at + 4, length).split(b"\0")[0].decode(errors="replace").strip()
        return text, at + 4 + length

    def number(self, at: int, code: str) -> tuple[Any, int]:
        """The value and its size. Writers differ on which keys are a C `int`, `long` or `char`."""
        usual = struct.calcsize(code)
        size = next((size for size in (usual, 4, 8, 1, 2) if self._key(at + size)), usual)
        stored = self._take(at, size)
        whole = int.from_bytes(stored, "little" if self.order == "<" else "big", signed=True)
        if code == "d" and size == usual:
            return struct.unpack(self.order + "d", stored)[0], size
        if size == usual or abs(whole) < 2 ** (23 if size == 4 else 52):  # or a denormal float
            return whole, size
        real = struct.unpack(self.order + "fd"[size == 8], stored)[0]
        if code != "d" and not real.is_integer():
            raise damaged(self.path, f"is garbled at byte {at}")
        return real if code == "d" else int(real), size

    def after_unknown(self, at: int, key: str) -> int:
        """Where the key begins that follows an unknown one."""
        if not _NAME.fullmatch(key.encode()):
            raise damaged(self.path, f"is garbled before byte {at}")
        ends = [at + size for size in (4, 8, 1, 2, 16)]
        if (text := self._text(at)) is not None:
            # A word here is this key's value, or else the next key after one that has no value.
            may_be_value = self._key(at) not in (*_STRINGS, *_MARKERS, "HEADER_END")
            ends = [*[at + 4 + len(text)] * may_be_value, at, *ends]
        found = [end for end in ends if self._key(end)]
        if found:
            return found[0]
        names = (struct.pack(self.order + "i", len(name)) + name.encode() for name in _KNOWN)
        pattern = re.compile(b"|".join(map(re.escape, names)))
        if known := pattern.search(self.data, at, at + _MAX_VALUE_BYTES):
            return known.start()
        self._take(at, _MAX_VALUE_BYTES)
        raise damaged(self.path, f"has no known key after {key[:40]!r}, at byte {at}")

    def _text(self, at: int) -> bytes | None:
        length = int.from_bytes(self.data[at : at + 4], "little" if self.order == "<" else "big")
        text = self.data[at + 4 : at + 4 + min(length, _MAX_STRING_BYTES)]
        return text if len(text) == length else None

    def _key(self, at: int) -> str | None:
        text = self._text(at) or b""
        is_key = len(text) <= _MAX_KEY_BYTES and _NAME.fullmatch(text)
        return text.rstrip(b"\0").decode() if is_key else None

    def _take(self, at: int, count: int) -> bytes:
        if at + count <= len(self.data):
            return self.data[at : at + count]
        if file_size(self.path) > len(self.data):
            raise damaged(self.path, f"has no end within {len(self.data):,} bytes")
        raise ends_in_header(self.path)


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
