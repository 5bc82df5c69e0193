"""Launches the compiled CPU kernels."""

import ctypes
import importlib
from functools import cache
from typing import Any

import torch

from spiking.kernels.backends import packing
from spiking.kernels.backends.cpu import compiler, resident, toolchains
from spiking.kernels.codegen.calls import Extent
from spiking.kernels.codegen.programs import Program
from spiking.kernels.codegen.resident_sources import Resident
from spiking.kernels.tensors import arena

OPERATIONS = ("lif", "soma", "iir", "norm_lif", "reservoir")

_CHECKPOINT_INTERVAL = 16
_DTYPES = {dtype: place for place, dtype in enumerate(packing.DTYPES)}

instruction_sets: list[str] = []  # Those that this processor has, the fastest first.
_load_error = None
try:
    _extension = importlib.import_module("spiking.kernels._cpu")
    instruction_sets = _extension.instruction_sets()
except ImportError as error:
    _load_error = str(error)
instruction_set = next(iter(instruction_sets), "")


def obstacle(device: torch.device) -> str | None:
    """Why this back end cannot run on the device, or None if it can."""
    if device.type != "cpu":
        return f"it needs tensors on the CPU, and these are on {device.type}"
    if _load_error:
        return (
            f"its compiled extension did not load ({_load_error}). Install a C++ compiler (GCC or"
            " Clang; Windows needs none), then install spiking again with `pip install"
            " --force-reinstall --no-deps --no-cache-dir` and the same path or URL"
        )
    return None


def threading() -> str:
    """What the kernels' threads are. There are as many as torch has."""
    return "nothing" if _load_error else str(_extension.threading)


def checkpoint_interval(program: Program, extent: Extent, x: torch.Tensor) -> int:
    """How many steps lie between the states that the backward pass starts from."""
    return _CHECKPOINT_INTERVAL


def launch(call: tuple[Any, ...], x: torch.Tensor, program: Program | None = None) -> None:
    """Runs the kernel that takes this kind of call, in the dtype of `x`."""
    dtype = _DTYPES[x.dtype]
    if type(call) is Resident and program:
        call, _tables = resident.laid_out(call, program, _compiled(program, dtype, instruction_set))
        program = None
    kernel = _kernel(type(call), program, dtype, instruction_set)
    _extension.launch(kernel, call, dtype, torch.get_num_threads())


def compile_fault(program: Program, dtype: torch.dtype) -> str | None:
    """Compiles a traced step, and says what went wrong, if anything did."""
    try:
        _compiled(program, _DTYPES[dtype], instruction_set)
    except (toolchains.CompileError, OSError) as error:
        return str(error)
    return None


@cache
def _kernel(kind: type, program: Program | None, dtype: int, instruction_set: str) -> int:
    """The address of its entry in a table of kernels."""
    name = packing.kernel_name(kind)
    if program and program.step:
        table = _compiled(program, dtype, instruction_set)
    else:
        table = _extension.kernels(instruction_set)
        name = name.replace("scan", program.name) if program else name
    return int(_extension.find(table, name))


@cache
def _compiled(program: Program, dtype: int, instruction_set: str) -> int:
    kernels = compiler.library(program, dtype, instruction_set).kernels
    kernels.argtypes, kernels.restype = [ctypes.c_void_p], ctypes.c_void_p
    return int(kernels(_extension.share_tasks))


def new_output(like: torch.Tensor, *shape: int) -> torch.Tensor:
    """`new_empty` on huge pages: faulting small ones in can take as long as filling them."""
    # A tensor that torch.compile traces with has no memory.
    if type(like) not in (torch.Tensor, torch.nn.Parameter):
        return like.new_empty(shape)
    output = arena.new_empty(like, shape)
    _extension.prefer_huge_pages(output.data_ptr(), output.nbytes)
    return output
