"""What batch norm adds around its scan: the passes that involve all neurons.

The channel is the last axis of a contiguous input, so that the dropout mask counts the neurons in
their logical order.
"""

from collections import abc
from typing import Any

from torch import Tensor

from spiking.kernels.codegen.calls import (
    Coefficient,
    NormBackward,
    NormFold,
    NormSums,
    ScanInputs,
)
from spiking.kernels.norm import dropout
from spiking.kernels.norm.statistics import UNTRACKED, Tracking, by_channel, neuron_moments
from spiking.kernels.runtime.plan import Plan, Tensors

_NEURON = 3  # The operands ahead of the norm's: the membrane, the leak and the threshold.


class FoldedPlan(Plan):
    """The norm's operands are what `fold` makes of its weight, bias, mean, variance and seed.

    Their gradients are the weight's and the bias's all the same. After the step's numbers come eps,
    the dropout, and whether the statistics are the input's.
    """

    def __init__(self, scan: Any, x: Tensor, *rest: Any) -> None:
        super().__init__(scan._replace(values=scan.values[:-1]), x, *rest)
        self.scan, self.differentiable = scan, (*self.differentiable, False)
        self._eps, self._share, self.from_batch = scan.numbers[2:]
        self._channels = by_channel(self.layout)

    def replays(self, wanted: abc.Sequence[bool]) -> bool:
        return True

    def fold(
        self, operands: Any, x: Tensor | None = None, tracking: Tracking = UNTRACKED
    ) -> list[Any]:
        """With the statistics of `x`, if that is given."""
        weight, bias, *running = (each.contiguous() for each in operands[_NEURON:-1])
        neurons = (None, None) if x is None else neuron_moments(x, self.layout, self.launcher)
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
        (grad_x,) = self._backward((layout.sequence(x),), inputs, checkpoints, grads, totals)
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
