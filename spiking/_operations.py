"""Counts synaptic operations."""

from typing import Any

from torch import Tensor, nn


def crossings(layer: Any, spikes: Tensor) -> Tensor:
    """For each sample of spike counts, the synapses crossed. Into a pool, a spike counts once."""
    fan = 1
    if isinstance(layer, nn.Linear):
        fan = layer.out_features
    elif isinstance(layer, nn.Conv1d | nn.Conv2d | nn.Conv3d):
        ones = spikes.new_ones(layer.groups, *layer.weight.shape[1:])
        spikes, fan = layer._conv_forward(spikes, ones, None), layer.out_channels // layer.groups
    return fan * spikes.flatten(1).sum(1).round().long()
