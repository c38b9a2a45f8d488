"""CUDA source with the constants and records of the Python that it follows."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib.resources import files
from types import ModuleType

from roemer.gpu.records import declarations

BLOCK = 128  # threads
ITEMS = 8 * BLOCK  # for a block, in a grid of plain items
OPTIONS = ("--std=c++17",)


@dataclass(frozen=True, eq=False)
class Program:
    """It includes no header, so that it compiles the same with any installation of CUDA."""

    package: str
    parts: Sequence[str]
    constants: Sequence[ModuleType] = ()
    """`NAME` keeps its name there, and `module._NAME` becomes `MODULE_NAME`."""
    records: Sequence[type] = ()

    @cached_property
    def source(self) -> str:
        own = "\n".join(_read(self.package, name) for name in self.parts)
        words = set(re.findall(r"\w+", own))
        constants = {line: None for one in self.constants for line in _constants(one, words)}
        return "\n".join([
            f"constexpr int BLOCK = {BLOCK}, ITEMS = {ITEMS};", _read("roemer.gpu", "block.cu"),
            *constants, declarations(*self.records), own,
        ])  # fmt: skip


def kernel_names(source: str) -> list[str]:
    return re.findall(r'extern "C" __global__ void (?:__launch_bounds__\(.*?\) )?(\w+)', source)


def _read(package: str, name: str) -> str:
    return f'#line 1 "{name}"\n' + (files(package) / name).read_text(encoding="ascii")


def _constants(module: ModuleType, wanted: set[str]) -> Iterator[str]:
    prefix = module.__name__.rpartition(".")[2].upper()
    for own, value in vars(module).items():
        if own.isupper() and (name := prefix + own if own[0] == "_" else own) in wanted:
            if isinstance(value, tuple):
                yield f"__device__ const double {name}[] = {{{', '.join(map(str, value))}}};"
            else:
                yield f"constexpr {'int' if isinstance(value, int) else 'double'} {name} = {value};"
