"""Rewrites a network call by call."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from spiking.kernels.ir.network import Call, Network, Value, replaced, values_in
from spiking.kernels.ir.primitives import aten


class Writer:
    """Collects new calls. They count as made where the call `at` was."""

    def __init__(self, at: Call | None = None) -> None:
        self.calls: list[Call] = []
        self.at = at

    def emit_all(self, op: Any, args: Sequence[Any], results: Sequence[Value]) -> Sequence[Value]:
        """For an operation that returns several tensors."""
        self._append(op, args, results, True, {})
        return results

    def emit(self, op: Any, args: Sequence[Any], like: Value, **kwargs: Any) -> Value:
        """The result has the type of `like`, and a gradient if any argument has one."""
        flows = (
            any(each.requires_grad for each in values_in(args)) and op is not aten.detach.default
        )
        result = like.like(requires_grad=flows and like.dtype.is_floating_point, fill=None)
        self._append(op, args, [result], False, kwargs)
        return result

    def reshaped(self, value: Value, shape: Sequence[int]) -> Value:
        if value.shape == tuple(shape):
            return value
        return self.emit(aten.reshape.default, [value, list(shape)], value.like(shape))

    def moved(self, value: Value, source: int, target: int) -> Value:
        """As `movedim`."""
        order = [axis for axis in range(len(value.shape)) if axis != source]
        order.insert(target, source)
        return self.permuted(value, order)

    def permuted(self, value: Value, order: Sequence[int]) -> Value:
        if value.call and value.call.op is aten.permute.default:
            value, order = value.call.args[0], [value.call.args[1][axis] for axis in order]
        if list(order) == sorted(order):
            return value
        shape = [value.shape[axis] for axis in order]
        return self.emit(aten.permute.default, [value, list(order)], value.like(shape))

    def _append(
        self, op: Any, args: Sequence[Any], results: Sequence[Value], several: bool, kwargs: Any
    ) -> None:
        call = Call(op, tuple(args), kwargs, tuple(results), several=several)
        if self.at:
            call.origin, call.position = self.at.origin, self.at.position
        self.calls.append(call)


Rule = Callable[[Call, Writer], Sequence[Value] | None]  # None keeps the call.


def rewritten_calls(
    calls: Sequence[Call], outputs: Sequence[Value], *rules: Rule
) -> tuple[list[Call], list[Value]]:
    """The first rule that gives results for a call replaces it. The given calls stay usable."""
    writer, new = Writer(), dict[Value, Value]()

    def current(value: Value) -> Value:
        return new.get(value, value)

    for old in calls:
        writer.at = call = dataclasses.replace(old, args=replaced(old.args, current))
        for rule in rules:
            if (results := rule(call, writer)) is not None:
                new.update(zip(call.results, results, strict=True))
                break
        else:
            writer.calls.append(call)
    return writer.calls, list(map(current, outputs))


def rewritten(network: Network, *rules: Rule) -> Network:
    """As `rewritten_calls`, and without the calls that nothing needs any more."""
    return Network(network.inputs, *rewritten_calls(network.calls, network.outputs, *rules))


def inlined(network: Network, args: Sequence[Any], writer: Writer) -> list[Value]:
    """Writes the network's calls on these arguments, and returns its outputs."""
    own = dict(zip(network.inputs, args, strict=True))
    for call in network.calls:
        writer.calls.append(copy := call.on(replaced(call.args, own.__getitem__)))
        own.update(zip(call.results, copy.results, strict=True))
    return [own[each] for each in network.outputs]
