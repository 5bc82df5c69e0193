"""Exports what a model computes."""

import math
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import type_before_parametrizations

from spiking import checks
from spiking.interop.nir import neuron_nodes, package, topology, watching, weight_nodes
from spiking.interop.nir.expressions import Expression, Lagged, Scaled, Shape, Source, Sum, Weighted
from spiking.interop.nir.weight_nodes import array
from spiking.kernels.connections.delays import rounded
from spiking.layers.delays import Delay, DelayedLinear
from spiking.layers.filters import IIRSynapse
from spiking.layers.recurrent import Recurrent


def to_nir(model: nn.Module, example: Tensor, *, dt: float = 1e-4, synapse: str = "auto") -> Any:
    """What a model computes in eval mode, in the Neuromorphic Intermediate Representation.

    Args:
        model: Any module whose neurons are spiking's, or were converted to them. It may branch, and
            have a loop of its own.
        example: An input, with time and the batch as its first two axes. Only its shape matters.
        dt: The seconds that one step lasts.
        synapse: With `"LI"`, an `IIRSynapse` is two leaky integrators, not two loops of weights.

    Returns:
        A `nir.NIRGraph`. An operation that NIR cannot express raises a `ValueError` that names it.

    Example:
        >>> model = torch.nn.Sequential(torch.nn.Linear(8, 32), spiking.LIF())
        >>> list(spiking.to_nir(model, torch.zeros(10, 1, 8)).nodes)
        ['input', 'affine', 'lif', 'output']
    """
    nir = package.load("to_nir")
    checks.positive_number("dt", dt)
    checks.choice("synapse", synapse, ("auto", "LI"))
    fits = example.dim() > 2 and example.numel() > 0 and example.is_floating_point()
    checks.require(fits, "example", "have time, batch and features, as floats", [*example.shape])
    outputs, flat = watching.trace(model, example), set[Source]()
    while True:
        try:
            with torch.inference_mode():
                return _Builder(nir, example, dt, synapse == "auto", flat).graph(outputs)
        except _MustBeFlatError as error:
            flat.add(error.args[0])


class _MustBeFlatError(Exception):
    """A layer's output was fed back in its own shape, which its input turns out not to have."""


class _NamedError(ValueError):
    pass


class _Port(NamedTuple):
    """The sum of these nodes' outputs, each so many steps late."""

    terms: tuple[tuple[str | Source, int], ...]  # A source stands for a node that is yet to come.
    shape: Shape  # NIR cannot unflatten, so once it is flat, it stays so.
    spikes: bool = False


