"""Named tuples as the card reads them: one block of bytes, and a C++ struct for each class.

Every number takes eight bytes. Arrays and lists lie apart, as `Array` in block.cu.
"""

import struct
from collections.abc import Iterator
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import NDArray

_SCALARS = {int: "alignas(8) int", float: "double", np.int64: "long long"}
_ELEMENTS = {
    "bool": "bool", "int8": "signed char", "int32": "int", "int64": "long long",
    "float32": "float", "float64": "double", "complex64": "float2",
}  # fmt: skip
_ALIGNMENT = 16
_ARRAY = struct.Struct("<3q")


def declarations(*kinds: type) -> str:
    """Of these classes, and of those within them."""
    return "\n".join(dict.fromkeys(line for kind in kinds for line in _declare(kind)))


def _declare(kind: type) -> Iterator[str]:
    members = []
    for name, hint in get_type_hints(kind).items():
        if hint in _SCALARS:
            member = _SCALARS[hint]
        elif get_origin(hint) is list:
            yield from _declare(own := get_args(hint)[0])
            member = f"Array<{own.__name__}>"
        elif get_args(hint):
            member = f"Array<{_ELEMENTS[_element(hint).name]}>"
        else:
            yield from _declare(hint)
            member = hint.__name__
        members.append(f"{member} {name};")
    yield f"struct {kind.__name__} {{ {' '.join(members)} }};"


def _element(hint: Any) -> np.dtype[Any]:
    last = get_args(hint)[-1]
    return np.dtype((get_args(last) or [last])[0])  # type: ignore[no-any-return]


def pack(records: list[Any]) -> NDArray[np.uint8]:
    """For `unpacked<Array<Record>>`. What several records share is stored once."""
    packer = _Packer()
    root = packer.append(_ARRAY.pack(packer.place(records) - packer.end, len(records), 0))
    packer.data[:8] = root.to_bytes(8, "little")
    return np.frombuffer(packer.data, np.uint8)


class _Packer:
    _hints: dict[type, list[Any]] = {}  # noqa: RUF012

    def __init__(self) -> None:
        self.data = bytearray(_ALIGNMENT)
        self._places: dict[int, int] = {}  # by id: the records keep them all alive

    @property
    def end(self) -> int:
        return len(self.data)

    def append(self, data: bytes) -> int:
        at = self.end
        self.data += data
        self.data += bytes(-len(data) % _ALIGNMENT)
        return at

    def place(self, records: list[Any]) -> int:
        words: list[bytes | int] = []  # an int is a place, not yet counted from its own word
        for record in records:
            self._flatten(record, words)
        return self.append(
            b"".join(
                struct.pack("<q", word - self.end - 8 * at) if isinstance(word, int) else word
                for at, word in enumerate(words)
            )
        )

    def _flatten(self, record: Any, words: list[bytes | int]) -> None:
        if (kind := type(record)) not in self._hints:
            self._hints[kind] = [
                _element(hint) if get_origin(hint) not in (None, list) else hint
                for hint in get_type_hints(kind).values()
            ]
        for value, hint in zip(record, self._hints[kind], strict=True):
            if hint is float or hint is int or hint is np.int64:
                words.append(struct.pack("<d" if hint is float else "<q", value))
            elif isinstance(value, tuple):
                self._flatten(value, words)
            else:
                is_list = isinstance(value, list)
                if id(value) not in self._places:
                    self._places[id(value)] = (
                        self.place(value) if is_list else self.append(value.astype(hint).tobytes())
                    )
                columns = 0 if is_list or value.ndim < 2 else value.shape[1]
                words += (
                    self._places[id(value)],
                    *(n.to_bytes(8, "little") for n in (len(value), columns)),
                )
