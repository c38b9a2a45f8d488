"""Compile the kernels with no card: NVRTC for real architectures, and g++ for this host."""

import ctypes
import os
import re
import shutil
import subprocess
from contextlib import suppress
from functools import cache
from hashlib import sha256
from importlib import metadata
from pathlib import Path

import pytest

from roemer.gpu.program import OPTIONS, kernel_names
from roemer.grow.gpu import program as growth
from roemer.search.gpu import batch, in_phase, whitening

HERE = Path(__file__).parent
LIBRARIES = HERE.parents[1] / "build" / "kernels"
TEMPLATES = batch.PROGRAM
PROGRAMS = whitening.PROGRAM, in_phase.PROGRAM, growth.PROGRAM
ARCHITECTURES = (60, 70, 80, 90)


def missing(tool):
    if os.environ.get("ROEMER_REQUIRE_TOOLS"):
        pytest.fail(f"{tool} is missing, and ROEMER_REQUIRE_TOOLS is set")
    pytest.skip(f"{tool} is missing")


def compile_for_host(source):
    """A library with `launch_NAME` for each kernel. It is kept, since it takes some seconds.

    test_compilers.py runs tests again, and names the flags of a sanitizer.
    """
    if not shutil.which("g++"):
        missing("g++")
    launchers = [
        f'extern "C" bool launch_{name}(const unsigned* shape, void** arguments) '
        f"{{ return launch({name}, shape, arguments); }}"
        for name in kernel_names(source)
    ]
    header = "threads_on_host.h" if source == TEMPLATES.source else "blocks_on_host.h"
    code = source.replace('extern "C" ', "")  # which g++ cannot give a coroutine
    code = "\n".join([f'#include "{header}"', code, *launchers])
    options = ["-std=c++20", "-fcoroutines", "-O1", "-fno-strict-aliasing", "-shared", "-fPIC"]
    options += ["-Wno-subobject-linkage", *os.environ.get("ROEMER_TEST_FLAGS", "").split()]
    headers = [path.read_text() for path in sorted(HERE.glob("*.h"))]
    library = LIBRARIES / f"{sha256(repr((code, options, headers)).encode()).hexdigest()[:16]}.so"
    if not library.exists():
        LIBRARIES.mkdir(parents=True, exist_ok=True)
        own = library.with_suffix(f".{os.getpid()}")
        command = ["g++", *options, f"-I{HERE}", "-xc++", "-", "-o", own]
        subprocess.run(
            command, input=code, text=True, check=True, env=os.environ | {"LD_PRELOAD": ""}
        )
        own.replace(library)
    return library


def emulated_node(folder):
    """The environment in which other processes find the stand-in as `cupy`, with one card."""
    if not shutil.which("g++"):
        missing("g++")
    (folder / "cupy.py").write_text(
        "import os, pathlib, sys\n"
        "from gpu import fake_cupy, toolchain\n"
        "if not os.access(toolchain.HERE, os.W_OK):  # a cluster's user\n"
        "    toolchain.LIBRARIES = pathlib.Path(__file__).with_name('kernels')\n"
        "sys.modules.update(fake_cupy.modules())\n"
    )
    paths = [folder, HERE.parent, os.environ.get("PYTHONPATH")]
    return {"PYTHONPATH": os.pathsep.join(str(path) for path in paths if path)}


def runtime_library(name):
    if not shutil.which("g++"):
        missing("g++")
    path = subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
    return path if Path(path).is_absolute() else missing(name)


@cache
def _nvrtc():
    """Of CUDA 12 or 13, and its major version."""
    for package, version in (("nvidia-cuda-nvrtc-cu12", 12), ("nvidia-cuda-nvrtc", 13)):
        with suppress(metadata.PackageNotFoundError):
            files = {file.name: file.locate() for file in metadata.files(package)}
            ctypes.CDLL(next(str(files[name]) for name in files if "builtins.so" in name))
            return ctypes.CDLL(str(files[f"libnvrtc.so.{version}"])), version
    return missing("NVRTC (the package nvidia-cuda-nvrtc-cu12)")


def architectures():
    return [number for number in ARCHITECTURES if _nvrtc()[1] == 12 or number >= 75]


@cache
def compile_for_card(source, architecture):
    """NVRTC's log, with what ptxas says of each kernel, and the PTX."""
    nvrtc, program = _nvrtc()[0], ctypes.c_void_p()
    source = source.encode()
    assert not nvrtc.nvrtcCreateProgram(ctypes.byref(program), source, b"search.cu", 0, None, None)
    # CuPy adds -ftz=true. ptxas would be silent if NVRTC found its result in a cache.
    words = [*OPTIONS, "-ftz=true", f"-arch=sm_{architecture}", "--ptxas-options=-v"]
    words.append("--no-cache")
    options = (ctypes.c_char_p * len(words))(*(word.encode() for word in words))
    status = nvrtc.nvrtcCompileProgram(program, len(words), options)

    def text(what):
        size = ctypes.c_size_t()
        getattr(nvrtc, f"nvrtcGet{what}Size")(program, ctypes.byref(size))
        buffer = ctypes.create_string_buffer(size.value)
        getattr(nvrtc, f"nvrtcGet{what}")(program, buffer)
        return buffer.value.decode()

    assert status == 0, text("ProgramLog")
    result = text("ProgramLog"), text("PTX")
    nvrtc.nvrtcDestroyProgram(ctypes.byref(program))
    return result


def kernel_resources(source, architecture):
    """For each kernel, its registers, and its bytes of stack, spills and shared memory."""
    found = {}
    for part in compile_for_card(source, architecture)[0].split("Compiling entry function '")[1:]:
        shared = re.search(r"(\d+) bytes smem", part)
        found[part.partition("'")[0]] = {
            "registers": int(re.search(r"Used (\d+) registers", part)[1]),
            "stack": int(re.search(r"(\d+) bytes stack frame", part)[1]),
            "spills": int(re.search(r"(\d+) bytes spill stores", part)[1]),
            "shared": int(shared[1]) if shared else 0,
        }
    return found
