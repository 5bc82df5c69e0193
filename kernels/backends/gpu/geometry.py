"""How a call is shared among a GPU's threads. Both back ends use the same rule."""

import math
from functools import cache
from typing import Any, NamedTuple

import torch

from spiking.kernels.codegen.calls import Extent
from spiking.kernels.codegen.programs import Program
from spiking.kernels.ir.analysis import Traits

# Neurons per multiprocessor. From _WIDE up there are threads to spare, so each takes a vector of
# neurons. Below _NARROW there are too few to hide the memory's latency.
_WIDE, _NARROW = 1024, 256
_SHORTEST_SCAN = 128
_VECTOR = 16  # Triton loads vectors only where it knows sizes to be multiples of this.
# Of a thread's 255 registers, those for the values that it holds. The rest are for arithmetic.
_HELD_REGISTERS = 112
_MOST_CHOICES = 3
WIDEST_RESIDENT = 1024  # Values of one sample. Beyond it, a block is too little of the GPU.


class Geometry(NamedTuple):
    """The shape of a block of threads."""

    columns: int  # Threads of a block, along the neurons.
    lanes: int  # Neurons of a thread.
    segments: int  # Threads of a block, along time.

    def blocks(self, extent: Extent) -> int:
        return -(-extent.groups * extent.width // (self.columns * self.lanes))


_ONE_EACH, _OVER_TIME = Geometry(64, 1, 1), Geometry(8, 1, 32)


def checkpoint_interval(program: Program, extent: Extent, x: torch.Tensor) -> int:
    """A thread holds a whole interval in registers, so a larger step gets a shorter one."""
    if _scans_over_time(program.traits, extent, x):
        return 4
    fitting = (n for n in (16, 8, 4, 2) if _held(program.traits, x, n, True) <= _HELD_REGISTERS)
    return next(fitting, 1)


def new_output(like: torch.Tensor, *shape: int) -> torch.Tensor:
    """An empty tensor. A GPU's allocator needs no advice."""
    return like.new_empty(shape)


def choices(
    traits: Traits | None, extent: Extent, x: torch.Tensor, interval: int, learning: bool | None
) -> list[Geometry]:
    """All give the same results. The first is the likeliest to be fastest.

    `learning` is None in a forward pass, and `traits` for a kernel without a step.
    """
    if traits and _scans_over_time(traits, extent, x):
        return [_OVER_TIME]
    if _load(extent, x) < _WIDE:
        return [_ONE_EACH]
    most = 1 if extent.width % _VECTOR else 2 if x.dtype == torch.float64 else 4
    held = _held(traits, x, interval, learning) if traits else 0
    # Fewer neurons a thread means narrower loads, but fewer registers and so more threads.
    fitting = [lanes for lanes in (4, 2) if lanes <= most and lanes * held <= _HELD_REGISTERS]
    return [Geometry(128, lanes, 1) for lanes in (*fitting, 1)]


def choices_for(call: Any, x: torch.Tensor, program: Program | None) -> list[Geometry]:
    """Only a scan has several."""
    if program is None or program.schedule:
        return (
            choices(None, call.extent, x, 1, None)[:1] if hasattr(call, "extent") else [_ONE_EACH]
        )
    learning = getattr(call, "learning", None)
    return choices(program.traits, call.inputs.extent, x, call.inputs.interval, learning)


def smallest_like(traits: Traits, extent: Extent, x: torch.Tensor) -> Extent:
    """A small extent that gets the same geometry and the same compiled kernel.

    Triton compiles anew for a size of 1, and for sizes and products that are multiples of 16.
    """

    def from_(least: int, size: int) -> int:
        factor = math.gcd(size, _VECTOR)
        return -(-least // _VECTOR) * _VECTOR + (3 if factor == 1 else factor)

    groups = 1 if extent.groups == 1 else from_(0, extent.groups)
    steps = _SHORTEST_SCAN if _scans_over_time(traits, extent, x) else _VECTOR
    wide = _load(extent, x) >= _WIDE
    width = -(-_WIDE * _multiprocessors(x.device) // groups) if wide else 2 * _VECTOR
    return Extent(
        groups,
        extent.steps if extent.steps <= _VECTOR else from_(steps, extent.steps),
        1 if extent.width == 1 else from_(width, extent.width),
    )


def every_kind_of_extent(
    traits: Traits, device: torch.device, steps: int, width: int
) -> list[tuple[int, int, int]]:
    """Steps and widths that between them get each geometry, with the most choices that each has."""
    kinds = [(steps, width, 1), (steps, _WIDE * _multiprocessors(device), _MOST_CHOICES)]
    return kinds + [(_SHORTEST_SCAN + 2, width, 1)] * traits.linear


def _held(traits: Traits, x: torch.Tensor, interval: int, learning: bool | None) -> int:
    """Registers for one neuron."""
    each_step = len(traits.inputs)
    if learning is not None:
        each_step = traits.outputs + each_step * traits.replays[learning] + traits.held[learning]
    throughout = 2 * traits.states + traits.coefficients + bool(learning) * sum(traits.learned)
    return (interval * each_step + throughout) * (2 if x.dtype == torch.float64 else 1)


def _scans_over_time(traits: Traits, extent: Extent, x: torch.Tensor) -> bool:
    small = traits.linear and traits.states <= 2
    return small and _load(extent, x) < _NARROW and extent.steps >= _SHORTEST_SCAN


def _load(extent: Extent, x: torch.Tensor) -> int:
    return extent.groups * extent.width // _multiprocessors(x.device)


@cache
def _multiprocessors(device: torch.device) -> int:
    if device.type != "cuda":  # Triton's interpreter.
        return 1
    return int(torch.cuda.get_device_properties(device).multi_processor_count)
