"""Splits a loop into the work that is done once, for all steps at once, and step by step."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from spiking.kernels.backends.gpu.geometry import WIDEST_RESIDENT
from spiking.kernels.ir.loop import Loop, as_state
from spiking.kernels.ir.network import Call, Network, Value, needed_by
from spiking.kernels.ir.primitives import CustomGradient
from spiking.kernels.passes.batching import batched
from spiking.kernels.passes.clusters import Cluster, clusters
from spiking.kernels.passes.lower import Lowered, lower
from spiking.kernels.passes.rules import NoKernel
from spiking.kernels.runtime.fused import FusedLoop, FusedStep, Operand

_WORTH_A_KERNEL = 3  # Passes over memory, in a cluster that has no cycle.


class Decision(NamedTuple):
    """How some calls of the body run: hoisted, batched, tiled, resident, alternating or plain."""

    how: str
    calls: Sequence[Call]
    obstacle: str = ""  # What kept them from a faster way.


@dataclass
class Options:
    """`eager` gives any pointwise work a kernel, however little it is. Decisions are collected."""

    backend: str
    name: str = "compiled"
    eager: bool = False
    decisions: list[Decision] = field(default_factory=list)


def partition(loop: Loop, finals: Iterable[int], options: Options) -> Network:
    """A network that is called as the loop is, but returns only the last states in `finals`."""
    return _Partition(loop, options).network([loop.states[index] for index in finals])


class _Partition:
    def __init__(self, loop: Loop, options: Options) -> None:
        self.loop, self.options = loop, options
        self.steps = Value((), torch.int64, torch.device("cpu"), name="steps")
        self.sequences = {each: each.over_time() for each in loop.inputs}
        self.firsts = {each: each.like() for each in loop.states}
        self.inputs = [self.steps, *self.sequences.values(), *self.firsts.values(), *loop.constants]
        self.constants = {each: each for each in loop.constants}
        self.lasts: dict[Value, Value] = {}
        self.calls: list[Call] = []

    def network(self, finals: Sequence[Value]) -> Network:
        calls, updates = _needed(self.loop, finals)
        hoisted = []
        for call in calls:
            # One backward pass on the sum of all steps' gradients must equal one for each step.
            linear = type(call.op) is not CustomGradient or call.op.is_linear
            if linear and not call.draws and all(each in self.constants for each in call.operands):
                hoisted.append(call)
                self.constants |= {each: each for each in call.results}
        self.calls += hoisted
        self._decide("hoisted", hoisted)
        found = clusters([c for c in calls if c not in hoisted], updates, self.options.eager)
        for cluster in found:
            others = [each for each in found if each is not cluster]
            wanted = {*self.loop.outputs, *(updates[s] for each in others for s in each.states)}
            wanted.update(v for each in others for call in each.calls for v in call.operands)
            self._add(cluster, updates, wanted, finals)
        outputs = [*map(self._sequence, self.loop.outputs), *(self.lasts[each] for each in finals)]
        return Network(self.inputs, self.calls, outputs).verify()

    def _add(
        self, cluster: Cluster, updates: Mapping[Value, Value], wanted: set[Value], finals: Any
    ) -> None:
        loop = _loop_of(cluster, updates, wanted, self.constants, self.loop.outputs)
        keeps_state = any(each in finals for each in loop.states)
        worthwhile = cluster.cyclic or self.options.eager or cluster.work >= _WORTH_A_KERNEL
        obstacle = ""
        if cluster.fusible and worthwhile and _holds_floats(loop):
            try:
                lowered = _within_limits(lower(loop, self.options.name), loop, self.options)
            except NoKernel as error:
                obstacle = str(error)
            else:
                self._decide("resident" if lowered.samples else "tiled", cluster.calls)
                self.calls += lowered.derived
                op, derived = _fused(loop, lowered, self.options, keeps_state)
                self._run(op, loop, derived, keeps_state)
                return
        if _only_counts(loop):
            self._decide("hoisted", cluster.calls)
            (state,), by = loop.states, cluster.calls[0].args[1]
            self.lasts[state] = last = state.like()
            self.calls.append(
                Call(_Count(state), (self.firsts[state], by, self.steps), {}, (last,))
            )
            return
        if cluster.cyclic:
            alternating = _alternating(loop, self.options)
            self._decide("plain" if alternating is loop else "alternating", cluster.calls, obstacle)
            self._run(alternating, loop, [], True)
            return
        for member in _in_order(cluster, updates):
            if type(member) is Value:
                self._shift(member, updates[member])
            else:
                self._batch(member)

    def _batch(self, call: Any) -> None:
        varies = any(each in self.sequences for each in call.operands)
        if varies and (found := batched(call, self.sequences, self.steps)):
            self.calls += found[0]
            self.sequences |= zip(call.results, found[1], strict=True)
            self._decide("batched", [call])
        else:
            loop = _loop_of(Cluster([call], False, False), {}, {*call.results}, self.constants)
            self._run(loop, loop, [], True)
            self._decide("plain", [call])

    def _shift(self, state: Value, update: Value) -> None:
        results = self.sequences[state], self.lasts[state] = state.over_time(), state.like()
        args = self.firsts[state], self._sequence(update)
        self.calls.append(Call(_Shift(state), args, {}, results, several=True))

    def _run(self, op: Any, loop: Loop, derived: Sequence[Value], keeps_state: bool) -> None:
        inputs, firsts = map(self._sequence, loop.inputs), map(self.firsts.__getitem__, loop.states)
        args = self.steps, *inputs, *firsts, *loop.constants, *derived
        outputs = {each: each.over_time() for each in loop.outputs}
        lasts = {each: each.like() for each in loop.states if keeps_state}
        self.calls.append(Call(op, args, {}, (*outputs.values(), *lasts.values()), several=True))
        self.sequences |= outputs
        self.lasts |= lasts

    def _sequence(self, value: Value) -> Value:
        if value in self.sequences:
            return self.sequences[value]
        self.calls.append(Call(_repeated, (value, self.steps), {}, (result := value.over_time(),)))
        return result

    def _decide(self, how: str, calls: Sequence[Call], obstacle: str = "") -> None:
        if calls:
            self.options.decisions.append(Decision(how, calls, obstacle))


def _repeated(constant: Tensor, steps: int) -> Tensor:
    return constant.expand(steps, *constant.shape).clone()


class _Shift(NamedTuple):
    """A state that is not fed back is the sequence of its updates, one step late."""

    state: Value

    def __call__(self, first: Tensor | float, updates: Tensor) -> tuple[Tensor, Tensor]:
        return torch.cat([as_state(first, self.state)[None], updates[:-1]]), updates[-1].clone()


class _Count(NamedTuple):
    """A counter's last value, as of a batch norm that is called in each step."""

    state: Value

    def __call__(self, first: Tensor | float, by: int, steps: int) -> Tensor:
        return as_state(first, self.state) + by * steps


