"""Runs a step's graph with torch, node by node: what a GPU's first use of it is checked against."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from spiking.kernels.ir.step import INPUTS, MIXERS, REPEATS, Node, Step

_OTHERWISE_NAMED: dict[str, Callable[..., Tensor]] = {
    "and": torch.logical_and,
    "or": torch.logical_or,
    "not": torch.logical_not,
    "same": torch.clone,
    "exp_nonpositive": torch.exp,
}
Inputs = Mapping[str, Any]  # The tensors of each kind of input node, and those of `weight`.


def values(
    step: Step, roots: Sequence[int], inputs: Inputs, given: Mapping[int, Tensor] | None = None
) -> list[Tensor]:
    """The roots' values. In a step that mixes, tensors are `[samples, width]`."""
    like, found = inputs["x"][0], dict(given or {})
    for index in step.needed_for(roots, found):
        op, args, value, _, width, _ = node = step.nodes[index]
        if index in found:
            continue
        if op in INPUTS:
            made = like.new_tensor(value) if op == "literal" else inputs[op][int(value)]
        elif op in MIXERS:
            made = _mixed(node, found[args[0]], inputs["weight"]).reshape(len(like), width)
        elif op == "real" or op.startswith("as_"):
            rounded = like.dtype if op == "real" else getattr(torch, op.removeprefix("as_"))
            made = found[args[0]].to(rounded).to(like.dtype)
        else:
            made = (_OTHERWISE_NAMED.get(op) or getattr(torch, op))(*map(found.get, args))
        found[index] = made.expand(len(like), width) if width else made
    return [(found[n] if step.nodes[n].width else found[n].expand_as(like)).clone() for n in roots]


def _mixed(node: Node, source: Tensor, weights: Sequence[Tensor]) -> Tensor:
    op, geometry = node.op, node.geometry
    if op.endswith("product"):
        weight = weights[int(node.value)]
        return source.reshape(-1, geometry[1]) @ (weight if op == "product" else weight.T)
    if op == "copy":
        _, length, start, target_length, target_start, count = geometry
        margins = target_start, target_length - target_start - count
        return functional.pad(source.reshape(-1, length)[:, start : start + count], margins)
    if op in REPEATS:
        positions = torch.arange(geometry[1], device=source.device).unsqueeze(1)
        return source.reshape(-1, 1, geometry[2]) + positions * (op == "position")
    reduce: Any = {"sum": torch.sum, "max": torch.amax, "argmax": torch.argmax}[op]
    return reduce(source.reshape(-1, *geometry[1:]), 1).to(source.dtype)  # type: ignore[no-any-return]


class OneStep(torch.autograd.Function):
    """apply(step, numbers, *inputs, *states, *coefficients, *weights) gives the step's results."""

    @staticmethod
    def forward(ctx: Any, step: Step, numbers: Sequence[float], *tensors: Tensor) -> Any:
        counts = {"x": len(step.uniform), "state": len(step.updates)}
        counts |= {"coefficient": len(step.learned), "weight": step.weights}
        remaining = iter(tensors)
        inputs = {kind: [next(remaining) for _ in range(n)] for kind, n in counts.items()}
        ctx.step, ctx.inputs = step, inputs | {"number": tensors[0].new_tensor(numbers)}
        return tuple(values(step, step.results, ctx.inputs))

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        step, count = ctx.step, len(ctx.step.outputs)
        inputs = ctx.inputs | {"grad_output": grads[:count], "grad_state": grads[count:]}
        roots = *step.input_gradients, *step.state_gradients, *step.learned
        found = iter(values(step, [each for each in roots if each is not None], inputs))
        weights = list(map(torch.zeros_like, inputs["weight"]))
        for use in step.weight_uses:
            source, gradient = values(step, use[1:], inputs)
            sources, targets = weights[use.weight].shape
            weights[use.weight] += source.view(-1, sources).T @ gradient.view(-1, targets)
        return None, None, *(None if each is None else next(found) for each in roots), *weights
