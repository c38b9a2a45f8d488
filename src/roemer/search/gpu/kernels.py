"""The CUDA kernels. NVRTC compiles them for the card at hand, and CuPy caches the result."""

from importlib.resources import files
from typing import Any

from roemer.gpu.program import OPTIONS
from roemer.search.harmonics import CELL, STAGES

BLOCK = 256  # threads
RUN = 8  # samples that one thread resamples
GAUSS_NODES = 32  # of the line through the emission times, as in orbit.demodulation

NAMES = ("place_knots", "resample", "half_bin_powers", "sum_harmonics", "collect_hits")


def source() -> str:
    """It includes no header, so that it compiles the same with any installation of CUDA."""
    sizes = {"BLOCK": BLOCK, "RUN": RUN, "GAUSS_NODES": GAUSS_NODES, "CELL": CELL, "STAGES": STAGES}
    parts = [f"constexpr int {name} = {value};" for name, value in sizes.items()]
    for name in ("delays.cu", "resample.cu", "powers.cu", "harmonics.cu"):
        parts += [f'#line 1 "{name}"', (files(__package__) / name).read_text(encoding="ascii")]
    return "\n".join(parts)


class Kernels:
    """Compiled for the current device."""

    def __init__(self) -> None:
        import cupy

        module = cupy.RawModule(code=source(), options=OPTIONS)
        self._functions = {name: module.get_function(name) for name in NAMES}

    def launch(self, name: str, items: int, per_block: int, rows: int, *arguments: Any) -> None:
        """On the current stream. CuPy checks no types: scalars must be NumPy's, of exact size."""
        self._functions[name]((-(-items // per_block), rows), (BLOCK,), arguments)
