"""Presents tensors of any shape and strides to a kernel as [groups, steps, width]."""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from spiking.kernels.calls import Coefficient, Extent, Sequence

# Rows narrower than one vector are cheaper to transpose than to walk.
_NARROWEST_ROW = 16
# So few terms, typically the batch, can be summed without the cost of widening them to float64.
_SHORT_SUM = 128


def state_dtype(x: Tensor) -> torch.dtype:
    return torch.float64 if x.dtype == torch.float64 else torch.float32


def step_shape(x: Tensor, time_dim: int) -> tuple[int, ...]:
    shape = tuple(x.shape)
    return shape[:time_dim] + shape[time_dim + 1 :]


class Layout:
    """The order of the axes in memory that all tensors of one call share.

    It follows the input's, so batch-first and channels-last input is not copied. Axes stored
    outside the time axis make up the groups, and those inside it the width.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        strides: tuple[int, ...],
        time_dim: int,
        state_dtype: torch.dtype,
        device: torch.device,
    ) -> None:
        self._shape, self._time_dim = tuple(shape), time_dim
        self._state_dtype, self._device = state_dtype, device
        self._step_shape = self._shape[:time_dim] + self._shape[time_dim + 1 :]
        self._order = order = _memory_order(shape, strides, time_dim)
        self._step_order = [axis - (axis > time_dim) for axis in order if axis != time_dim]
        self._strides = _dense_strides(shape, order)
        self._step_strides = _dense_strides(self._step_shape, self._step_order)
        sizes, split = [shape[axis] for axis in order], order.index(time_dim)
        self.extent = Extent(math.prod(sizes[:split]), sizes[split], math.prod(sizes[split + 1 :]))

    @staticmethod
    def of(x: Tensor, time_dim: int) -> "Layout":
        build = _remembered if type(x) is Tensor else Layout  # Symbolic sizes have no hash.
        return build(x.shape, x.stride(), time_dim, state_dtype(x), x.device)

    def new_sequence(self, dtype: torch.dtype) -> Tensor:
        return torch.empty_strided(self._shape, self._strides, dtype=dtype, device=self._device)

    def new_step(self) -> Tensor:
        return self._new_state(self._step_shape, self._step_strides)

    def new_stack(self, count: int) -> Tensor:
        """`count` steps, one after the other in memory."""
        neurons = self.extent.groups * self.extent.width
        return self._new_state((count, *self._step_shape), (neurons, *self._step_strides))

    def sequence(self, tensor: Tensor | None) -> Sequence:
        if tensor is None:
            return Sequence()
        groups, steps, width = self.extent
        if tensor.stride() == self._strides:
            return Sequence(tensor, steps * width, width)
        repeated = tensor.stride(self._time_dim) == 0
        if repeated:
            tensor = tensor.narrow(self._time_dim, 0, 1)
        rows = tensor.permute(self._order).reshape(groups, -1, width)
        if rows.stride(2) != 1:
            rows = rows.contiguous()
        return Sequence(rows, rows.stride(0), 0 if repeated else rows.stride(1))

    def coefficient(self, tensor: Tensor | None, otherwise: float = 0.0) -> Coefficient:
        if tensor is None:
            return Coefficient(None, 0, otherwise)
        if tensor.numel() == 1:
            return Coefficient(tensor, 0)
        per_neuron = tensor.expand(self._step_shape).permute(self._step_order)
        return Coefficient(per_neuron.contiguous(), 1)

    def stack(self, tensor: Tensor) -> Tensor:
        if tensor.stride() == (self.extent.groups * self.extent.width, *self._step_strides):
            return tensor
        return self.new_stack(len(tensor)).copy_(tensor)

    def _new_state(self, shape: tuple[int, ...], strides: tuple[int, ...]) -> Tensor:
        return torch.empty_strided(shape, strides, dtype=self._state_dtype, device=self._device)


_remembered = lru_cache(maxsize=1024)(Layout)


def _memory_order(shape: tuple[int, ...], strides: tuple[int, ...], time_dim: int) -> list[int]:
    order = list(range(len(shape)))
    # An axis of length 1 has a stride that means nothing, and so has a broadcast one.
    telling = [axis for axis in order if shape[axis] != 1 and strides[axis] != 0]
    by_stride = iter(sorted(telling, key=lambda axis: -strides[axis]))
    order = [next(by_stride) if axis in telling else axis for axis in order]
    position = order.index(time_dim)
    if position and math.prod(shape[axis] for axis in order[position + 1 :]) < _NARROWEST_ROW:
        order.remove(time_dim)
        order.insert(0, time_dim)
    return order


def _dense_strides(shape: tuple[int, ...], order: list[int]) -> tuple[int, ...]:
    strides, stride = [0] * len(shape), 1
    for axis in reversed(order):
        strides[axis], stride = stride, stride * shape[axis]
    return tuple(strides)


def match_density(output: Tensor, x: Tensor) -> Tensor:
    """Contiguous if `x` is: narrow rows are transposed for the kernel, but callers may `view`."""
    return output.contiguous() if x.is_contiguous() else output


def sum_to_shape(per_neuron: Tensor, shape: torch.Size) -> Tensor:
    """Undoes a broadcast. The result is contiguous, and the same for any number of threads."""
    if per_neuron.shape == shape:
        return per_neuron.contiguous()
    if per_neuron.device.type != "cpu":
        return per_neuron.sum_to_size(shape).contiguous()
    # torch splits a long sum among its threads; NumPy never does.
    padded = (1,) * (per_neuron.dim() - len(shape)) + tuple(shape)
    axes = tuple(axis for axis, size in enumerate(padded) if size == 1)
    values = per_neuron.numpy()
    with np.errstate(invalid="ignore", over="ignore"):
        if 0 in axes and len(values) <= _SHORT_SUM:
            values = values.sum(0, keepdims=True)
        total = values.sum(axes, dtype=np.float64, keepdims=True)
    return per_neuron.new_empty(shape).copy_(torch.from_numpy(total).reshape(shape))
