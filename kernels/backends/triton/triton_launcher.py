"""Launches the Triton kernels."""

import importlib
import importlib.util
import os
import sys
from functools import cache
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

from spiking.kernels.backends import code_cache, packing
from spiking.kernels.backends.gpu import geometry, launching
from spiking.kernels.codegen.calls import Coefficient, NormFold, NormSums, Sequence
from spiking.kernels.codegen.programs import Program
from spiking.kernels.codegen.resident_sources import THREADS

OPERATIONS = ("lif", "soma", "iir", "norm_lif")
checkpoint_interval, new_output = geometry.checkpoint_interval, geometry.new_output

_OLDEST = (3, 3)
_CHANNELS, _CHANNEL_THREADS = 8, 256  # Of a block that sums over all neurons of its channels.
_REGISTERS = 65536  # Of one NVIDIA multiprocessor.


def obstacle(device: torch.device) -> str | None:
    """Why this back end cannot run on the device, or None if it can."""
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


def compiler_version() -> str:
    """What decides the machine code, beside the source and the device."""
    return f"{importlib.import_module('triton').__version__} {os.environ.get('TRITON_INTERPRET')}"


def launch(call: Any, x: Tensor, program: Program | None = None) -> None:
    """Runs the kernel that takes this kind of call, in the dtype of `x`."""
    # Triton launches on the current device and its current stream. -1 leaves the device alone.
    with torch.cuda.device(x.get_device()):
        launching.launch("triton", _prepare, call, x, program)


def _prepare(
    call: Any, x: Tensor, program: Program | None, shape: geometry.Geometry
) -> launching.Launch:
    """Triton takes longer to look a kernel up by its arguments than a small one takes to run."""
    kernel, grid, arguments = plan(call, x, program, shape)
    # The interpreter has nothing to compile, and in Triton 3.3 it has no `warmup`.
    compiled = kernel.warmup(grid=grid, **arguments) if hasattr(kernel, "warmup") else None
    run = kernel[grid] if compiled is None else compiled[(*grid, 1, 1)]
    fixed, varying = [arguments[name] for name in kernel.arg_names], []
    for place, name in enumerate(kernel.arg_names):
        if _holds_a_tensor(fixed[place]):
            varying.append((place, attrgetter(name if hasattr(call, name) else f"inputs.{name}")))
            fixed[place] = None
    as_they_are = compiled is not None and x.dtype != torch.float64

    def launch(call: Any, x: Tensor) -> None:
        given = fixed.copy()
        for place, field in varying:
            given[place] = field(call) if as_they_are else _argument(field(call), x)
        run(*given)

    return launch


def _holds_a_tensor(value: Any) -> bool:
    return any(map(_holds_a_tensor, value)) if type(value) is tuple else isinstance(value, Tensor)


def plan(
    call: Any, x: Tensor, program: Program | None, shape: geometry.Geometry
) -> tuple[Any, tuple[int], dict[str, Any]]:
    """The kernel, its grid and its arguments, which are named as the call's fields are."""
    import triton.language as tl

    from spiking.kernels.backends.triton import triton_norm, triton_scan

    real = tl.float64 if x.dtype == torch.float64 else tl.float32
    if program and program.schedule:
        kernel = getattr(_module(program), f"resident_{'backward' if call.backward else 'forward'}")
        given = {
            name: _argument(getattr(call, name), x) for name in ("buffers", "matrices", "numbers")
        }
        return kernel, (call.samples,), given | {"steps": call.steps} | _compiler_options(THREADS)
    fields, constants = call._asdict(), {}
    fields |= fields.pop("inputs")._asdict() if "inputs" in fields else {}
    extent = fields.pop("extent")
    neurons, learning = extent.groups * extent.width, fields.pop("learning", None)
    module: Any = triton_norm
    if program:
        options, interval = fields.pop("options"), fields.pop("interval")
        module, constants = triton_scan, _functions(_module(program), learning)
    block, threads = shape.columns * shape.lanes, shape.columns * shape.segments
    blocks = shape.blocks(extent)
    if isinstance(call, NormFold | NormSums):
        block, threads, blocks = _CHANNELS, _CHANNEL_THREADS, -(-extent.width // _CHANNELS)
    elif program:
        constants |= {"OPTIONS": options, "INTERVAL": interval, "SEGMENTS": shape.segments}
        constants["UNIFORM"] = sum(flag << n for n, flag in enumerate(program.traits.uniform))
        if learning is not None:
            constants["LINEAR_ADJOINT"] = _module(program).adjoint_fixed
    arguments = {name: _argument(value, x) for name, value in fields.items()} | constants
    arguments |= {"steps": extent.steps, "width": extent.width, "neurons": neurons, "BLOCK": block}
    arguments["REAL"] = real
    kernel = getattr(module, packing.kernel_name(type(call)))
    return kernel, (blocks,), arguments | _compiler_options(threads)


def _functions(module: Any, learning: int | None) -> dict[str, Any]:
    if learning is None:
        return {"STEP": module.step, "DIGEST": module.DIGEST}
    kind = "learning" if learning else "fixed"
    passes = {name.upper(): getattr(module, f"{name}_{kind}") for name in ("replay", "adjoint")}
    return passes | {"DIGEST": module.DIGEST}


@cache
def _module(program: Program) -> Any:
    if not program.step:
        return importlib.import_module(f"spiking.kernels.generated.{program.name}")
    source = program.triton.encode()  # Triton reads a function's source from its file.
    key = f"step_{code_cache.digest(source)}"
    path = code_cache.find(key, ".py") or code_cache.keep(key, ".py", source)
    spec: Any = importlib.util.spec_from_file_location(key, path)
    sys.modules[key] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _compiler_options(threads: int) -> dict[str, Any]:
    # A fused multiply-add rounds once, so spikes would differ from the reference's.
    options = {"enable_fp_fusion": False}
    if torch.version.hip:
        return options | {"num_warps": threads // 64}
    # Left to itself, ptxas would rather spill the steps that a thread holds than run fewer threads.
    return options | {"num_warps": threads // 32, "maxnreg": min(255, _REGISTERS // threads)}


def _argument(value: Any, x: Tensor) -> Any:
    if isinstance(value, float):
        value = Coefficient(value=value)
    if isinstance(value, Coefficient) and value.data is None and x.dtype == torch.float64:
        return x.new_full((), value.value), 1, 0.0  # Triton passes numbers as float32.
    if isinstance(value, Coefficient | Sequence):
        return tuple(value)
    return tuple(_argument(each, x) for each in value) if isinstance(value, tuple) else value
