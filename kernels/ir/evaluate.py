"""Runs a graph with torch, node by node: what a GPU's first use of a traced step is held to."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from spiking.kernels.ir.step import INPUTS, Graph

_OTHERWISE_NAMED: dict[str, Callable[..., Tensor]] = {
    "and": torch.logical_and,
    "or": torch.logical_or,
    "not": torch.logical_not,
    "same": torch.clone,
    "exp_nonpositive": torch.exp,
}


def _values(
    graph: Graph, roots: Sequence[int], inputs: dict[str, Sequence[Tensor]]
) -> list[Tensor]:
    like, found = inputs["x"][0], {}
    for place in graph.needed_for(roots):
        op, args, value, _ = graph.nodes[place]
        if op in INPUTS:
            found[place] = like.new_tensor(value) if op == "literal" else inputs[op][int(value)]
        elif op == "real" or op.startswith("as_"):
            rounded = like.dtype if op == "real" else getattr(torch, op.removeprefix("as_"))
            found[place] = found[args[0]].to(rounded).to(like.dtype)
        else:
            found[place] = (_OTHERWISE_NAMED.get(op) or getattr(torch, op))(*map(found.get, args))
    return [found[each].expand_as(like).clone() for each in roots]


class GraphStep(torch.autograd.Function):
    """apply(graph, numbers, x, *states, *coefficients) gives the output and the new states."""

    @staticmethod
    def forward(
        ctx: Any, graph: Graph, numbers: Sequence[float], x: Tensor, *others: Tensor
    ) -> Any:
        states, coefficients = others[: graph.states], others[graph.states :]
        ctx.graph, ctx.inputs = graph, {"x": [x], "state": states, "coefficient": coefficients}
        ctx.inputs["number"] = x.new_tensor(numbers)
        return tuple(_values(graph, graph.results, ctx.inputs))

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        graph, seeds = ctx.graph, {"grad_output": grads[:1], "grad_state": grads[1:]}
        found = iter(_values(graph, graph.adjoint_roots(True), ctx.inputs | seeds))
        places = *graph.gradients, *graph.learned
        return None, None, *(None if each is None else next(found) for each in places)
