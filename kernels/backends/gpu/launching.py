"""Keeps each launch that has been prepared, since Python would otherwise set a small layer's speed.

Calls that differ only in their tensors' addresses share one compiled kernel, grid and constants.
"""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

from torch import Tensor

from spiking.kernels.backends import packing
from spiking.kernels.backends.gpu import resident, tuning
from spiking.kernels.backends.gpu.geometry import Geometry
from spiking.kernels.codegen.programs import Program
from spiking.kernels.codegen.resident_sources import Resident

Launch = Callable[[Any, Tensor], None]  # It takes a call, and the tensor that sets its dtype.
Prepare = Callable[[Any, Tensor, Program | None, Geometry], Launch]

_MOST_KEPT = 4096


class _Kept(NamedTuple):
    launch: Launch
    is_final: bool  # Whether the tuner has no other geometry to try.


_kept: dict[Hashable, _Kept] = {}
_readers: dict[Hashable, Callable[[Any], Hashable]] = {}


def form_of(call: Any, program: Program | None) -> Hashable:
    """Its fields, with each tensor as its dtype and its alignment to the widest load."""
    kind: Any = type(call), program, type(call) is Resident and call.backward
    if (read := _readers.get(kind)) is None:
        read = _readers[kind] = packing.reader(call, "({0}.dtype, {0}.data_ptr() % 16)")
    return kind, read(call)


def launch(backend: str, prepare: Prepare, call: Any, x: Tensor, program: Program | None) -> None:
    """On the current stream of the current device, which must be that of `x`."""
    if program and program.schedule:
        call = resident.with_memory(call, x, program)
    device = x.device
    key = backend, x.dtype, device, tuning.forced_place(), form_of(call, program)
    kept = _kept.get(key)
    # A capture cannot load a kernel, so it takes the geometry that its warm-up took last.
    if kept and (kept.is_final or tuning.is_capturing(device)):
        kept.launch(call, x)
        return
    with tuning.chosen(backend, call, x, program) as (shape, is_final):
        prepared = prepare(call, x, program, shape)
        prepared(call, x)
    if len(_kept) >= _MOST_KEPT:
        _kept.clear()
        _readers.clear()
    _kept[key] = _Kept(prepared, is_final)
