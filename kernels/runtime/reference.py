"""A step function in a plain loop. It is the specification of every fused back end."""

from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from spiking.kernels.tensors.shapes import broadcasts, state_dtype, step_shape


class Outcome(NamedTuple):
    output: Tensor
    states: Sequence[Tensor] = ()  # After the last step.
    traces: Sequence[Tensor] = ()  # After every step, of the states that were asked for.


def step_results(returned: Any, name: str, states: Sequence[str]) -> Sequence[Tensor | float]:
    results = returned if isinstance(returned, (tuple, list)) else (returned,)
    if len(results) != 1 + len(states):
        raise ValueError(
            f"{name}.step must return {1 + len(states)} values, the output and then the states"
            f" ({', '.join(states) or 'none'}); it returned {len(results)}"
        )
    for each in results:
        if not isinstance(each, (Tensor, float, Real)):
            raise TypeError(f"{name}.step must return tensors; got {type(each).__name__}")
    return results


def loop(
    step: Callable[..., Sequence[Tensor | float]],
    x: Tensor,
    initial: Sequence[Tensor | float],
    time_dim: int,
    traced: Sequence[int] = (),
) -> Outcome:
    """`traced` has the places of the states whose traces are wanted."""
    inputs, shape = x.to(state_dtype(x)), step_shape(x, time_dim)

    def whole(value: "Tensor | float") -> Tensor:
        if not isinstance(value, Tensor):
            return inputs.new_full((), value).expand(shape)
        if value.shape != shape and not broadcasts(value.shape, shape):
            raise ValueError(
                f"A step gave a value of shape {tuple(value.shape)}, which does not broadcast"
                f" against one time step of the input, {shape}"
            )
        value = value if value.dtype == inputs.dtype else value.to(inputs.dtype)
        return value if value.shape == shape else value.expand(shape)

    def stacked(steps: "list[Tensor]") -> Tensor:
        return torch.stack(steps, time_dim) if steps else inputs.clone()

    states = [whole(each) for each in initial]
    outputs: list[Tensor] = []
    traces: list[list[Tensor]] = [[] for _ in traced]
    for current in inputs.unbind(time_dim):
        output, *states = [whole(each) for each in step(current, *states)]
        outputs.append(output)
        for trace, place in zip(traces, traced, strict=True):
            trace.append(states[place])
    return Outcome(stacked(outputs).to(x.dtype), states, [stacked(each) for each in traces])
