"""What batch norm adds around its scan: the passes that involve all neurons.

The channel is the last axis of a contiguous input, so that the dropout mask counts the neurons in
their logical order.
"""

from collections import abc
from typing import Any, NamedTuple

from torch import Tensor

from spiking.kernels import library
from spiking.kernels.launchers import LAUNCHERS, Launcher
from spiking.kernels.scan import dropout
from spiking.kernels.scan.calls import (
    Coefficient,
    Extent,
    NormBackward,
    NormFold,
    NormMoments,
    NormSums,
    ScanInputs,
)
from spiking.kernels.scan.layout import Layout, state_dtype
from spiking.kernels.scan.plan import Plan, Tensors

_NEURON = 3  # The operands ahead of the norm's: the membrane, the leak and the threshold.


class Tracking(NamedTuple):
    """How the running statistics follow the batch's."""

    batches: Tensor | None = None  # None leaves them alone.
    momentum: float = 0.0


_UNTRACKED = Tracking()


class FoldedPlan(Plan):
    """The norm's operands are what `fold` makes of its weight, bias, mean, variance and seed.

    Their gradients are the weight's and the bias's all the same. After the step's numbers come eps,
    the dropout, and whether the statistics are the input's.
    """

    def __init__(self, scan: Any, x: Tensor, *rest: Any) -> None:
        super().__init__(scan._replace(values=scan.values[:-1]), x, *rest)
        self.scan, self.differentiable = scan, (*self.differentiable, False)
        self._eps, self._share, self.from_batch = scan.numbers[2:]
        self._channels = _by_channel(self.layout)

    def replays(self, wanted: abc.Sequence[bool]) -> bool:
        return True

    def fold(
        self, operands: Any, x: Tensor | None = None, tracking: Tracking = _UNTRACKED
    ) -> list[Any]:
        """With the statistics of `x`, if that is given."""
        weight, bias, *running = (each.contiguous() for each in operands[_NEURON:-1])
        neurons = (None, None) if x is None else _neuron_moments(x, self.layout, self.launcher)
        folded, gain = weight.new_empty(4, len(weight)), dropout.gain(self._share)
        fields: Any = (
            self._channels,
            *neurons,
            *running,
            *tracking,
            weight,
            bias,
            self._eps,
            gain,
            folded,
        )
        self.launcher.launch(NormFold(*fields), folded)
        return [*operands[:_NEURON], *folded.unbind(), operands[-1]]

    def _coefficients(self, operands: Any) -> tuple[Coefficient, ...]:
        seed, kept = operands[-1], Coefficient(None, 1, 1.0)
        if seed is not None:
            kept = Coefficient(seed.contiguous(), 0, float(dropout.dropped_draws(self._share)))
        return (*super()._coefficients([*operands[:-2], None])[:-1], kept)

    def backward(
        self, x: Any, operands: Any, checkpoints: Any, grads: Tensors, wanted: abc.Sequence[bool]
    ) -> list[Any]:
        (scale, _, mean, variance, _), layout = operands[_NEURON:], self.layout
        totals: Any = self._new_totals([*wanted[:_NEURON], True, True, False, False])
        inputs = self._pose(self._coefficients(operands))
        grad_x = self._backward(x, inputs, checkpoints, grads, totals)
        sums, numbers = scale.new_empty(4, len(scale)), (self._eps, dropout.gain(self._share))
        fields: Any = self._channels, *totals[_NEURON:-2], scale, variance, *numbers, sums
        self.launcher.launch(NormSums(*fields), sums)
        grad_weight, grad_bias, *line = sums.unbind()
        if self.from_batch:
            coefficients = map(layout.coefficient, (mean, *line))
            fields = layout.extent, layout.sequence(x), *coefficients, layout.sequence(grad_x)
            self.launcher.launch(NormBackward(*fields), x)
        neuron = self._summed(totals[:_NEURON], operands[:_NEURON])
        return [grad_x, *neuron, grad_weight, grad_bias, None, None, None]


class NormPlan(FoldedPlan):
    """Takes the norm's operands as they are, and folds them for each pass."""

    def inputs(self, operands: Tensors) -> ScanInputs:
        return super().inputs(self.fold(operands))

    def backward(self, x: Any, operands: Any, *rest: Any) -> list[Any]:
        found = super().backward(x, self.fold(operands), *rest)
        # An op's outputs must not share their memory.
        found[1 + _NEURON : 3 + _NEURON] = [
            each.clone() for each in found[1 + _NEURON : 3 + _NEURON]
        ]
        return found


def _by_channel(layout: Layout) -> Extent:
    channels = layout.shape[-1]
    return Extent(layout.neurons // channels, layout.extent.steps, channels)


def _neuron_moments(x: Tensor, layout: Layout, launcher: Launcher) -> tuple[Tensor, Tensor]:
    means, squares = layout.new_step(), layout.new_step()
    launcher.launch(NormMoments(layout.extent, layout.sequence(x), means, squares), x)
    return means, squares


def _moments(x: Tensor, time_dim: int, backend: str) -> tuple[Tensor, Tensor]:
    layout, launcher = Layout(x := x.contiguous(), time_dim), LAUNCHERS[backend]
    neurons, folded = _neuron_moments(x, layout, launcher), layout.new_states(4 * x.shape[-1])
    fields = _by_channel(layout), *neurons, None, None, *_UNTRACKED, None, None, 1.0, 1.0
    launcher.launch(NormFold(*fields, folded), folded)
    mean, variance = folded.view(4, -1)[2:]
    return mean.clone(), variance.clone()


def _fake_moments(x: Tensor, time_dim: int, backend: str) -> tuple[Tensor, Tensor]:
    mean = x.new_empty(x.shape[-1], dtype=state_dtype(x))
    return mean, mean.new_empty(mean.shape)


# The mean and the biased variance along all axes but the last, without gradients.
moments = library.define(
    "channel_moments(Tensor x, int time_dim, str backend) -> (Tensor, Tensor)",
    _moments,
    _fake_moments,
)
