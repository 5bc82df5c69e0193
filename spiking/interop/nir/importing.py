"""Builds a network from a NIR graph."""

import os
from collections import OrderedDict
from collections.abc import Collection
from graphlib import TopologicalSorter
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from spiking import checks
from spiking.interop.dynamics import Dynamics, Euler, Pointwise
from spiking.interop.nir import package, topology
from spiking.interop.nir.network import Cycle, Network
from spiking.interop.nir.topology import Edges
from spiking.interop.nir.topology import kind as _kind
from spiking.kernels import backends
from spiking.layers.delays import Delay
from spiking.layers.recurrent import Recurrent
from spiking.layers.time_distributed import TimeDistributed

_DENSE = ("Affine", "Linear")
_TAKEN = (
    nn.Sequential(),
    nn.ModuleDict(),
    Network([], []),
)  # A layer cannot have their attributes' names.


def from_nir(graph: Any, *, dt: float = 1e-4, backend: str = "auto") -> nn.Module:
    """A network that takes Euler steps through a graph in NIR.

    A node gets the sum of all that arrives at it. A cycle takes one step, unless it has a `Delay`.

    Args:
        graph: A `nir.NIRGraph`, or its file.
        dt: The seconds that one step lasts.
        backend: Which kernels its neurons run on.

    Returns:
        A module from `[T, B, ...]` to the same, with an argument for each of the graph's inputs and
        a tuple for several outputs. For a chain it is an `nn.Sequential`.

    Example:
        >>> graph = spiking.to_nir(spiking.LIF(), torch.zeros(10, 1, 8))
        >>> spiking.from_nir(graph)(torch.randn(100, 4, 8)).shape
        torch.Size([100, 4, 8])
    """
    nir = package.load("from_nir")
    checks.positive_number("dt", dt)
    backends.check_name(backend)
    if isinstance(graph, str | os.PathLike):
        try:
            graph = nir.read(graph)
        except ValueError:  # Its check of the shapes is wrong for kernels that are not square.
            graph = nir.read(graph, type_check=False)
    if not isinstance(graph, nir.NIRGraph):
        raise TypeError(f"graph must be a nir.NIRGraph or its file; got {type(graph).__name__}")
    nodes, edges = _flattened(graph)
    layers, keys = dict[str, Any](), dict[str, str]()
    for name, node in nodes.items():
        keys[name] = name.replace(".", "_") or "_"
        while [*keys.values()].count(keys[name]) > 1 or any(
            hasattr(own, keys[name]) for own in _TAKEN
        ):
            keys[name] += "_"
        try:
            layers[name] = None if _kind(node) in ("Input", "Output") else _layer(node, dt, backend)
        except ValueError as error:
            raise ValueError(f"The node {name} ({_kind(node)}) {error}.") from None
    if (chain := _chain(nodes, edges)) is None:
        return _network(nodes, edges, layers, keys, dt, backend)
    return nn.Sequential(
        OrderedDict(
            (
                keys[name],
                _with_feedback(layers[name], layers[back], backend) if back else layers[name],
            )
            for name, back in chain
        )
    )


