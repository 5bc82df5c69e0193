"""Compiles the CUDA kernels at run time, and launches them, through CuPy."""

import importlib
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.cuda import current_stream

from spiking.kernels import calls
from spiking.kernels.gpu import cuda_source, geometry

OPERATIONS = ("lif", "soma", "iir", "reservoir")

_RESERVOIR_BLOCK = (32, 8)  # A warp for each of eight spikes at a time.


class _ForeignStream(NamedTuple):
    """CUDA's stream protocol, which older versions of torch lack."""

    handle: int

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, self.handle


def obstacle(device: torch.device) -> str | None:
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


def plan(call: calls.Call | calls.ReservoirRun, x: Tensor) -> tuple[str, int, tuple[int, int]]:
    """The kernel's name, its blocks, and each block's threads."""
    if isinstance(call, calls.ReservoirRun):
        learning = str(call.rate > 0).lower()
        return f"spiking::reservoir_run<{learning}>", call.workers, _RESERVOIR_BLOCK
    shape = cuda_source.aligned(geometry.choose(call, x), call)
    name = cuda_source.kernel_name(call, x.dtype, shape)
    return name, shape.blocks(call.inputs.extent), (shape.columns, shape.segments)


def launch(call: calls.Call | calls.ReservoirRun, x: Tensor) -> None:
    name, blocks, threads = plan(call, x)
    packed = calls.pack(call)
    argument = np.frombuffer(packed, f"V{len(packed)}")  # CuPy passes one element by value.
    cuda = _cupy().cuda
    stream = _ForeignStream(current_stream(x.device).cuda_stream)
    with cuda.Device(x.device.index), cuda.Stream.from_external(stream):
        kernel = _kernel(name, x.device.index)
        kernel((blocks,), threads, (argument,))


def _cupy() -> Any:
    return importlib.import_module("cupy")


@cache
def _kernel(name: str, device_index: int) -> Any:
    """Compiles for the current device, which `device_index` names for the cache."""
    module = _cupy().RawModule(
        code=cuda_source.source(), options=cuda_source.OPTIONS, name_expressions=[name]
    )
    return module.get_function(name)
