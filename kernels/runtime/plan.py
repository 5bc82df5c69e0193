"""A scan on one shape of input, with all that can be worked out before the tensors are there."""

from collections import abc
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from spiking.kernels.backends.launchers import LAUNCHERS
from spiking.kernels.backends.layout import Layout
from spiking.kernels.backends.sums import sum_to_shape
from spiking.kernels.codegen import programs
from spiking.kernels.codegen.calls import (
    Coefficient,
    ScanBackward,
    ScanForward,
    ScanInputs,
    Sequence,
)

Tensors = abc.Sequence[Tensor | None]
_new = tuple.__new__  # A named tuple's own constructor takes three times as long.
_NO_SEQUENCE = (Sequence(),)  # C++ has no empty arrays.


class Scan(NamedTuple):
    """A call without its tensors: a first input `x`, and then its operands.

    Those are the first states, the coefficients, any further inputs, and any weights.
    """

    step: str  # The key of its program.
    backend: str
    time_dim: int
    options: int
    numbers: tuple[float, ...]
    values: tuple[float, ...]  # Of the states and coefficients that are no tensors.
    keeps_state: bool = False
    traced: tuple[int, ...] = ()  # The states whose traces are wanted.

    # Field by field, since torch 2.7 cannot compile a slice of a named tuple.
    def keeping(self, keeps_state: bool, traced: tuple[int, ...] = ()) -> "Scan":
        step, backend, time_dim, options, numbers, values, _, _ = self
        return Scan(step, backend, time_dim, options, numbers, values, keeps_state, traced)

    def on(self, backend: str) -> "Scan":
        step, _, time_dim, options, numbers, values, keeps_state, traced = self
        return Scan(step, backend, time_dim, options, numbers, values, keeps_state, traced)


class Reference(Protocol):
    """A scan's loop in torch's own operations."""

    def run(self, scan: Scan, given: Tensors) -> abc.Sequence[Tensor]:
        """The scan's outputs, from x, its operands, and any that only the loop takes."""


