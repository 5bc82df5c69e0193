"""Runs a convolution, or its weight gradient, from those of its input's values that are not 0.

Tensors have their channels last. Each function returns None if some factor is not finite, since
skipping a zero would hide that.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from spiking.kernels.backends import cpu
from spiking.kernels.backends.layout import memory_order
from spiking.kernels.connections.calls import Connections, ScatterForward, ScatterWeightGradient
from spiking.kernels.connections.window import Window

HIGHEST_RATE = 0.4  # Where the dense convolution catches up.
_MOST_PANEL_ROWS = 9 * 1024  # Input channels times taps. More would overflow the cache.
_SAMPLED, _MOST_PARTS, _WEIGHTS_IN_ALL_PARTS = 2048, 8, 2**18


def suits(weight: Tensor, window: Window) -> bool:
    """Whether the kernels take this convolution."""
    spreads = math.prod(weight.shape[2:]) > 1 and weight[0].numel() <= _MOST_PANEL_ROWS
    return spreads and window.groups == 1 and weight.dtype in (torch.float32, torch.float64)


def rate_of(values: Tensor) -> float:
    """The share that is not 0, from a sample. An odd stride meets every channel."""
    flat = values.permute(memory_order(values, 0)).reshape(-1)
    sample = flat[:: 30 * (len(flat) // (30 * _SAMPLED)) + 1]
    return int(sample.count_nonzero()) / len(sample)


def forward(
    connections: Connections, values: Tensor | None, weight: Tensor, bias: Tensor | None
) -> Tensor | None:
    """Without `values`, the input is the bits in `connections`."""
    rows, columns = connections.rows.outputs, connections.columns.outputs
    y = cpu.new_output(weight, connections.images, rows, columns, connections.out_channels)
    finite = weight.new_empty((), dtype=torch.int64)
    bias = None if bias is None else bias.to(weight.dtype).contiguous()
    cpu.launch(ScatterForward(connections, values, weight.contiguous(), bias, y, finite), y)
    return y if finite else None


def weight_gradient(
    connections: Connections, values: Tensor | None, grad_y: Tensor, shape: Sequence[int]
) -> Tensor | None:
    """It is summed in parts, whose number depends on the sizes and not on the threads."""
    parts = max(1, min(_MOST_PARTS, connections.images, _WEIGHTS_IN_ALL_PARTS // math.prod(shape)))
    grads, finite = grad_y.new_empty(parts, *shape), grad_y.new_empty((), dtype=torch.int64)
    call = ScatterWeightGradient(connections, values, grad_y.contiguous(), parts, grads, finite)
    cpu.launch(call, grad_y)
    grad = sum(grads[1:], grads[0])
    return grad if finite and (values is None or grad.sum().isfinite()) else None
