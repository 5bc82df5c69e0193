"""A scan on one shape of input, with all that can be worked out before the tensors are there."""

from collections import abc
from typing import Any, NamedTuple

from torch import Tensor

from spiking.kernels.backends.launchers import LAUNCHERS
from spiking.kernels.backends.layout import Layout
from spiking.kernels.codegen import programs
from spiking.kernels.codegen.calls import (
    Coefficient,
    ScanBackward,
    ScanForward,
    ScanInputs,
    Sequence,
)
from spiking.kernels.tensors.shapes import sum_to_shape

Tensors = abc.Sequence[Tensor | None]
_new = tuple.__new__  # A named tuple's own constructor takes three times as long.


class Scan(NamedTuple):
    """A call without its tensors. Its operands are the initial states and the coefficients."""

    step: str  # The key of its program.
    backend: str
    time_dim: int
    options: int
    numbers: tuple[float, ...]
    values: tuple[float, ...]  # Of the operands that are no tensors.
    keeps_state: bool = False
    traced: tuple[int, ...] = ()  # The states whose traces are wanted.

    # Field by field, since torch 2.7 cannot compile a slice of a named tuple.
    def keeping(self, keeps_state: bool, traced: tuple[int, ...] = ()) -> "Scan":
        step, backend, time_dim, options, numbers, values, _, _ = self
        return Scan(step, backend, time_dim, options, numbers, values, keeps_state, traced)

    def on(self, backend: str) -> "Scan":
        step, _, time_dim, options, numbers, values, keeps_state, traced = self
        return Scan(step, backend, time_dim, options, numbers, values, keeps_state, traced)


