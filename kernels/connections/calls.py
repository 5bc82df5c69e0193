"""The arguments of the kernels for weighted layers. connection_calls.h has the same in C++."""

from typing import Any, NamedTuple

from torch import Tensor

from spiking.kernels.codegen.calls import ScanInputs


class PackSpikes(NamedTuple):
    x: Tensor
    elements: int
    bits: Tensor
    ones: Tensor


class Checksum(NamedTuple):
    data: Tensor
    words: int
    found: Tensor


class RowProduct(NamedTuple):
    rows: int
    x: Tensor
    x_stride: int
    matrix: tuple[Any, ...]
    bias: Tensor | None
    is_gradient: int
    y: Tensor


class MatrixGradient(NamedTuple):
    rows: int
    sources: int
    targets: int
    x: Tensor
    x_stride: int
    grad_y: Tensor
    grad_stride: int
    gradient: Tensor


class Axis(NamedTuple):
    inputs: int = 1
    outputs: int = 1
    taps: int = 1
    stride: int = 1
    padding: int = 0
    dilation: int = 1


class Connections(NamedTuple):
    images: int
    in_channels: int
    out_channels: int
    rows: Axis
    columns: Axis
    bits: Tensor


class EventForward(NamedTuple):
    connections: Connections
    weight: Tensor
    bias: Tensor | None
    y: Tensor
    finite: Tensor


class EventFire(NamedTuple):
    connections: Connections
    weight: Tensor
    bias: Tensor | None
    neurons: ScanInputs
    spikes: Tensor
    ones: Tensor


class EventWeightGradient(NamedTuple):
    connections: Connections
    grad_y: Tensor
    parts: int
    grad_weights: Tensor
    finite: Tensor


class SparseProduct(NamedTuple):
    rows: int
    inner: int
    columns: int
    left: Tensor
    right: Tensor
    product: Tensor
    done: Tensor


class WinogradGradient(NamedTuple):
    images: int
    rows: int
    columns: int
    in_channels: int
    out_channels: int
    grad_y: Tensor
    weight: Tensor
    grad_x: Tensor
    done: Tensor


class RateLayer(NamedTuple):
    rows: int
    columns: int
    depth: int
    channels: int
    row_taps: int = 0
    column_taps: int = 0
    row_stride: int = 0
    row_padding: int = 0
    column_reach: Tensor | None = None
    weights: Tensor | None = None


class RateNetwork(NamedTuple):
    layers: Tensor
    layer_count: int
    samples: int
    steps: int
    kept_steps: int
    first_charge: float
    x: Tensor
    biases: Tensor
    charges: Tensor
    counts: Tensor
