"""The arguments of the kernels for weighted layers, as in csrc/cpu/synapse_calls.h."""

from typing import NamedTuple

from torch import Tensor


class PackSpikes(NamedTuple):
    x: Tensor
    elements: int
    bits: Tensor
    ones: Tensor


class Axis(NamedTuple):
    inputs: int = 1
    outputs: int = 1
    taps: int = 1
    stride: int = 1
    padding: int = 0
    dilation: int = 1


class Synapses(NamedTuple):
    images: int
    in_channels: int
    out_channels: int
    rows: Axis
    columns: Axis
    bits: Tensor


class EventForward(NamedTuple):
    synapses: Synapses
    weight: Tensor
    bias: Tensor | None
    y: Tensor
    finite: Tensor


class EventWeightGradient(NamedTuple):
    synapses: Synapses
    grad_y: Tensor
    parts: int
    grad_weights: Tensor
    finite: Tensor


class Patches(NamedTuple):
    maps: Tensor
    rows: int
    columns: int
    channels: int
    first: int
    patches: int


class WinogradSpread(NamedTuple):
    patches: Patches
    points: Tensor
    finite: Tensor


class WinogradGather(NamedTuple):
    patches: Patches
    points: Tensor