class Plan:
    """The tiled schedule. Its outputs are the step's, any final states, and any traces.

    `operands` may be empty if none is a tensor.
    """

    absorbed: tuple[int, ...] = ()  # Those of x and the operands that are not kept as they are.
    overwrites_gradient = False  # The output's, with the input's. Only its owner may allow that.
    falls_back = False  # Whether the reference may stand in for what no kernel can do.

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
        # Of the operands.
        self.differentiable = (True,) * traits.states + traits.learned + traits.inputs[1:]
        self._fixed = traits.states + traits.coefficients
        self._no_coefficients = (None,) * traits.coefficients
        self.order, self._output_dtypes = layout.order, (x.dtype,) * traits.outputs
        self.output_count = traits.outputs + traits.states * scan.keeps_state + len(scan.traced)
        self.transposes = layout.order != list(range(x.dim()))
        # Only a GPU's connections need telling: the CPU's look at their input.
        self.tells_of_spikes = traits.spikes and scan.backend != "cpu"
        self.dispatched: abc.Callable[[], Any]

    def replays(self, wanted: abc.Sequence[bool]) -> bool:
        """Whether the backward pass needs x and the checkpoints."""
        learning = bool(wanted) and any(wanted[self.traits.states : self._fixed])
        return self.traits.replays[learning]

    def new_outputs(self) -> list[Tensor]:
        layout = self.layout
        outputs = [*map(layout.new_sequence, self._output_dtypes)]
        if self.scan.keeps_state:
            outputs += [layout.new_step() for _ in self._no_states]
        if self.scan.traced:
            outputs += [layout.new_sequence(layout.state_dtype) for _ in self.scan.traced]
        return outputs

    def forward(self, x: Tensor, operands: Tensors, replayed: bool) -> tuple[list[Tensor], Any]:
        """The outputs, and any checkpoints."""
        checkpoints = self.new_checkpoints() if replayed else None
        return self.launch_forward(x, operands, checkpoints), checkpoints

    def new_checkpoints(self, extra: int = 0) -> Any:
        """Room for what the backward pass needs beside the inputs, or None if that is nothing."""
        return (
            self.layout.new_states(self.checkpoints + extra) if self.checkpoints + extra else None
        )

    def recovered(self, given: Any, checkpoints: Tensor) -> dict[int, Tensor]:
        """The `absorbed` tensors, by their indices among x and the operands."""
        return {}

    def inputs(self, operands: Tensors) -> ScanInputs:
        return self._pose(self._coefficients(operands)) if operands else self._bare

    def launch_forward(
        self, x: Tensor, operands: Tensors, checkpoints: Tensor | None
    ) -> list[Tensor]:
        layout, outputs, count = self.layout, self.new_outputs(), self.traits.outputs
        final, traces = (
            self._split(outputs) if len(outputs) > count else (self._no_states, self._no_sequences)
        )
        inputs = self.inputs(operands) if operands else self._bare
        if count == 1:
            written: tuple[Sequence, ...] = (
                _new(Sequence, (outputs[0], layout.group_stride, layout.extent[2])),
            )
        else:
            written = tuple(map(layout.sequence, outputs[:count])) or _NO_SEQUENCE
        fields = inputs, self._sequences(x, operands), checkpoints, written, traces, final
        self.launcher.launch(_new(ScanForward, fields), x, self.program)
        return outputs

    def backward(
        self,
        x: Tensor | None,
        operands: Tensors,
        checkpoints: Tensor | None,
        grads: Tensors,
        wanted: abc.Sequence[bool],
    ) -> list[Any]:
        """The gradient of x, and then of each operand. Each is None if it has none."""
        if not operands and len(grads) == 1 and not self.overwrites_gradient:
            return self._plain_backward(x, checkpoints, grads[0])
        sequences = self._sequences(x, operands)
        if not operands:
            return self._backward(sequences, self._bare, checkpoints, grads, ())
        totals, inputs = self._new_totals(wanted[: self._fixed]), self.inputs(operands)
        grad_x, *others = self._backward(sequences, inputs, checkpoints, grads, totals)
        return [grad_x, *self._summed(totals, operands[: self._fixed]), *others]

    def may_overwrite(self, x: Tensor) -> bool:
        """Whether `backward_in_place` can put the gradient of `x` into its memory."""
        tiled = type(self) is Plan and self.scan.backend == "cpu"
        return tiled and self.traits.inputs[0] and x.stride() == self.layout.strides

    def backward_in_place(
        self,
        x: Tensor,
        operands: Tensors,
        checkpoints: Tensor | None,
        grads: Tensors,
        wanted: abc.Sequence[bool],
    ) -> list[Any]:
        """As `backward`. The kernel has read a step for the last time when it writes there."""
        totals, inputs = self._new_totals(wanted[: self._fixed]), self.inputs(operands)
        sequences = self._sequences(x, operands)
        grad_x, *others = self._backward(sequences, inputs, checkpoints, grads, totals, x)
        return [grad_x, *self._summed(totals, operands[: self._fixed]), *others]

    def _plain_backward(self, x: Any, checkpoints: Any, grad: Any) -> list[Any]:
        """The usual call of a built-in neuron, in which each microsecond shows."""
        layout, sequence = self.layout, self.layout.sequence
        grad_x, kept = layout.new_sequence(layout.dtype), checkpoints
        written = _new(Sequence, (grad_x, layout.group_stride, layout.extent[2]))
        fields = (
            *(self._bare, (sequence(x),), None if kept is None else kept.contiguous(), 0),
            *(
                (sequence(layout.zeros() if grad is None else grad),),
                self._no_sequences,
                self._zeros,
            ),
            *((written,), self._no_states, self._no_coefficients),
        )
        self.launcher.launch(_new(ScanBackward, fields), grad_x, self.program)
        return [grad_x]

    def new_gradients(self, operands: Any, wanted: abc.Sequence[bool]) -> list[Any]:
        """Tensors in the shapes that `backward` gives."""
        fixed = zip(operands[: self._fixed], wanted, strict=False)
        grad_x, *others = self._new_input_gradients()
        return [grad_x, *(t.new_empty(t.shape) if own else None for t, own in fixed), *others]

    def _new_input_gradients(self, first: int = 0) -> list[Any]:
        layout, wanted = self.layout, self.traits.inputs[first:]
        return [layout.new_sequence(layout.dtype) if own else None for own in wanted]

    def _backward(
        self,
        x: tuple[Sequence, ...],
        inputs: ScanInputs,
        checkpoints: Tensor | None,
        grads: Tensors,
        totals: tuple[Tensor | None, ...],
        into: Tensor | None = None,
    ) -> list[Any]:
        layout, states, count = self.layout, self.traits.states, self.traits.outputs
        into = grads[0] if self.overwrites_gradient else into
        grad_x: Any = [into] * (into is not None) + self._new_input_gradients(int(into is not None))
        grad_final, grad_traces = self._zeros, self._no_sequences
        if len(grads) > count:
            final, grad_traces = self._split(grads)
            grad_final = tuple(map(layout.coefficient, final))
        upstream = [layout.zeros() if each is None else each for each in grads[:count]]
        fields = (
            *(inputs, x, None if checkpoints is None else checkpoints.contiguous()),
            int(bool(totals) and any(each is not None for each in totals[states:])),
            *(tuple(map(layout.sequence, upstream)) or _NO_SEQUENCE, grad_traces, grad_final),
            tuple(map(layout.sequence, grad_x)),
            totals[:states] or self._no_states,
            totals[states:] or self._no_coefficients,
        )
        like = layout.zeros() if grad_x[0] is None else grad_x[0]
        self.launcher.launch(_new(ScanBackward, fields), like, self.program)
        return grad_x  # type: ignore[no-any-return]

    def _sequences(self, x: Any, operands: Any) -> tuple[Sequence, ...]:
        if len(uniform := self.traits.uniform) == 1:
            return (self.layout.sequence(x),)
        return tuple(
            Sequence(each, 0, each.stride(0)) if own else self.layout.sequence(each)
            for each, own in zip((x, *operands[self._fixed :]), uniform, strict=True)
        )

    def _new_totals(self, wanted: abc.Sequence[bool]) -> tuple[Tensor | None, ...]:
        return tuple([self.layout.new_step() if each else None for each in wanted])

    def _summed(self, totals: Tensors, operands: Tensors) -> list[Tensor | None]:
        return [
            None if total is None or operand is None else sum_to_shape(total, operand.shape)
            for total, operand in zip(totals, operands, strict=True)
        ]

    def _coefficients(self, operands: Tensors) -> tuple[Coefficient, ...]:
        pairs = zip(operands, self._numbers, strict=False)
        return tuple([n if each is None else self.layout.coefficient(each) for each, n in pairs])

    def _pose(self, operands: tuple[Coefficient, ...]) -> ScanInputs:
        scan, states = self.scan, self.traits.states
        fields = scan.options, self.interval, scan.numbers[: self.traits.numbers]
        return ScanInputs(self.layout.extent, *fields, operands[:states], operands[states:])

    def _split(self, outputs: Tensors) -> tuple[tuple[Tensor | None, ...], tuple[Sequence, ...]]:
        """The final states and the traces among the outputs, or among their gradients."""
        first, traces = self.traits.outputs, list(self._no_sequences)
        stop = first + self.traits.states * self.scan.keeps_state
        for index, trace in zip(self.scan.traced, outputs[stop:], strict=True):
            traces[index] = self.layout.sequence(trace)
        return tuple(outputs[first:stop]) or self._no_states, tuple(traces)
