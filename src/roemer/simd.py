"""Vector code for kernels, where LLVM would not find it in a loop.

A `traced` function runs once, as a kernel that calls it is compiled, and what it does to its
arguments becomes straight-line code. Its Python loops are thus unrolled. LLVM maps the vectors to
whatever unit the processor has.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

LANES = 8

# LLVM's types, for code that needs other vectors than floats.
FLOAT, BYTE, SHORT, WORD, LONG = ir.FloatType(), *map(ir.IntType, (8, 16, 32, 64))

_FLAGS = ("contract", "nsz")


def vector_of(kind: Any, count: int = LANES) -> Any:
    return ir.VectorType(kind, count)


FLOATS, WORDS = vector_of(FLOAT), vector_of(WORD)


def spread(builder: Any, scalar: Any, count: int = LANES) -> Any:
    """One of LLVM's values, in every lane."""
    one = builder.insert_element(vector_of(scalar.type, count)(ir.Undefined), scalar, WORD(0))
    return builder.shuffle_vector(one, one, vector_of(WORD, count)([0] * count))


@dataclass(frozen=True)
class Index:
    """An integer argument."""

    builder: Any
    value: Any

    def __add__(self, other: "Index | int") -> "Index":
        return Index(self.builder, self.builder.add(self.value, _long(other)))

    def __sub__(self, other: "Index | int") -> "Index":
        return Index(self.builder, self.builder.sub(self.value, _long(other)))

    def __mul__(self, other: "Index | int") -> "Index":
        return Index(self.builder, self.builder.mul(self.value, _long(other)))


def _long(index: Index | int) -> Any:
    return index.value if isinstance(index, Index) else LONG(index)


@dataclass(frozen=True)
class Vector:
    """Single-precision floats, or 32-bit words once they have been `truncated`."""

    builder: Any
    value: Any

    def __add__(self, other: "Vector | float") -> "Vector":
        return self._with(self.builder.fadd(self.value, _floats(other), flags=_FLAGS))

    def __sub__(self, other: "Vector | float") -> "Vector":
        return self._with(self.builder.fsub(self.value, _floats(other), flags=_FLAGS))

    def __mul__(self, other: "Vector | float") -> "Vector":
        return self._with(self.builder.fmul(self.value, _floats(other), flags=_FLAGS))

    def __neg__(self) -> "Vector":
        return self._with(self.builder.fneg(self.value, flags=_FLAGS))

    def at_most(self, cap: float) -> "Vector":
        """NaN becomes the cap too."""
        below = self.builder.fcmp_ordered("<", self.value, _floats(cap))
        return self._with(self.builder.select(below, self.value, _floats(cap)))

    def truncated(self) -> "Vector":
        return self._with(self.builder.fptosi(self.value, WORDS))

    def shuffled(self, other: "Vector", lanes: Iterable[int]) -> "Vector":
        """Lanes from `LANES` up are those of `other`."""
        order = list(lanes)
        mask = vector_of(WORD, len(order))(order)
        return self._with(self.builder.shuffle_vector(self.value, other.value, mask))

    def narrowed(self) -> "Vector":
        """The low halves of the words."""
        return self._with(self.builder.trunc(self.value, vector_of(SHORT)))

    def _with(self, value: Any) -> "Vector":
        return Vector(self.builder, value)


def _floats(value: Vector | float) -> Any:
    return value.value if isinstance(value, Vector) else FLOATS([float(value)] * LANES)


def packed_bytes(vectors: Sequence[Vector]) -> Vector:
    """In each lane, a word of up to four truncated bytes, the first lowest."""
    builder, word = vectors[0].builder, vectors[0].value
    for place, vector in enumerate(vectors[1:], 1):
        word = builder.or_(word, builder.shl(vector.value, WORDS([8 * place] * LANES)))
    return Vector(builder, word)


def transposed(rows: Sequence[Vector]) -> list[Vector]:
    """Of 8 × 8, by shuffles that are single instructions on x86."""
    pairs, fours = [], []
    for a, b in zip(rows[::2], rows[1::2], strict=True):
        pairs += [a.shuffled(b, (i + s for i in (0, 8, 1, 9, 4, 12, 5, 13))) for s in (0, 2)]
    for first in (0, 1, 4, 5):
        a, b = pairs[first], pairs[first + 2]
        fours += [a.shuffled(b, (i + s for i in (0, 1, 8, 9, 4, 5, 12, 13))) for s in (0, 2)]
    return [
        a.shuffled(b, (i + s for i in (0, 1, 2, 3, 8, 9, 10, 11)))
        for s in (0, 4)
        for a, b in zip(fours[:4], fours[4:], strict=True)
    ]


