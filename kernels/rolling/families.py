"""Groups a loop's calls into families: the same line of the same layer, in each step."""

import heapq
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any, NamedTuple

import torch

from spiking.kernels.ir.network import Call, Origin, Value, frozen, replaced
from spiking.kernels.ir.primitives import CustomGradient, aten
from spiking.kernels.rolling.sequences import steps_of

_ARITHMETIC = ("add", "sub", "rsub", "mul", "div", "remainder", "lt", "le", "gt", "ge", "eq", "ne")
# A number that changes from step to step, such as `t` in `t < lengths`, becomes a tensor.
WITH_A_TENSOR = {
    getattr(getattr(aten, name), overload): getattr(aten, name).Tensor
    for name in _ARITHMETIC
    for overload in ("Scalar", "Tensor")
}
WITH_A_TENSOR[aten.pow.Tensor_Scalar] = aten.pow.Tensor_Tensor
_FREE_NUMBERS = {aten.select.int: (2,), aten.slice.Tensor: (2, 3), aten.full.default: (1,)}
_FREE_NUMBERS |= dict.fromkeys(WITH_A_TENSOR, (1,))


class Irregular(Exception):
    """The steps differ too much to share one body. The text completes "the loop ..."."""

    def __init__(self, cause: str, origin: Origin) -> None:
        super().__init__(cause)
        self.origin = origin


@dataclass(eq=False)
class Family:
    """Its calls, by the number of their step. Some steps may have none."""

    members: dict[int, Call] = field(default_factory=dict)

    @property
    def first(self) -> Call:
        return next(iter(self.members.values()))

    def column(self, steps: int, *place: int) -> list[Any]:
        """The argument at this place in each step, or None in a step without the call."""
        found: list[Any] = [None] * steps
        for step, call in self.members.items():
            argument = call.args[place[0]]
            found[step] = argument[place[1]] if place[1:] else argument
        return found

    def has_fixed_numbers(self) -> bool:
        free = [n for n in _FREE_NUMBERS.get(self.first.op, ()) if n < len(self.first.args)]
        numbers = [n for n in free if type(self.first.args[n]) is not Value]
        return len({frozen([c.args[n] for n in numbers]) for c in self.members.values()}) == 1


class Source(NamedTuple):
    """Which result of which family a value is, and in which step."""

    family: Family
    result: int
    step: int


def keys_of(step: Sequence[Call], depth: int) -> list[Hashable]:
    """For each call of one step, what it shares with its family. `depth` is that of the loop."""
    starts: dict[Any, int] = {}
    counts: Counter[Hashable] = Counter()
    keys: list[Hashable] = []
    for call in step:
        site, turns = call.position
        inner = tuple([turn - starts.setdefault(run, turn) for run, turn in turns[depth + 1 :]])
        free = _FREE_NUMBERS.get(call.op, ())
        args = [
            type(a) if n in free and type(a) is not Value else a for n, a in enumerate(call.args)
        ]
        form = frozen(replaced(args, _type_of)), frozen(call.kwargs)
        key = site, inner, call.op, form, tuple(map(_type_of, call.results))
        counts[key] += 1
        keys.append((key, counts[key]))
    return keys


def _type_of(value: Value) -> tuple[Any, ...]:
    return value.shape, value.dtype, value.device


class Families:
    """The families of some steps. Those that need no loop are moved ahead of it, into `ahead`."""

    def __init__(self, steps: Sequence[Sequence[Call]], keys: Sequence[Sequence[Hashable]]) -> None:
        self.count, found = len(steps), dict[Hashable, Family]()
        self.sources: dict[Value, Source] = {}
        for number, (calls, own) in enumerate(zip(steps, keys, strict=True)):
            for call, key in zip(calls, own, strict=True):
                family = found.get(key) or found.setdefault(key, Family())
                family.members[number] = call
                self.sources |= {v: Source(family, n, number) for n, v in enumerate(call.results)}
        self._same: dict[Value, Value] = {}
        self._moved: set[Call] = set()
        self.hoisted: list[Call] = []
        self.inside = [each for each in found.values() if not self._leaves(each, False)]
        draws = [each for each in self.inside if each.first.draws]
        if draws and all(map(self._reads_no_step, draws)):  # All or none, to keep their order.
            self.inside = [each for each in self.inside if not self._leaves(each, True)]
        self.ahead = [call for calls in steps for call in calls if call in self._moved]
        self._draws = [[call for call in calls if call.draws] for calls in steps]

    def _reads_no_step(self, family: Family) -> bool:
        calls = family.members.values()
        return not any(each in self.sources for call in calls for each in call.operands)

    def _leaves(self, family: Family, with_draws: bool) -> bool:
        """Moves the family out of the loop, if that is where it belongs."""
        calls, first = list(family.members.values()), family.first
        for call in calls if self._same else ():
            call.args = replaced(call.args, lambda each: self._same.get(each, each))
        if (first.draws and not with_draws) or not self._reads_no_step(family):
            return False
        # One backward pass on the sum of all steps' gradients must equal one for each step.
        linear = type(first.op) is not CustomGradient or first.op.is_linear
        fixed, usual = family.has_fixed_numbers(), 2 * len(calls) >= self.count
        same = fixed and all(call.operands == first.operands for call in calls)
        if len(calls) == 1 and 0 in family.members and self._starts_a_sequence(first):
            return False
        if same and linear and not first.draws:
            self.hoisted += calls[1:2]
            for call in calls[1:]:
                self._same.update(zip(call.results, first.results, strict=True))
        elif usual and not first.draws and (fixed or first.op in WITH_A_TENSOR):
            return False
        self._moved.update(calls)
        for call in calls:
            for result in call.results:
                del self.sources[result]
        return True

    def _starts_a_sequence(self, call: Call) -> bool:
        """As `x[0] / 2` does in a first step. Outside, its gradient would cost a pass over `x`."""
        rest = [None] * (self.count - 1)
        pointwise = torch.Tag.pointwise in getattr(call.op, "tags", ())
        return pointwise and any(steps_of([each, *rest]) for each in call.operands)

    def needed_for(self, values: Iterable[Value]) -> list[Family]:
        """The families behind these values, and the draws, in an order that fits all steps."""
        waiting = [self.sources[each].family for each in values]
        waiting += [each for each in self.inside if each.first.draws]
        earlier: dict[Family, set[Family]] = {}
        while waiting:
            if (family := waiting.pop()) not in earlier:
                reads = [
                    (n, self.sources.get(v)) for n, c in family.members.items() for v in c.operands
                ]
                earlier[family] = {each.family for n, each in reads if each and each.step == n}
                waiting += {each.family for _, each in reads if each}
        for draws in self._draws:
            found = [self.sources.get(call.results[0]) for call in draws]
            for before, after in pairwise(each.family for each in found if each):
                earlier[after].add(before)
        return self._sorted(earlier)

    def _sorted(self, earlier: dict[Family, set[Family]]) -> list[Family]:
        """As near to the user's order as can be, so that the same code gives the same kernel."""
        numbers = {family: n for n, family in enumerate(self.inside)}
        sorter, ready, ordered = TopologicalSorter(earlier), list[int](), list[Family]()
        try:
            sorter.prepare()
        except CycleError as error:
            raise Irregular(
                "changes the order of its work", error.args[1][0].first.origin
            ) from None
        while sorter.is_active():
            for family in sorter.get_ready():
                heapq.heappush(ready, numbers[family])
            ordered.append(self.inside[heapq.heappop(ready)])
            sorter.done(ordered[-1])
        return ordered
