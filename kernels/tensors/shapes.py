"""The shapes and dtypes of sequences and of their time steps."""

from collections import abc

import torch
from torch import Tensor


def state_dtype(x: Tensor) -> torch.dtype:
    """The dtype that the kernels compute in for this input."""
    return torch.float64 if x.dtype == torch.float64 else torch.float32


def step_shape(x: Tensor, time_dim: int) -> tuple[int, ...]:
    """The shape of one time step."""
    shape = tuple(x.shape)
    return shape[:time_dim] + shape[time_dim + 1 :]


def broadcasts(shape: abc.Sequence[int], step: abc.Sequence[int]) -> bool:
    """Whether `shape` broadcasts to `step`, without making that larger."""
    if len(shape) > len(step):
        return False
    return all(shape[axis] == 1 or shape[axis] == step[axis] for axis in range(-len(shape), 0))
