"""A loop as one kernel: brings its operands into the kernel's form, and its results back."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from spiking.kernels.ir.loop import Loop
from spiking.kernels.ir.network import Shape
from spiking.kernels.ir.step import Step
from spiking.kernels.runtime import run
from spiking.kernels.runtime.plan import Scan, Tensors

_SHORT = (torch.float16, torch.bfloat16)
_FEWEST_STEPS, _MOST_CACHED_WEIGHTS = 4, 2**20


class Operand(NamedTuple):
    """One of the loop's operands, and the shape that it is broadcast to in each step."""

    number: int
    shape: Shape


class FusedLoop:
    """Is called as its `loop` is, with any derived constants last.

    With `samples`, the step mixes neurons and runs resident on `[steps, samples, width]`. Without,
    it runs tiled on tensors of one shape. The last states are returned only if it `keeps_state`.
    """

    def __init__(
        self,
        loop: Loop,
        step: Step,
        numbers: tuple[float, ...],
        real: torch.dtype,
        samples: int,
        inputs: Sequence[Operand | None],
        coefficients: Sequence[Operand],
        weights: Sequence[int],
        backend: str,
        keeps_state: bool,
    ) -> None:
        self.loop, self.step, self.key, self.numbers = loop, step, step.encode(), numbers
        self.real, self.samples, self.backend, self.keeps_state = (
            real,
            samples,
            backend,
            keeps_state,
        )
        self.inputs, self.coefficients, self.weights = (
            list(inputs),
            list(coefficients),
            list(weights),
        )
        self.uniform, self.first_state = list(step.uniform), loop.input_count
        self.state_shapes = [each.shape for each in loop.states]
        results = loop.body.outputs if keeps_state else loop.outputs
        self.results = [(each.shape, each.dtype) for each in results]
        self.outputs, self.shape = len(loop.outputs), loop.body.outputs[0].shape
        self.device = loop.body.outputs[0].device
        kinds = {each.dtype for each in (*loop.inputs, *loop.outputs)}
        self.stored = (
            kinds.pop() if len(kinds) == 1 and not samples and real == torch.float32 else real
        )
        self.stored = self.stored if self.stored in _SHORT else real
        self.passed = self._passed()
        self.unpassed = [n for n in range(len(loop.body.inputs)) if n not in self.passed]
        self.any_size = self.any_dtype = False

    def _passed(self) -> dict[int, int]:
        """Where the loop's operands are among the kernel's, if no more than their form changes."""
        states, coefficients = len(self.step.updates), len(self.step.learned)
        found = {
            each.number: n + (states + coefficients) * (n > 0)
            for n, each in enumerate(self.inputs)
            if each and math.prod(each.shape) == math.prod(self.loop.inputs[each.number].shape)
        }
        fixed = [Operand(self.first_state + n, shape) for n, shape in enumerate(self.state_shapes)]
        numbered = [*enumerate(fixed, 1), *enumerate(self.coefficients, 1 + states)]
        whole = [(n, each) for n, each in numbered if not self.samples and each.shape == self.shape]
        return found | {each.number: n for n, each in whole}

    @property
    def __name__(self) -> str:
        return "resident" if self.samples else "tiled"

    def generalise(self, any_dtype: bool) -> None:
        """From now on, every shape is that of the first operand's steps.

        With `any_dtype`, the output has that operand's dtype, which may be a 16-bit one.
        """
        self.any_size, self.any_dtype = True, any_dtype

    def __call__(self, steps: int, *operands: Any) -> list[Tensor]:
        size = tuple(operands[0].shape[1:]) if self.any_size else None
        stored = operands[0].dtype if self.any_dtype else self.stored
        x, *others = [
            self._input(steps, each, uniform, operands, size, stored)
            for each, uniform in zip(self.inputs, self.uniform, strict=True)
        ]
        fixed = [
            self._per_neuron(operands[self.first_state + n], size or shape, False)
            for n, shape in enumerate(self.state_shapes)
        ] or [0.0]
        fixed += [
            self._per_neuron(operands[each.number], size or each.shape, True)
            for each in self.coefficients
        ] or [0.0]
        values = tuple([0.0 if isinstance(each, Tensor) else float(each) for each in fixed])
        tensors = [each if isinstance(each, Tensor) else None for each in fixed]
        tensors += others + [_in(operands[n], self.real) for n in self.weights]
        backend = "reference" if self.weights and self._is_brief(x, operands) else self.backend
        scan = Scan(self.key, backend, 0, 0, self.numbers, values, self.keeps_state)
        extra = [operands[n] if isinstance(operands[n], Tensor) else None for n in self.unpassed]
        found = run.outputs(scan, x, tensors, _Reference(self, size), extra)
        return [self._result(found[n], n, size) for n in range(len(self.results))]

    def _is_brief(self, x: Tensor, operands: Sequence[Any]) -> bool:
        """Whether copying large matrices for the CPU's kernel would take longer than the loop."""
        if self.backend != "auto" or torch.compiler.is_compiling() or not x.is_cpu:
            return False
        weights = sum(operands[n].numel() for n in self.weights)
        return len(x) < _FEWEST_STEPS and weights > _MOST_CACHED_WEIGHTS

    def _input(
        self, steps: int, own: Operand | None, uniform: bool, operands: Any, size: Any, stored: Any
    ) -> Tensor:
        if own is None:  # Only its layout matters, which follows any constant input's.
            fixed = (operands[each.number] for each in self.coefficients if not self.samples)
            like = (each for each in fixed if (each.shape, each.dtype) == (self.shape, stored))
            blank = next(like, torch.zeros((), dtype=stored, device=self.device)).detach()
            return blank.expand(steps, *((self.samples, 1) if self.samples else self.shape))
        x, shape = _in(operands[own.number], stored), size or own.shape
        if uniform and not self.samples:
            return x.reshape(steps)
        if size is None and x.shape[1:] != shape:
            lacking = [1] * (1 + len(shape) - x.dim())
            x = x.reshape(steps, *lacking, *x.shape[1:]).expand(steps, *shape)
        return self._flat(x, (steps,), shape)

    def _per_neuron(self, value: Tensor | float, shape: Shape, shared: bool) -> Tensor | float:
        """If it is `shared`, a tensor may hold one sample's values for all."""
        if not isinstance(value, Tensor):
            return value
        if value.dtype != self.real or value.device != self.device:
            value = value.to(self.device, self.real)
        if not self.samples and (self.any_size or shape == self.shape):
            return value
        if value.numel() == 1:
            return value.reshape(())
        width = self.shape[-1] if self.any_size else math.prod(shape) // max(1, self.samples)
        if self.samples and value.shape == shape[-value.dim() :] and value.numel() == width:
            return value if value.dim() == 1 else value.flatten()
        return self._flat(value.expand(shape), (), shape)

    def _flat(self, tensor: Tensor, ahead: Shape, shape: Shape) -> Tensor:
        if not self.samples:
            return (
                tensor
                if self.any_size or shape == self.shape
                else tensor.reshape(*ahead, *self.shape)
            )
        if len(shape) == 2 and (self.any_size or shape[0] == self.samples):
            return tensor
        width = shape[-1] if self.any_size else math.prod(shape) // self.samples
        return tensor.reshape(*ahead, -1, width)

    def _result(self, found: Tensor, number: int, size: Shape | None) -> Tensor:
        shape, dtype = self.results[number]
        shape = shape if size is None else size
        if number < self.outputs:
            shape = (found.shape[0], *shape)
            dtype = found.dtype if self.any_dtype else dtype
        return _in(found if found.shape == shape else found.reshape(shape), dtype)

    def reference(self, scan: Scan, given: Tensors, size: Shape | None) -> list[Tensor]:
        """What the kernel computes from its tensors, which the `unpassed` operands follow."""
        x, loop, operands = given[0], self.loop, list[Any]()
        assert x is not None
        extra = dict(zip(self.unpassed[::-1], given[::-1], strict=False))
        for number, value in enumerate(loop.body.inputs):
            tensor = given[self.passed[number]] if number in self.passed else extra[number]
            if tensor is None:
                operands.append(scan.values[number - self.first_state])
            elif number < loop.input_count and number in self.passed:
                operands.append(tensor.reshape(len(x), *(size or value.shape)).to(value.dtype))
            else:
                operands.append(tensor.to(value.dtype))
        found = loop.run(len(x), operands, size)[: len(self.results)]
        return [
            self._flat(each.to(x.dtype), (len(x),), each.shape[1:])
            if number < self.outputs
            else self._flat(each.to(self.real), (), each.shape)
            for number, each in enumerate(found)
        ]

    def details(self) -> list[str]:
        return self.loop.details()


class _Reference(NamedTuple):
    fused: FusedLoop
    size: Shape | None

    def run(self, scan: Scan, given: Tensors) -> list[Tensor]:
        return self.fused.reference(scan, given, self.size)


class FusedStep(NamedTuple):
    """A fused loop without states, run on one step. The alternating schedule is made of these."""

    fused: FusedLoop

    def __call__(self, *operands: Tensor) -> list[Tensor]:
        count = self.fused.first_state
        found = self.fused(1, *[each[None] for each in operands[:count]], *operands[count:])
        return [each[0] for each in found]


def _in(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    return tensor if tensor.dtype == dtype else tensor.to(dtype)
