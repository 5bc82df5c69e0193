"""The order of a graph's nodes, and which of its edges take a step."""

from collections.abc import Collection, Iterator, Mapping
from graphlib import TopologicalSorter
from typing import Any

import numpy as np
from scipy import sparse

Edge = tuple[str, str]
Edges = list[Edge]

NEURONS = ("I", "IF", "LI", "LIF", "CubaLI", "CubaLIF")


def kind(node: Any) -> str:
    return type(node).__name__


def always_delays(node: Any, dt: float) -> bool:
    return kind(node) == "Delay" and bool((np.round(node.delay / dt) >= 1).all())


def feedback(nodes: Mapping[str, Any], edges: Edges, dt: float) -> set[Edge]:
    """NIR does not say which edge of a cycle takes a step, if the cycle has no `Delay`.

    It is the one that closes the cycle, on a walk from the input in the order of the edges. If that
    comes from weights, it is the one before them, so that their bias counts from the first step.
    """
    prompt = [edge for edge in edges if not always_delays(nodes[edge[0]], dt)]
    order = [name for name, node in nodes.items() if kind(node) == "Input"]
    for name in order:
        order += [b for b in dict.fromkeys(b for a, b in edges if a == name) if b not in order]
    closing, seen = set(), set[str]()

    def walk(name: str, path: Collection[str]) -> None:
        seen.add(name)
        for edge in (edge for edge in prompt if edge[0] == name):
            if edge[1] in (*path, name):
                closing.add(_before_weights(edge, nodes, edges))
            elif edge[1] not in seen:
                walk(edge[1], (*path, name))

    for name in order:
        if name not in seen:
            walk(name, ())
    return closing


def _before_weights(edge: Edge, nodes: Mapping[str, Any], edges: Edges) -> Edge:
    while kind(nodes[source := edge[0]]) not in (*NEURONS, "Threshold"):
        arriving = [each for each in edges if each[1] == source]
        if len(arriving) != 1 or sum(a == source for a, _ in edges) != 1:
            break
        edge = arriving[0]
    return edge


def stages(names: list[str], edges: Edges) -> Iterator[list[str]]:
    """The nodes of each cycle together, and each other node alone, after all that they read."""
    places = np.array([[names.index(end) for end in edge] for edge in edges]).T
    matrix = sparse.coo_array((np.ones(len(edges)), tuple(places)), (len(names),) * 2)
    labels = sparse.csgraph.connected_components(matrix, connection="strong")[1]
    sorter = TopologicalSorter[int](dict.fromkeys(labels, ()))
    for first, second in labels[places].T:
        sorter.add(second, *[first] * int(first != second))
    for label in sorter.static_order():
        yield [name for name, own in zip(names, labels, strict=True) if own == label]
