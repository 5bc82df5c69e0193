"""One time step of a loop, and its adjoint, as a graph of scalar operations.

The adjoint is the step's backward pass: from the gradients of its results to those of its inputs.
In most steps each neuron is on its own. In the others, a few *mixers* (products, reductions and
copies) move values between the neurons of one sample, and each node has a width: its number of
values in a sample.
"""

import json
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

FORMAT = 2  # Exported programs hold encoded steps. spiking.compat reads the earlier formats.
# These do not change from step to step. An option is a flag that all neurons share.
INVARIANTS = ("literal", "number", "coefficient", "option")
INPUTS = (*INVARIANTS, "x", "state", "grad_output", "grad_state")
COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
MASKS = (*COMPARISONS, "and", "or", "not", "option")
# A product's geometry is (rows, sources, targets), and its value says which weight it uses.
PRODUCTS = ("product", "transposed_product")
# These have (outer, count, inner). A reduction removes the middle axis, and a repeat makes it.
REDUCTIONS = ("sum", "max", "argmax")
REPEATS = ("spread", "position")  # The second adds each copy's index along that axis.
# A copy's is (outer, source length, source start, target length, target start, length). The rest
# of its target is 0.
MIXERS = (*PRODUCTS, *REDUCTIONS, *REPEATS, "copy")


class Node(NamedTuple):
    """One operation. Its arguments are the indices of earlier nodes."""

    op: str
    args: tuple[int, ...] = ()
    value: float = 0  # A literal's value, or an input's index among its kind.
    label: str = ""  # The variable that held it in the step function.
    width: int = 0  # 0 where it does not matter.
    geometry: tuple[int, ...] = ()


class WeightUse(NamedTuple):
    """A product whose weight is learned. The weight's gradient is `source` times `gradient`."""

    weight: int
    source: int
    gradient: int


Gradients = tuple[int | None, ...]  # None where there is no gradient.


class Step(NamedTuple):
    """The nodes, and which of them are its results and its gradients."""

    name: str
    nodes: tuple[Node, ...]
    numbers: int
    outputs: tuple[int, ...]
    updates: tuple[int, ...]  # The new states.
    input_gradients: Gradients
    state_gradients: tuple[int, ...]
    learned: Gradients  # This step's share of each coefficient's gradient.
    uniform: tuple[bool, ...]  # For each input, whether all neurons get the same number.
    weights: int = 0
    weight_uses: tuple[WeightUse, ...] = ()

    @property
    def results(self) -> tuple[int, ...]:
        return *self.outputs, *self.updates

    @property
    def mixes(self) -> bool:
        """Whether its neurons depend on each other."""
        return any(node.width for node in self.nodes)

    def needed_for(self, roots: Iterable[int], given: Iterable[int] = ()) -> list[int]:
        """The roots and all that they are made from, in order, back to the nodes `given`."""
        needed, known = set(roots), set(given)
        for index in reversed(range(len(self.nodes))):
            if index in needed and index not in known:
                needed.update(self.nodes[index].args)
        return sorted(needed)

    def adjoint_roots(self, learning: bool) -> list[int]:
        """The gradients of the inputs, the states and, if `learning`, coefficients and products."""
        roots = [*self.input_gradients, *self.state_gradients]
        if learning:
            roots += [*self.learned, *(use.gradient for use in self.weight_uses)]
        return [each for each in roots if each is not None]

    def pruned(self) -> "Step":
        """Without the nodes that nothing needs."""
        kept = self.needed_for([*self.results, *self.adjoint_roots(True)])
        new = {old: index for index, old in enumerate(kept)}.__getitem__
        nodes = [self.nodes[old] for old in kept]
        return self.renumbered([n._replace(args=tuple(map(new, n.args))) for n in nodes], new)

    def renumbered(self, nodes: Iterable[Node], new: Callable[[int], int]) -> "Step":
        """With other nodes, among which each root is found at `new(root)`."""

        def moved(roots: Iterable[int | None]) -> Any:
            return tuple(None if each is None else new(each) for each in roots)

        uses = tuple(WeightUse(use.weight, *moved(use[1:])) for use in self.weight_uses)
        fields = "outputs", "updates", "input_gradients", "state_gradients", "learned"
        roots = {name: moved(getattr(self, name)) for name in fields}
        return self._replace(nodes=tuple(nodes), weight_uses=uses, **roots)

    def verify(self) -> "Step":
        """Raises unless each node follows its arguments, and agrees with them in its width."""
        for index, node in enumerate(self.nodes):
            if any(not 0 <= each < index for each in node.args):
                raise ValueError(f"Node {index} of {self.name} uses a later one.")
            widths = {self.nodes[each].width for each in node.args}
            wanted = {source_width(node)} if node.op in MIXERS else {0, node.width}
            if not widths <= wanted:
                raise ValueError(f"Node {index} of {self.name} has arguments of another width.")
        return self

    def encode(self) -> str:
        return json.dumps({"format": FORMAT, "step": self}, separators=(",", ":"))

    @staticmethod
    def decode(text: str) -> "Step":
        stored = json.loads(text)
        if stored["format"] != FORMAT:
            raise ValueError(
                f"This program holds a neuron in format {stored['format']}, which a later spiking"
                " wrote. Upgrade spiking to run it."
            )
        step = Step._make(_tuples(stored["step"]))
        uses = tuple(map(WeightUse._make, step.weight_uses))
        return step._replace(nodes=tuple(map(Node._make, step.nodes)), weight_uses=uses).verify()

    def __str__(self) -> str:
        def shown(index: int | None) -> str:
            if index is None:
                return "none"
            op, _, value, label, *_ = self.nodes[index]
            if op in INPUTS:
                return f"{value:g}" if op == "literal" else f"{op}[{value:g}]"
            return f"{label or 't'}{index}"

        lines, forward = [], set(self.needed_for(self.results))
        halves: dict[bool, dict[str, Gradients]] = {
            True: {"outputs": self.outputs, "updates": self.updates},
            False: {
                "input gradients": self.input_gradients,
                "state gradients": self.state_gradients,
                "coefficient gradients": self.learned,
                "product gradients": tuple(use.gradient for use in self.weight_uses),
            },
        }
        for half, roots in halves.items():
            for index, node in enumerate(self.nodes):
                if node.op not in INPUTS and (index in forward) == half:
                    given = ", ".join([*map(shown, node.args), *map(str, node.geometry)])
                    lines.append(f"{shown(index)} = {node.op}({given})")
            lines += [f"{k}: {', '.join(map(shown, own))}" for k, own in roots.items() if own]
        return "\n".join(lines)


def source_width(mixer: Node) -> int:
    """The width of a mixer's argument."""
    outer, second, third = mixer.geometry[:3]
    if mixer.op in REDUCTIONS:
        return outer * second * third
    return outer * (third if mixer.op in REPEATS else second)


def _tuples(stored: Any) -> Any:
    return tuple(map(_tuples, stored)) if isinstance(stored, list) else stored
