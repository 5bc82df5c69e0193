"""The arguments of the reservoir's kernels, as in csrc/reservoir_calls.h."""

from typing import NamedTuple

from torch import Tensor


class Fan(NamedTuple):
    starts: Tensor | None
    partners: Tensor | None


class ReservoirRun(NamedTuple):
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
