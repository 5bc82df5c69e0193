"""One connection with its neurons, as a link of a chain."""

import math
from typing import Any, NamedTuple

from torch import Tensor

from spiking.kernels.backends import cpu
from spiking.kernels.codegen import calls
from spiking.kernels.connections import dense, events, products, spike_bits
from spiking.kernels.connections.products import Input
from spiking.kernels.connections.window import Window
from spiking.kernels.norm.statistics import Tracking
from spiking.kernels.runtime.norm_plan import FoldedPlan
from spiking.kernels.runtime.plan import Plan, Scan, Tensors

# The scale, shift, mean and mask with which normalised neurons are plain ones.
_NO_NORM = tuple(calls.Coefficient(None, 1, value) for value in (1.0, 0.0, 0.0, 1.0))


class Stage(NamedTuple):
    """Its tensors are the weight, the bias, and then the operands of its scan."""

    window: Window
    inputs: tuple[int, ...]  # The shape of the connection's input, as torch orders it.
    outputs: tuple[int, ...]  # That of the neurons: time and batch, and the channels last.
    scan: Scan
    tracking: Tracking
    tensors: int


class Kept(NamedTuple):
    """What the backward pass needs. It makes spikes or currents that are None again."""

    spikes: Tensor | None
    currents: Tensor | None
    checkpoints: Tensor | None
    weight: Tensor
    bias: Tensor | None


class Passes:
    """The pieces of one stage's forward and backward passes."""

    def __init__(self, stage: Stage, like: Tensor) -> None:
        self.stage, self.window, self.backend = stage, stage.window, stage.scan.backend
        kind = FoldedPlan if stage.scan.step == "norm_lif" else Plan
        self.plan: Any = kind(
            stage.scan, like.new_empty(()).expand(stage.outputs), range(len(stage.outputs))
        )
        self.from_batch = isinstance(self.plan, FoldedPlan) and bool(self.plan.from_batch)

    def as_images(self, neurons: Tensor) -> Tensor:
        """A tensor in the neurons' shape, in that of the connection's output."""
        if self.window.stride:
            return neurons.flatten(0, 1).movedim(-1, 1)
        return neurons.flatten(0, -2)

    def received(self, spikes: Tensor, ones: int | None) -> Input:
        """From bits and their sum, or from values with their channels last."""
        if ones is None:
            images, channels, *size = self.stage.inputs
            spikes = spikes.reshape(images, *size, channels).movedim(-1, 1)
        return Input(spikes, ones, self.stage.inputs)

    def currents(self, x: Input, weight: Tensor, bias: Tensor | None) -> Tensor:
        y = products.forward(x, weight, bias, self.window, weight.dtype, self.backend)
        return y.movedim(1, -1).contiguous().view(self.stage.outputs)

    def folded(self, operands: Tensors, currents: Tensor | None = None) -> Tensors:
        if not isinstance(self.plan, FoldedPlan):
            return operands
        return self.plan.fold(operands, currents if self.from_batch else None, self.stage.tracking)

    def fire_at_once(
        self, x: Input, weight: Tensor, bias: Tensor | None, operands: Tensors
    ) -> tuple[Tensor, int] | None:
        """With no currents in memory; or None where they are needed, or the spikes are too many."""
        if self.from_batch or not (sparse := x.events(weight, self.window, self.backend)):
            return None
        neurons = self.plan.inputs(self.folded(operands))
        if not isinstance(self.plan, FoldedPlan):
            neurons = neurons._replace(coefficients=(*neurons.coefficients, *_NO_NORM))
        return events.fire(sparse, weight, bias, neurons)

    def fire(
        self, currents: Tensor, operands: Tensors, checkpoints: Tensor | None, packed: bool
    ) -> tuple[Tensor, int | None]:
        """Bits and their sum if they are to be `packed`, and else values."""
        if not packed:
            return self.plan.launch_forward(currents, operands, checkpoints)[0], None
        bits, ones = spike_bits.new_silence(math.prod(self.stage.outputs))
        x = self.plan.layout.sequence(currents)
        fields = (x,), checkpoints, (x._replace(data=bits),), (calls.Sequence(),), (None,)
        call = calls.ScanToBits(calls.ScanForward(self.plan.inputs(operands), *fields), ones)
        cpu.launch(call, currents, self.plan.program)
        return bits, int(ones)

    def gradients(
        self, grad_currents: Tensor, x: Input, weight: Tensor, wanted: tuple[bool, bool]
    ) -> tuple[Any, Any]:
        """The input's, with its channels last, and the weight's. Each is None unless wanted."""
        given, how = self.as_images(grad_currents), (weight, self.window, self.backend)
        if self.backend == "cpu":
            images, channels, *size = self.stage.inputs

            def new_input() -> Tensor:
                return weight.new_empty(images, *size, channels).movedim(-1, 1)

            grad_weight = products.weight_gradient(given, x, *how) if wanted[1] else None
            grad_x = products.input_gradient(given, new_input, *how) if wanted[0] else None
        else:
            grad_x, grad_weight = dense.gradients(given, x.data, weight, self.window, wanted)
        return grad_x.movedim(1, -1).contiguous() if wanted[0] else None, grad_weight  # type: ignore[union-attr]
