"""The CUDA source, and the instantiation of its templates that a call needs."""

import re
from functools import cache
from pathlib import Path

import torch
from torch import Tensor

from spiking.kernels.backends import packing
from spiking.kernels.backends.gpu.geometry import Geometry
from spiking.kernels.codegen import sources
from spiking.kernels.codegen.calls import ScanBackward, ScanForward, Sequence
from spiking.kernels.codegen.programs import Program
from spiking.kernels.codegen.resident_sources import Resident

# A fused multiply-add rounds once, so spikes would differ from the reference's.
OPTIONS = ("--std=c++17", "--fmad=false")

_SOURCES = Path(__file__).resolve().parents[2] / "csrc" / "cuda"
_TYPES = {
    torch.float32: "float",
    torch.float64: "double",
    torch.float16: "spiking::Float16",
    torch.bfloat16: "spiking::BFloat16",
}


@cache
def source(kernels: str, program: Program | None = None) -> str:
    """All the headers as one text, since CuPy's cache would not notice a change in an include."""
    step = program.cuda.replace("#pragma once", "") if program else ""
    return _inlined(_SOURCES / f"{kernels}_kernels.h", set()) + step


def _inlined(path: Path, seen: set[Path]) -> str:
    if path in seen:
        return ""
    seen.add(path)
    text = path.read_text(encoding="utf-8").replace("#pragma once", "")
    return re.sub(
        r'#include "(.+)"', lambda m: _inlined((path.parent / m[1]).resolve(), seen), text
    )


def aligned(geometry: Geometry, call: ScanForward | ScanBackward) -> Geometry:
    """Gives up vectors unless every row is a whole number of them, at an aligned address."""
    counts = [call.inputs.extent.width, *_offsets(call[1:])]
    whole = all(count % geometry.lanes == 0 for count in counts)
    return geometry if whole else geometry._replace(lanes=1)


def _offsets(field: object) -> list[int]:
    if isinstance(field, Tensor):
        return [field.data_ptr() // field.element_size()]
    if isinstance(field, Sequence):
        return [*_offsets(field.data), field.group_stride, field.step_stride]
    return [n for each in field for n in _offsets(each)] if type(field) is tuple else []


def kernel_name(
    call: ScanForward | ScanBackward, program: Program, dtype: torch.dtype, geometry: Geometry
) -> str:
    """The instantiation of a scan's template that serves this call."""
    sizes = geometry.lanes, geometry.columns, geometry.segments, call.inputs.interval
    arguments = [program.struct, _TYPES[dtype], *map(str, (*sizes, call.inputs.options))]
    if isinstance(call, ScanBackward):
        arguments.append(f"{program.struct}::{sources.KINDS[call.learning]}")
    return f"spiking::{packing.kernel_name(type(call))}<{', '.join(arguments)}>"


def resident_name(call: Resident, dtype: torch.dtype) -> str:
    """The kernel of one pass of a resident step."""
    return f"spiking::resident_{'backward' if call.backward else 'forward'}<{_TYPES[dtype]}>"
