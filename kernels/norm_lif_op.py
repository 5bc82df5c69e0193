"""Batch norm, dropout and the LIF family as one differentiable torch operation.

The channel is the input's last axis. Only the input is kept for the backward pass, which draws
the dropout mask again from its seed and recomputes the membrane.
"""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from spiking.kernels import calls, library, lif_op, reference
from spiking.kernels.launchers import LAUNCHERS
from spiking.kernels.layout import Layout, match_density, state_dtype, sum_to_shape
from spiking.kernels.options import LifOptions, Normalisation

# The tensors that have gradients come first, and so the neuron's arguments are split in two.
_INPUTS = (
    f"{lif_op.TENSORS}, Tensor weight, Tensor bias, Tensor mean, Tensor variance, Tensor? seed,"
    f" float eps, float dropout, bool from_batch, {lif_op.SETTINGS}"
)
_NORM = slice(4, 4 + len(Normalisation._fields))


def norm_lif(
    x: Tensor,
    v: Tensor | None,
    leak: Tensor | float,
    threshold: Tensor | float,
    norm: Normalisation,
    options: LifOptions,
    backend: str,
) -> tuple[Tensor, Tensor]:
    """The spikes and the last membrane. `norm`'s tensors have the state's dtype."""
    tensors, values = zip(library.split(leak), library.split(threshold), strict=True)
    spikes, v_final, _, _ = forward(x, v, *tensors, *norm, backend, *values, *options)
    return match_density(spikes, x), v_final


def _moments(x: Tensor, time_dim: int, backend: str) -> tuple[Tensor, Tensor]:
    x = x.contiguous()
    layout, channels = Layout.of(x, time_dim), x.shape[-1:]
    means, squares = layout.new_step(), layout.new_step()
    inputs = calls.NormInputs(layout.extent, layout.sequence(x))
    LAUNCHERS[backend].launch(calls.NormMoments(inputs, means, squares), x)
    steps, neurons = layout.extent.steps, means.numel() // channels[0]
    mean = sum_to_shape(means, channels) / neurons
    distances = means - mean
    squares.addcmul_(distances, distances, value=steps)
    return mean, sum_to_shape(squares, channels) / (neurons * steps)


def _fake_moments(x: Tensor, time_dim: int, backend: str) -> tuple[Tensor, Tensor]:
    mean = x.new_empty(x.shape[-1], dtype=state_dtype(x))
    return mean, torch.empty_like(mean)


class _Problem(lif_op.Problem):
    def __init__(self, *inputs: Any) -> None:
        # The dropout mask counts the neurons in memory, so their order has to be the logical one.
        super().__init__(inputs[0].contiguous(), *inputs[1 : _NORM.start], *inputs[_NORM.stop :])
        self.norm = Normalisation(*inputs[_NORM])

    def kernel_inputs(self) -> calls.LifInputs:
        norm, gain = self.norm, reference.dropout_gain(self.norm.dropout)
        scale = norm.weight / (norm.variance + norm.eps).sqrt()
        fields = calls.Norm(
            (scale * gain).contiguous(),
            ((norm.bias - norm.mean * scale) * gain).contiguous(),
            norm.mean.contiguous(),
            None if norm.seed is None else norm.seed.contiguous(),
            len(scale),
            reference.dropped_draws(norm.dropout),
        )
        return super().kernel_inputs()._replace(norm=fields)

    def backward(
        self, known: lif_op.Known, wanted: Sequence[bool], _: Sequence[Tensor] = ()
    ) -> list[Tensor]:
        x, norm, layout = self.x, self.norm, self.layout
        sums = layout.new_step(), layout.new_step()
        grads = super().backward(known, wanted[:3], sums)
        gain, deviation = reference.dropout_gain(norm.dropout), (norm.variance + norm.eps).sqrt()
        grad_bias, grad_weight = (sum_to_shape(each, norm.mean.shape) * gain for each in sums)
        grad_weight /= deviation
        if norm.from_batch:
            share = -norm.weight / deviation / (x.numel() // x.shape[-1])
            call = calls.NormBackward(
                calls.NormInputs(layout.extent, layout.sequence(x)),
                x.shape[-1],
                norm.mean.contiguous(),
                (share * grad_weight / deviation).contiguous(),
                (share * grad_bias).contiguous(),
                layout.sequence(grads[0]),
            )
            LAUNCHERS[self.backend].launch(call, x)
        return [*grads, *compress((grad_weight, grad_bias), wanted[3:])]


moments = library.define(
    "channel_moments(Tensor x, int time_dim, str backend) -> (Tensor, Tensor)",
    _moments,
    _fake_moments,
)
forward = lif_op.define("norm_lif", _INPUTS, _Problem, learnable=6)
