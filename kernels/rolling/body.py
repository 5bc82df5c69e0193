"""Builds one body for all steps of a loop, from its families.

An argument that an earlier step made becomes a state. One that comes from outside becomes a
constant or an input. Where steps take it from different places, a flag for each step chooses.
"""

from collections import defaultdict
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from spiking.kernels.ir.loop import Loop
from spiking.kernels.ir.network import Call, Origin, Value, frozen
from spiking.kernels.ir.primitives import Constant, CustomGradient, aten
from spiking.kernels.ir.rewriting import Writer
from spiking.kernels.rolling.families import WITH_A_TENSOR, Families, Family, Irregular
from spiking.kernels.rolling.regular_forms import LONGEST_DELAY
from spiking.kernels.rolling.sequences import steps_of

_MOST_CHOICES = 4
# In a step that does not need them, these turn finite numbers and a zero gradient into the same.
_HARMLESS = {"add", "sub", "rsub", "mul", "neg", "clone", "_to_copy", "detach", "where", "product"}
_HARMLESS |= {"reshape", "permute", "expand", "lt", "le", "gt", "ge", "eq", "ne"}
Column = Sequence[Value | None]  # One value for each step. None is for a step that needs none.


@dataclass(eq=False)
class RolledLoop:
    """A loop of a known length. It returns its outputs, and the last states in `finals`."""

    loop: Loop
    steps: int
    finals: Sequence[int]
    hoisted: Sequence[Call]  # What was the same in each step, and now stands ahead of the loop.
    __name__ = "loop"

    @property
    def draws(self) -> bool:
        return self.loop.draws

    def __call__(self, *operands: Any) -> list[Tensor]:
        found, count = self.loop(self.steps, *operands), len(self.loop.outputs)
        return [*found[:count], *(found[count + index] for index in self.finals)]

    def details(self) -> list[str]:
        return self.loop.details()


def rolled(families: Families, needed: Collection[Value], origin: Origin) -> list[Call]:
    """Calls that replace the steps', and make those of their values that are `needed` later."""
    wanted = [each for each in families.sources if each in needed]
    ordered = families.needed_for(wanted)
    if not ordered:
        return families.ahead
    return [*families.ahead, *_Body(families, ordered).calls(wanted, origin)]


