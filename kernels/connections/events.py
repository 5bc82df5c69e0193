"""Runs a convolution of spikes, or its weight gradient, on the CPU's event-driven kernels.

Each function returns None where the dense product is the better way, or the only right one.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from spiking.kernels.backends import cpu
from spiking.kernels.codegen.calls import ScanInputs
from spiking.kernels.connections import spike_bits
from spiking.kernels.connections.calls import (
    Axis,
    Connections,
    EventFire,
    EventForward,
    EventWeightGradient,
)
from spiking.kernels.connections.window import Window
from spiking.kernels.tensors.shapes import state_dtype

# Where the dense product catches up: see docs/performance.md.
HIGHEST_RATE = 0.3
_MOST_TAPS = 1024  # Beyond it, one channel's weights overflow the cache.
# The weight gradient is summed in parts, so that threads can share the pixels. Their number
# depends on the sizes alone, so that the result does not depend on the threads.
_MOST_PARTS, _PIXELS_PER_PART, _WEIGHTS_IN_ALL_PARTS = 16, 4096, 2**22


def describe(
    shape: Sequence[int], weight: Tensor, window: Window, bits: Tensor, ones: int
) -> Connections | None:
    """`shape` is the input's, as torch orders it, and `ones` of its values are spikes."""
    taps = tuple(weight.shape[2:])
    sparse = 0 <= ones <= HIGHEST_RATE * math.prod(shape)
    if not sparse or window.groups != 1 or math.prod(taps) > _MOST_TAPS:
        return None
    return geometry(shape, weight, window, bits.contiguous())


def geometry(
    shape: Sequence[int], weight: Tensor, window: Window, bits: Tensor | None = None
) -> Connections:
    """As `describe`, whatever the input holds."""
    taps = tuple(weight.shape[2:])
    outputs = window.output_size(shape[2:], taps)
    fields = shape[2:], outputs, taps, window.stride, window.padding, window.dilation
    rows, columns = [Axis(*axis) for axis in zip(*fields, strict=True)] or [Axis(), Axis()]
    return Connections(shape[0], shape[1], len(weight), rows, columns, bits)


def forward(connections: Connections, weight: Tensor, bias: Tensor | None) -> Tensor | None:
    """The output as [images, rows, columns, channels]."""
    weight = _full_precision(weight)
    rows, columns = connections.rows.outputs, connections.columns.outputs
    y = cpu.new_output(weight, connections.images, rows, columns, connections.out_channels)
    finite = weight.new_empty((), dtype=torch.int64)
    bias = None if bias is None else bias.to(weight.dtype).contiguous()
    cpu.launch(EventForward(connections, weight, bias, y, finite), y)
    return y if finite else None


def fire(
    connections: Connections, weight: Tensor, bias: Tensor | None, neurons: ScanInputs
) -> tuple[Tensor, int] | None:
    """The bits of the normalised LIF neurons that the output drives, and their sum."""
    bits, ones = spike_bits.new_silence(math.prod(neurons.extent))
    bias = None if bias is None else bias.contiguous()
    cpu.launch(EventFire(connections, weight.contiguous(), bias, neurons, bits, ones), weight)
    return None if ones < 0 else (bits, int(ones))


def weight_gradient(connections: Connections, grad_y: Tensor, shape: torch.Size) -> Tensor | None:
    """From the output's gradient, with its channels last."""
    grad_y = _full_precision(grad_y)
    pixels = grad_y.numel() // connections.out_channels
    most = min(_MOST_PARTS, pixels // _PIXELS_PER_PART, _WEIGHTS_IN_ALL_PARTS // shape.numel())
    parts = 2 ** (max(1, most).bit_length() - 1)
    grads, finite = cpu.new_output(grad_y, parts, *shape), grad_y.new_empty((), dtype=torch.int64)
    cpu.launch(EventWeightGradient(connections, grad_y, parts, grads, finite), grad_y)
    return sum(grads[1:], grads[0]) if finite else None


def _full_precision(tensor: Tensor) -> Tensor:
    return tensor.to(state_dtype(tensor)).contiguous()
