"""Rules that make the steps of a loop look alike, where Python spelled them differently."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import torch

from spiking.kernels.ir.network import Call, Network, Value
from spiking.kernels.ir.primitives import CustomGradient, aten
from spiking.kernels.ir.rewriting import Rule, Writer
from spiking.kernels.rolling.repeats import without_repeats

LONGEST_DELAY = 32  # In steps. Each costs a state.


def rules_for(calls: Sequence[Call]) -> list[Rule]:
    """The rules, with what they need to know about the whole tape."""
    return [_without_detours, without_repeats, _WithBackward(calls), _RingReads(calls)]


def _without_detours(call: Call, writer: Writer) -> list[Value] | None:
    if call.op is aten.clone.default:  # Nothing is changed in place, and any layout will do.
        return [call.args[0]]
    source = call.args[0].call if call.args and type(call.args[0]) is Value else None
    if source and call.op is source.op is aten.permute.default:
        return [writer.permuted(*call.args)]
    if source and call.op is aten.select.int and _stack_axis(call.args[0]) == call.args[1]:
        part = source.args[0][call.args[2]]
        return [part] if part.dtype == call.results[0].dtype else None
    return None


def _stack_axis(value: Value) -> int | None:
    if value.call is None or value.call.op is not aten.stack.default:
        return None
    return int((*value.call.args, 0)[1] % len(value.shape))


class _WithBackward:
    """An autograd function has no backward pass in a first step, while its input has no gradient.

    It may as well have that of the later steps, which nothing will call.
    """

    def __init__(self, calls: Sequence[Call]) -> None:
        functions = {call.op: None for call in calls if type(call.op) is CustomGradient}
        whole = {self._forward(each): each for each in functions if each.targets}
        lacking = [each for each in functions if not each.targets]
        self._whole = {each: whole.get(self._forward(each)) for each in lacking}

    @staticmethod
    def _forward(function: CustomGradient) -> Any:
        forward = function.forward
        results = forward.outputs[: function.count]
        return function.__name__, Network(forward.inputs, forward.calls, results).signature

    def __call__(self, call: Call, writer: Writer) -> Sequence[Value] | None:
        whole = self._whole.get(call.op) if type(call.op) is CustomGradient else None
        if whole is None or any(each.requires_grad for each in call.operands):
            return None
        writer.calls.append(dataclasses.replace(call, op=whole))
        return call.results


class _RingReads:
    """Each neuron's read from a ring buffer becomes a choice among the ring's slots.

    With the newest slot first, the k-th choice is always what was written k steps ago.
    """

    def __init__(self, calls: Sequence[Call]) -> None:
        self._written = {each: n for n, call in enumerate(calls) for each in call.results}
        reads = [call for call in calls if call.name in ("index", "gather")]
        axes = {call.position.site: _stack_axis(call.args[0]) for call in reads}
        self._axes = {site: axis for site, axis in axes.items() if axis is not None}

    def __call__(self, call: Call, writer: Writer) -> list[Value] | None:
        axis = self._axes.get(call.position.site) if call.name in ("index", "gather") else None
        if axis is None or len((ring := call.args[0]).shape) <= axis:
            return None
        if ring.shape[axis] > LONGEST_DELAY:
            return None
        slot = ring.like(ring.shape[:axis] + ring.shape[axis + 1 :])
        if call.name == "gather":
            shape = (*ring.shape[:axis], 1, *ring.shape[axis + 1 :])
            if (call.args[1] % len(shape), call.args[2].shape) != (axis, shape):
                return None
            index = writer.reshaped(call.args[2], slot.shape)
            return [writer.reshaped(self._chosen(ring, axis, index, slot, writer), shape)]
        indices = {n: each for n, each in enumerate(call.args[1]) if each is not None}
        index = indices.pop(axis, None)
        if index is None or len(indices) != 1 or index.dtype != torch.int64:
            return None
        ((other, everyone),) = indices.items()
        counts = everyone.call and everyone.call.op is aten.arange.default
        if not counts or not index.shape == everyone.shape == (ring.shape[other],):
            return None
        neurons = other - (other > axis)
        index = writer.emit(aten.remainder.Scalar, [index, ring.shape[axis]], index)
        index = writer.reshaped(index, (*index.shape, *[1] * (len(slot.shape) - neurons - 1)))
        chosen = self._chosen(ring, axis, index, slot, writer)
        # Indices on axes that are not neighbours give the result's first axis.
        return [chosen if abs(other - axis) == 1 else writer.moved(chosen, neurons, 0)]

    def _chosen(self, ring: Value, axis: int, index: Value, slot: Value, writer: Writer) -> Value:
        if ring.call and _stack_axis(ring) == axis:
            slots = ring.call.args[0]
        else:
            numbers = range(ring.shape[axis])
            slots = [writer.emit(aten.select.int, [ring, axis, n], slot) for n in numbers]
            for each in slots:
                each.fill = ring.fill

        def age(number: int) -> tuple[int, int]:
            call = slots[number].call
            untouched = call is None or (call.name == "select" and call.args[0].shape == ring.shape)
            return -1 if untouched else self._written.get(slots[number], -1), number

        oldest, *others = sorted(range(len(slots)), key=age)
        chosen: Value = slots[oldest]
        for number in others:
            here = writer.emit(aten.eq.Scalar, [index, number], index.like(dtype=torch.bool))
            chosen = writer.emit(aten.where.self, [here, slots[number], chosen], slot)
        return chosen