class _Body:
    def __init__(self, families: Families, ordered: Sequence[Family]) -> None:
        self.sources, self.steps = families.sources, families.count
        self.outside, self.inside, self.hoisted = Writer(), Writer(), families.hoisted
        self.made = {family: _results_of(family) for family in ordered}
        # Each maps a value of the body to what the loop is given for it.
        self.inputs: dict[Value, Value] = {}
        self.firsts: dict[Value, Value | float] = {}
        self.constants: dict[Value, Value] = {}
        self.updates: dict[Value, Value] = {}
        self._known: dict[Hashable, Value] = {}
        for family in ordered:
            self.outside.at = self.inside.at = family.first
            self._add(family)

    def calls(self, wanted: Sequence[Value], origin: Origin) -> list[Call]:
        by_step: dict[Value, dict[int, Value]] = defaultdict(dict)
        for value in wanted:
            family, result, step = self.sources[value]
            by_step[self.made[family][result]][step] = value
        last = self.steps - 1
        finals = {self._state_for(v): own[last] for v, own in by_step.items() if [*own] == [last]}
        outputs = {v: v.over_time(self.steps) for v, own in by_step.items() if [*own] != [last]}
        loop = Loop.of(
            self.inside.calls, [*self.inputs], self.updates, [*self.constants], [*outputs]
        )
        op = RolledLoop(
            loop.verify(), self.steps, list(map(loop.states.index, finals)), self.hoisted
        )
        args = *self.inputs.values(), *self.firsts.values(), *self.constants.values()
        whole = Call(op, args, {}, (*outputs.values(), *finals.values()), origin, True)
        self.outside.calls.append(whole)
        for value, sequence in outputs.items():
            parts = [by_step[value].get(step) or value.like() for step in range(self.steps)]
            self.outside.emit_all(aten.unbind.int, [sequence], parts)
        return self.outside.calls

    def _add(self, family: Family) -> None:
        call, args = family.first, list[Any]()
        for n, argument in enumerate(call.args):
            if type(argument) is list:
                places = enumerate(argument)
                args.append([self._argument(family, each, n, k) for k, each in places])
            else:
                args.append(self._argument(family, argument, n))
        op = call.op
        if not family.has_fixed_numbers():
            op, args[1] = WITH_A_TENSOR.get(op), self._numbers(family)
        self.inside.calls.append(
            Call(op, tuple(args), call.kwargs, self.made[family], call.origin, call.several)
        )

    def _argument(self, family: Family, argument: Any, *place: int) -> Any:
        if type(argument) is not Value:
            return argument
        call, value = family.first, self._read(family.column(self.steps, *place), family.first)
        by_a_number = call.name == "div" and len(call.operands) == 1 and call.args[1] != 0
        if len(family.members) == self.steps:
            return value
        cheap = type(call.op) is CustomGradient or torch.Tag.pointwise in getattr(
            call.op, "tags", ()
        )
        cheap |= call.name in _HARMLESS - {"product"}
        if call.draws or not (cheap or 2 * len(family.members) >= self.steps):
            raise Irregular(f"calls `{call.origin.function}` in only some steps", call.origin)
        if call.name in _HARMLESS or by_a_number:
            return value
        one = self._constant(self._table([1], value.like(()), ()))
        return self._chosen(family.members, value, one)

    def _read(self, column: Column, call: Call) -> Value:
        places: dict[tuple[Value, int], list[int]] = defaultdict(list)
        outer: list[int] = []
        for step, value in enumerate(column):
            if value and (source := self.sources.get(value)):
                places[self.made[source.family][source.result], step - source.step].append(step)
            elif value:
                outer.append(step)
        if len(places) > _MOST_CHOICES or any(lag > LONGEST_DELAY for _, lag in places):
            cause = (
                f"reads results that are more than {LONGEST_DELAY} steps old, or of changing age"
            )
            raise Irregular(cause, call.origin)
        choices: list[tuple[list[int], Value]] = []
        for (value, lag), steps in places.items():
            early, outer = [n for n in outer if n < lag], [n for n in outer if n >= lag]
            firsts = [column[step] if step in early else None for step in range(lag)]
            choices.append((early + steps, self._delayed(value, firsts)))
        if outer:
            own = set(outer)
            choices.append(
                (outer, self._given([v if n in own else None for n, v in enumerate(column)]))
            )
        (_, found), *others = sorted(choices, key=lambda each: -each[0][-1])
        for steps, value in others:
            found = self._chosen(steps, value, found)
        return found

    def _chosen(self, steps: Collection[int], value: Value, otherwise: Value) -> Value:
        if (key := (frozenset(steps), value, otherwise)) not in self._known:
            flags = [step in key[0] for step in range(self.steps)]
            flag = self._each_step(flags, value.like((), dtype=torch.bool))
            self._known[key] = self.inside.emit(aten.where.self, [flag, value, otherwise], value)
        return self._known[key]

    def _delayed(self, value: Value, firsts: Column) -> Value:
        """The value as it was `len(firsts)` steps ago. Until there is one, it is the `firsts`."""
        for first in reversed(firsts):
            start = 0.0 if first is None else first if (fill := _fill(first)) is None else fill
            if (key := (value, frozen(start))) not in self._known:
                flows = value.requires_grad or (first is not None and first.requires_grad)
                state = self._known[key] = value.like(requires_grad=flows)
                self.updates[state], self.firsts[state] = value, start
            value = self._known[key]
        return value

    def _state_for(self, value: Value) -> Value:
        known = (state for state, update in self.updates.items() if update is value)
        return next(known, None) or self._delayed(value, [None])

    def _given(self, column: Column) -> Value:
        values = [each for each in column if each]
        first, steps, fills = values[0], steps_of(column), list(map(_fill, values))
        if None not in fills and len(set(map(repr, fills))) == 1:
            return self._constant(first)
        if steps is None and len(set(values)) == 1:
            return self._constant(first)
        if None not in fills and not first.shape:
            return self._each_step([_fill(each or first) for each in column], first)
        if (key := steps or tuple(column)) not in self._known:
            stacked = [each or first for each in column], 0
            sequence = first.over_time(self.steps)
            self._input(
                key,
                steps.view(self.outside)
                if steps
                else self.outside.emit(aten.stack.default, stacked, sequence),
            )
        return self._known[key]

    def _numbers(self, family: Family) -> Value:
        call, numbers = family.first, family.column(self.steps, 1)
        if call.op in WITH_A_TENSOR:
            dtype = torch.result_type(torch.empty(1, dtype=call.args[0].dtype), call.args[1])
            # Beside a short type, torch keeps a number more exactly than it would a tensor.
            if dtype.itemsize >= 4:
                numbers = [call.args[1] if each is None else each for each in numbers]
                return self._each_step(numbers, call.args[0].like((), dtype=dtype))
        cause = f"gives `{call.origin.function}` another number in each step"
        raise Irregular(cause, call.origin)

    def _each_step(self, numbers: Sequence[Any], like: Value) -> Value:
        if (key := (frozen(list(numbers)), like.dtype, like.device)) not in self._known:
            self._input(key, self._table(numbers, like, (self.steps,)))
        return self._known[key]

    def _table(self, numbers: Sequence[Any], like: Value, shape: tuple[int, ...]) -> Value:
        table = torch.tensor(numbers, dtype=like.dtype, device=like.device).reshape(shape)
        return self.outside.emit(Constant.of(table), [], like.like(shape))

    def _input(self, key: Hashable, sequence: Value) -> None:
        self._known[key] = sequence.like(sequence.shape[1:], fill=None)
        self.inputs[self._known[key]] = sequence

    def _constant(self, value: Value) -> Value:
        if value not in self._known:
            self._known[value] = value.like()
            self.constants[self._known[value]] = value
        return self._known[value]


def _results_of(family: Family) -> tuple[Value, ...]:
    columns = zip(*(call.results for call in family.members.values()), strict=True)
    return tuple(
        own[0].like(requires_grad=any(each.requires_grad for each in own), fill=None)
        for own in columns
    )


def _fill(value: Value) -> float | None:
    """The one number that it holds, if a float keeps that exactly."""
    if value.requires_grad or value.fill is None:
        return None
    return value.fill if value.dtype.is_floating_point or abs(value.fill) < 2**24 else None
