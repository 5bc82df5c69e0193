"""Compiles the CUDA kernels at run time, and launches them, through CuPy."""

import importlib
import sys
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.cuda import current_stream

from spiking.kernels.backends import packing
from spiking.kernels.backends.cupy import cuda_source
from spiking.kernels.backends.gpu import geometry, launching
from spiking.kernels.codegen.programs import Program
from spiking.kernels.codegen.resident_sources import THREADS

OPERATIONS = ("lif", "soma", "iir", "reservoir")
checkpoint_interval, new_output = geometry.checkpoint_interval, geometry.new_output

_RESERVOIR_BLOCK = (32, 8)  # A warp for each of eight spikes at a time.


class _ForeignStream(NamedTuple):
    """CUDA's stream protocol, which older versions of torch lack."""

    handle: int

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, self.handle


def obstacle(device: torch.device) -> str | None:
    """Why this back end cannot run on the device, or None if it can."""
    if device.type != "cuda":
        return f"it needs tensors on an NVIDIA GPU, and these are on {device.type}"
    if torch.version.hip:
        return "it needs an NVIDIA GPU, and this torch is built for AMD's"
    try:
        cupy = _cupy()
    except ImportError as error:
        major = (torch.version.cuda or "13").split(".")[0]
        return f"CuPy did not load ({str(error).strip()}). Install spiking's `cuda{major}` extra"
    if not hasattr(cupy.cuda.Stream, "from_external"):
        return f"it needs CuPy 14 or later, and this is {cupy.__version__}"
    return None


def plan(
    call: Any, x: Tensor, program: Program | None, shape: geometry.Geometry
) -> tuple[str, str, int, tuple[int, int]]:
    """The source, the kernel's name, its blocks, and each block's threads."""
    if program is None:
        name = f"spiking::reservoir_run<{str(call.rate > 0).lower()}>"
        return cuda_source.source("reservoir"), name, call.workers, _RESERVOIR_BLOCK
    if program.schedule:
        name, threads = cuda_source.resident_name(call, x.dtype), (32, THREADS // 32)
        return cuda_source.source("resident", program), name, call.samples, threads
    extent, shape = call.inputs.extent, cuda_source.aligned(shape, call)
    name, threads = (
        cuda_source.kernel_name(call, program, x.dtype, shape),
        (shape.columns, shape.segments),
    )
    return cuda_source.source("scan", program), name, shape.blocks(extent), threads


def compiler_version() -> str:
    """What decides the machine code, beside the source and the device."""
    return f"{_cupy().__version__} {_cupy().cuda.nvrtc.getVersion()}"


def launch(call: Any, x: Tensor, program: Program | None = None) -> None:
    """Runs the kernel that takes this kind of call, in the dtype of `x`."""
    device = x.device
    with _cupy().cuda.Device(device.index), _stream(current_stream(device).cuda_stream):
        launching.launch("cupy", _prepare, call, x, program)


def _prepare(
    call: Any, x: Tensor, program: Program | None, shape: geometry.Geometry
) -> launching.Launch:
    source, name, blocks, threads = plan(call, x, program, shape)
    kernel, pack = _kernel(source, name, x.device.index), packing.packer(call)
    struct = np.dtype(f"V{len(pack(call))}")

    def launch(call: Any, x: Tensor) -> None:
        # CuPy passes an array of one element by value.
        kernel((blocks,), threads, (np.frombuffer(pack(call), struct),))

    return launch


@lru_cache(maxsize=256)
def _stream(handle: int) -> Any:
    return _cupy().cuda.Stream.from_external(_ForeignStream(handle))


def _cupy() -> Any:
    return sys.modules.get("cupy") or importlib.import_module("cupy")


@cache
def _kernel(source: str, name: str, device_index: int) -> Any:
    """Compiles for the current device, which `device_index` names for the cache."""
    module = _cupy().RawModule(code=source, options=cuda_source.OPTIONS, name_expressions=[name])
    return module.get_function(name)
