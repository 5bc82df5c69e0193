"""The resident schedule: neurons that depend on each other, on `[steps, samples, width]`."""

from collections import abc
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from spiking.kernels.backends.launchers import LAUNCHERS
from spiking.kernels.backends.sums import sum_to_shape
from spiking.kernels.codegen import programs
from spiking.kernels.codegen.calls import Sequence
from spiking.kernels.codegen.resident_sources import Resident
from spiking.kernels.connections import rows
from spiking.kernels.ir import evaluate
from spiking.kernels.ir.stages import CHECKPOINT, INTERVAL, Buffer
from spiking.kernels.runtime.plan import Plan, Scan, Tensors

_FACTORS = ("source", "grad_product")  # The roles of the buffers that give a weight's gradient.
_FACTORS_IN_A_CHUNK, _ROWS_IN_A_CHUNK = 2**18, 512
_NARROWEST_IN_CHUNKS = 128  # A narrower layer would spend much of its time between launches.


class ResidentPlan(Plan):
    """A state or a coefficient is `[samples, width]`, or broadcasts to that. A weight is a matrix.

    All tensors are float32, or all float64. What the backward pass needs is one flat tensor.
    """

    transposes = tells_of_spikes = False

    def __init__(self, scan: Scan, x: Tensor, order: abc.Sequence[int] | None = None) -> None:
        self.scan, self.launcher = scan, LAUNCHERS[scan.backend]
        self.program = program = programs.find(scan.step)
        assert program.step
        assert program.schedule
        self._step, self._schedule, self.traits = program.step, program.schedule, program.traits
        self._steps, self._samples, self._like = *x.shape[:2], x.new_empty(0)
        # The results keep the batch first in memory if the input has it so.
        self.order = list(order or ((1, 0, 2) if 0 < x.stride(0) < x.stride(1) else (0, 1, 2)))
        self._fixed = self.traits.states + self.traits.coefficients
        self.output_count = self.traits.outputs + self.traits.states * scan.keeps_state
        self._weights = self._fixed + len(self.traits.inputs) - 1  # Where those operands start.
        learned = {use.weight for use in self._step.weight_uses}
        self.differentiable = (True,) * self.traits.states + self.traits.learned
        self.differentiable += self.traits.inputs[1:]
        self.differentiable += tuple(n in learned for n in range(self._step.weights))
        self.absorbed = tuple(n and n + self._fixed for n in self._schedule.absorbed)
        sizes = [self._rows(each) * self._samples * each.width for each in self._schedule.kept]
        self._starts = list(accumulate(sizes, initial=0))
        self.checkpoints = self._starts[-1]
        self._buffers = self._schedule.forward.buffers, self._schedule.backward.buffers
        self._factors = [each for each in self._buffers[1] if each.role in _FACTORS]
        self._chunk = self._chunk_length()
        self._matrices = [each.matrices(self._step) for each in self._schedule.passes]

    def _chunk_length(self) -> int:
        """On the CPU, the backward pass takes so many steps at once, so its factors stay small."""
        width = sum(each.width for each in self._factors)
        if self.scan.backend != "cpu" or width < _NARROWEST_IN_CHUNKS:
            return self._steps
        rows = max(_ROWS_IN_A_CHUNK, _FACTORS_IN_A_CHUNK // width)
        return min(self._steps, INTERVAL * max(1, rows // (INTERVAL * self._samples)))

    def replays(self, wanted: abc.Sequence[bool]) -> bool:
        return True

    def new_checkpoints(self, extra: int = 0) -> Tensor:
        return self._new(self.checkpoints + extra)

    def new_outputs(self) -> list[Tensor]:
        nodes, updates = self._step.nodes, self._step.updates * self.scan.keeps_state
        outputs = [self._new_sequence(nodes[n].width) for n in self._step.outputs]
        return outputs + [self._new(self._samples, nodes[n].width) for n in updates]

    def launch_forward(self, x: Tensor, operands: Any, checkpoints: Tensor | None) -> list[Tensor]:
        outputs, count = self.new_outputs(), self.traits.outputs
        widths = [self._step.nodes[n].width for n in self._step.updates]
        states = outputs[count:] or [self._new(self._samples, width) for width in widths]
        for state, first, value in zip(states, operands, self.scan.values, strict=False):
            state.fill_(value) if first is None else state.copy_(first)
        tensors = {"output": outputs, "state": states} | self._inputs(x, operands)
        self._launch(0, tensors, self._kept(checkpoints), operands, slice(0, self._steps))
        return outputs

    def backward(
        self, x: Any, operands: Any, checkpoints: Any, grads: Tensors, wanted: abc.Sequence[bool]
    ) -> list[Any]:
        step, count, states = self._step, self.traits.outputs, self.traits.states
        zero = self._like.new_zeros(())
        upstream = [zero if each is None else each for each in grads[:count]]
        grad_x = self._new_input_gradients()
        totals = [self._new_total(n) for n in (*step.state_gradients, *step.learned)]
        for total, grad in zip(totals, grads[count:], strict=False):
            if grad is not None:
                total.copy_(grad)
        kept, length = self._kept(checkpoints.contiguous()), self._chunk
        factors = {b: self._new_sequence(b.width, length) for b in self._factors}
        tensors = {"grad_output": upstream, "grad_x": grad_x, "grad_state": totals}
        tensors |= {"total": totals[states:]} | self._inputs(x, operands)
        weights: list[Any] = [None] * step.weights
        for first in reversed(range(0, self._steps, length)):
            span = slice(first, min(first + length, self._steps))
            own = (
                {b: each[: span.stop - first] for b, each in factors.items()}
                if length < self._steps
                else factors
            )
            self._launch(1, tensors, kept | own, operands, span)
            for use, place in zip(step.weight_uses, self._schedule.gradients, strict=True):
                if wanted[self._weights + use.weight]:
                    source = own[Buffer("source", use.source, step.nodes[use.source].width)]
                    gradient = grad_x[place.number][span] if place.role == "grad_x" else own[place]
                    pair = source.permute(self.order), gradient.permute(self.order)
                    like, before = operands[self._weights + use.weight], weights[use.weight]
                    share = rows.matrix_gradient(*pair, like.shape, self.scan.backend)
                    weights[use.weight] = share if before is None else before.add_(share)
        pairs = zip(totals, operands, wanted, strict=False)
        fixed = [sum_to_shape(total, t.shape) if flag else None for total, t, flag in pairs]
        return [grad_x[0], *fixed, *grad_x[1:], *weights]

    def new_gradients(self, operands: Any, wanted: abc.Sequence[bool]) -> list[Any]:
        weights = zip(operands[self._weights :], wanted[self._weights :], strict=True)
        own = [each.new_empty(each.shape) if flag else None for each, flag in weights]
        return [*super().new_gradients(operands, wanted), *own]

    def recovered(self, given: Any, checkpoints: Tensor) -> dict[int, Tensor]:
        """The absorbed inputs, up to rounding: each sum, less its other terms."""
        step, kept, x, operands = self._step, self._kept(checkpoints), given[0], given[1:]
        sums = self._schedule.absorbed
        inputs: dict[str, Any] = self._inputs(x, operands) | {"weight": operands[self._weights :]}
        inputs["number"] = self._like.new_tensor(self.scan.numbers)
        states = [self._filled(operands, n) for n in range(self.traits.states)]
        sequences, rests = inputs["x"], []
        for t in range(self._steps):
            now = [each[t] for each in sequences]  # An absorbed one is its anchor, which is 0.
            inputs |= {"x": now, "state": states}
            known = {each.number: own[t] for each, own in kept.items() if each.role == "kept"}
            others = [{k: v for k, v in known.items() if k != n} for n in sums.values()]
            pairs = zip(sums.values(), others, strict=True)
            rests.append([evaluate.values(step, [n], inputs, own)[0] for n, own in pairs])
            states = evaluate.values(step, step.updates, inputs, known)
        totals = [kept[Buffer("kept", n, step.nodes[n].width)] for n in sums.values()]
        found = zip(self.absorbed, totals, zip(*rests, strict=True), strict=True)
        return {index: total - torch.stack(rest) for index, total, rest in found}

    def _launch(
        self,
        backward: int,
        by_role: dict[str, Any],
        own: dict[Buffer, Tensor],
        operands: Any,
        span: slice,
    ) -> None:
        buffers = []
        for each in self._buffers[backward]:
            tensor = by_role[each.role][each.number] if each.role in by_role else own.get(each)
            if (
                span.start
                and tensor is not None
                and tensor.dim() == 3
                and each.role not in _FACTORS
            ):
                tensor = tensor[span.start // (INTERVAL if each.rows == CHECKPOINT else 1) :]
            buffers.append(Sequence() if tensor is None else self._rows_of(tensor, each.width))
        weights = operands[self._weights :]
        matrices = [
            weights[n] if op == "product" else weights[n].T for op, n in self._matrices[backward]
        ]
        fields = tuple(buffers), tuple(matrices), self.scan.numbers
        call = Resident(span.stop - span.start, self._samples, backward, *fields)
        self.launcher.launch(call, self._like, self.program)

    @staticmethod
    def _rows_of(tensor: Tensor, width: int) -> Sequence:
        """An axis that is only repeated stays so, unless it is the last."""
        tensor = tensor[(None,) * (3 - tensor.dim())] if tensor.dim() < 3 else tensor
        if width > 1 and (tensor.shape[2] == 1 or tensor.stride(2) != 1):
            once = tuple(slice(None if stride else 1) for stride in tensor.stride()[:2])
            tensor = tensor[once].expand(-1, -1, width).contiguous()
        steps, samples, _ = tensor.shape
        return Sequence(tensor, tensor.stride(1) * (samples > 1), tensor.stride(0) * (steps > 1))

    def _inputs(self, x: Tensor | None, operands: Any) -> dict[str, Any]:
        coefficients = [self._filled(operands, n) for n in range(self.traits.states, self._fixed)]
        return {"x": [x, *operands[self._fixed : self._weights]], "coefficient": coefficients}

    def _filled(self, operands: Any, index: int) -> Tensor:
        tensor: Tensor | None = operands[index]
        return self._like.new_full((), self.scan.values[index]) if tensor is None else tensor

    def _kept(self, checkpoints: Tensor | None) -> dict[Buffer, Tensor]:
        if checkpoints is None:
            return {}
        spans = zip(self._schedule.kept, self._starts, self._starts[1:], strict=False)
        return {
            each: checkpoints[start:stop].view(self._rows(each), self._samples, each.width)
            for each, start, stop in spans
        }

    def _rows(self, buffer: Buffer) -> int:
        return (self._steps - 1) // INTERVAL + 1 if buffer.rows == CHECKPOINT else self._steps

    def _new(self, *shape: int) -> Tensor:
        return self.launcher.new_output(self._like, *shape)

    def _new_sequence(self, width: int, steps: int = 0) -> Tensor:
        steps, samples = steps or self._steps, self._samples
        if self.order[0] == 0:
            return self._new(steps, samples, width)
        # Detached, since autograd forbids changing a function's output in place if that is a view.
        return self._new(samples, steps, width).transpose(0, 1).detach()

    def _new_input_gradients(self, first: int = 0) -> list[Any]:
        nodes, gradients = self._step.nodes, self._step.input_gradients[first:]
        return [None if n is None else self._new_sequence(nodes[n].width) for n in gradients]

    def _new_total(self, node: int | None) -> Any:
        if node is None:
            return None
        return self._like.new_zeros(self._samples, self._step.nodes[node].width)
