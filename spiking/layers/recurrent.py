"""Feedback through weights, around any neuron."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from spiking import checks
from spiking.kernels.capture import traces
from spiking.kernels.runtime.reference import Outcome
from spiking.layers import constants
from spiking.layers.neuron import BuiltIn, Neuron
from spiking.layers.state import Inputs


def _of_the_neuron(name: str) -> Any:
    return property(
        lambda self: getattr(self.neuron, name),
        lambda self, value: setattr(self.neuron, name, value),
    )


class Recurrent(Neuron):
    """Adds `linear(previous output, weight)` to each step's input of `neuron`.

    The input ends in `n` neurons, and `weight` is `[n, n]`. `batch_first` and `backend` are the
    neuron's. Its states are the neuron's, and then `output`.
    """

    def __init__(self, neuron: Neuron, n: int, *, bias: bool = False) -> None:
        _check_neuron(neuron)
        bound = 1 / math.sqrt(checks.count("n", n))
        super(Neuron, self).__init__()  # What Neuron would set is the inner neuron's.
        self.neuron = neuron
        self.weight = nn.Parameter(torch.empty(n, n).uniform_(-bound, bound))
        self.bias = nn.Parameter(torch.zeros(n)) if bias else None
        traces.NEURONS[id(self)] = self

    batch_first, backend = _of_the_neuron("batch_first"), _of_the_neuron("backend")
    fires, _membrane = _of_the_neuron("fires"), _of_the_neuron("_membrane")

    @property
    def states(self) -> Any:  # type: ignore[override]
        return {**self.neuron.states, "output": 0.0}

    def step(self, x: Tensor, *rest: Tensor) -> Any:
        current = x if self.bias is None else x + self.bias.to(x.dtype)
        with torch.autocast(x.device.type, enabled=False):  # The states stay in full precision.
            current = current + functional.linear(rest[-1], self.weight.to(x.dtype))
        results = self.neuron._one_step(current, *rest[:-1])
        return *results, results[0]

    def _scan(
        self, x: Inputs, state: Mapping[str, Tensor], keeps_state: bool, traced: tuple[int, ...]
    ) -> Outcome:
        self._check_input(self._checked_inputs(x)[0], int(self.batch_first))
        constants.refresh_derived(self.neuron)
        return super()._scan(x, state, keeps_state, traced)

    def _check_input(self, x: Tensor, time_dim: int) -> None:
        n = len(self.weight)
        checks.require(self.weight.shape == (n, n), "weight", "be square", tuple(self.weight.shape))
        if x.dim() < 2 + time_dim or x.shape[-1] != n:
            raise ValueError(f"x must end in {n} neurons, after time; got {tuple(x.shape)}")
        if self.weight.device != x.device:
            raise ValueError(f"x is on {x.device}, but the layer is on {self.weight.device}")

    def extra_repr(self) -> str:
        return f"n={len(self.weight)}"


def _check_neuron(neuron: Neuron) -> None:
    if not isinstance(neuron, Neuron):
        raise TypeError(f"neuron must be a spiking.Neuron, such as spiking.LIF(); got {neuron!r}")
    kind = type(neuron)
    if kind.forward not in (Neuron.forward, BuiltIn.forward) or kind._scan not in (
        Neuron._scan,
        BuiltIn._scan,
    ):
        raise ValueError(
            f"Recurrent repeats a neuron's step, and {kind.__name__} does more than its step. Put"
            " the rest in a layer of its own."
        )
    if "output" in neuron.states:
        raise ValueError(f"{kind.__name__} has a state named output, which Recurrent needs.")