def _only_counts(loop: Loop) -> bool:
    if loop.outputs or len(loop.states) != 1 or len(loop.body.calls) != 1:
        return False
    (state,), (call,) = loop.states, loop.body.calls
    adds = call.name == "add" and not call.kwargs and loop.updates == call.results
    by_a_number = [*map(type, call.args)] == [Value, int] and call.args[0] is state
    return adds and by_a_number and state.dtype == torch.int64


def _needed(loop: Loop, finals: Sequence[Value]) -> tuple[list[Call], dict[Value, Value]]:
    """Without the states that nothing depends on."""
    updates, states = dict(zip(loop.states, loop.updates, strict=True)), set(finals)
    while True:
        roots = [*loop.outputs, *(updates[each] for each in states)]
        calls = needed_by(loop.body.calls, roots)
        read = {*roots, *(each for call in calls for each in call.operands)}
        if (found := read.intersection(updates)) <= states:
            return calls, {state: update for state, update in updates.items() if state in states}
        states |= found


def _loop_of(
    cluster: Cluster,
    updates: Mapping[Value, Value],
    wanted: set[Value],
    constants: Mapping[Value, Value],
    first: Sequence[Value] = (),
) -> Loop:
    """Its outputs are those of its values that are `wanted`, with any of `first` ahead."""
    own = dict.fromkeys(
        [*(each for call in cluster.calls for each in call.results), *cluster.states]
    )
    carried = {state: updates[state] for state in cluster.states}
    read = [*(each for call in cluster.calls for each in call.operands), *carried.values()]
    foreign = [each for each in dict.fromkeys(read) if each not in own]
    outputs = [each for each in dict.fromkeys([*first, *own]) if each in own and each in wanted]
    inputs = [each for each in foreign if each not in constants]
    return Loop.of(cluster.calls, inputs, carried, [v for v in foreign if v in constants], outputs)


