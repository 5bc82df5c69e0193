"""The arguments of the kernels for weighted layers. connection_calls.h has the same in C++."""

from typing import Any, NamedTuple

from torch import Tensor

from spiking.kernels.codegen.calls import ScanInputs


class PackSpikes(NamedTuple):
    """Packs a tensor of 0s and 1s into bits, and counts its ones."""

    x: Tensor
    elements: int
    bits: Tensor
    ones: Tensor


class UnpackSpikes(NamedTuple):
    """Gives each bit as 0 or 1."""

    bits: Tensor
    elements: int
    x: Tensor


class Checksum(NamedTuple):
    """Sums a tensor's words, to tell later whether it has changed."""

    data: Tensor
    words: int
    found: Tensor


class RowProduct(NamedTuple):
    """`y = x @ matrix + bias`, which skips the zeros of `x`."""

    rows: int
    x: Tensor
    x_stride: int
    matrix: tuple[Any, ...]
    bias: Tensor | None
    y: Tensor


class MatrixGradient(NamedTuple):
    """`x.T @ grad_y`, which skips the zeros of `x`."""

    rows: int
    sources: int
    targets: int
    x: Tensor
    x_stride: int
    grad_y: Tensor
    grad_stride: int
    gradient: Tensor


class Axis(NamedTuple):
    """A convolution along one axis of its maps. The default is a linear layer's."""

    inputs: int = 1
    outputs: int = 1
    taps: int = 1
    stride: int = 1
    padding: int = 0
    dilation: int = 1


class Connections(NamedTuple):
    """The shape of a layer, and its input spikes as bits."""

    images: int
    in_channels: int
    out_channels: int
    rows: Axis
    columns: Axis
    bits: Tensor | None


class EventForward(NamedTuple):
    """A layer's output, as sums of the weights that its input spikes select."""

    connections: Connections
    weight: Tensor
    bias: Tensor | None
    y: Tensor
    finite: Tensor


class EventFire(NamedTuple):
    """`EventForward` and the neurons after it, whose spikes leave as bits."""

    connections: Connections
    weight: Tensor
    bias: Tensor | None
    neurons: ScanInputs
    spikes: Tensor
    ones: Tensor


class EventWeightGradient(NamedTuple):
    """The weight's gradient, as sums of the output gradients that the spikes select."""

    connections: Connections
    grad_y: Tensor
    parts: int
    grad_weights: Tensor
    finite: Tensor


class ScatterForward(NamedTuple):
    """A convolution of the input's `values` that are not 0, or without those, of its bits."""

    connections: Connections
    values: Tensor | None
    weight: Tensor
    bias: Tensor | None
    y: Tensor
    finite: Tensor


class ScatterWeightGradient(NamedTuple):
    """The weight's gradient for `ScatterForward`, in parts."""

    connections: Connections
    values: Tensor | None
    grad_y: Tensor
    parts: int
    grad_weights: Tensor
    finite: Tensor


class WholeDelays(NamedTuple):
    """A linear layer whose weights each have a whole delay. `y` gets its first `rows` steps."""

    samples: int
    steps: int
    inputs: int
    outputs: int
    longest: int
    rows: int
    x: Tensor
    weights: Tensor
    delays: Tensor
    y: Tensor


class SpreadDelays(NamedTuple):
    """Either pass of a linear layer whose weights are each spread around their delay."""

    is_backward: int
    samples: int
    steps: int
    inputs: int
    outputs: int
    longest: int
    nonzeros: int
    width: float
    x: Tensor
    weights: Tensor
    delays: Tensor
    y: Tensor
    grad_weights: Tensor | None = None
    grad_delays: Tensor | None = None
    taps: Tensor | None = None


class MaxPool(NamedTuple):
    """Either pass of max pooling, with the channels last."""

    is_backward: int
    images: int
    channels: int
    rows: Axis
    columns: Axis
    x: Tensor
    y: Tensor
    winners: Tensor
    winner_pitch: int


class SparseProduct(NamedTuple):
    """`left @ right`, which skips the columns of `left` that are zero."""

    rows: int
    inner: int
    columns: int
    left: Tensor
    right: Tensor
    product: Tensor
    done: Tensor


class WinogradGradient(NamedTuple):
    """The input gradient of a 3x3 convolution, by Winograd's F(3x3, 3x3)."""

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
    """One layer of a converted network."""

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
    """A whole converted network, on a batch of samples."""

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
