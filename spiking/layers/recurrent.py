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
from spiking.layers.delays import Delay
from spiking.layers.neuron import BuiltIn, Neuron
from spiking.layers.state import Inputs


def _of_the_neuron(name: str) -> Any:
    return property(
        lambda self: getattr(self.neuron, name),
        lambda self, value: setattr(self.neuron, name, value),
    )


class _Limited(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, limit: float) -> Tensor:
        ctx.limit = limit
        return x.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return grad.clamp(-ctx.limit, ctx.limit), None


class Recurrent(Neuron):
    """Adds `linear(previous output, weight)` to each step's input of any neuron.

    The gradient passes through the weights once in every step, so it can grow exponentially with
    the length. If its norm explodes, try `feedback_gradient=0.3` first.

    Args:
        neuron: The neurons. Their `batch_first` and `backend` are this layer's too.
        n: How many there are. `weight` is `[n, n]`.
        bias: Whether the feedback has a bias.
        self_connections: If false, the diagonal of `weight` is masked.
        feedback_gradient: The share of the gradient that goes back through the feedback: 1 is
            exact, and 0 detaches it. `weight` still learns, and the forward pass is the same.
        gradient_limit: If given, each hidden state's gradient is clamped to this in every step.
        delay: A `Delay` for the feedback, on top of its one step.

    Shapes:
        `[T, ..., n]` in, and the same out. Its states are the neuron's, any delay's, and `output`.

    Example:
        >>> layer = spiking.Recurrent(spiking.AdLIF(), 32, feedback_gradient=0.3)
        >>> layer(torch.randn(100, 4, 32)).shape
        torch.Size([100, 4, 32])
    """

    def __init__(
        self,
        neuron: Neuron,
        n: int,
        *,
        bias: bool = False,
        self_connections: bool = True,
        feedback_gradient: float = 1.0,
        gradient_limit: float | None = None,
        delay: Delay | None = None,
    ) -> None:
        _check_neuron(neuron)
        bound = 1 / math.sqrt(checks.count("n", n))
        share = checks.number("feedback_gradient", feedback_gradient)
        checks.require(0 <= share <= 1, "feedback_gradient", "be from 0 to 1", share)
        if not isinstance(delay, Delay | None):
            raise TypeError(f"delay must be a spiking.Delay; got {delay!r}")
        if gradient_limit is not None:
            checks.positive_number("gradient_limit", gradient_limit)
        super(Neuron, self).__init__()  # What Neuron would set is the inner neuron's.
        self.neuron, self.delay = neuron, delay
        self.weight = nn.Parameter(torch.empty(n, n).uniform_(-bound, bound))
        self.bias = nn.Parameter(torch.zeros(n)) if bias else None
        self.self_connections, self.feedback_gradient = self_connections, share
        self.gradient_limit = gradient_limit
        traces.NEURONS[id(self)] = self

    def __setstate__(self, state: dict[str, Any]) -> None:
        older = {"self_connections": True, "feedback_gradient": 1.0, "gradient_limit": None}
        super().__setstate__(
            state if "gradient_limit" in state else state | older | {"delay": None}
        )

    batch_first, backend = _of_the_neuron("batch_first"), _of_the_neuron("backend")
    fires, _membrane = _of_the_neuron("fires"), _of_the_neuron("_membrane")

    @property
    def states(self) -> Any:  # type: ignore[override]
        delayed = {f"delay.{name}": 0.0 for name in self.delay.states} if self.delay else {}
        return {**self.neuron.states, **delayed, "output": 0.0}

    def _feedback_weight(self) -> Tensor:
        return self.weight if self.self_connections else self.weight.triu(1) + self.weight.tril(-1)

    def step(self, x: Tensor, *rest: Tensor) -> Any:
        if self.gradient_limit is not None:
            rest = tuple(_Limited.apply(each, self.gradient_limit) for each in rest)  # type: ignore[no-untyped-call]
        count, fed = len(self.neuron.states), rest[-1]
        if (share := self.feedback_gradient) != 1:
            fed = fed.detach() + share * (fed - fed.detach()) if share else fed.detach()
        fed, *waiting = self.delay.step(fed, *rest[count:-1]) if self.delay else (fed,)
        current = x if self.bias is None else x + self.bias.to(x.dtype)
        with torch.autocast(x.device.type, enabled=False):  # The states stay in full precision.
            current = current + functional.linear(fed, self._feedback_weight().to(x.dtype))
        results = self.neuron._one_step(current, *rest[:count])
        return *results, *waiting, results[0]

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
        Delay._scan,
    ):
        raise ValueError(
            f"Recurrent repeats a neuron's step, and {kind.__name__} does more than its step. Put"
            " the rest in a layer of its own."
        )
    if "output" in neuron.states:
        raise ValueError(f"{kind.__name__} has a state named output, which Recurrent needs.")
