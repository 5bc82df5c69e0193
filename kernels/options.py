"""The settings of each operation."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor


class LifOptions(NamedTuple):
    # "none", "tau" (divide by the leak), "rate" (multiply by it), or "reset_filter": see calls.h.
    leak_kind: str
    rest: float
    decay_input: bool
    hard_reset: bool
    detach_reset: bool
    surrogate: str
    sharpness: float
    time_dim: int
    keep_trace: bool

    @property
    def start(self) -> float:
        """The state before the first step, unless one is given."""
        return 0.0 if self.leak_kind == "reset_filter" else self.rest


class Normalisation(NamedTuple):
    """Batch norm, with one value per channel in each tensor, and then dropout."""

    weight: Tensor
    bias: Tensor
    mean: Tensor
    variance: Tensor
    seed: Tensor | None
    eps: float
    dropout: float
    from_batch: bool  # Whether the mean and the variance are the input's, and pass its gradient on.


class Window(NamedTuple):
    """How a convolution slides. A linear layer has no axes to slide along."""

    stride: Sequence[int] = ()
    padding: Sequence[int] = ()
    dilation: Sequence[int] = ()
    groups: int = 1

    def output_size(self, inputs: Sequence[int], taps: Sequence[int]) -> list[int]:
        return [
            (inputs[i] + 2 * self.padding[i] - self.dilation[i] * (taps[i] - 1) - 1) // stride + 1
            for i, stride in enumerate(self.stride)
        ]

    def fits(self, inputs: Sequence[int], taps: Sequence[int]) -> bool:
        sound = len(self.stride) == len(self.dilation) == len(inputs) and min(self.padding) >= 0
        sound = sound and min(*self.stride, *self.dilation) > 0
        return sound and all(size > 0 for size in self.output_size(inputs, taps))
