"""Traces a step function, and then autograd's own formulas for its derivative."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from spiking.kernels.capture.prologue import Prologue
from spiking.kernels.capture.recorder import Recorder, Unfusable
from spiking.kernels.ir.step import Graph
from spiking.kernels.passes.builder import Value
from spiking.kernels.runtime.reference import step_results

Edge = tuple[Any, int]  # A node of autograd's graph, and which of its gradients.


class Traced(NamedTuple):
    graph: Graph
    numbers: tuple[float, ...]
    prologue: Prologue
    tensors: tuple[Tensor, ...]  # The prologue's inputs.


class Tracer:
    """`like` has one step's shape, dtype and device. Use it in a thread without any modes."""

    def __init__(self, like: Tensor, all_literal: bool = False) -> None:
        self._recorder = Recorder(like, all_literal)
        self._builder = self._recorder.builder
        self._sinks: dict[Edge, Value] = {}

    def input(self, op: str, place: int, label: str, differentiable: bool = True) -> Tensor:
        value = self._builder.input(op, place)
        self._builder.labels[value.place] = label
        dtype = torch.bool if op == "option" else self._recorder.like.dtype
        tensor = self._recorder.stand_in(value, dtype)
        if differentiable:
            with self._recorder:
                tensor = tensor.requires_grad_().clone()  # A leaf could not be changed in place.
            self._sinks[tensor.grad_fn, 0] = value
        return tensor

    def trace_step(
        self,
        name: str,
        step: Callable[..., Any],
        states: Sequence[str],
        known: Sequence[Tensor] = (),
    ) -> Traced:
        """`known` has tensors that the step may read."""
        recorder, builder = self._recorder, self._builder
        for tensor in known:
            recorder.invariants.slot(tensor)
        x = self.input("x", 0, "x")
        before = [self.input("state", place, label) for place, label in enumerate(states)]
        with recorder:
            with recorder.names:
                returned = step_results(step(x, *before), name, states)
            after = [_assigned(torch.empty_like(x), each) for each in returned]
        results = [builder.real(recorder.value(each)) for each in after]
        builder.backward = True
        seeds = [builder.input("grad_output", 0)]
        seeds += [builder.input("grad_state", place) for place in range(len(states))]
        totals = self._differentiate(after, seeds)
        return self._finished(name, results, totals)

    def _differentiate(self, outputs: list[Tensor], seeds: list[Value]) -> dict[Value, Value]:
        """Calls autograd's nodes itself. Its engine would sum over neurons, and run hooks."""
        recorder, dtype = self._recorder, self._recorder.like.dtype
        invariant = {_edge(t): t for t in recorder.invariants.tensors if t.grad_fn is not None}
        waiting: dict[Any, dict[int, Value]] = {}
        totals: dict[Value, Value] = {}

        def send(edge: Edge, grad: Value, marked: bool) -> None:
            tensor = getattr(edge[0], "variable", invariant.get(edge))
            if edge in self._sinks:
                if marked:
                    raise Unfusable("mixes neurons in the backward pass of an autograd function")
                _accumulate(totals, self._sinks[edge], grad)
            elif tensor is not None and not recorder.varies(tensor) and self._replayable(tensor):
                _accumulate(totals, recorder.coefficient(tensor), grad)
            elif marked or (tensor is not None and not recorder.varies(tensor)):
                recorder.unsummed.add(
                    _accumulate(
                        waiting.setdefault(edge[0], {}), edge[1], recorder.mark_unsummed(grad)
                    )
                )
            else:
                _accumulate(waiting.setdefault(edge[0], {}), edge[1], grad)

        for output, seed in zip(outputs, seeds, strict=True):
            if output.requires_grad:
                send(_edge(output), seed, False)
        while waiting:
            node = max(waiting, key=lambda each: each._sequence_nr())
            grads, zero = waiting.pop(node), self._builder.constant(0)
            places = range(len(node._input_metadata))
            given = [recorder.stand_in(grads.get(place, zero), dtype) for place in places]
            with torch.no_grad(), recorder:
                made = node.apply(*given) if isinstance(node, BackwardCFunction) else node(*given)
            for edge, grad in _passed_on(node, made):
                value = self._builder.real(recorder.value(grad))
                send(edge, value, value in recorder.unsummed)
        return totals

    def _replayable(self, tensor: Tensor) -> bool:
        """The prologue repeats operations, and would lose a custom function's backward pass."""
        inputs = {each.grad_fn for each in self._recorder.invariants.inputs.values()}
        nodes, seen = [tensor.grad_fn], inputs | {None}
        while nodes:
            if (node := nodes.pop()) not in seen:
                if isinstance(node, BackwardCFunction):
                    return False
                seen.add(node)
                nodes += [edge[0] for edge in node.next_functions]  # type: ignore[union-attr]
        return True

    def _finished(self, name: str, results: list[Value], totals: dict[Value, Value]) -> Traced:
        builder, recorder = self._builder, self._recorder
        zero, stateless = builder.constant(0), len(results) == 1
        results = results + [zero] * stateless  # C++ has no empty arrays, so each kind has one.
        inputs = [
            builder.input("x", 0),
            *(builder.input("state", n) for n in range(len(results) - 1)),
        ]
        gradients = [builder.whole(totals.get(each, zero)).place for each in inputs]

        def count(op: str) -> int:
            return 1 + max((int(v.node.value) for v in builder.values if v.op == op), default=0)

        shares = [totals.get(builder.input("coefficient", n)) for n in range(count("coefficient"))]
        learned = tuple(builder.whole(share).place if share else None for share in shares)
        nodes, numbers = builder.built()
        places = tuple(each.place for each in results)
        graph = Graph(name, nodes, count("number"), places, tuple(gradients), learned).pruned()
        prologue = recorder.invariants.prologue(recorder.coefficients)
        tensors = tuple(recorder.invariants.inputs[slot] for slot in prologue.inputs)
        return Traced(graph, numbers or (0.0,), prologue, tensors)


def _assigned(target: Tensor, value: Tensor | float) -> Tensor:
    return target.copy_(value) if isinstance(value, Tensor) else target.fill_(value)


def _edge(tensor: Tensor) -> Edge:
    return tensor.grad_fn, tensor.output_nr


def _accumulate(sums: dict[Any, Value], key: Any, grad: Value) -> Value:
    sums[key] = sums[key] + grad if key in sums else grad
    return sums[key]


def _passed_on(node: Any, made: Any) -> list[tuple[Edge, Tensor]]:
    grads, edges = list(made) if isinstance(made, tuple | list) else [made], node.next_functions
    if isinstance(node, BackwardCFunction):  # It answers for arguments that are no tensors too.
        grads = [grad for grad, needed in zip(grads, node.needs_input_grad, strict=False) if needed]
        edges = [edge for edge in edges if edge[0] is not None]
    pairs = zip(edges, grads, strict=True)
    return [(edge, grad) for edge, grad in pairs if edge[0] is not None and grad is not None]