class _Builder:
    def __init__(
        self, nir: Any, example: Tensor, dt: float, loops: bool, flat: set[Source]
    ) -> None:
        self._nir, self._example, self._dt, self._loops, self._flat = nir, example, dt, loops, flat
        self._nodes: dict[str, Any] = {"input": nir.Input(np.array(example.shape[2:]))}
        self._shapes: dict[str, Shape] = {"input": tuple(example.shape[2:])}
        self._edges: list[tuple[str | Source, str, int]] = []
        self._ports: dict[Expression, _Port] = {}

    def graph(self, outputs: list[watching.Output]) -> Any:
        for expression, shape in outputs:
            port = self._shaped(self._port(expression), shape)
            self._add(self._nir.Output(np.array(port.shape)), port, port.shape)
        edges = [
            (a if isinstance(a, str) else str(self._ports[a].terms[0][0]), b, lag)
            for a, b, lag in self._edges
        ]
        return self._nir.NIRGraph(self._nodes, self._with_delays(edges))

    def _with_delays(self, edges: list[tuple[str, str, int]]) -> topology.Edges:
        """A lag gets a `Delay`, unless it is the step that `from_nir` gives a cycle there."""
        while True:
            late = [edge for edge in edges if edge[2]]
            pairs = [edge[:2] for edge in edges]
            implied = topology.feedback(self._nodes, pairs, self._dt)
            explicit = [
                e for e in late if e[2] > 1 or e[:2] not in implied or pairs.count(e[:2]) > 1
            ]
            if not explicit and len(implied) == len(late):
                return pairs
            for source, target, lag in explicit or late:
                shape = self._shapes[source]
                name = self._name(self._nir.Delay(np.full(shape, lag * self._dt)), shape)
                place = edges.index((source, target, lag))
                edges[place : place + 1] = [(source, name, 0), (name, target, 0)]

    def _name(self, node: Any, shape: Shape) -> str:
        kind = type(node).__name__.lower()
        count = sum(type(each) is type(node) for each in self._nodes.values())
        self._nodes[name := f"{kind}_{count}" if count else kind] = node
        self._shapes[name] = shape
        return name

    def _add(self, node: Any, port: _Port, shape: Shape | None = None) -> _Port:
        terms: list[tuple[str | Source, int]] = []
        for term in port.terms:
            if term in terms:  # Two edges cannot join the same nodes.
                again = port._replace(terms=(term,))
                term = self._add(self._nir.Scale(np.ones(port.shape)), again).terms[0]
            terms.append(term)
        name = self._name(node, shape := shape or port.shape)
        self._edges += [(source, name, lag) for source, lag in terms]
        return _Port(((name, 0),), shape)

    def _shaped(self, port: _Port, shape: Shape) -> _Port:
        """In that shape, or else flat."""
        if port.shape == shape or len(port.shape) == 1:
            return port
        node = self._nir.Flatten({"input": np.array(port.shape)}, 0)
        return self._add(node, port, (math.prod(port.shape),))._replace(spikes=port.spikes)

    def _port(self, own: Expression) -> _Port:
        if own not in self._ports:
            try:
                self._ports[own] = self._build(own)
            except _NamedError:
                raise
            except ValueError as error:
                raise _NamedError(f"{getattr(own, 'name', 'The model')} {error}.") from None
        return self._ports[own]

    def _build(self, own: Expression) -> _Port:
        if isinstance(own, Source):
            return self._source(own)
        if isinstance(own, Sum):
            ports = [self._port(term) for term in own.terms]
            if len({port.shape for port in ports}) > 1:
                ports = [self._shaped(port, ()) for port in ports]
            return _Port(tuple(term for port in ports for term in port.terms), ports[0].shape)
        if isinstance(own, Lagged):
            port = self._port(own.input)
            return port._replace(terms=tuple((a, lag + own.steps) for a, lag in port.terms))
        own = _folded(own)
        if isinstance(own, Weighted):
            return self._weights(weight_nodes.with_its_padding(own))
        assert isinstance(own, Scaled)
        if own.shift.any():
            raise ValueError("adds a constant, so it must come straight after weights")
        port = self._port(own.input)
        return self._add(self._nir.Scale(array(own.scale).reshape(port.shape)), port)

    def _weights(self, own: Weighted) -> _Port:
        port, largest = self._shaped(self._port(own.input), own.given), "max" in own.operation
        if largest and not port.spikes:
            raise ValueError("must get spikes, since NIR can take the maximum of nothing else")
        nodes = weight_nodes.own_nodes(self._nir, own) if port.shape == own.given else None
        if nodes is None:
            node = weight_nodes.dense_node(self._nir, own)
            port = self._add(node, self._shaped(port, ()), (math.prod(own.made),))
        for node in nodes or ():
            port = self._add(node, port, own.made)
        if largest:
            port = self._add(self._nir.Threshold(np.full(port.shape, 0.5)), port)
        return port._replace(spikes=largest)

    def _source(self, own: Source) -> _Port:
        if own.input is None:
            return _Port((("input", 0),), own.made)
        expected = (math.prod(own.made),) if own in self._flat else own.made
        self._ports[own] = _Port(((own, 0),), expected, getattr(own.layer, "fires", False))
        port = self._shaped(self._port(own.input), () if own in self._flat else own.given)
        kind = type_before_parametrizations(own.layer)
        if kind is DelayedLinear:
            port = self._delayed_weights(own, port)
        elif kind is Delay:
            port = self._delay(own.layer, own.given, port)
        else:
            port = self._neurons(own.layer, own.given, port)
        fed_back = any(source is own for source, _, _ in self._edges)
        if fed_back and port.shape != expected:
            raise _MustBeFlatError(own)
        return port

    def _delay(self, layer: Any, shape: Shape, port: _Port) -> _Port:
        seconds = neuron_nodes.each(rounded(layer.delay, layer.longest), shape) * self._dt
        return self._add(self._nir.Delay(seconds.reshape(port.shape)), port)._replace(
            spikes=port.spikes
        )

    def _delayed_weights(self, own: Source, port: _Port) -> _Port:
        """A branch for each delay, since NIR delays signals and not weights."""
        if len(own.given) != 1:
            raise ValueError(f"must get one axis of features; got {[*own.given]}")
        layer, terms = own.layer, list[tuple[str | Source, int]]()
        steps = rounded(layer.delay, layer.longest)
        for lag in steps.unique().tolist():
            node = self._nir.Delay(np.full(own.given, lag * self._dt))
            weights = self._dense(layer.weight * (steps == lag), None if terms else layer.bias)
            terms += self._add(weights, self._add(node, port) if lag else port, own.made).terms
        return self._add(self._nir.Scale(np.ones(own.made)), _Port(tuple(terms), own.made))

    def _dense(self, weight: Tensor, bias: Tensor | None) -> Any:
        nir = self._nir
        return nir.Linear(array(weight)) if bias is None else nir.Affine(array(weight), array(bias))

    def _neurons(self, layer: Any, shape: Shape, port: _Port) -> _Port:
        nir, recurrent = self._nir, type_before_parametrizations(layer) is Recurrent
        if recurrent and len(shape) != 1:
            raise ValueError(f"must get one axis of neurons; got {[*shape]}")
        inner = layer.neuron if recurrent else layer
        if type(inner) is IIRSynapse and not recurrent:
            links = neuron_nodes.synapse(nir, inner, shape, self._dt, self._loops)
        else:
            links = neuron_nodes.neuron(nir, inner, shape, self._dt, self._example.dtype)
        entries = []
        for link in links:
            node, *feedback = link if type(link) is tuple else (link,)
            port = self._add(node if port.shape == shape else _flattened(node), port)
            entries.append(str(port.terms[0][0]))
            for weights in feedback:
                self._feed_back(weights, port, entries[-1])
        if recurrent:
            late = port if layer.delay is None else self._delay(layer.delay, shape, port)
            self._feed_back(self._dense(layer._feedback_weight(), layer.bias), late, entries[0])
        return port._replace(spikes=layer.fires)

    def _feed_back(self, weights: Any, port: _Port, target: str) -> None:
        late = port._replace(terms=((port.terms[0][0], 1),))
        self._edges.append((self._add(weights, late).terms[0][0], target, 0))


def _folded(own: Expression) -> Expression:
    if not isinstance(own, Scaled):
        return own
    inner = _folded(own.input)
    return (isinstance(inner, Weighted) and weight_nodes.folded(own, inner)) or own


def _flattened(node: Any) -> Any:
    values = {each.name: getattr(node, each.name) for each in fields(node) if each.init}
    return replace(node, **{n: v.ravel() for n, v in values.items() if isinstance(v, np.ndarray)})
