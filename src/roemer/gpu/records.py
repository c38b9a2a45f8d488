"""Named tuples as the card reads them: one block of bytes, and a C++ struct for each class.

Every number takes eight bytes. Arrays and lists lie apart, as `Array` in block.cu.
"""

import struct
from collections.abc import Iterator
from functools import cache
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


@cache
def _layout(kind: type) -> tuple[list[Any], list[bool]]:
    """Each field's packer, element or class; and for each word, whether it is an array's place."""
    fields, is_place = list[Any](), list[bool]()
    for hint in get_type_hints(kind).values():
        if hint in _SCALARS:
            fields.append(struct.Struct("<d" if hint is float else "<q"))
            is_place.append(False)
        else:
            fields.append(hint if get_origin(hint) in (None, list) else _element(hint))
            is_place += [True, False, False] if get_origin(hint) else _layout(hint)[1]
    return fields, is_place


class _Packer:
    """Places count from the start, until their own record has found its place."""

    def __init__(self) -> None:
        self.data = bytearray(_ALIGNMENT)
        self._known: dict[int, bytes] = {}  # by id: the records keep them all alive

    @property
    def end(self) -> int:
        return len(self.data)

    def append(self, data: bytes) -> int:
        at = len(self.data)
        self.data += data
        self.data += bytes(-len(data) % _ALIGNMENT)
        return at

    def place(self, records: list[Any]) -> int:
        if not records:
            return self.end
        words = np.frombuffer(b"".join([self._words(one, None) for one in records]), "<i8").copy()
        kind: type = type(records[0])
        at = np.flatnonzero(np.tile(np.array(_layout(kind)[1]), len(records)))
        words[at] -= self.end + 8 * at
        return self.append(words.tobytes())

    def _words(self, value: Any, element: Any) -> bytes:
        if known := self._known.get(id(value)):
            return known
        if isinstance(value, tuple):
            words = b"".join([
                field.pack(own) if type(field) is struct.Struct else self._words(own, field)
                for own, field in zip(value, _layout(type(value))[0], strict=True)
            ])  # fmt: skip
        elif isinstance(value, list):
            words = _ARRAY.pack(self.place(value), len(value), 0)
        else:
            at = self.append(value.astype(element, copy=False).tobytes())
            words = _ARRAY.pack(at, len(value), value.shape[1] if value.ndim > 1 else 0)
        self._known[id(value)] = words
        return words