class Plan:
    """Its outputs are the step's, any final states, and any traces.

    `operands` may be empty if none is a tensor.
    """

    keeps_output = False  # For the backward pass, in place of x.
    overwrites_gradient = False  # The output's, with the input's. Only its owner may allow that.

    def __init__(self, scan: Scan, x: Tensor, order: abc.Sequence[int] | None = None) -> None:
        self.scan, self.layout = scan, (layout := Layout(x, scan.time_dim, order))
        self.program, self.launcher = programs.find(scan.step), LAUNCHERS[scan.backend]
        self.traits = traits = self.program.traits
        self.interval = self.launcher.checkpoint_interval(self.program, layout.extent, x)
        self.checkpoints = (
            (layout.extent.steps - 1) // self.interval * traits.states * layout.neurons
        )
        self._numbers = tuple([Coefficient(None, 1, value) for value in scan.values])
        self._bare = self._pose(self._numbers)
        self._no_sequences = (Sequence(),) * traits.states
        self._no_states, self._zeros = (None,) * traits.states, (Coefficient(),) * traits.states
        self.differentiable = (True,) * traits.states + traits.learned  # Of the operands.
        self._no_coefficients = (None,) * traits.coefficients
        self.transposes = layout.order != list(range(x.dim()))
        # Only a GPU's connections need telling: the CPU's look at their input.
        self.tells_of_spikes = traits.spikes and scan.backend != "cpu"
        self.dispatched: abc.Callable[[], Any]

    def replays(self, wanted: abc.Sequence[bool]) -> bool:
        """Whether the backward pass needs x and the checkpoints."""
        return self.traits.replays[any(wanted[self.traits.states :])]

    def new_outputs(self) -> list[Tensor]:
        layout = self.layout
        outputs = [layout.new_sequence(layout.dtype)]
        if self.scan.keeps_state:
            outputs += [layout.new_step() for _ in self._no_states]
        if self.scan.traced:
            outputs += [layout.new_sequence(layout.state_dtype) for _ in self.scan.traced]
        return outputs

    def forward(self, x: Tensor, operands: Tensors, replayed: bool) -> tuple[list[Tensor], Any]:
        """The outputs, and any checkpoints."""
        checkpoints = self.new_checkpoints() if replayed else None
        return self.launch_forward(x, operands, checkpoints), checkpoints

    def new_checkpoints(self) -> Tensor | None:
        return self.layout.new_states(self.checkpoints) if self.checkpoints else None

    def inputs(self, operands: Tensors) -> ScanInputs:
        return self._pose(self._coefficients(operands)) if operands else self._bare

    def launch_forward(
        self, x: Tensor, operands: Tensors, checkpoints: Tensor | None
    ) -> list[Tensor]:
        outputs, call = self._forward_call(x, operands, checkpoints)
        self.launcher.launch(call, x, self.program)
        return outputs

    def _forward_call(
        self, x: Tensor, operands: Tensors, checkpoints: Tensor | None
    ) -> tuple[list[Tensor], ScanForward]:
        layout, outputs = self.layout, self.new_outputs()
        final, traces = (
            self._split(outputs) if len(outputs) > 1 else (self._no_states, self._no_sequences)
        )
        inputs = self.inputs(operands) if operands else self._bare
        output = _new(Sequence, (outputs[0], layout.group_stride, layout.extent[2]))
        fields = inputs, layout.sequence(x), checkpoints, output, traces, final
        return outputs, _new(ScanForward, fields)

    def backward(
        self,
        x: Tensor | None,
        operands: Tensors,
        checkpoints: Tensor | None,
        grads: Tensors,
        wanted: abc.Sequence[bool],
    ) -> list[Any]:
        """The gradient of x, and then each operand's or None. The output's gradient is not None."""
        if not operands:
            return [self._backward(x, self._bare, checkpoints, grads, ())]
        totals = self._new_totals(wanted)
        grad_x = self._backward(x, self.inputs(operands), checkpoints, grads, totals)
        return [grad_x, *self._summed(totals, operands)]

    def _backward(
        self,
        x: Tensor | None,
        inputs: ScanInputs,
        checkpoints: Tensor | None,
        grads: Tensors,
        totals: tuple[Tensor | None, ...],
    ) -> Tensor:
        grad_x, call = self._backward_call(
            self.layout.sequence(x), inputs, checkpoints, grads, totals
        )
        self.launcher.launch(call, grad_x, self.program)
        return grad_x

    def _backward_call(
        self,
        x: Sequence,
        inputs: ScanInputs,
        checkpoints: Tensor | None,
        grads: Tensors,
        totals: tuple[Tensor | None, ...],
    ) -> tuple[Tensor, ScanBackward]:
        layout, states = self.layout, self.traits.states
        grad_x: Any = grads[0] if self.overwrites_gradient else layout.new_sequence(layout.dtype)
        grad_final, grad_traces = self._zeros, self._no_sequences
        if len(grads) > 1:
            final, grad_traces = self._split(grads)
            grad_final = tuple(map(layout.coefficient, final))
        fields = (
            *(inputs, x, None if checkpoints is None else checkpoints.contiguous()),
            int(bool(totals) and any(each is not None for each in totals[states:])),
            *(layout.sequence(grads[0]), grad_traces, grad_final, layout.sequence(grad_x)),
            totals[:states] or self._no_states,
            totals[states:] or self._no_coefficients,
        )
        return grad_x, _new(ScanBackward, fields)

    def _new_totals(self, wanted: abc.Sequence[bool]) -> tuple[Tensor | None, ...]:
        return tuple([self.layout.new_step() if each else None for each in wanted])

    def _summed(self, totals: Tensors, operands: Tensors) -> list[Tensor | None]:
        return [
            None if total is None or operand is None else sum_to_shape(total, operand.shape)
            for total, operand in zip(totals, operands, strict=True)
        ]

    def _coefficients(self, operands: Tensors) -> tuple[Coefficient, ...]:
        pairs = zip(operands, self._numbers, strict=True)
        return tuple([n if each is None else self.layout.coefficient(each) for each, n in pairs])

    def _pose(self, operands: tuple[Coefficient, ...]) -> ScanInputs:
        scan, states = self.scan, self.traits.states
        fields = scan.options, self.interval, scan.numbers[: self.traits.numbers]
        return ScanInputs(self.layout.extent, *fields, operands[:states], operands[states:])

    def _split(self, outputs: Tensors) -> tuple[tuple[Tensor | None, ...], tuple[Sequence, ...]]:
        """The final states and the traces among the outputs, or among their gradients."""
        kept = self.traits.states * self.scan.keeps_state
        traces = list(self._no_sequences)
        for place, trace in zip(self.scan.traced, outputs[1 + kept :], strict=True):
            traces[place] = self.layout.sequence(trace)
        return tuple(outputs[1 : 1 + kept]) or self._no_states, tuple(traces)
