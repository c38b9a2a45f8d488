"""CUDA source with the constants and records of the Python that it follows."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib.resources import files
from types import ModuleType

from roemer.gpu.records import declarations

BLOCK = 128  # threads
ITEMS = 8 * BLOCK  # for a block, in a grid of plain items
MOST_ROWS = 65535  # of a grid
OPTIONS = ("--std=c++17",)


@dataclass(frozen=True, eq=False)
class Program:
    """It includes no header, so that it compiles the same with any installation of CUDA."""

    package: str
    parts: Sequence[str]
    constants: Sequence[ModuleType] = ()
    """`NAME` keeps its name there, and `module._NAME` becomes `MODULE_NAME`."""
    records: Sequence[type] = ()
    block: int = BLOCK
    """Threads."""
    common: Sequence[str] = ("block.cu",)
    """The parts of this package that come first."""

    @cached_property
    def source(self) -> str:
        common = [_read(__package__, name) for name in self.common]
        own = [_read(self.package, name) for name in self.parts]
        words = set(re.findall(r"\w+", re.sub("//.*", "", "\n".join(common + own))))
        sizes = _constants("", {"BLOCK": self.block, "ITEMS": ITEMS}, words)
        constants = dict.fromkeys(
            line for one in self.constants for line in _constants(one.__name__, vars(one), words)
        )
        return "\n".join([*sizes, *common, *constants, declarations(*self.records), *own])


def kernel_names(source: str) -> list[str]:
    return re.findall(r'extern "C" __global__ void (?:__launch_bounds__\(.*?\) )?(\w+)', source)


def _read(package: str, name: str) -> str:
    return f'#line 1 "{name}"\n' + (files(package) / name).read_text(encoding="ascii")


def _constants(module: str, values: Mapping[str, object], wanted: set[str]) -> Iterator[str]:
    prefix = module.rpartition(".")[2].upper()
    for own, value in values.items():
        if own.isupper() and (name := prefix + own if own[0] == "_" else own) in wanted:
            if isinstance(value, tuple):
                yield f"__device__ const double {name}[] = {{{', '.join(map(str, value))}}};"
            else:
                yield f"constexpr {'int' if isinstance(value, int) else 'double'} {name} = {value};"
