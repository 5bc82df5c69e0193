"""Presents tensors of any shape and strides to a kernel as [groups, steps, width]."""

import math
from collections import abc

import torch
from torch import Tensor

from spiking.kernels.codegen.calls import Coefficient, Extent, Sequence
from spiking.kernels.tensors import arena
from spiking.kernels.tensors.shapes import state_dtype, step_shape

# Rows narrower than one vector are cheaper to transpose than to walk.
_NARROWEST_ROW = 16
_new = tuple.__new__  # A named tuple's own constructor takes three times as long.


def memory_order(x: Tensor, time_dim: int) -> list[int]:
    """The axes from outermost to innermost. It follows x's, so that x need not be copied."""
    shape, strides, order = x.shape, x.stride(), list(range(x.dim()))
    # An axis of length 1 has a stride that means nothing, and so has a broadcast one.
    telling = [axis for axis in order if shape[axis] != 1 and strides[axis] != 0]
    by_stride = iter(sorted(telling, key=lambda axis: -strides[axis]))
    order = [next(by_stride) if axis in telling else axis for axis in order]
    position = order.index(time_dim)
    if position and math.prod(shape[axis] for axis in order[position + 1 :]) < _NARROWEST_ROW:
        order.remove(time_dim)
        order.insert(0, time_dim)
    return order


class Layout:
    """The order of the axes in memory that all tensors of one call share.

    Axes stored outside the time axis make up the groups, and those inside it the width.
    """

    def __init__(self, x: Tensor, time_dim: int, order: abc.Sequence[int] | None = None) -> None:
        self.shape, self.dtype, self.device = tuple(x.shape), x.dtype, x.device
        self.state_dtype, self._time_dim = state_dtype(x), time_dim
        self.order = order = list(order or memory_order(x, time_dim))
        self._step_shape = step_shape(x, time_dim)
        self._step_order = [axis - (axis > time_dim) for axis in order if axis != time_dim]
        self._in_order = self._step_order == sorted(self._step_order)
        self.strides = _dense_strides(self.shape, order)
        self._step_strides = _dense_strides(self._step_shape, self._step_order)
        sizes, split = [self.shape[axis] for axis in order], order.index(time_dim)
        self.extent = Extent(math.prod(sizes[:split]), sizes[split], math.prod(sizes[split + 1 :]))
        self.neurons = self.extent.groups * self.extent.width
        self.group_stride = self.extent.steps * self.extent.width
        self._is_large = type(x) is Tensor and x.is_cpu and x.nbytes >= arena.SMALLEST

    def new_sequence(self, dtype: torch.dtype) -> Tensor:
        if self._is_large:
            return arena.new_empty(
                torch.empty(0, dtype=dtype, device="cpu"), self.shape, self.strides
            )
        return torch.empty_strided(self.shape, self.strides, dtype=dtype, device=self.device)

    def zeros(self) -> Tensor:
        """A sequence of them that takes no memory."""
        return torch.zeros((), dtype=self.dtype, device=self.device).expand(self.shape)

    def new_step(self) -> Tensor:
        shape, strides = self._step_shape, self._step_strides
        return torch.empty_strided(shape, strides, dtype=self.state_dtype, device=self.device)

    def new_states(self, count: int) -> Tensor:
        return torch.empty(count, dtype=self.state_dtype, device=self.device)

    def sequence(self, tensor: Tensor | None) -> Sequence:
        if tensor is None:
            return Sequence()
        groups, _, width = self.extent
        if tensor.stride() == self.strides:
            return _new(Sequence, (tensor, self.group_stride, width))
        repeated = tensor.stride(self._time_dim) == 0
        if repeated:
            tensor = tensor.narrow(self._time_dim, 0, 1)
        rows = tensor.permute(self.order).reshape(groups, -1, width)
        if rows.stride(2) != 1:
            rows = rows.contiguous()
        return Sequence(rows, rows.stride(0), 0 if repeated else rows.stride(1))

    def coefficient(self, tensor: Tensor | None, otherwise: float = 0.0) -> Coefficient:
        if tensor is None:
            return Coefficient(None, 1, otherwise)
        count = tensor.numel()
        if count == 1 or (self._in_order and tensor.shape == self._step_shape[-tensor.dim() :]):
            return _new(Coefficient, (tensor.contiguous(), count, 0.0))
        per_neuron = tensor.expand(self._step_shape).permute(self._step_order)
        while per_neuron.dim() and (per_neuron.stride(0) == 0 or len(per_neuron) == 1):
            per_neuron = per_neuron[0]
        return Coefficient(per_neuron.contiguous(), per_neuron.numel())


def _dense_strides(shape: tuple[int, ...], order: list[int]) -> tuple[int, ...]:
    strides, stride = [0] * len(shape), 1
    for axis in reversed(order):
        strides[axis], stride = stride, stride * shape[axis]
    return tuple(strides)