@dataclass(frozen=True)
class Complex:
    """A complex number in each lane."""

    real: Vector
    imag: Vector

    def __add__(self, other: "Complex") -> "Complex":
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "Complex") -> "Complex":
        return Complex(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: "Complex | Vector | float") -> "Complex":
        if not isinstance(other, Complex):
            return Complex(self.real * other, self.imag * other)
        return Complex(
            self.real * other.real - self.imag * other.imag,
            self.real * other.imag + self.imag * other.real,
        )

    def conjugate(self) -> "Complex":
        return Complex(self.real, -self.imag)

    def times_minus_i(self) -> "Complex":
        return Complex(self.imag, -self.real)

    def power(self) -> Vector:
        return self.real * self.real + self.imag * self.imag

    def shuffled(self, other: "Complex", lanes: Sequence[int]) -> "Complex":
        return Complex(self.real.shuffled(other.real, lanes), self.imag.shuffled(other.imag, lanes))


@dataclass(frozen=True)
class Memory:
    """A contiguous array argument, indexed by its flat items. No bounds are checked."""

    builder: Any
    pointer: Any

    def load(self, at: Index | int, kind: Any) -> Any:
        return self.builder.load(self.address(at, kind), align=1)

    def write(self, at: Index | int, value: Any) -> None:
        self.builder.store(value, self.address(at, value.type), align=1)

    def vector(self, at: Index | int) -> Vector:
        return Vector(self.builder, self.load(at, FLOATS))

    def store(self, at: Index | int, vector: Vector) -> None:
        self.write(at, vector.value)

    def stream(self, at: Index | int, vector: Vector) -> None:
        """Store past the cache, which spares reading the line first. It must be aligned."""
        store = self.builder.store(vector.value, self.address(at, vector.value.type), align=32)
        store.set_metadata("nontemporal", self.builder.module.add_metadata([WORD(1)]))

    def integer(self, at: Index | int, kind: Any = LONG) -> Index:
        return Index(self.builder, self.builder.sext(self.load(at, kind), LONG))

    def repeated(self, at: Index | int) -> Vector:
        """One float, in every lane."""
        return Vector(self.builder, spread(self.builder, self.load(at, FLOAT)))

    def element(self, number: Index | int) -> Complex:
        """An element is a cache line: the real parts of its lanes, and then the imaginary."""
        at = number * (2 * LANES)
        return Complex(self.vector(at), self.vector(at + LANES))

    def store_element(self, number: Index | int, value: Complex) -> None:
        self.store(number * (2 * LANES), value.real)
        self.store(number * (2 * LANES) + LANES, value.imag)

    def repeated_complex(self, number: Index | int) -> Complex:
        """From pairs of floats."""
        return Complex(self.repeated(number * 2), self.repeated(number * 2 + 1))

    def prefetch(self, at: Index | int) -> None:
        """Any index is safe."""
        kind = ir.FunctionType(ir.VoidType(), [BYTE.as_pointer(), WORD, WORD, WORD])
        prefetch = self.builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        self.builder.call(prefetch, [self.address(at, BYTE), WORD(0), WORD(2), WORD(1)])

    def address(self, at: Index | int, kind: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(self.pointer, [_long(at)]), kind.as_pointer())


def traced(function: Callable[..., None]) -> Callable[..., None]:
    """For kernels to call. Arrays arrive as `Memory`, integers as `Index`, floats as `Vector`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        arguments: list[Memory | Index | Vector] = []
        for place, kind in enumerate(signature.args[0]):
            value = builder.extract_value(values[0], place)
            if isinstance(kind, types.Array):
                data = context.make_array(kind)(context, builder, value).data
                arguments.append(Memory(builder, data))
            elif isinstance(kind, types.Integer):
                arguments.append(Index(builder, context.cast(builder, value, kind, types.int64)))
            else:
                single = context.cast(builder, value, kind, types.float32)
                arguments.append(Vector(builder, spread(builder, single)))
        function(*arguments)

    def type_call(_: Any, *kinds: Any) -> Any:
        return types.void(types.StarArgTuple.from_types(kinds)), generate

    call: Callable[..., None] = intrinsic(type_call)
    return call


@traced
def prefetch(memory: Memory, at: Index) -> None:
    memory.prefetch(at)
