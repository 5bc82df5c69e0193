"""A step function in a plain loop. It is the specification of every fused back end."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from spiking.kernels.builtin.steps import STEPS, Options
from spiking.kernels.norm import dropout
from spiking.kernels.runtime.plan import Scan, Tensors
from spiking.kernels.tensors.shapes import broadcasts, state_dtype, step_shape


class Outcome(NamedTuple):
    """What a loop gives. `output` is a tuple if the step has several."""

    output: Any
    states: Sequence[Tensor] = ()  # After the last step.
    traces: Sequence[Tensor] = ()  # After every step, of the states that were asked for.


def default_shape(shapes: Sequence[Sequence[int]]) -> tuple[int, ...]:
    """That of a state, unless the step gives it another: what the inputs' steps broadcast to."""
    shape = tuple(shapes[0])
    for other in shapes[1:]:
        shape = tuple(other) if broadcasts(shape, other) else shape
    return shape


def fitted(value: Tensor | float, shape: Sequence[int] | None, like: Tensor) -> Tensor:
    """A step's result as a tensor of the states' dtype, and in `shape` if that is given."""
    if not isinstance(value, Tensor):
        return like.new_full((), value).expand(like.shape if shape is None else shape)
    if shape is not None and value.shape != shape and not broadcasts(value.shape, shape):
        raise ValueError(
            f"A step gave a value of shape {tuple(value.shape)}, which does not broadcast"
            f" against one time step of the input, {tuple(shape)}"
        )
    value = value if value.dtype == like.dtype else value.to(like.dtype)
    return value if shape is None or value.shape == shape else value.expand(shape)


def fitted_outputs(outputs: Sequence[Any], shape: Sequence[int], like: Tensor) -> list[Tensor]:
    """A lone output is broadcast to `shape` if it can be, and so is a number. Others stay."""
    return [
        fitted(each, shape, like)
        if not isinstance(each, Tensor) or (len(outputs) == 1 and broadcasts(each.shape, shape))
        else fitted(each, None, like)
        for each in outputs
    ]


def loop(
    step: Callable[..., Sequence[Tensor | float]],
    inputs: Sequence[Tensor],
    initial: Sequence[Tensor | float],
    time_dim: int,
    traced: Sequence[int] = (),
    shapes: Sequence[Sequence[int]] | None = None,
) -> Outcome:
    """`traced` has the indices of the states whose traces are wanted, and `shapes` the states'."""
    x = inputs[0]
    sequences = [each.to(state_dtype(x)) if each.is_floating_point() else each for each in inputs]
    like, shape = sequences[0], default_shape([step_shape(each, time_dim) for each in inputs])
    shapes = [shape] * len(initial) if shapes is None else shapes
    states = [fitted(each, own, like) for each, own in zip(initial, shapes, strict=True)]
    steps: list[list[Tensor]] = []
    for now in zip(*[each.unbind(time_dim) for each in sequences], strict=True):
        results = step(*now, *states)
        count = len(results) - len(states)
        states = [fitted(v, own, like) for v, own in zip(results[count:], shapes, strict=True)]
        steps.append([*fitted_outputs(results[:count], shape, like), *[states[n] for n in traced]])
    if not steps:
        return Outcome(like.clone().to(x.dtype), states, [like.clone() for _ in traced])
    stacked = [torch.stack(each, time_dim) for each in zip(*steps, strict=True)]
    outputs = [each.to(x.dtype) for each in stacked[: len(stacked) - len(traced)]]
    output = outputs[0] if len(outputs) == 1 else tuple(outputs)
    return Outcome(output, states, stacked[len(outputs) :])


class _BuiltIn:
    """The reference of the built-in steps."""

    def run(self, scan: Scan, given: Tensors) -> Sequence[Tensor]:
        x: Any = given[0]
        name, operands, dtype = scan.step, given[1:], x.dtype
        if name == "norm_lif":
            name, x, operands = "lif", _normalised(scan, x, operands[3:]), operands[:3]
        step, options = STEPS[name], Options.of(scan.options)
        states, numbers = len(step.states), scan.numbers[: len(step.numbers)]
        # A GPU would divide by a Python number through its reciprocal, so each becomes a tensor.
        fixed: list[Any] = [
            operands[n]
            if operands and operands[n] is not None
            else x.new_full((), scan.values[n], dtype=state_dtype(x))
            for n in range(states + len(step.coefficients))
        ]

        def advance(*varying: Tensor) -> Sequence[Tensor]:
            # Spelled out, since torch 2.7 cannot compile a call of a named tuple.
            return step.__call__(options, *varying, *fixed[states:], *numbers)

        found = loop(advance, [x], fixed[:states], scan.time_dim, scan.traced)
        return [found.output.to(dtype), *(found.states if scan.keeps_state else ()), *found.traces]


def _normalised(scan: Scan, x: Tensor, operands: Any) -> Tensor:
    (weight, bias, *running, seed), (eps, share, from_batch) = operands, scan.numbers[2:]
    flat, running = x.to(weight.dtype).flatten(0, -2), [None, None] if from_batch else running
    currents = functional.batch_norm(flat, *running, weight, bias, bool(from_batch), eps=eps)  # type: ignore[misc,call-arg]
    return dropout.drop(currents.view(x.shape), seed, share, scan.time_dim)


BUILT_IN = _BuiltIn()
