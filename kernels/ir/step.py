"""One time step of one neuron, and its adjoint, as a graph of scalar operations."""

import json
from collections.abc import Iterable
from typing import NamedTuple

# These do not change from step to step. An option is a flag that all neurons share.
INVARIANTS = ("literal", "number", "coefficient", "option")
INPUTS = (*INVARIANTS, "x", "state", "grad_output", "grad_state")
COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
MASKS = (*COMPARISONS, "and", "or", "not", "option")


class Node(NamedTuple):
    op: str
    args: tuple[int, ...] = ()  # Places of earlier nodes.
    value: float = 0  # A literal's value, or an input's place among its kind.
    label: str = ""  # The variable that held it in the step function.


class Graph(NamedTuple):
    name: str
    nodes: tuple[Node, ...]
    numbers: int
    results: tuple[int, ...]  # The output, then the new states.
    gradients: tuple[int, ...]  # Of x, then of the old states.
    learned: tuple[int | None, ...]  # This step's share of each coefficient's gradient.

    @property
    def states(self) -> int:
        return len(self.results) - 1

    def needed_for(self, roots: Iterable[int], given: Iterable[int] = ()) -> list[int]:
        """The roots and all that they are made from, in order, back to the nodes `given`."""
        needed, known = set(roots), set(given)
        for place in reversed(range(len(self.nodes))):
            if place in needed and place not in known:
                needed.update(self.nodes[place].args)
        return sorted(needed)

    def adjoint_roots(self, learning: bool) -> list[int]:
        return [*self.gradients, *(each for each in self.learned if learning and each is not None)]

    def pruned(self) -> "Graph":
        kept = self.needed_for([*self.results, *self.adjoint_roots(True)])
        new = {old: place for place, old in enumerate(kept)}
        nodes = (self.nodes[old] for old in kept)
        return self._replace(
            nodes=tuple(
                node._replace(args=tuple(map(new.__getitem__, node.args))) for node in nodes
            ),
            results=tuple(new[each] for each in self.results),
            gradients=tuple(new[each] for each in self.gradients),
            learned=tuple(None if each is None else new[each] for each in self.learned),
        )

    def encode(self) -> str:
        return json.dumps(self, separators=(",", ":"))

    @staticmethod
    def decode(text: str) -> "Graph":
        name, nodes, numbers, *roots = json.loads(text)
        found = (Node(op, tuple(args), float(value), label) for op, args, value, label in nodes)
        return Graph(name, tuple(found), int(numbers), *map(tuple, roots))
