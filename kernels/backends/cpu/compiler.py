"""Compiles a traced step for this processor, and keeps the result."""

import ctypes
import platform
import shutil
import sys
from functools import cache
from pathlib import Path

from spiking.kernels.backends import code_cache
from spiking.kernels.backends.cpu import toolchains
from spiking.kernels.codegen import resident_sources
from spiking.kernels.codegen.programs import Program

_KERNELS = Path(__file__).resolve().parents[2]
# A fused multiply-add rounds once, so spikes would depend on the instruction set.
FLAGS = ("-std=c++17", "-O2", "-ffp-contract=off", "-fno-math-errno", "-fPIC")
_INSTRUCTION_SETS = {
    "avx512": (64, "-mavx512f", "-mavx512bw", "-mavx512dq", "-mavx512vl"),
    "avx2": (32, "-mavx2", "-mf16c"),
    "baseline": (16,),
}
_STORED = ("float", "double", "spiking::Float16", "spiking::BFloat16")  # As calls.DTYPES.
_UNIT = """\
#define SPIKING_VECTOR_BYTES {vector_bytes}
#include "csrc/cpu/loops/{header}"

{step}
spiking::ShareTasks spiking::share_tasks;

#if defined(_WIN32)
#define SPIKING_EXPORT __declspec(dllexport)
#else
#define SPIKING_EXPORT __attribute__((visibility("default")))
#endif

extern "C" SPIKING_EXPORT const void* kernels(spiking::ShareTasks share_tasks) {{
  using namespace spiking;
  spiking::share_tasks = share_tasks;
  {table}
}}
"""
_SCANS = "return Scan<{struct}, {stored}>::kKernels;"
_MAPS = "static constexpr MapFunction kMaps[] = {{{}}};\n  return kMaps;"


def command(program: Program, dtype: int, instruction_set: str) -> tuple[list[str], str]:
    """The compiler's arguments, and the source."""
    vector_bytes, *flags = _INSTRUCTION_SETS[instruction_set]
    header, table = "scan.h", _SCANS.format(struct=program.struct, stored=_STORED[dtype])
    if program.schedule:
        count = len(resident_sources.maps(program.schedule))
        maps = (f"run_map<Map{number}, {_STORED[dtype]}>" for number in range(count))
        header, table = "map.h", _MAPS.format(", ".join(maps))
    step = program.cpp.replace("#pragma once\n", "")
    source = _UNIT.format(vector_bytes=vector_bytes, header=header, step=step, table=table)
    return [*FLAGS, "-fvisibility=hidden", *map(str, flags), f"-I{_KERNELS}"], source


def library(program: Program, dtype: int, instruction_set: str) -> ctypes.CDLL:
    """The compiled step, from the cache if it is there."""
    arguments, source = command(program, dtype, instruction_set)
    system = sys.platform, platform.machine(), platform.libc_ver(), instruction_set, FLAGS
    key = code_cache.digest(f"{system}{_headers()}{source}".encode())
    if not (path := code_cache.find(key, toolchains.SUFFIX)):
        path = code_cache.keep(key, toolchains.SUFFIX, toolchains.build(arguments, source)[0])
    try:
        return ctypes.CDLL(str(path))
    except OSError:  # Some disks forbid running what is on them.
        return ctypes.CDLL(str(shutil.copy(path, code_cache.temporary_folder())))


@cache
def _headers() -> str:
    files = sorted([*_KERNELS.glob("csrc/**/*.h"), _KERNELS / "generated" / "calls.h"])
    return code_cache.digest(b"".join(file.read_bytes() for file in files))
