"""A scan whose output is fed back to its next step through weights, along the last axis."""

from collections import abc
from typing import Any

import torch
from torch import Tensor

from spiking.kernels.codegen.calls import RecurrentBackward, RecurrentForward, Sequence
from spiking.kernels.runtime.plan import Plan, Scan, Tensors


class RecurrentPlan(Plan):
    """After the step's operands come the weight, and the output before the first step.

    The input is float32 or float64. The forward pass keeps its total currents ahead of the
    checkpoints, so a replay needs no weights. It needs no x either, but the weight's gradient needs
    the output.
    """

    keeps_output = True

    def __init__(self, scan: Scan, x: Tensor, order: abc.Sequence[int] | None = None) -> None:
        super().__init__(scan, x, range(x.dim()))
        self.differentiable = (*self.differentiable, True, True)
        self._count = self.layout.neurons * self.layout.extent.steps
        self.checkpoints += self._count

    def replays(self, wanted: abc.Sequence[bool]) -> bool:
        return True

    def launch_forward(self, x: Tensor, operands: Any, checkpoints: Tensor | None) -> list[Tensor]:
        *own, weight, previous = operands
        currents, checkpoints = (
            (Sequence(), None) if checkpoints is None else self._parts(checkpoints)
        )
        outputs, scan = self._forward_call(x, own, checkpoints)
        given = weight.T.contiguous(), previous.contiguous(), currents
        self.launcher.launch(RecurrentForward(scan, len(weight), *given), x, self.program)
        return outputs

    def backward(
        self, output: Any, operands: Any, kept: Any, grads: Tensors, wanted: abc.Sequence[bool]
    ) -> list[Any]:
        (*own, weight, previous), totals = operands, self._new_totals(wanted[:-2])
        currents, checkpoints = self._parts(kept.contiguous())
        inputs = self._pose(self._coefficients(own))
        grad_x, scan = self._backward_call(currents, inputs, checkpoints, grads, totals)
        call = RecurrentBackward(scan, len(weight), weight.contiguous())
        self.launcher.launch(call, grad_x, self.program)

        time_dim, grad_weight, grad_previous = self.scan.time_dim, None, None
        first = grad_x.select(time_dim, 0).reshape(-1, len(weight))
        with torch.autocast(grad_x.device.type, enabled=False):
            if wanted[-2]:
                later, earlier = grad_x.movedim(time_dim, 0)[1:], output.movedim(time_dim, 0)[:-1]
                grad_weight = later.flatten(0, -2).T @ earlier.flatten(0, -2)
                grad_weight.addmm_(first.T, previous.reshape(first.shape))
            if wanted[-1]:
                grad_previous = (first @ weight).view(previous.shape)
        return [grad_x, *self._summed(totals, own), grad_weight, grad_previous]

    def _parts(self, kept: Tensor) -> tuple[Sequence, Tensor]:
        currents = self.layout.sequence(kept[: self._count].view(self.layout.shape))
        # An empty tensor has no address, and one step has no checkpoint to read.
        return currents, kept[self._count :] if len(kept) > self._count else kept