def _network(
    nodes: dict[str, Any],
    edges: Edges,
    layers: dict[str, Any],
    keys: dict[str, str],
    dt: float,
    backend: str,
) -> Network:
    def read_by(name: str, without: Collection[str] = ()) -> list[str]:
        return [keys[a] for a, b in edges if b == name and a not in without]

    inputs, outputs = ([n for n in nodes if _kind(nodes[n]) == end] for end in ("Input", "Output"))
    if not (inputs and outputs and edges):
        raise ValueError("from_nir takes a graph with an Input, an Output and edges.")
    network = Network([keys[name] for name in inputs], [read_by(name) for name in outputs])
    late = topology.feedback(nodes, edges, dt)
    for stage in topology.stages(list(nodes), edges):
        inner = [(a, b) for a, b in edges if a in stage and b in stage]
        entries = [name for name in stage if read_by(name, stage)]
        exits = [name for name in stage if any(a == name and b not in stage for a, b in edges)]
        if not entries and stage[0] not in inputs:
            raise ValueError(f"Nothing from the graph's input arrives at the node {stage[0]}.")
        if (layer := layers[stage[0]]) is None or not exits:
            continue
        if inner:
            for name in (name for name in stage if topology.always_delays(nodes[name], dt)):
                layers[name] = Delay(layers[name].delay - 1)  # Its edges take the last step.
                late |= {edge for edge in inner if edge[0] == name}
            prompt = {n: [a for a, b in inner if b == n and (a, b) not in late] for n in stage}
            order = list(TopologicalSorter(prompt).static_order())
            layer = Cycle(
                {keys[name]: layers[name] for name in order},
                {keys[n]: [(keys[a], (a, b) in late) for a, b in inner if b == n] for n in order},
                {keys[name]: _shape(nodes[name]) for name in order},
                [keys[name] for name in entries],
                [(keys[name], topology.always_delays(nodes[name], dt)) for name in exits],
                backend,
            )
        reads = [read_by(name, stage) for name in entries]
        network._add(keys[entries[0]], layer, reads, [keys[name] for name in exits])
    return network


def _shape(node: Any) -> tuple[int, ...]:
    return tuple(int(size) for size in node.output_type["output"])


def _flattened(graph: Any) -> tuple[dict[str, Any], Edges]:
    """With each inner graph's nodes in its place."""
    nodes, edges = dict(graph.nodes), [(source, target) for source, target in graph.edges]
    for name, node in graph.nodes.items():
        if _kind(node) != "NIRGraph":
            continue
        inner, links = _flattened(node)
        ends = {f"{name}.{_only(inner, kind)}": kind for kind in ("Input", "Output")}
        entry, way_out = ends
        nodes |= {f"{name}.{key}": value for key, value in inner.items()}
        edges = [(way_out if a == name else a, entry if b == name else b) for a, b in edges]
        edges += [(f"{name}.{a}", f"{name}.{b}") for a, b in links]
        for end in ends:
            bridges = [(a, d) for a, b in edges if b == end for c, d in edges if c == end]
            edges = [edge for edge in edges if end not in edge] + bridges
            del nodes[end]
        del nodes[name]
    return nodes, edges


def _only(nodes: dict[str, Any], kind: str) -> str:
    found = [name for name, node in nodes.items() if _kind(node) == kind]
    if len(found) != 1:
        raise ValueError(f"A graph inside a graph must have one {kind}; this has {len(found)}.")
    return found[0]


def _chain(nodes: dict[str, Any], edges: Edges) -> list[tuple[str, str | None]] | None:
    """If the nodes follow each other: those between the ends, each with any that feeds it back."""
    feedback: dict[str, str] = {}
    for name, node in nodes.items():
        own = [edge for edge in edges if name in edge]
        if _kind(node) in _DENSE and len(own) == 2 and own[0] == own[1][::-1]:
            fed = own[0][own[0][0] == name]
            if fed not in feedback and _kind(nodes[fed]) in (
                *topology.NEURONS,
                *_DENSE,
                "Scale",
                "Threshold",
            ):
                feedback[fed], edges = name, [edge for edge in edges if edge not in own]
    ends = [name for end in ("Input", "Output") for name in nodes if _kind(nodes[name]) == end]
    if [_kind(nodes[name]) for name in ends] != ["Input", "Output"]:
        return None
    path = ends[:1]
    while path[-1] != ends[1]:
        targets = [b for a, b in edges if a == path[-1]]
        if len(targets) != 1 or sum(b == targets[0] for _, b in edges) != 1 or targets[0] in path:
            return None
        path += targets
    return [(name, feedback.get(name)) for name in path[1:-1]]


def _tensor(values: Any) -> Tensor:
    return torch.tensor(np.asarray(values), dtype=torch.get_default_dtype())


