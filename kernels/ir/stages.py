"""The resident schedule of a step whose neurons depend on each other.

One thread, or one block of a GPU, takes whole samples through all time steps. In each step it runs
a fixed list of stages. A *map* computes scalar nodes for every neuron, and a *mix* runs one mixer.
Stages hand values on through buffers.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from spiking.kernels.ir import analysis
from spiking.kernels.ir.step import INPUTS, MASKS, MIXERS, PRODUCTS, REDUCTIONS, Step

INTERVAL = 16  # Steps from one checkpoint of the states to the next.
# How a buffer's row follows from the time step t: one row, t, t % INTERVAL, or t // INTERVAL.
FIXED, SEQUENCE, RING, CHECKPOINT = range(4)
_ROWS = dict.fromkeys(("x", "output", "kept", "grad_x", "grad_output"), SEQUENCE)
_ROWS |= {"source": SEQUENCE, "grad_product": SEQUENCE, "ring": RING, "checkpoint": CHECKPOINT}


class Buffer(NamedTuple):
    """Rows of `[samples, width]` values. Those of the roles `scratch` and `ring` are temporary."""

    role: str
    number: int
    width: int

    @property
    def rows(self) -> int:
        return _ROWS.get(self.role, FIXED)


class Map(NamedTuple):
    """For each neuron, it loads all its `reads`, and then stores all its `writes`.

    Each is a node with its buffer. A write to a buffer of the role `total` adds to it.
    """

    width: int
    reads: tuple[tuple[int, Buffer], ...]
    writes: tuple[tuple[int, Buffer], ...]

    @property
    def buffers(self) -> list[Buffer]:
        return [buffer for _, buffer in (*self.reads, *self.writes)]


class Mix(NamedTuple):
    """Computes the mixer `node`."""

    node: int
    source: Buffer
    target: Buffer

    @property
    def buffers(self) -> list[Buffer]:
        return [self.source, self.target]


Stage = Map | Mix
Root = tuple[int, Buffer]


class Pass(NamedTuple):
    """Time is cut into intervals, which the backward pass takes from last to first.

    In each, `enter` runs once, then `ascend` for each step, and then `descend` for each in reverse.
    """

    enter: tuple[Stage, ...]
    ascend: tuple[Stage, ...]
    descend: tuple[Stage, ...] = ()

    @property
    def stages(self) -> tuple[Stage, ...]:
        return *self.enter, *self.ascend, *self.descend

    @property
    def maps(self) -> list[Map]:
        return [stage for stage in self.stages if isinstance(stage, Map)]

    @property
    def buffers(self) -> list[Buffer]:
        return list(dict.fromkeys(each for stage in self.stages for each in stage.buffers))

    def matrices(self, step: Step) -> list[tuple[str, int]]:
        """The kind of each product, with the index of its weight. None is listed twice."""
        mixers = [step.nodes[stage.node] for stage in self.stages if isinstance(stage, Mix)]
        return list(dict.fromkeys((n.op, int(n.value)) for n in mixers if n.op in PRODUCTS))

    def __str__(self) -> str:
        def names(buffers: Iterable[Buffer]) -> str:
            return ", ".join(f"{each.role}[{each.number}]" for each in buffers)

        lines = []
        for phase, stages in self._asdict().items():
            for stage in stages:
                own, count = stage.buffers, 1 if isinstance(stage, Mix) else len(stage.reads)
                kind = type(stage).__name__.lower()
                lines.append(f"{phase}: {kind} {names(own[:count])} -> {names(own[count:])}")
        return "\n".join(lines)


class Schedule(NamedTuple):
    """Both passes, and what the first keeps for the second."""

    forward: Pass
    backward: Pass
    kept: tuple[Buffer, ...]
    absorbed: Mapping[int, int]  # For each input that is kept only within a sum, that sum's node.
    gradients: tuple[Buffer, ...]  # For each use of a weight, where its product's gradient is.

    @property
    def passes(self) -> tuple[Pass, Pass]:
        return self.forward, self.backward


def schedule(step: Step) -> Schedule:
    """The forward pass keeps the results of products and reductions, so a replay has none."""
    nodes, forward = step.nodes, step.needed_for(step.results)
    absorbed = _absorbed(step, forward)
    dear = [n for n in forward if nodes[n].op in (*PRODUCTS, *REDUCTIONS)]
    stored = {n: Buffer("kept", n, nodes[n].width) for n in (*dear, *absorbed.values())}
    leaves = {
        n: _buffer_of(step, n) for n, node in enumerate(nodes) if node.width and not node.args
    }
    states = {int(nodes[n].value): n for n in leaves if nodes[n].op == "state"}

    saved = [n for n in analysis.saved(step, True, stored) if nodes[n].width]
    rings = {n: Buffer("ring", n, nodes[n].width) for n in saved}
    fed = sorted({use.source for use in step.weight_uses})
    sources = [(n, Buffer("source", n, nodes[n].width)) for n in fed]
    replayed = _states_behind(step, [*saved, *fed], stored)
    checkpoints = [(states[k], Buffer("checkpoint", k, nodes[states[k]].width)) for k in replayed]
    updates = _rooted(step, "state", step.updates)

    gradients = _rooted(step, "grad_x", step.input_gradients)
    places = dict(gradients)
    for k, use in enumerate(step.weight_uses):
        if use.gradient not in places:
            places[use.gradient] = Buffer("grad_product", k, nodes[use.gradient].width)
            gradients.append((use.gradient, places[use.gradient]))
    gradients += _rooted(step, "grad_state", step.state_gradients)
    gradients += _rooted(step, "total", step.learned)
    replay = [*rings.items(), *sources, *(updates[k] for k in replayed)]
    backward = Pass(
        _stages(step, [(n, leaves[n]) for n, _ in checkpoints], dict(checkpoints)),
        _stages(step, replay, leaves | stored),
        _stages(step, gradients, leaves | stored | rings),
    )
    kept = [each for each in backward.buffers if each.role in ("kept", "checkpoint")]
    results = [*_rooted(step, "output", step.outputs), *updates]
    results += [(each.number, each) for each in kept if each.role == "kept"]
    return Schedule(
        Pass(_stages(step, checkpoints, leaves), _stages(step, results, leaves)),
        backward,
        tuple(kept),
        {k: n for k, n in absorbed.items() if stored[n] in kept},
        tuple(places[use.gradient] for use in step.weight_uses),
    )


def _buffer_of(step: Step, leaf: int) -> Buffer:
    node = step.nodes[leaf]
    return Buffer(node.op, int(node.value), node.width)


def _rooted(step: Step, role: str, roots: Sequence[int | None]) -> list[Root]:
    return [(n, Buffer(role, k, step.nodes[n].width)) for k, n in enumerate(roots) if n is not None]


def _states_behind(step: Step, roots: list[int], stored: Iterable[int]) -> list[int]:
    """The states that the roots depend on, in this step or through earlier ones."""
    found: set[int] = set()
    while True:
        needed = step.needed_for([*roots, *(step.updates[k] for k in found)], stored)
        states = {int(step.nodes[n].value) for n in needed if step.nodes[n].op == "state"}
        if states == found:
            return sorted(found)
        found = states


def _absorbed(step: Step, forward: Sequence[int]) -> dict[int, int]:
    """An input that is only added to products and others need not be kept: the sum will do."""
    nodes, users = step.nodes, dict[int, list[int]]()
    for index, node in enumerate(nodes):
        for argument in node.args:
            users.setdefault(argument, []).append(index)
    roots = {*step.results, *(use.source for use in step.weight_uses)}

    def terms(index: int) -> list[str]:
        node = nodes[index]
        return [op for each in node.args for op in terms(each)] if node.op == "add" else [node.op]

    found = {}
    for start in (n for n in forward if nodes[n].op == "x"):
        total = start
        while len(users.get(total, ())) == 1 and total not in roots:
            own = terms(users[total][0])
            if nodes[users[total][0]].op != "add" or own.count("x") != 1:
                break
            total = users[total][0]
        if "product" in terms(total):
            found[int(nodes[start].value)] = total
    return found


def _stages(step: Step, roots: Sequence[Root], given: Mapping[int, Buffer]) -> tuple[Stage, ...]:
    """Computes each node as late as it can, so that there are few maps.

    A level is the mixers whose arguments are ready, and then one map for each width.
    """
    nodes, order = step.nodes, step.needed_for([n for n, _ in roots], given)
    mixers = [n for n in order if nodes[n].op in MIXERS and n not in given]
    earliest: dict[int, int] = {}
    for n in order:
        before = [] if n in given else [earliest[each] for each in nodes[n].args]
        earliest[n] = max(before, default=0) + (n in mixers)
    last = max(earliest.values(), default=0)
    latest = dict.fromkeys(order, last) | {n: earliest[n] for n in mixers}
    for n in reversed(order):
        for each in () if n in given else nodes[n].args:
            latest[each] = min(latest[each], latest[n] - (n in mixers))

    # A node that is ready early goes straight to its own buffer, unless that still has to be read.
    own = {n: b for n, b in roots if b.rows != FIXED}
    held, stages = dict(given), list[Stage]()
    for level in range(last + 1):
        for n in (each for each in mixers if earliest[each] == level):
            held[n] = own.get(n) or Buffer("scratch", n, nodes[n].width)
            stages.append(Mix(n, held[nodes[n].args[0]], held[n]))
        writes = [(n, buffer) for n, buffer in roots if held.get(n) != buffer]
        if level < last:
            done = {n for n in order if latest[n] <= level and n not in held}
            early = _handed_on(step, done, [n for n in order if n not in done | set(held)], roots)
            writes = [(n, own.get(n) or Buffer("scratch", n, nodes[n].width)) for n in early]
        for width in dict.fromkeys(buffer.width for _, buffer in writes):
            mine = tuple(each for each in writes if each[1].width == width)
            reads = [(n, held[n]) for n in step.needed_for([n for n, _ in mine], held) if n in held]
            stages.append(Map(width, tuple(reads), mine))
        held |= dict(writes)
    return tuple(stages)


def _handed_on(step: Step, done: set[int], later: list[int], roots: Sequence[Root]) -> list[int]:
    """Those of the nodes `done` that must be stored. Masks and plain numbers are computed again."""
    wanted = {n for n, _ in roots}.union(*(step.nodes[n].args for n in later))
    stored = []
    for n in sorted(done, reverse=True):
        node = step.nodes[n]
        if n in wanted and node.width and node.op not in (*MASKS, *INPUTS):
            stored.append(n)
        elif n in wanted:
            wanted.update(node.args)
    return stored[::-1]
