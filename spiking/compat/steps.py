"""Reads the steps that programs exported by 279ba61 hold, which are in format 1.

Such a step is a JSON list, and has one input and one output. With "recurrent " ahead of it, its
output is fed back through a weight, and that weight and the output before the first step are the
last two operands.
"""

import json
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from torch import Tensor

from spiking.kernels.ir.step import INPUTS, Node, Step, WeightUse
from spiking.kernels.runtime import operators, run
from spiking.kernels.runtime.plan import Scan, Tensors

_RECURRENT = "recurrent "


def _decoded(text: str) -> Step:
    name, nodes, numbers, results, gradients, learned = json.loads(text)
    found = tuple(Node(op, tuple(args), float(value), label) for op, args, value, label in nodes)
    roots = results[:1], results[1:], gradients[:1], gradients[1:], learned
    return Step(name, found, int(numbers), *map(tuple, roots), (False,))  # type: ignore[arg-type,call-arg]


@lru_cache(maxsize=64)
def _tiled(text: str) -> str:
    return _decoded(text).encode()


@lru_cache(maxsize=64)
def _with_feedback(text: str, width: int, traced: tuple[int, ...]) -> str:
    """The previous output becomes the last state, and each trace one more output."""
    old, nodes = _decoded(text), list[Node]()

    def add(op: str, *args: int, value: float = 0, label: str = "") -> int:
        geometry = (1, width, width) * op.endswith("product")
        own = 0 if op in ("literal", "number") else width
        nodes.append(Node(op, args, value, label, own, geometry))
        return len(nodes) - 1

    previous = add("state", value=len(old.updates))
    given = {("x", 0): add("add", add("x"), add("product", previous))}
    given["grad_output", 0] = add(
        "add", add("grad_output"), add("grad_state", value=len(old.updates))
    )
    for output, state in enumerate(traced, 1):
        given["grad_state", state] = add(
            "add", add("grad_state", value=state), add("grad_output", value=output)
        )
    new: list[int] = []
    for op, args, value, label, *_ in old.nodes:
        known = given.get((op, int(value))) if op in INPUTS else None
        new.append(known or add(op, *(new[each] for each in args), value=value, label=label))
    step = old.renumbered(
        (), lambda root: new[root] if nodes[new[root]].width else add("same", new[root])
    )
    gradient: Any = step.input_gradients[0]
    step = step._replace(
        outputs=(*step.outputs, *(step.updates[each] for each in traced)),
        updates=(*step.updates, *step.outputs),
        state_gradients=(*step.state_gradients, add("transposed_product", gradient)),
        weights=1,
        weight_uses=(WeightUse(0, previous, gradient),),
    )
    return step._replace(nodes=tuple(nodes)).pruned().encode()


def _run_tiled(scan: Scan, x: Tensor, operands: Tensors) -> Sequence[Tensor]:
    return run.outputs(scan._replace(step=_tiled(scan.step)), x, operands)


def _run_recurrent(scan: Scan, x: Tensor, operands: Any) -> Sequence[Tensor]:
    (*fixed, weight, previous), text = operands, scan.step.removeprefix(_RECURRENT)
    sequence, states, width = x.movedim(scan.time_dim, 0), len(json.loads(text)[3]) - 1, len(weight)
    steps, *shape = sequence.shape
    fixed = [*fixed[:states], previous, *fixed[states:]]
    fixed = [None if each is None else each.expand(shape).reshape(-1, width) for each in fixed]
    values = (*scan.values[:states], 0.0, *scan.values[states:])
    key = _with_feedback(text, width, scan.traced)
    own = Scan(key, scan.backend, 0, 0, scan.numbers, values, scan.keeps_state)
    found = run.outputs(own, sequence.reshape(steps, -1, width), [*fixed, weight.T])
    count = 1 + len(scan.traced)
    output, *traces = (
        t.reshape(sequence.shape).movedim(0, scan.time_dim).contiguous() for t in found[:count]
    )
    return [output, *(each.reshape(shape) for each in found[count:-1]), *traces]


operators.EARLIER_FORMATS.update({"[": _run_tiled, _RECURRENT: _run_recurrent})
