"""Builds a graph from arithmetic on its values, and simplifies only where no bit changes."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from spiking.kernels.ir.step import MASKS, Node

# Any other number is an argument of the kernel, so that changing it needs no compiler.
_LITERALS = (0, 1, -1, 2, 0.5)
_MASK_ARGUMENTS = {"where": 1, "real": 1, "not": 1, "and": 2, "or": 2}
# The gradient on the side of an option that was not taken. Unlike 0, it is never computed with.
_ABSENT = "absent"


def _operator(op: str, swapped: bool = False) -> Callable[["Value", Any], "Value"]:
    return lambda a, b: a.builder.call(op, *((b, a) if swapped else (a, b)))


class Value:
    def __init__(self, builder: "Builder", node: Node) -> None:
        self.builder, self.place, self.node = builder, len(builder.values), node
        self.op, self.args = node.op, [builder.values[each] for each in node.args]
        self.partial: bool = node.op == _ABSENT or any(each.partial for each in self.args)

    def equals(self, number: float) -> bool:
        return self.op == "literal" and self.node.value == number

    def apply(self, op: str, *others: Any) -> "Value":
        return self.builder.call(op, self, *others)

    def __neg__(self) -> "Value":
        return self.apply("neg")

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", True)
    __lt__, __le__, __gt__, __ge__ = map(_operator, ("lt", "le", "gt", "ge"))
    __and__, __or__ = _operator("and"), _operator("or")


class Built(NamedTuple):
    nodes: tuple[Node, ...]
    numbers: tuple[float, ...]


class Builder:
    def __init__(self, all_literal: bool) -> None:
        self.values: list[Value] = []
        self.numbers: list[float] = []
        self.labels: dict[int, str] = {}
        self.backward = False
        self._all_literal = all_literal
        self._known: dict[Node, Value] = {}

    def input(self, op: str, place: float) -> Value:
        return self._intern(Node(op, (), place))

    def constant(self, number: float) -> Value:
        number = float(number)
        if number in _LITERALS or (self._all_literal and math.isfinite(number)):
            return self.input("literal", number + 0.0)
        if number not in self.numbers:
            self.numbers.append(number)
        return self.input("number", self.numbers.index(number))

    def real(self, value: Any) -> Value:
        if not isinstance(value, Value):
            return self.constant(value)
        return self.call("real", value) if value.op in MASKS else value

    def mask(self, value: Any) -> Value:
        if isinstance(value, Value) and value.op in (*MASKS, "real"):
            return value.args[0] if value.op == "real" else value
        return self.call("ne", value, 0)

    def call(self, op: str, *operands: Any) -> Value:
        masks = _MASK_ARGUMENTS.get(op, 0)
        args = [*map(self.mask, operands[:masks]), *map(self.real, operands[masks:])]
        if self.backward and (gated := self._gated(op, args)):
            return gated
        return self._simpler(op, args) or self._intern(Node(op, tuple(a.place for a in args)))

    def whole(self, value: Value) -> Value:
        """With 0 wherever an option leaves it absent."""
        if not value.partial:
            return value
        if value.op == _ABSENT:
            return self.constant(0)
        option, *sides = value.args
        return self._intern(Node("where", (option.place, *(self.whole(s).place for s in sides))))

    def built(self) -> Built:
        nodes = (each.node._replace(label=self.labels.get(each.place, "")) for each in self.values)
        return Built(tuple(nodes), tuple(self.numbers))

    def _intern(self, node: Node) -> Value:
        if node not in self._known:
            self._known[node] = Value(self, node)
            self.values.append(self._known[node])
        return self._known[node]

    def _simpler(self, op: str, args: list[Value]) -> Value | None:
        first, last = args[0], args[-1]
        if (op in ("mul", "div") and last.equals(1)) or (op in ("add", "sub") and last.equals(0)):
            return first
        if (op == "mul" and first.equals(1)) or (op == "add" and first.equals(0)):
            return last
        if op in ("add", "sub") and last.op == "neg":
            return self.call("sub" if op == "add" else "add", first, last.args[0])
        if op == "add" and first.op == "neg":
            return last - first.args[0]
        if op == "div" and last.equals(2):
            return first * 0.5
        if op == first.op == "neg":
            return first.args[0]
        if op == "where" and args[1] is last:
            return last
        if op == "where" and first.op != "option" and args[1].equals(1) and last.equals(0):
            return self.real(first)
        if op == "exp" and self.backward and first.op == "neg" and _nonnegative(first.args[0]):
            return self.call("exp_nonpositive", first)  # Quicker, and good enough for a slope.
        return None

    def _gated(self, op: str, args: list[Value]) -> Value | None:
        """Moves arithmetic on a gradient inside the options that it depends on."""
        absent = self.input(_ABSENT, 0)
        if op == "where" and args[0].op == "option":
            sides = [absent if each.equals(0) else each for each in args[1:]]
            sides = [_given(each, args[0], side) for side, each in enumerate(sides)]
            places = tuple(each.place for each in (args[0], *sides))
            return sides[0] if sides[0] is sides[1] else self._intern(Node(op, places))
        if not any(each.partial for each in args):
            return None
        if op not in ("add", "mul", "div", "neg"):
            return self.call(op, *map(self.whole, args))
        if absent in args:
            return args[args[0] is absent] if op == "add" else absent
        option = next(each for each in args if each.partial).args[0]
        sides = [self.call(op, *(_given(each, option, side) for each in args)) for side in (0, 1)]
        return self.call("where", option, *sides)


def _given(value: Value, option: Value, side: int) -> Value:
    return value.args[1 + side] if value.op == "where" and value.args[0] is option else value


def _nonnegative(value: Value) -> bool:
    return value.op == "abs" or (value.op == "mul" and value.args[0] is value.args[1])
