"""Sums gradients over the neurons that share a coefficient, alike on any number of threads."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from spiking.kernels.backends import cpu
from spiking.kernels.codegen.calls import RowSums


def sum_to_shape(per_neuron: Tensor, shape: Sequence[int]) -> Tensor:
    """Undoes a broadcast. The result is contiguous."""
    if per_neuron.shape == shape:
        return per_neuron.contiguous()
    if not per_neuron.is_cpu or not cpu.instruction_set:
        return per_neuron.sum_to_size(shape).contiguous()
    usual = per_neuron.is_contiguous() and per_neuron.element_size() > 2
    if usual and shape and per_neuron.shape[-len(shape) :] == shape:
        sums = per_neuron.new_empty(shape)
        cpu.launch(
            RowSums(per_neuron.numel() // sums.numel(), sums.numel(), per_neuron, sums), sums
        )
        return sums
    # torch splits a long sum among its threads; NumPy never does.
    padded = (1,) * (per_neuron.dim() - len(shape)) + tuple(shape)
    axes, values = tuple(axis for axis, size in enumerate(padded) if size == 1), per_neuron.numpy()
    with np.errstate(invalid="ignore", over="ignore"):
        if 0 in axes and values.ndim > 1:  # Most of the work, and without widening to float64.
            values = sum_to_shape(per_neuron.contiguous(), per_neuron.shape[1:]).numpy()[None]
        total = values.sum(axes, dtype=np.float64, keepdims=True)
        return torch.from_numpy(np.array(total, values.dtype, order="C").reshape(shape))
