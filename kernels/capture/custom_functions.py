"""Records a `torch.autograd.Function` as one call, with a network for each of its two passes."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from spiking.kernels.capture.memory import type_of
from spiking.kernels.capture.structure import Flattener, built
from spiking.kernels.ir.network import Call, Network, Refusal, Value, needed_by, replaced
from spiking.kernels.ir.primitives import CustomGradient, aten
from spiking.kernels.tensors import private

if TYPE_CHECKING:
    from spiking.kernels.capture.tape import Tape

_NO_BACKWARD = Network((), (), ())


class CustomFunctions:
    """A function within another is only the calls of its forward pass, as it is to autograd."""

    def __init__(self, tape: "Tape") -> None:
        self._tape, self._depth = tape, 0
        self.in_backward = False
        self.start = -1  # Of the calls of the function that is running.
        self.edits_saved = False  # Whether a backward pass spoils what a second one would need.
        self._entered: tuple[Sequence[Any], list[Value]] | None = None
        self._saved: Sequence[Any] = ()
        self._traced: list[tuple[Any, Network, list[int]]] = []

    @property
    def inside(self) -> bool:
        return self.start >= 0

    def enter(self, args: Sequence[Any], kwargs: dict[str, Any] | None) -> None:
        tape, self._depth = self._tape, self._depth + 1
        if self._depth > 1 or tape.refusal or not torch.is_grad_enabled():
            return
        with private.no_function_modes(), tape.guarded():
            if any(isinstance(each, Tensor) for each in (kwargs or {}).values()):
                raise Refusal("passes a tensor to an autograd function by a keyword", tape.origin())
            given = [tape.value(each) for each in args if isinstance(each, Tensor)]
            self._entered, self._saved, self.start = (args, given), (), len(tape.calls)

    def save(self, tensors: Sequence[Any]) -> None:
        if self._depth == 1:
            self._saved = tensors

    def leave(self, kind: Any, returned: tuple[Any, ...]) -> None:
        try:
            if self._depth == 1 and self._entered and not self._tape.refusal and returned:
                with self._tape.guarded():
                    self._record(returned, kind, *self._entered)
        finally:
            self._depth -= 1
            if not self._depth:
                self._entered, self._saved, self.start = None, (), -1

    def _record(self, returned: Any, kind: Any, args: Sequence[Any], given: list[Value]) -> None:
        tape = self._tape
        with private.no_function_modes():
            outputs = [each for each in returned if isinstance(each, Tensor)]
            node: Any = next((each.grad_fn for each in outputs if each.grad_fn is not None), None)
            kept = Flattener()
            context = kept.spec((tuple(self._saved), dict(vars(node)))) if node else ()
            results, saved = (list(map(tape.value, each)) for each in (outputs, kept.tensors))
            calls = self._cut(self.start)
            types = [(each.shape, each.dtype) for each in (*results, *saved)]
            key = node and (kind, context, node.needs_input_grad, types)
            found = next((each[1:] for each in self._traced if each[0] == key), None)
        backward, targets = found or (_NO_BACKWARD, [])
        if node and not found:
            looked = tape.looked
            backward, targets, captured = self._backward(
                kind, node, returned, args, context, kept.tensors
            )
            saved += captured
            if not captured and not kept.objects and looked == tape.looked:
                self._traced.append((key, backward, targets))
        with private.no_function_modes():
            forward, operands = _closed(calls, given, [*results, *saved])
            function = CustomGradient(kind.__name__, forward, backward, len(outputs), targets)
            made = [type_of(each, each.requires_grad) for each in outputs]
            tape.emit(function, operands, made, True)
            for tensor, value in zip(outputs, made, strict=True):
                if node and not tensor.requires_grad:
                    (value,) = tape.emit(aten.detach.default, [value], [value.like()])
                self._rebind(tensor, value)
            tape.mark_saved(kept.tensors)

    def _rebind(self, tensor: Tensor, value: Value) -> None:
        """Gives an output its new value. If it is a view of an argument, neither may be edited."""
        memories = self._tape.memories
        old = self._tape.alias(tensor).memory.root
        memories.add(tensor, value).shared = old.born < self.start

    def _cut(self, start: int) -> list[Call]:
        calls = self._tape.calls[start:]
        del self._tape.calls[start:]
        return calls

    def _backward(
        self, kind: Any, node: Any, returned: Any, args: Any, context: Any, kept: list[Tensor]
    ) -> tuple[Network, list[int], list[Value]]:
        """Runs it on copies, so that the real backward pass finds everything as it was left.

        It also returns the other tensors that it reads, which the forward pass must hand on.
        """
        tape, start = self._tape, len(self._tape.calls)
        with private.no_function_modes():
            with private.no_dispatch_modes():
                grads = [torch.ones_like(t) if isinstance(t, Tensor) else None for t in returned]
                copies = [each.detach().clone() for each in kept]
            inputs = [each for each in (*grads, *copies) if each is not None]
            values = list(map(type_of, inputs))
            memories = list(map(tape.memories.add, inputs, values))
            tape.copies |= zip(
                values[len(values) - len(kept) :], map(tape.value, kept), strict=True
            )
        tensors, attributes = built(context, iter(copies), [])
        own = {
            "saved_tensors": tensors,
            "saved_variables": tensors,
            "needs_input_grad": node.needs_input_grad,
        }
        self.in_backward, backward = (
            True,
            getattr(kind, "vjp" if "vjp" in vars(kind) else "backward"),
        )
        try:
            with torch.no_grad():
                made = tape.observer.follow_within(
                    backward, SimpleNamespace(**attributes | own), *grads
                )
        finally:
            self.in_backward = False
        with private.no_function_modes():
            made = made if isinstance(made, tuple | list) else (made,)
            tensors = [n for n, each in enumerate(args) if isinstance(each, Tensor)]
            targets = [
                k for k, n in enumerate(tensors) if node.needs_input_grad[n] and made[n] is not None
            ]
            found = [tape.value(made[tensors[k]]) for k in targets]
            self.edits_saved |= any(each.version for each in memories[len(memories) - len(kept) :])
            network, operands = _closed(self._cut(start), values, found)
        if network.draws:
            raise Refusal("draws random numbers in a backward pass", tape.origin())
        return network, targets, operands[len(values) :]


def _closed(
    calls: Sequence[Call], given: Sequence[Value], outputs: Sequence[Value]
) -> tuple[Network, list[Value]]:
    """A network with values of its own, and its operands: those given, and any others it reads."""
    calls = needed_by(calls, outputs)
    made = {result for call in calls for result in call.results}
    read = dict.fromkeys([*(each for call in calls for each in call.operands), *outputs])
    operands = [*given, *(each for each in read if each not in made and each not in given)]
    inputs = [each.like(fill=None) for each in operands]
    own = dict(zip(operands[::-1], inputs[::-1], strict=True))
    copies = []
    for call in calls:
        copies.append(call.on(replaced(call.args, own.__getitem__)))
        own |= zip(call.results, copies[-1].results, strict=True)
    return Network(inputs, copies, [own[each] for each in outputs]), operands
