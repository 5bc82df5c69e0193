"""Builds a graph from arithmetic on its values, and simplifies only where no bit changes."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from spiking.kernels.ir.step import MASKS, REPEATS, Node, source_width

# Any other number is an argument of the kernel, so that changing it needs no compiler.
_LITERALS = (0, 1, -1, 2, 0.5)
_MASK_ARGUMENTS = {"where": 1, "real": 1, "not": 1, "and": 2, "or": 2}
# The gradient on the side of an option that was not taken. Unlike 0, it is never computed with.
_ABSENT = "absent"


def _operator(op: str, swapped: bool = False) -> Callable[["Scalar", Any], "Scalar"]:
    return lambda a, b: a.builder.call(op, *((b, a) if swapped else (a, b)))


class Scalar:
    """A node of the graph that is being built. Python's operators on it add further nodes."""

    def __init__(self, builder: "Builder", node: Node) -> None:
        self.builder, self.index, self.node = builder, len(builder.values), node
        self.op, self.args = node.op, [builder.values[each] for each in node.args]
        self.partial: bool = node.op == _ABSENT or any(each.partial for each in self.args)

    def equals(self, number: float) -> bool:
        return self.op == "literal" and self.node.value == number

    def apply(self, op: str, *others: Any) -> "Scalar":
        return self.builder.call(op, self, *others)

    def __neg__(self) -> "Scalar":
        return self.apply("neg")

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", True)
    __lt__, __le__, __gt__, __ge__ = map(_operator, ("lt", "le", "gt", "ge"))
    __and__, __or__ = _operator("and"), _operator("or")


class Builder:
    """Makes each distinct node once. While `backward` is set, the nodes belong to the adjoint."""

    def __init__(self, all_literal: bool) -> None:
        self.values: list[Scalar] = []
        self.numbers: list[float] = []
        self.labels: dict[int, str] = {}
        self.backward = False
        self._all_literal = all_literal
        self._known: dict[Node, Scalar] = {}

    def input(self, op: str, index: float, width: int = 0) -> Scalar:
        return self._intern(Node(op, (), index, width=width))

    def constant(self, number: float) -> Scalar:
        number = float(number)
        if number in _LITERALS or (self._all_literal and math.isfinite(number)):
            return self.input("literal", number + 0.0)
        if number not in self.numbers:
            self.numbers.append(number)
        return self.input("number", self.numbers.index(number))

    def real(self, value: Any) -> Scalar:
        if not isinstance(value, Scalar):
            return self.constant(value)
        return self.call("real", value) if value.op in MASKS else value

    def mask(self, value: Any) -> Scalar:
        if isinstance(value, Scalar) and value.op in (*MASKS, "real"):
            return value.args[0] if value.op == "real" else value
        return self.call("ne", value, 0)

    def call(self, op: str, *operands: Any) -> Scalar:
        masks = _MASK_ARGUMENTS.get(op, 0)
        args = [*map(self.mask, operands[:masks]), *map(self.real, operands[masks:])]
        if self.backward and (gated := self._gated(op, args)):
            return gated
        return self._simpler(op, args) or self._node(op, args)

    def sized(self, value: Scalar, width: int) -> Scalar:
        """As a number, and with this width even if it is the same for all neurons."""
        value = self.real(value)
        return (
            value if value.node.width else self._intern(Node("same", (value.index,), width=width))
        )

    def mix(self, op: str, value: Scalar, geometry: Sequence[int], weight: int = 0) -> Scalar:
        """One of the step's mixers."""
        outer, second, third, *rest = geometry
        width = outer * (second * third if op in REPEATS else rest[0] if rest else third)
        node = Node(op, (), weight, "", width, tuple(geometry))
        return self._intern(node._replace(args=(self.sized(value, source_width(node)).index,)))

    def whole(self, value: Scalar) -> Scalar:
        """With 0 wherever an option leaves it absent."""
        if not value.partial:
            return value
        if value.op == _ABSENT:
            return self.constant(0)
        option, *sides = value.args
        return self._node("where", [option, *map(self.whole, sides)])

    def nodes(self) -> list[Node]:
        return [each.node._replace(label=self.labels.get(each.index, "")) for each in self.values]

    def _node(self, op: str, args: Sequence[Scalar]) -> Scalar:
        width = max(each.node.width for each in args)
        return self._intern(Node(op, tuple(each.index for each in args), width=width))

    def _intern(self, node: Node) -> Scalar:
        if node not in self._known:
            self._known[node] = Scalar(self, node)
            self.values.append(self._known[node])
        return self._known[node]

    def _simpler(self, op: str, args: list[Scalar]) -> Scalar | None:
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

    def _gated(self, op: str, args: list[Scalar]) -> Scalar | None:
        """Moves arithmetic on a gradient inside the options that it depends on."""
        absent = self.input(_ABSENT, 0)
        if op == "where" and args[0].op == "option":
            sides = [absent if each.equals(0) else each for each in args[1:]]
            sides = [_given(each, args[0], side) for side, each in enumerate(sides)]
            return sides[0] if sides[0] is sides[1] else self._node(op, [args[0], *sides])
        if not any(each.partial for each in args):
            return None
        if op not in ("add", "mul", "div", "neg"):
            return self.call(op, *map(self.whole, args))
        if absent in args:
            return args[args[0] is absent] if op == "add" else absent
        option = next(each for each in args if each.partial).args[0]
        sides = [self.call(op, *(_given(each, option, side) for each in args)) for side in (0, 1)]
        return self.call("where", option, *sides)


def _given(value: Scalar, option: Scalar, side: int) -> Scalar:
    return value.args[1 + side] if value.op == "where" and value.args[0] is option else value


def _nonnegative(value: Scalar) -> bool:
    return value.op == "abs" or (value.op == "mul" and value.args[0] is value.args[1])
