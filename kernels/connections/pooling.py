"""Pooling on the CPU that does not keep its input: a maximum keeps one byte for each output."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from spiking.kernels.backends import cpu
from spiking.kernels.connections.calls import Axis, MaxPool
from spiking.kernels.tensors.plain import is_batched

MOST_TAPS = 256
_WIDEST_VECTOR = 16


def max_pool(x: Tensor, axes: Sequence[Axis]) -> Tensor:
    """As `max_pool2d` along two `axes`. The result has its channels last in memory."""
    y: Tensor = _MaxPool.apply(x.movedim(1, -1).contiguous(), axes)  # type: ignore[no-untyped-call]
    return y.movedim(-1, 1)


class _MaxPool(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, axes: Sequence[Axis]) -> Tensor:
        (rows, columns), images, channels = axes, len(x), x.shape[-1]
        y = cpu.new_output(x, images, rows.outputs, columns.outputs, channels)
        pitch = -(-channels // _WIDEST_VECTOR) * _WIDEST_VECTOR
        winners = x.new_empty((*y.shape[:-1], pitch), dtype=torch.uint8)
        cpu.launch(MaxPool(0, images, channels, rows, columns, x, y, winners, pitch), x)
        ctx.axes, ctx.shape = axes, x.shape
        ctx.save_for_backward(winners)
        return y

    @staticmethod
    def backward(ctx: Any, grad_y: Tensor) -> tuple[Tensor, None]:
        (winners,), (rows, columns), (images, *_, channels) = ctx.saved_tensors, ctx.axes, ctx.shape
        if torch.is_grad_enabled() or is_batched(grad_y):
            places = _places(winners[..., :channels].long(), rows, columns).flatten(1, 2)
            zeros = grad_y.new_zeros(images, rows.inputs * columns.inputs, channels)
            return zeros.scatter_add(1, places, grad_y.reshape(places.shape)).view(ctx.shape), None
        grad_x = cpu.new_output(grad_y, *ctx.shape)
        tensors = grad_x, grad_y.contiguous(), winners
        cpu.launch(MaxPool(1, images, channels, rows, columns, *tensors, winners.shape[-1]), grad_y)
        return grad_x, None


def _places(taps: Tensor, rows: Axis, columns: Axis) -> Tensor:
    """Among the input's pixels, from the numbers of the taps."""

    def along(axis: Axis, tap: Tensor, *shape: int) -> Tensor:
        starts = torch.arange(axis.outputs, device=tap.device) * axis.stride - axis.padding
        return starts.view(shape) + tap * axis.dilation

    row = along(rows, taps // columns.taps, -1, 1, 1)
    return row * columns.inputs + along(columns, taps % columns.taps, -1, 1)


def average_pool(x: Tensor, taps: Sequence[int]) -> Tensor:
    """As `avg_pool2d` with windows that tile the maps exactly."""
    return _AveragePool.apply(x, taps)  # type: ignore[no-any-return,no-untyped-call]


class _AveragePool(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, taps: Sequence[int]) -> Tensor:
        ctx.taps, ctx.axis = taps, 1 if x.is_contiguous() else 3  # Of the channels, in memory.
        return functional.avg_pool2d(x, tuple(taps))

    @staticmethod
    def backward(ctx: Any, grad_y: Tensor) -> tuple[Tensor, None]:
        (down, across), rows = ctx.taps, 2 if ctx.axis == 1 else 1
        shares = (grad_y / (down * across)).movedim(1, ctx.axis)
        shares = shares.unsqueeze(rows + 2).unsqueeze(rows + 1)
        spread, shape = list(shares.shape), list(grad_y.movedim(1, ctx.axis).shape)
        spread[rows + 1], spread[rows + 3] = down, across
        shape[rows : rows + 2] = shape[rows] * down, shape[rows + 1] * across
        return shares.expand(spread).reshape(shape).movedim(ctx.axis, 1), None
