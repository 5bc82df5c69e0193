"""Runs a graph that is no chain: whole sequences from node to node, and each cycle as one step."""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor, nn

from spiking.interop.nir.expressions import Shape
from spiking.layers.neuron import Initial, Neuron
from spiking.layers.state import stateful

Arriving = Sequence[tuple[str, bool]]  # Each node that it reads, and whether a step late.


class Network(nn.Module):
    """Its layers have the nodes' names. A node gets the sum of all that arrives at it."""

    def __init__(self, inputs: list[str], outputs: list[list[str]]) -> None:
        super().__init__()
        self._inputs, self._outputs = inputs, outputs
        # For each layer, the nodes that make up each input, and the nodes that its outputs are.
        self._wiring: dict[str, tuple[list[list[str]], list[str]]] = {}

    def _add(self, key: str, layer: nn.Module, reads: list[list[str]], gives: list[str]) -> None:
        self.add_module(key, layer)
        self._wiring[key] = reads, gives

    def forward(self, *inputs: Tensor) -> Any:
        if len(inputs) != len(self._inputs):
            raise TypeError(f"The graph takes the inputs {self._inputs}; got {len(inputs)}.")
        values = dict(zip(self._inputs, inputs, strict=True))
        for key, (reads, gives) in self._wiring.items():
            found = getattr(self, key)(*(_sum([values[name] for name in own]) for own in reads))
            values |= dict(zip(gives, found if len(gives) > 1 else [found], strict=True))
        outputs = tuple(_sum([values[name] for name in own]) for own in self._outputs)
        return outputs if len(outputs) > 1 else outputs[0]


class Cycle(Neuron):
    """Nodes that feed each other. The `layers` are in the order in which a step runs them."""

    fires = False
    _membrane = None

    def __init__(
        self,
        layers: Mapping[str, nn.Module],
        arriving: Mapping[str, Arriving],
        shapes: Mapping[str, Shape],
        entries: list[str],
        exits: Arriving,
        backend: str,
    ) -> None:
        super().__init__(backend=backend)
        self.layers = nn.ModuleDict(layers)
        self._arriving, self._shapes = dict(arriving), dict(shapes)
        self._entries, self._exits = entries, exits
        self._late = [*dict.fromkeys(a for own in arriving.values() for a, late in own if late)]

    @property
    def states(self) -> Any:  # type: ignore[override]
        inner = {
            f"{key}.{name}": rest
            for key, layer in self.layers.items()
            for name, rest in getattr(layer, "states", {}).items()
        }
        return inner | {f"{key}.output": 0.0 for key in self._late}

    def _initial(self, x: Tensor, state: Mapping[str, Tensor]) -> Initial:
        """Each state has its own node's shape."""
        return {
            name: x.new_zeros(x.shape[1], *self._shapes[name.partition(".")[0]]) + value
            for name, value in super()._initial(x, state).items()
        }

    def step(self, x: Tensor, *rest: Tensor) -> Any:
        count, new = len(self._entries), list[Any]()
        inputs, states = (x, *rest)[:count], list((x, *rest)[count:])

        def advance(layer: Any, current: Tensor) -> Any:
            if not isinstance(layer, Neuron):
                return layer(current) if isinstance(layer, nn.Linear) else layer(current[None])[0]
            own = states[len(new) : len(new) + len(layer.states)]
            output, *after = layer._one_step(current, *own)
            new.extend(after)
            return output

        outputs, kept = self._round(inputs, states[len(states) - len(self._late) :], advance)
        return *outputs, *new, *kept

    def layer_by_layer(self, *inputs: Tensor) -> Any:
        """The same as a call, in a plain loop that calls each layer."""
        before = [inputs[0].new_zeros(inputs[0].shape[1], *self._shapes[key]) for key in self._late]
        steps = []
        with stateful(self.layers):
            for own in zip(*(each.unbind() for each in inputs), strict=True):
                found, before = self._round(own, before, lambda layer, x: layer(x[None])[0])
                steps.append(found)
        outputs = tuple(map(torch.stack, zip(*steps, strict=True)))
        return outputs if len(outputs) > 1 else outputs[0]

    def _round(
        self, inputs: Sequence[Tensor], before: Sequence[Tensor], advance: Callable[..., Tensor]
    ) -> tuple[list[Tensor], list[Tensor]]:
        """One step's outputs, and what the next reads of it."""
        now: dict[str, Tensor] = {}

        def read(arriving: Arriving) -> list[Tensor]:
            return [before[self._late.index(key)] if late else now[key] for key, late in arriving]

        for key, layer in self.layers.items():
            terms = [x for entry, x in zip(self._entries, inputs, strict=True) if entry == key]
            now[key] = advance(layer, _sum(terms + read(self._arriving[key])))
        return read(self._exits), [now[key] for key in self._late]


def _sum(terms: Sequence[Tensor]) -> Tensor:
    return reduce(torch.add, terms)
