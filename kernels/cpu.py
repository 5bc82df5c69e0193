"""Launches the compiled CPU kernels."""

import importlib
from typing import Any

import torch

from spiking.kernels import calls

OPERATIONS = ("lif", "soma", "iir", "norm_lif", "reservoir")

instruction_sets: list[str] = []  # Those that this processor has, the fastest first.
_load_error = None
try:
    _extension = importlib.import_module("spiking.kernels._cpu")
    instruction_sets = _extension.instruction_sets()
except ImportError as error:
    _load_error = str(error)
instruction_set = next(iter(instruction_sets), None)


def obstacle(device: torch.device) -> str | None:
    if device.type != "cpu":
        return f"it needs tensors on the CPU, and these are on {device.type}"
    if _load_error:
        return (
            f"its compiled extension did not load ({_load_error}). Install a C++ compiler (GCC or"
            " Clang), then install spiking again with `pip install --force-reinstall --no-deps"
            " --no-cache-dir` and the same path or URL"
        )
    return None


def launch(call: tuple[Any, ...], x: torch.Tensor) -> None:
    kernel = getattr(_extension, calls.kernel_name(call))
    kernel(calls.pack(call), calls.DTYPES.index(x.dtype), instruction_set, torch.get_num_threads())


def new_output(like: torch.Tensor, *shape: int) -> torch.Tensor:
    """`new_empty` on huge pages: faulting small ones in can take as long as filling them."""
    output = like.new_empty(shape)
    _extension.prefer_huge_pages(output.data_ptr(), output.nbytes)
    return output
