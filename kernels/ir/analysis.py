"""What a step's graph says about how to scan it."""

from typing import NamedTuple

from spiking.kernels.ir.step import INVARIANTS, MASKS, Graph

_CHEAP = ("add", "sub", "mul", "neg", "abs", "where", "real", *MASKS)


class Traits(NamedTuple):
    """What a launch must know of a step. The pairs are without and with learned coefficients."""

    states: int
    coefficients: int
    numbers: int
    saved: tuple[int, int]  # Values of each step that its adjoint needs.
    held: tuple[int, int]  # Those, and the others that a GPU has in registers.
    replays: tuple[bool, bool]  # Whether the adjoint needs the forward pass at all.
    learned: tuple[bool, ...]  # Whether each coefficient has a gradient.
    spikes: bool  # Whether the output is 0 or 1.
    linear: bool  # Whether the states are linear in the input, so that time can be cut up.


def traits(graph: Graph) -> Traits:
    counts = len(saved(graph, False)), len(saved(graph, True))
    replays = _replays(graph, False), _replays(graph, True)
    return Traits(
        graph.states,
        len(graph.learned),
        graph.numbers,
        counts,
        (_held(graph, False), _held(graph, True)),
        replays,
        tuple(each is not None for each in graph.learned),
        graph.nodes[graph.results[0]].op == "real",
        not replays[0] and _is_linear(graph),
    )


def saved(graph: Graph, learning: bool) -> list[int]:
    """The forward values that a replay keeps for the adjoint."""
    kept = _wanted(graph, learning)
    # With few states, running the whole step again is better than keeping much of it.
    states = [place for place in graph.needed_for(kept) if graph.nodes[place].op == "state"]
    return states if len(kept) > len(states) + 1 else kept


def _held(graph: Graph, learning: bool) -> int:
    """Where the step is run again, a GPU's compiler sees that, and keeps its functions' values."""
    nodes, kept = graph.nodes, saved(graph, learning)
    held = set(kept)
    for place in graph.needed_for(_wanted(graph, learning), given=kept):
        op, args = nodes[place][:2]
        scales = op == "div" and nodes[args[1]].op in INVARIANTS
        if op not in (*_CHEAP, *INVARIANTS, "x") and not scales:
            held.add(place)
    return len(held)


def _wanted(graph: Graph, learning: bool) -> list[int]:
    """The forward values that the adjoint needs, without those that follow cheaply from them."""
    nodes, forward = graph.nodes, graph.needed_for(graph.results)
    used = set(graph.needed_for(graph.adjoint_roots(learning), given=forward))
    for place in reversed(forward):  # Only numbers can be kept.
        used.update(nodes[place].args if place in used and nodes[place].op in MASKS else ())
    kept, known = [], set[int]()
    for place in forward:
        op, args = nodes[place][:2]
        if op in (*INVARIANTS, "x") or (op in _CHEAP and known.issuperset(args)):
            known.add(place)
        elif place in used:
            kept.append(place)
            known.add(place)
    return kept


def _replays(graph: Graph, learning: bool) -> bool:
    needed = graph.needed_for(graph.adjoint_roots(learning))
    return any(graph.nodes[place].op in ("x", "state") for place in needed)


def _is_linear(graph: Graph) -> bool:
    degrees: list[float] = []
    for op, args, *_ in graph.nodes:
        own = [degrees[each] for each in args]
        if op in ("x", "state"):
            degrees.append(1)
        elif op == "mul" or not any(own):
            degrees.append(sum(own))
        elif (op in ("add", "sub", "neg") and set(own) == {1}) or (op, own) == ("div", [1, 0]):
            degrees.append(1)
        else:
            degrees.append(float("inf"))
    return all(degrees[each] == 1 for each in graph.results[1:])
