"""What a step's graph says about how to run it."""

from collections.abc import Collection
from typing import NamedTuple

from spiking.kernels.ir.step import INVARIANTS, MASKS, Step

_CHEAP = ("add", "sub", "mul", "neg", "abs", "where", "real", "same", *MASKS)


class Traits(NamedTuple):
    """What a launch must know of a step. The pairs are without and with learned coefficients."""

    inputs: tuple[bool, ...]  # Whether each input has a gradient.
    uniform: tuple[bool, ...]  # Whether each input is one number a step.
    outputs: int
    states: int
    coefficients: int
    numbers: int
    saved: tuple[int, int]  # Values of each step that its adjoint needs.
    held: tuple[int, int]  # Those, and the others that a GPU has in registers.
    replays: tuple[bool, bool]  # Whether the adjoint needs the forward pass at all.
    learned: tuple[bool, ...]  # Whether each coefficient has a gradient.
    spikes: bool  # Whether the first output is 0 or 1.
    linear: bool  # Whether the states are linear in the only input, so that time can be cut up.


def traits(step: Step) -> Traits:
    """Works them out from the graph."""
    replays = _replays(step, False), _replays(step, True)
    single = step.uniform == (False,) and len(step.outputs) == 1
    return Traits(
        tuple(each is not None for each in step.input_gradients),
        step.uniform,
        len(step.outputs),
        len(step.updates),
        len(step.learned),
        step.numbers,
        (len(saved(step, False)), len(saved(step, True))),
        (_held(step, False), _held(step, True)),
        replays,
        tuple(each is not None for each in step.learned),
        bool(step.outputs) and step.nodes[step.outputs[0]].op == "real",
        single and not replays[0] and _is_linear(step),
    )


def saved(step: Step, learning: bool, stored: Collection[int] = ()) -> list[int]:
    """The forward values that a replay keeps for the adjoint. The nodes `stored` are at hand.

    To save memory, the forward pass keeps the states only every few steps. The backward pass
    replays the steps from there, and holds what the adjoint needs for so few steps alone.
    """
    kept = _wanted(step, learning, stored)
    # With few states, running the whole step again is better than keeping much of it.
    states = [n for n in step.needed_for(kept, stored) if step.nodes[n].op == "state"]
    return states if len(kept) > len(states) + 1 else kept


def _held(step: Step, learning: bool) -> int:
    """Where the step is run again, a GPU's compiler sees that, and keeps its functions' values."""
    nodes, kept = step.nodes, saved(step, learning)
    held = set(kept)
    for index in step.needed_for(_wanted(step, learning), given=kept):
        op, args = nodes[index][:2]
        scales = op == "div" and nodes[args[1]].op in INVARIANTS
        if op not in (*_CHEAP, *INVARIANTS, "x") and not scales:
            held.add(index)
    return len(held)


def _wanted(step: Step, learning: bool, stored: Collection[int] = ()) -> list[int]:
    """The forward values that the adjoint needs, without those that follow cheaply from them."""
    nodes, forward = step.nodes, step.needed_for(step.results)
    used = set(step.needed_for(step.adjoint_roots(learning), given=forward))
    for index in reversed(forward):  # Only numbers can be kept.
        used.update(nodes[index].args if index in used and nodes[index].op in MASKS else ())
    kept, known = [], set(stored)
    for index in forward:
        op, args = nodes[index][:2]
        if op in (*INVARIANTS, "x") or (op in _CHEAP and known.issuperset(args)):
            known.add(index)
        elif index in used and index not in known:
            kept.append(index)
            known.add(index)
    return kept


def _replays(step: Step, learning: bool) -> bool:
    needed = step.needed_for(step.adjoint_roots(learning))
    return any(step.nodes[index].op in ("x", "state") for index in needed)


def _is_linear(step: Step) -> bool:
    degrees: list[float] = []
    for op, args, *_ in step.nodes:
        own = [degrees[each] for each in args]
        if op in ("x", "state"):
            degrees.append(1)
        elif op == "mul" or not any(own):
            degrees.append(sum(own))
        elif (op in ("add", "sub", "neg") and set(own) == {1}) or (op, own) == ("div", [1, 0]):
            degrees.append(1)
        else:
            degrees.append(float("inf"))
    # The kernels that cut time up take the adjoint to be linear too, and to reach the input.
    return all(degrees[each] == 1 for each in step.updates) and None not in step.input_gradients
