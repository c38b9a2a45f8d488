"""Compile the kernels with no card: NVRTC for real architectures, and g++ for this host."""

import ctypes
import os
import re
import shutil
import subprocess
from functools import cache
from importlib import metadata
from pathlib import Path

import pytest

from roemer.search.gpu import kernels

ARCHITECTURES = (60, 70, 80, 90)
SANITIZERS = ("-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all")


def missing(tool):
    if os.environ.get("ROEMER_REQUIRE_TOOLS"):
        pytest.fail(f"{tool} is missing, and ROEMER_REQUIRE_TOOLS is set")
    pytest.skip(f"{tool} is missing")


def compile_for_host(folder, flags=()):
    """A library with `launch_NAME` for each kernel."""
    if not shutil.which("g++"):
        missing("g++")
    launchers = [
        f'extern "C" bool launch_{name}(const unsigned* shape, void** arguments) '
        f"{{ return launch({name}, shape, arguments); }}"
        for name in kernels.NAMES
    ]
    source, library = folder / "kernels.cpp", folder / "kernels.so"
    code = kernels.source().replace('extern "C" ', "")  # which g++ cannot give a coroutine
    source.write_text("\n".join(['#include "cuda_on_host.h"', code, *launchers]))
    options = ["-std=c++20", "-fcoroutines", "-O1", "-fno-strict-aliasing", "-shared", "-fPIC"]
    options.append("-Wno-subobject-linkage")
    include = f"-I{Path(__file__).parent}"
    subprocess.run(["g++", *options, *flags, include, source, "-o", library], check=True)
    return library


def emulated_node(folder, library):
    """The environment in which other processes find the stand-in as `cupy`, with one card."""
    (folder / "cupy.py").write_text(
        "import sys\n"
        "from gpu import fake_cupy\n"
        f"fake_cupy.node = fake_cupy.Node({str(library)!r})\n"
        "sys.modules.update(fake_cupy.modules())\n"
    )
    paths = [folder, Path(__file__).parents[1], os.environ.get("PYTHONPATH")]
    return {"PYTHONPATH": os.pathsep.join(str(path) for path in paths if path)}


def runtime_library(name):
    if not shutil.which("g++"):
        missing("g++")
    path = subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
    return path if Path(path).is_absolute() else missing(name)


@cache
def _nvrtc():
    try:
        files = {file.name: file.locate() for file in metadata.files("nvidia-cuda-nvrtc-cu12")}
    except metadata.PackageNotFoundError:
        missing("NVRTC (the package nvidia-cuda-nvrtc-cu12)")
    ctypes.CDLL(next(str(files[name]) for name in files if "builtins.so" in name))
    return ctypes.CDLL(str(files["libnvrtc.so.12"]))


@cache
def compile_for_card(architecture):
    """NVRTC's log, with what ptxas says of each kernel, and the PTX."""
    nvrtc, program = _nvrtc(), ctypes.c_void_p()
    source = kernels.source().encode()
    assert not nvrtc.nvrtcCreateProgram(ctypes.byref(program), source, b"search.cu", 0, None, None)
    # CuPy adds -ftz=true. ptxas would be silent if NVRTC found its result in a cache.
    words = [*kernels.OPTIONS, "-ftz=true", f"-arch=sm_{architecture}", "--ptxas-options=-v"]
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


def kernel_resources(architecture):
    """For each kernel, its registers, and its bytes of stack, spills and shared memory."""
    found = {}
    for part in compile_for_card(architecture)[0].split("Compiling entry function '")[1:]:
        shared = re.search(r"(\d+) bytes smem", part)
        found[part.partition("'")[0]] = {
            "registers": int(re.search(r"Used (\d+) registers", part)[1]),
            "stack": int(re.search(r"(\d+) bytes stack frame", part)[1]),
            "spills": int(re.search(r"(\d+) bytes spill stores", part)[1]),
            "shared": int(shared[1]) if shared else 0,
        }
    return found
