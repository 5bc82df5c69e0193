"""The arguments of the scans. generated/calls.h has the same as C++ structs, made from these.

Sequences are [groups, steps, width]. Arrays with a value for each neuron are [groups, width].
"""

from typing import Annotated, NamedTuple

from torch import Tensor


class Extent(NamedTuple):
    """The sizes of a scan's sequences."""

    groups: int
    steps: int
    width: int


class Sequence(NamedTuple):
    """Neighbours along the width are neighbours in memory. Strides count elements.

    A uniform input has one number for each step, and only its step stride counts.
    """

    data: Tensor | None = None
    group_stride: int = 0
    step_stride: int = 0


class Coefficient(NamedTuple):
    """Neuron n has data[n % period], or `value` if there is no data.

    With a period of 0 it is a dropout mask: the data are two 32-bit keys, and `value` of every
    2^24 neurons get 0.
    """

    data: Tensor | None = None
    period: int = 1
    value: float = 0.0


class ScanInputs(NamedTuple):
    """`checkpoints` has the states after every `interval` steps. The rest are replayed."""

    extent: Extent
    options: int
    interval: int
    numbers: Annotated[tuple[float, ...], "kNumbers"]
    initial: Annotated[tuple[Coefficient, ...], "kStates"]
    coefficients: Annotated[tuple[Coefficient, ...], "kCoefficients"]


class ScanForward(NamedTuple):
    """Checkpoints, traces and final states may be null."""

    inputs: ScanInputs
    x: Annotated[tuple[Sequence, ...], "kInputs"]
    checkpoints: Tensor | None
    output: Annotated[tuple[Sequence, ...], "kOutputs"]
    traces: Annotated[tuple[Sequence, ...], "kStates"]
    final: Annotated[tuple[Tensor | None, ...], "kStates"]


class ScanBackward(NamedTuple):
    """The gradients of the initial states and the coefficients are for each neuron, or null."""

    inputs: ScanInputs
    x: Annotated[tuple[Sequence, ...], "kInputs"]
    checkpoints: Tensor | None
    learning: int
    grad_output: Annotated[tuple[Sequence, ...], "kOutputs"]
    grad_traces: Annotated[tuple[Sequence, ...], "kStates"]
    grad_final: Annotated[tuple[Coefficient, ...], "kStates"]
    grad_x: Annotated[tuple[Sequence, ...], "kInputs"]
    grad_initial: Annotated[tuple[Tensor | None, ...], "kStates"]
    grad_coefficients: Annotated[tuple[Tensor | None, ...], "kCoefficients"]


class ScanToBits(NamedTuple):
    """The output is bits, all 0 at first, and its strides count bits. `ones` gets their sum."""

    scan: ScanForward
    ones: Tensor


class RowSums(NamedTuple):
    """`sums` gets the sum of the rows of a contiguous matrix."""

    rows: int
    width: int
    matrix: Tensor
    sums: Tensor


class NormMoments(NamedTuple):
    """For each neuron, the mean over time and the sum of squared distances from it."""

    extent: Extent
    x: Sequence
    mean: Tensor
    squares: Tensor


class NormFold(NamedTuple):
    """Batch norm as a scale and a shift. The extent's width is the channels.

    It pools the neurons' `means` and `squares`, and with `batches` moves the running statistics
    towards them. Without `means`, it uses the running ones. `folded` gets a row each for the scale,
    the shift, the mean and the variance. `weight` and `bias` may be null.
    """

    extent: Extent
    means: Tensor | None
    squares: Tensor | None
    running_mean: Tensor | None
    running_variance: Tensor | None
    batches: Tensor | None
    momentum: float
    weight: Tensor | None
    bias: Tensor | None
    eps: float
    gain: float
    folded: Tensor


class NormSums(NamedTuple):
    """Pools the neurons' gradients of the scale and the shift. The extent's width is the channels.

    `sums` gets a row each for the gradients of the weight and the bias, and for NormBackward's
    slope and offset.
    """

    extent: Extent
    grad_scales: Tensor
    grad_shifts: Tensor
    scale: Tensor
    variance: Tensor
    eps: float
    gain: float
    sums: Tensor


class NormBackward(NamedTuple):
    """Adds (x - mean) * slope + offset to grad_x: the gradient through the batch's statistics."""

    extent: Extent
    x: Sequence
    mean: Coefficient
    slope: Coefficient
    offset: Coefficient
    grad_x: Sequence
