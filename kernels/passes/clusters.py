"""Groups the calls of a loop's body: cycles through the states, with what can be fused to them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from graphlib import TopologicalSorter

from spiking.kernels.ir.loop import Loop
from spiking.kernels.ir.network import Call, Shape, Value
from spiking.kernels.ir.primitives import CustomGradient
from spiking.kernels.passes.lower import lower
from spiking.kernels.passes.mixers import MIXERS
from spiking.kernels.passes.rules import RULES, NoKernel

Member = Call | Value  # A value here is a state, which passes its update on to the next step.
_COPIES = ("clone", "_to_copy", "alias", "detach", "with_gradient_of", "broadcast_like")


@dataclass(eq=False)
class Cluster:
    """Members that run together. Only a `cyclic` one has to go through time step by step."""

    members: list[Member]
    cyclic: bool
    fusible: bool  # Whether the kernels can compute all of it.
    depth: int = 0  # How many barriers to fusion lie ahead of it.
    sources: dict["Cluster", bool] = field(default_factory=dict)  # Whether each could be joined.

    @property
    def calls(self) -> list[Call]:
        return [each for each in self.members if type(each) is Call]

    @property
    def states(self) -> list[Value]:
        return [each for each in self.members if type(each) is Value]

    @property
    def work(self) -> int:
        """Roughly how many passes over memory torch would make."""
        weights = (3 if type(c.op) is CustomGradient else c.name not in _COPIES for c in self.calls)
        return sum(weights)


def is_pointwise(call: Call) -> bool:
    """Whether a kernel can compute each element of its results from the same one of its args."""
    if type(call.op) is CustomGradient:
        return _lowers_alone(call) == 0
    if call.name in ("with_gradient_of", "broadcast_like"):
        return not call.results[0].dtype.is_complex
    if call.name not in RULES or call.draws or call.several:
        return False
    (value,), kinds = call.results, {each.dtype for each in call.operands}
    if value.dtype.is_complex or any(
        each.device != value.device for each in call.operands if each.shape
    ):
        return False
    usual = value.dtype.is_floating_point and not any(kind.is_complex for kind in kinds)
    return (usual and call.kwargs.keys() <= {"alpha", "dtype"}) or _lowers_alone(call) == 0


def _lowers_alone(call: Call) -> int | None:
    """Its samples if it mixes neurons, 0 if it does not, and None if it has no kernel."""
    operands = list(dict.fromkeys(call.operands))
    inputs = [each for each in operands if each.shape == call.results[0].shape] or operands
    constants = [each for each in operands if each not in inputs]
    try:
        return lower(Loop.of([call], inputs, {}, constants, call.results), "").samples
    except NoKernel:
        return None


def _has_kernel(call: Call) -> bool:
    """A guess, for one call in a cycle. Lowering the whole cycle has the last word."""
    return call.name in MIXERS or type(call.op) is CustomGradient or is_pointwise(call)


def clusters(calls: Sequence[Call], updates: Mapping[Value, Value], eager: bool) -> list[Cluster]:
    """In an order in which they can run. If `eager`, even unconnected neurons share a cluster."""
    makers: dict[Value, Member] = {result: call for call in calls for result in call.results}
    makers |= {state: state for state in updates}
    reads: dict[Member, list[Value]] = {call: call.operands for call in calls}
    reads |= {state: [update] for state, update in updates.items()}
    needs = {each: [makers[v] for v in own if v in makers] for each, own in reads.items()}
    draws = [call for call in calls if call.draws]
    for before, after in zip(draws, draws[1:] + draws[:1], strict=True):
        needs[after].append(before)  # They take turns with the generator, also from step to step.

    found, owner = list[Cluster](), dict[Member, Cluster]()
    for members in _components(needs):
        cyclic = len(members) > 1 or members[0] in needs[members[0]]
        test = _has_kernel if cyclic else is_pointwise
        cluster = Cluster(members, cyclic, all(test(m) for m in members if type(m) is Call))
        owner |= dict.fromkeys(members, cluster)
        for member in members:
            for value in (v for v in reads[member] if v in makers):
                if (source := owner[makers[value]]) is not cluster:
                    joins = cluster.fusible and source.fusible and _keeps_shape(member, value)
                    cluster.sources[source] = joins and cluster.sources.get(source, True)
        depths = (source.depth + (not joins) for source, joins in cluster.sources.items())
        cluster.depth = max(depths, default=0)
        found.append(cluster)
    merged = _merged(found, eager)
    order = {member: index for index, member in enumerate(reads)}
    for cluster in merged:
        cluster.members.sort(key=order.__getitem__)
    return list(TopologicalSorter({each: each.sources for each in merged}).static_order())


def _keeps_shape(member: Member, value: Value) -> bool:
    """Whether `member` takes the value as it is, rather than broadcast or through a product."""
    result = member if type(member) is Value else member.results[0]  # type: ignore[union-attr]
    product = type(member) is Call and member.name == "product"
    return (result.shape, result.device) == (value.shape, value.device) and not product


def _merged(found: Sequence[Cluster], eager: bool) -> list[Cluster]:
    """Neighbours of equal depth join. No path between them has a barrier, so no cycle arises."""
    into: dict[Cluster, Cluster] = {}

    def root(cluster: Cluster) -> Cluster:
        while cluster in into:
            cluster = into[cluster]
        return cluster

    def join(kept: Cluster, gone: Cluster) -> None:
        if (kept := root(kept)) is not (gone := root(gone)):
            into[gone] = kept
            kept.members += gone.members
            kept.cyclic |= gone.cyclic

    alike: dict[tuple[int, Shape], Cluster] = {}
    for cluster in found:
        for source in (each for each in cluster.sources if each.depth == cluster.depth):
            join(source, cluster)
        if eager and cluster.fusible and len(shapes := _shapes(cluster)) == 1:
            join(alike.setdefault((cluster.depth, shapes.pop()), cluster), cluster)
    edges = [(s, c, joins) for c in found for s, joins in c.sources.items()]
    # Work without a cycle also joins a later cluster, if nothing else needs it.
    for cluster in sorted({root(each): None for each in found}, key=lambda each: -each.depth):
        users = {(root(c), j) for s, c, j in edges if root(s) is cluster and root(c) is not cluster}
        if not cluster.cyclic and len(users) == 1 and (user := users.pop())[1]:
            join(user[0], cluster)
    for cluster in found:
        cluster.sources = {}
    for source, cluster, _ in edges:
        if root(source) is not root(cluster):
            root(cluster).sources[root(source)] = False
    return [each for each in found if each not in into]


def _shapes(cluster: Cluster) -> set[Shape]:
    return {value.shape for value in (*cluster.states, *(c.results[0] for c in cluster.calls))}


def _components(needs: Mapping[Member, Sequence[Member]]) -> Iterable[list[Member]]:
    """The strongly connected components, each after those that it needs (Tarjan's algorithm)."""
    low: dict[Member, float] = {}
    stack: list[Member] = []
    for start in (each for each in needs if each not in low):
        low[start] = len(low)
        stack.append(start)
        path = [(start, low[start], iter(needs[start]))]
        while path:
            member, number, remaining = path[-1]
            if (needed := next(remaining, None)) is None:
                path.pop()
                if low[member] == number:
                    members = stack[stack.index(member) :]
                    del stack[-len(members) :]
                    low |= dict.fromkeys(members, float("inf"))
                    yield members
                elif path:
                    low[path[-1][0]] = min(low[path[-1][0]], low[member])
            elif needed in low:
                low[member] = min(low[member], low[needed])
            else:
                low[needed] = len(low)
                stack.append(needed)
                path.append((needed, low[needed], iter(needs[needed])))
