"""The CUDA source, and the instantiation of its templates that a call needs."""

import re
from functools import cache
from pathlib import Path

import torch
from torch import Tensor

from spiking.kernels import calls
from spiking.kernels.gpu.geometry import Geometry

# A fused multiply-add rounds once, so spikes would differ from the reference's.
OPTIONS = ("--std=c++17", "--fmad=false")

_SOURCES = Path(__file__).resolve().parent.parent / "csrc" / "cuda"
_TYPES = {
    torch.float32: "float",
    torch.float64: "double",
    torch.float16: "spiking::Float16",
    torch.bfloat16: "spiking::BFloat16",
}


@cache
def source() -> str:
    """All the headers as one text, since CuPy's cache would not notice a change in an include."""
    seen: set[Path] = set()
    return "".join(_inlined(path, seen) for path in sorted(_SOURCES.glob("*_kernels.h")))


def _inlined(path: Path, seen: set[Path]) -> str:
    if path in seen:
        return ""
    seen.add(path)
    text = path.read_text(encoding="utf-8").replace("#pragma once", "")
    return re.sub(
        r'#include "(.+)"', lambda m: _inlined((path.parent / m[1]).resolve(), seen), text
    )


def aligned(geometry: Geometry, call: calls.Call) -> Geometry:
    """Gives up vectors unless every row is a whole number of them, at an aligned address."""
    lanes = geometry.lanes
    if lanes == 1:
        return geometry
    counts = [call.inputs.extent.width]
    for field in (*call, call.inputs.x):
        tensor = field
        if isinstance(field, calls.Sequence):
            tensor = field.data
            counts += field.group_stride, field.step_stride
        if isinstance(tensor, Tensor):
            counts.append(tensor.data_ptr() // tensor.element_size())
    return geometry._replace(lanes=1) if any(count % lanes for count in counts) else geometry


def kernel_name(call: calls.Call, dtype: torch.dtype, geometry: Geometry) -> str:
    flags: tuple[int, ...]
    match call:
        case calls.LifForward():
            flags = call.inputs.variant[:3]
        case calls.LifBackward():
            flags = (*call.inputs.variant, call.learning)
        case calls.IirForward():
            flags = geometry.columns, geometry.segments
        case calls.IirBackward():
            flags = geometry.columns, geometry.segments, call.learning
    arguments = ", ".join(str(flag).lower() for flag in (geometry.lanes, *flags))
    return f"spiking::{calls.kernel_name(call)}<{_TYPES[dtype]}, {arguments}>"
