"""The shapes and dtypes of sequences and of their time steps."""

from collections import abc

import numpy as np
import torch
from torch import Tensor

# So few terms, typically the batch, can be summed without the cost of widening them to float64.
_SHORT_SUM = 128


def state_dtype(x: Tensor) -> torch.dtype:
    return torch.float64 if x.dtype == torch.float64 else torch.float32


def step_shape(x: Tensor, time_dim: int) -> tuple[int, ...]:
    shape = tuple(x.shape)
    return shape[:time_dim] + shape[time_dim + 1 :]


def broadcasts(shape: abc.Sequence[int], step: abc.Sequence[int]) -> bool:
    if len(shape) > len(step):
        return False
    return all(shape[axis] == 1 or shape[axis] == step[axis] for axis in range(-len(shape), 0))


def sum_to_shape(per_neuron: Tensor, shape: torch.Size) -> Tensor:
    """Undoes a broadcast. The result is contiguous, and the same for any number of threads."""
    if per_neuron.shape == shape:
        return per_neuron.contiguous()
    if not per_neuron.is_cpu:
        return per_neuron.sum_to_size(shape).contiguous()
    # torch splits a long sum among its threads; NumPy never does.
    padded = (1,) * (per_neuron.dim() - len(shape)) + tuple(shape)
    axes = tuple(axis for axis, size in enumerate(padded) if size == 1)
    values = per_neuron.numpy()
    with np.errstate(invalid="ignore", over="ignore"):
        total = values
        if 0 in axes and len(values) <= _SHORT_SUM:
            total = total.sum(0, keepdims=True)
        if total.size != shape.numel():
            total = total.sum(axes, dtype=np.float64, keepdims=True)
        return torch.from_numpy(np.array(total, values.dtype, order="C").reshape(shape))
