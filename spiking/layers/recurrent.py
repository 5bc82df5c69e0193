"""Feedback through weights, around any neuron."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from spiking import checks
from spiking.kernels.backends.gpu.geometry import LARGEST_RECURRENT
from spiking.kernels.capture import compiled
from spiking.kernels.runtime import run
from spiking.kernels.runtime.reference import Outcome
from spiking.kernels.tensors.shapes import state_dtype, step_shape
from spiking.layers.neuron import BuiltIn, Neuron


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

    _inner = "neuron"
    batch_first, backend = _of_the_neuron("batch_first"), _of_the_neuron("backend")
    fires, _membrane = _of_the_neuron("fires"), _of_the_neuron("_membrane")

    @property
    def states(self) -> Any:  # type: ignore[override]
        return {**self.neuron.states, "output": 0.0}

    def step(self, x: Tensor, *states: Tensor) -> Any:
        current = self._fed(self._biased(x), states[-1])
        output, *new = compiled.checked_step(self.neuron)(current, *states[:-1])
        return output, *new, output

    def _biased(self, x: Tensor) -> Tensor:
        return x if self.bias is None else x + self.bias.to(x.dtype)

    def _fed(self, x: Tensor, previous: Tensor) -> Tensor:
        with torch.autocast(x.device.type, enabled=False):  # As in the kernels.
            return x + functional.linear(previous, self.weight.to(x.dtype))

    def _scan(
        self, x: Tensor, state: Mapping[str, Tensor], keeps_state: bool, traced: tuple[int, ...]
    ) -> Outcome:
        time_dim, initial = int(self.batch_first), self._initial(x, state)
        self._check_input(x, time_dim)
        wide, (*own, (_, previous)) = x.to(state_dtype(x)), initial.items()
        previous = previous if isinstance(previous, Tensor) else wide.new_zeros(())
        previous = previous.expand(step_shape(x, time_dim))
        inner = tuple([place for place in traced if place < len(own)])
        on_gpu = x.is_cuda or self.backend in ("triton", "cupy")
        if (
            on_gpu
            and len(self.weight) > LARGEST_RECURRENT
            and self.backend != "reference"
            and x.numel()
        ):
            found = self._step_by_step(self._biased(wide), dict(own), previous, inner)
        elif fused := compiled.fused(self.neuron, wide, dict(own), time_dim, self.backend, True):
            operands = fused[1] or [None] * len(fused[0].values)
            operands = [*operands, self.weight.to(wide.dtype), previous]
            scan = fused[0].keeping(keeps_state, inner)
            found = run.run(scan, self._biased(wide), operands, max(1, len(own)))
        else:
            return compiled.in_a_loop(self, x, list(initial.values()), time_dim, traced)
        # A copy, since the caller may change the output in place.
        last = [found.output.select(time_dim, -1).clone()] if keeps_state else []
        traces = [found.traces[inner.index(n)] if n in inner else found.output for n in traced]
        return Outcome(found.output.to(x.dtype), [*found.states[: len(own)], *last], traces)

    def _step_by_step(
        self, x: Tensor, state: dict[str, Any], previous: Tensor, traced: tuple[int, ...]
    ) -> Outcome:
        """For a layer that no block of a GPU holds: a product and a fused step in turn."""
        time_dim, steps = int(self.batch_first), []
        for current in x.unbind(time_dim):
            current = self._fed(current, previous).unsqueeze(time_dim)
            found = self.neuron._scan(current, state, True, traced)
            state = dict(zip(state, found.states, strict=False))
            previous = found.output.squeeze(time_dim)
            steps.append([found.output, *found.traces])
        output, *traces = (torch.cat(each, time_dim) for each in zip(*steps, strict=True))
        return Outcome(output, list(state.values()), traces)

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
    if kind.forward not in (Neuron.forward, BuiltIn.forward) or kind._scan is not Neuron._scan:
        raise ValueError(
            f"Recurrent repeats a neuron's step, and {kind.__name__} does more than its step. Put"
            " the rest in a layer of its own."
        )
    if "output" in neuron.states:
        raise ValueError(f"{kind.__name__} has a state named output, which Recurrent needs.")
