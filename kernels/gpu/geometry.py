"""How a call is shared among a GPU's threads. Both back ends use the same rule."""

from functools import cache
from typing import NamedTuple

import torch

from spiking.kernels import calls

# Neurons per multiprocessor. From _WIDE up there are threads to spare, so each takes a vector of
# neurons. Below _NARROW there are too few to hide the memory's latency.
_WIDE, _NARROW = 1024, 256
_SHORTEST_SCAN = 128


class Geometry(NamedTuple):
    columns: int  # Threads of a block, along the neurons.
    lanes: int  # Neurons of a thread.
    segments: int  # Threads of a block, along time.

    def blocks(self, extent: calls.Extent) -> int:
        return -(-extent.groups * extent.width // (self.columns * self.lanes))


def choose(call: calls.Call, x: torch.Tensor) -> Geometry:
    extent = call.inputs.extent
    load = extent.groups * extent.width / _multiprocessors(x.device)
    if load >= _WIDE:
        return Geometry(128, _widest_lanes(call, x.dtype), 1)
    if (
        load < _NARROW
        and extent.steps >= _SHORTEST_SCAN
        and isinstance(call.inputs, calls.IirInputs)
    ):
        return Geometry(16, 1, 32)
    return Geometry(64, 1, 1)


def _widest_lanes(call: calls.Call, dtype: torch.dtype) -> int:
    """As many as fit in registers: the LIF backward pass holds 16 steps of each neuron."""
    lanes = 2 if dtype == torch.float64 else 4
    return lanes // 2 if isinstance(call, calls.LifBackward) and call.learning else lanes


@cache
def _multiprocessors(device: torch.device) -> int:
    if device.type != "cuda":  # Triton's interpreter.
        return 1
    return int(torch.cuda.get_device_properties(device).multi_processor_count)
