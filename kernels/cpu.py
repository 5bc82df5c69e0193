"""Launches the compiled CPU kernels."""

import importlib

import torch

from spiking.kernels import calls

_DTYPES = (torch.float32, torch.float64, torch.float16, torch.bfloat16)

try:
    _extension = importlib.import_module("spiking.kernels._cpu")
except ImportError as error:
    _load_error: str | None = str(error)
else:
    _load_error = None
    instruction_sets: list[str] = _extension.instruction_sets()
    instruction_set = instruction_sets[0]
    _KERNELS = {
        calls.LifForward: _extension.lif_forward,
        calls.LifBackward: _extension.lif_backward,
        calls.IirForward: _extension.iir_forward,
        calls.IirBackward: _extension.iir_backward,
    }


def obstacle(device_type: str) -> str | None:
    """Why this back end cannot run, or None if it can."""
    if device_type != "cpu":
        return f"it needs tensors on the CPU, and these are on {device_type}"
    if _load_error:
        return (
            f"its compiled extension did not load ({_load_error}). Install a C++ compiler (GCC or"
            " Clang), then install spiking again with `pip install --force-reinstall --no-deps"
            " --no-cache-dir` and the same path or URL"
        )
    return None


def launch(call: calls.Call, dtype: torch.dtype) -> None:
    kernel = _KERNELS[type(call)]
    kernel(calls.pack(call), _DTYPES.index(dtype), instruction_set, torch.get_num_threads())