def _sizes(values: Any) -> Any:
    if isinstance(values, str | bytes):
        return values if isinstance(values, str) else values.decode()
    sizes = np.asarray(values).astype(int).ravel().tolist()
    return sizes[0] if len(sizes) == 1 else tuple(sizes)


def _layer(node: Any, dt: float, backend: str) -> nn.Module:
    kind = _kind(node)
    if kind in topology.NEURONS:
        return Euler(_dynamics(node, dt), backend)
    if kind == "Delay":
        steps = np.asarray(node.delay, np.float64) / dt
        if (gap := np.abs(steps - steps.round())).max() > 1e-3:
            odd = node.delay.flat[gap.argmax()]
            raise ValueError(f"has a delay of {odd:g}, which is no multiple of dt, {dt:g}")
        return Delay(_tensor(steps.round()))
    if kind == "Scale":
        return Pointwise(_tensor(node.scale), None, backend)
    if kind == "Threshold":
        return Pointwise(None, _tensor(node.threshold), backend)
    if kind == "Flatten":  # Its axes are those of one step of one sample.
        start, end = (int(axis) + 2 * (int(axis) >= 0) for axis in (node.start_dim, node.end_dim))
        return nn.Flatten(start, end)
    if kind in ("AvgPool2d", "SumPool2d"):
        window = map(_sizes, (node.kernel_size, node.stride, node.padding))
        divisor = 1 if kind == "SumPool2d" else None
        return TimeDistributed(nn.AvgPool2d(*window, divisor_override=divisor))  # type: ignore[misc]
    if kind in _DENSE:
        checks.require(node.weight.ndim == 2, "", "have a matrix of weights", node.weight.shape)
        return _holding(nn.Linear, node, *node.weight.shape[::-1])
    if kind in ("Conv1d", "Conv2d"):
        (outputs, inputs, *size), groups = node.weight.shape, _sizes(node.groups)
        window = map(_sizes, (node.stride, node.padding, node.dilation))
        given = inputs * groups, outputs, tuple(size), *window, groups
        return TimeDistributed(_holding(getattr(nn, kind), node, *given))
    raise ValueError("is of a kind that from_nir has no layer for")


def _holding(kind: Any, node: Any, *arguments: Any) -> nn.Module:
    bias = getattr(node, "bias", None)
    layer: nn.Module = kind(*arguments, bias=bias is not None, device="meta")
    layer.weight = nn.Parameter(_tensor(node.weight))
    if bias is not None:
        layer.bias = nn.Parameter(_tensor(bias).expand(len(node.weight)).clone())
    return layer


def _dynamics(node: Any, dt: float) -> Dynamics:
    fields = {name: getattr(node, name, None) for name in Dynamics._fields}
    fields["tau"] = getattr(node, "tau_mem", fields["tau"])
    given = {name: np.asarray(v, np.float64) for name, v in fields.items() if v is not None}
    for name in given.keys() & {"tau", "tau_syn"}:
        if not (given[name] > dt / 2).all():
            raise ValueError(
                f"has a time constant of {given[name].min():g}, for which steps of {dt:g} would"
                " diverge: give a smaller dt"
            )
        given[name] = given[name] / dt
    if "tau" not in given:
        given["r"] = given["r"] * dt
    tensors: dict[str, Any] = {name: _tensor(values) for name, values in given.items()}
    return Dynamics(tensors.pop("tau", None), **tensors)


def _with_feedback(layer: Any, weights: Any, backend: str) -> nn.Module:
    if isinstance(layer, nn.Linear):  # y = layer(x + weights(y)), so its own weights come first.
        inner = _with_feedback(Pointwise(None, None, backend), weights, backend)
        for each in inner.parameters():
            each.data = layer.weight.detach() @ each.detach()
        return nn.Sequential(layer, inner)
    with torch.random.fork_rng([]):
        recurrent = Recurrent(layer, len(weights.weight))
    recurrent.weight, recurrent.bias = weights.weight, weights.bias
    return recurrent