def _in_order(cluster: Cluster, updates: Mapping[Value, Value]) -> list[Any]:
    """The members of a cluster that has no cycle, each after those that it reads."""
    waiting = {state: updates[state] for state in cluster.states}
    missing, ordered = {*waiting, *(r for call in cluster.calls for r in call.results)}, list[Any]()
    calls = cluster.calls
    while missing:
        states = [
            state for state, update in waiting.items() if state in missing and update not in missing
        ]
        missing.difference_update(states)
        ordered += states
        for call in calls:
            if call.results[0] in missing and missing.isdisjoint(call.operands):
                missing.difference_update(call.results)
                ordered.append(call)
    return ordered


def _holds_floats(loop: Loop) -> bool:
    """Counters alone are cheap with torch, and may outgrow the whole numbers of a float."""
    values = [*loop.body.inputs, *(each for call in loop.body.calls for each in call.results)]
    return any(each.dtype.is_floating_point for each in values)


def _within_limits(lowered: Lowered, loop: Loop, options: Options) -> Lowered:
    on_gpu = loop.body.outputs[0].device.type != "cpu" or options.backend in ("triton", "cupy")
    if on_gpu and max(node.width for node in lowered.step.nodes) > WIDEST_RESIDENT:
        raise NoKernel(f"more than {WIDEST_RESIDENT:,} neurons that depend on each other on a GPU")
    return lowered


def _fused(
    loop: Loop, lowered: Lowered, options: Options, keeps_state: bool
) -> tuple[FusedLoop, list[Value]]:
    """With the derived constants, which it takes after the loop's own operands."""
    used = [*(use.operand for use in lowered.coefficients), *lowered.weights]
    derived = [each for each in dict.fromkeys(used) if each not in loop.constants]
    index = {value: n for n, value in enumerate([*loop.body.inputs, *derived])}
    op = FusedLoop(
        loop,
        lowered.step,
        lowered.numbers,
        lowered.real,
        lowered.samples,
        [use and Operand(index[use.operand], use.shape) for use in lowered.inputs],
        [Operand(index[use.operand], use.shape) for use in lowered.coefficients],
        [index[each] for each in lowered.weights],
        options.backend,
        keeps_state,
    )
    return op, derived


def _alternating(loop: Loop, options: Options) -> Loop:
    """The same loop, with each worthwhile run of pointwise calls in its body as one kernel."""
    found, calls = clusters(loop.body.calls, {}, False), list[Call]()
    constants, fused = {each: each for each in loop.constants}, False
    for cluster in found:
        wanted = {
            v for each in found if each is not cluster for c in each.calls for v in c.operands
        }
        part = _loop_of(cluster, {}, wanted.union(loop.body.outputs), constants)
        try:
            worthwhile = cluster.fusible and cluster.work >= _WORTH_A_KERNEL and _holds_floats(part)
            lowered = lower(part, options.name) if worthwhile and part.outputs else None
        except NoKernel:
            lowered = None
        if lowered is None:
            calls += cluster.calls
            continue
        op, derived = _fused(part, lowered, options, False)
        args, fused = (*part.body.inputs, *derived), True
        calls += [*lowered.derived, Call(FusedStep(op), args, {}, part.outputs, several=True)]
    if not fused:
        return loop
    return Loop(
        Network(loop.body.inputs, calls, loop.body.outputs), loop.input_count, loop.state_count
    )
