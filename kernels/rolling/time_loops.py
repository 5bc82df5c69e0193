"""Decides which of the Python loops on a tape go through time, and rolls them."""

import math
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from itertools import groupby, pairwise
from typing import Any, NamedTuple

from spiking.kernels.ir.network import Call, Network, Origin, Value
from spiking.kernels.ir.primitives import aten
from spiking.kernels.ir.rewriting import Writer, rewritten, rewritten_calls
from spiking.kernels.rolling import regular_forms
from spiking.kernels.rolling.body import rolled
from spiking.kernels.rolling.families import Families, Irregular, keys_of
from spiking.kernels.rolling.sequences import joined_steps

_MOST_PHASES = 8  # Into which one loop is cut, if its steps differ.


class TimeLoop(NamedTuple):
    """A Python loop, as the calls of each step and the keys of their families."""

    origin: Origin
    steps: Sequence[Sequence[Call]]
    keys: Sequence[Sequence[Hashable]]

    def part(self, start: int, stop: int) -> "TimeLoop":
        return TimeLoop(self.origin, self.steps[start:stop], self.keys[start:stop])


class Unrolled(NamedTuple):
    """Some steps of a loop that stay calls of their own, and why."""

    origin: Origin
    steps: int
    cause: Irregular


def roll(
    inputs: Sequence[Value], calls: Sequence[Call], outputs: Sequence[Value]
) -> tuple[Network, list[Unrolled]]:
    """A network that computes what the calls do, with a `RolledLoop` for each time loop."""
    calls, outputs = rewritten_calls(calls, outputs, *regular_forms.rules_for(calls))
    rolling = _Rolling(outputs)
    for part in reversed(_parts(calls, 0)[1]):
        if isinstance(part, TimeLoop):
            rolling.add_loop(part)
        else:
            rolling.add([part])
    network = rewritten(Network(inputs, rolling.calls[::-1], outputs), joined_steps)
    read = {*network.outputs, *(each for call in network.calls for each in call.operands)}

    def selected(call: Call, writer: Writer) -> list[Value] | None:
        if call.op is not aten.unbind.int or len(read.intersection(call.results)) > 2:
            return None
        base, axis = (*call.args, 0)[:2]
        parts = enumerate(call.results)
        return [writer.emit(aten.select.int, [base, axis, n], each) for n, each in parts]

    return rewritten(network, selected).verify(), rolling.unrolled[::-1]


def _parts(calls: Sequence[Call], depth: int) -> tuple[int, list[Call | TimeLoop]]:
    """Of nested loops, it takes those whose rolling saves the most calls, and gives that number."""
    saved, parts = 0, list[Call | TimeLoop]()
    for run, group in groupby(zip(_turns(calls, depth), calls, strict=True), lambda x: x[0][0]):
        steps = [[call for _, call in step] for _, step in groupby(group, lambda x: x[0][1])]
        own = [call for step in steps for call in step]
        if run is None:
            parts += own
            continue
        best = _parts(own, depth + 1)
        if len(steps) > 1 and not _goes_through_layers(steps):
            keys = [keys_of(step, depth) for step in steps]
            saving = len(own) - len({key for step in keys for key in step})
            if saving > best[0] and 4 * saving >= len(own):
                best = saving, [TimeLoop(run.origin, steps, keys)]
        saved += best[0]
        parts += best[1]
    return saved, parts


def _turns(calls: Sequence[Call], depth: int) -> list[tuple[Any, int]]:
    """Each call's loop and turn. What `sum` does between a generator's turns belongs to them."""
    turns = [(*call.position.turns[depth:], (None, 0))[0] for call in calls]
    for before, after in pairwise([n for n, (run, _) in enumerate(turns) if run]):
        if turns[before][0] is turns[after][0]:
            turns[before:after] = [turns[before]] * (after - before)
    return turns


def _goes_through_layers(steps: Sequence[Sequence[Call]]) -> bool:
    """Whether most turns have weights of their own, and those are most of the weights."""
    weights = [set(_weights(step)) for step in steps]
    uses = Counter(weight for own in weights for weight in own)
    sizes = [math.prod(weight.shape) * (1 if count == 1 else -1) for weight, count in uses.items()]
    with_their_own = sum(any(uses[each] == 1 for each in own) for own in weights)
    return sum(sizes) > 0 and 2 * with_their_own > len(steps)


def _weights(calls: Sequence[Call]) -> Iterator[Value]:
    for call in calls:
        if call.name in ("product", "convolution"):
            weight = call.args[1]
            while weight.call and weight.call.operands and weight.call.name != "select":
                weight = max(weight.call.operands, key=lambda each: math.prod(each.shape))
            yield weight


class _Rolling:
    """Goes from the last call to the first, so that it knows what each loop must give."""

    def __init__(self, outputs: Sequence[Value]) -> None:
        self.calls: list[Call] = []
        self.needed = set(outputs)
        self.unrolled: list[Unrolled] = []

    def add(self, calls: Sequence[Call]) -> None:
        for call in reversed(calls):
            if call.draws or not self.needed.isdisjoint(call.results):
                self.calls.append(call)
                self.needed.update(call.operands)

    def add_loop(self, loop: TimeLoop) -> None:
        """If need be in phases of like steps, and then without the first step of each."""
        if (cause := self._try(loop)) is None:
            return
        left, stop = 0, len(loop.steps)
        lengths = [len(list(phase)) for _, phase in groupby(loop.keys)]
        for length in reversed(lengths if len(lengths) <= _MOST_PHASES else [stop]):
            phase, stop = loop.part(stop - length, stop), stop - length
            if length > 1 and self._try(phase) is None:
                continue
            if length > 2 and self._try(phase.part(1, length)) is None:
                phase = phase.part(0, 1)
            self.add([call for step in phase.steps for call in step])
            left += len(phase.steps)
        if left:
            self.unrolled.append(Unrolled(loop.origin, left, cause))

    def _try(self, loop: TimeLoop) -> Irregular | None:
        families = Families(loop.steps, loop.keys)
        try:
            self.add(rolled(families, self.needed, loop.origin))
        except Irregular as cause:
            return cause
        return None
