"""Launches the Triton kernels."""

import importlib
import os
from typing import Any

import torch
from torch import Tensor

from spiking.kernels import calls
from spiking.kernels.gpu import geometry

OPERATIONS = ("lif", "soma", "iir", "norm_lif")

_OLDEST = (3, 3)
_REGISTERS = 65536  # Of one NVIDIA multiprocessor.


def obstacle(device: torch.device) -> str | None:
    interpreted = os.environ.get("TRITON_INTERPRET") == "1"
    if device.type != "cuda" and not (interpreted and device.type == "cpu"):
        return f"it needs tensors on a GPU, and these are on {device.type}"
    try:
        version = importlib.import_module("triton").__version__
    except ImportError as error:
        return f"Triton did not load ({error}). On Linux, install spiking's `triton` extra"
    if tuple(map(int, version.split(".")[:2])) < _OLDEST:
        return f"it needs Triton {_OLDEST[0]}.{_OLDEST[1]} or later, and this is {version}"
    return None


def launch(call: calls.Call, x: Tensor) -> None:
    kernel, grid, arguments = plan(call, x)
    # Triton launches on the current device and its current stream. -1 leaves the device alone.
    with torch.cuda.device(x.device.index if x.is_cuda else -1):
        kernel[grid](**arguments)


def plan(call: calls.Call, x: Tensor) -> tuple[Any, tuple[int], dict[str, Any]]:
    """The kernel, its grid and its arguments, which are named as the call's fields are."""
    import triton.language as tl

    from spiking.kernels.gpu import triton_iir, triton_lif, triton_norm

    shape, extent = geometry.choose(call, x), call.inputs.extent
    arguments = call._asdict() | call.inputs._asdict()
    del arguments["inputs"], arguments["extent"]
    module: Any = triton_norm
    if isinstance(call.inputs, calls.LifInputs):
        module = triton_lif
        variant = arguments.pop("variant")._asdict()
        if isinstance(call, calls.LifForward):
            del variant["detach_reset"], variant["surrogate"], arguments["sharpness"]
        arguments |= {name.upper(): flag for name, flag in variant.items()}
    elif isinstance(call.inputs, calls.IirInputs):
        module = triton_iir
        arguments["SEGMENTS"] = shape.segments
    arguments = {name: _argument(value, x) for name, value in arguments.items()}
    arguments |= {
        "steps": extent.steps,
        "width": extent.width,
        "neurons": extent.groups * extent.width,
        "REAL": tl.float64 if x.dtype == torch.float64 else tl.float32,
        "BLOCK": shape.columns * shape.lanes,
    } | _compiler_options(shape.columns * shape.segments)
    return getattr(module, calls.kernel_name(call)), (shape.blocks(extent),), arguments


def _compiler_options(threads: int) -> dict[str, Any]:
    # A fused multiply-add rounds once, so spikes would differ from the reference's.
    options = {"enable_fp_fusion": False}
    if torch.version.hip:
        return options | {"num_warps": threads // 64}
    # Left to itself, ptxas would rather spill the steps that a thread holds than run fewer threads.
    return options | {"num_warps": threads // 32, "maxnreg": min(255, _REGISTERS // threads)}


def _argument(value: Any, x: Tensor) -> Any:
    if isinstance(value, float):
        value = calls.Coefficient(value=value)
    if isinstance(value, calls.Coefficient):
        if value.data is None and x.dtype == torch.float64:  # Triton passes numbers as float32.
            return x.new_full((), value.value), 0, 0.0
        return tuple(value)
    return tuple(value) if isinstance(value, calls.Sequence | calls.Norm) else value
