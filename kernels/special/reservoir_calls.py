"""The arguments of the reservoir's kernels, as in csrc/reservoir_calls.h."""

from typing import NamedTuple

from torch import Tensor


class Fan(NamedTuple):
    """Each neuron's partners, in compressed rows."""

    starts: Tensor | None
    partners: Tensor | None


class ReservoirRun(NamedTuple):
    """One pass of a batch through the reservoir."""

    neurons: int
    inputs: int
    samples: int
    steps: int
    threshold: int
    leak: int
    refractory: int
    rate: float
    outgoing: Fan
    weights: Tensor
    incoming: Fan
    incoming_places: Tensor | None
    input_neurons: Tensor
    x: Tensor
    workers: int
    pitch: int
    scratch: Tensor
    counts: Tensor
    firsts: Tensor
    raster: Tensor | None
