"""Delays that can be learned, for each neuron or for each weight."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from spiking import checks
from spiking.kernels import backends
from spiking.kernels.connections import delays
from spiking.kernels.runtime import run
from spiking.kernels.runtime.reference import Outcome
from spiking.kernels.tensors.plain import is_watched
from spiking.layers.neuron import Neuron
from spiking.layers.state import Inputs, StatefulLayer

_WIDTH = 1.0


def _smeared(padded: Tensor, shares: Tensor) -> Tensor:
    """Each neuron's convolution with its own `shares`, over the steps that have a whole past."""
    neurons = padded.shape[padded.dim() - shares.dim() + 1 :]
    kernel = shares.expand(-1, *neurons).reshape(len(shares), -1).flip(0).T[:, None, :, None]
    image = padded.reshape(1, len(padded), -1, len(kernel)).permute(0, 3, 1, 2)
    y = torch.conv2d(image, kernel, groups=len(kernel))
    return y.permute(0, 2, 3, 1).reshape(-1, *padded.shape[1:])


def _checked_width(layer: Any) -> float:
    """0 where the delays are whole."""
    width = checks.number("width", layer.width)
    checks.require(width >= 0, "width", "be at least 0", width)
    return width if layer.training else 0


class Delay(Neuron):
    """Delays each neuron's signal: `y[t] = x[t - delay]`, and 0 before that.

    While it trains, a learned delay spreads the signal over the neighbouring steps, by a Gaussian
    that sums to 1. That gives the delay its gradient. In eval mode it is rounded to whole steps.

    Args:
        delay: The number of steps, as a number or a tensor that broadcasts against one time step.
            Unless it is learned, it must be whole.
        longest: The longest delay that it may take. By default, that is the longest one given.
        learnable: Whether `delay` is a parameter.

    Attributes:
        delay: The delays, which can be set.
        width: The Gaussian's standard deviation in steps, 1 at first. Lower it while you train, so
            that the rounding changes little. At 0 the delays are rounded, and learn no more.
        batch_first: Set it for inputs of `[B, T, ...]`.

    Shapes:
        `[T, ...]` in, and the same out.

    Example:
        >>> spiking.Delay(torch.tensor([0, 2]))(torch.arange(1.0, 5)[:, None].expand(4, 2)).T
        tensor([[1., 2., 3., 4.],
                [0., 0., 1., 2.]])
    """

    fires = False
    _membrane = None
    delay: Tensor

    def __init__(
        self, delay: Tensor | float, *, longest: int | None = None, learnable: bool = False
    ) -> None:
        super().__init__()
        given = _as_delays(delay)
        most = math.ceil(given.max()) if longest is None else longest
        self.longest, self.width = checks.count("longest", most, 0), _WIDTH
        rule = "be at least 1 for a delay to be learned"
        checks.require(self.longest > 0 or not learnable, "longest", rule, self.longest)
        _check_range(given, self.longest, whole=not learnable)
        if learnable:
            self.delay = nn.Parameter(given)
        else:
            self.register_buffer("delay", given)
        # The inputs of earlier steps, from the latest back.
        self.states = {f"x{lag}": 0.0 for lag in range(1, self.longest + 1)}

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "delay" and name in self._buffers:
            _check_range(value := _as_delays(value).to(self.delay), self.longest, whole=True)
        if not _assigned_in_place(self, name, value):
            super().__setattr__(name, value)

    def _shares(self) -> Tensor:
        return delays.shares(self.delay, self.longest, _checked_width(self) * self._learns)

    @property
    def _learns(self) -> bool:
        return "delay" not in self._buffers

    def step(self, x: Tensor, *earlier: Tensor) -> Any:
        shares, inputs = self._shares().to(x.dtype), (x, *earlier)
        return sum(shares[lag] * each for lag, each in enumerate(inputs)), *inputs[:-1]

    def _scan(
        self, x: Inputs, state: Mapping[str, Tensor], keeps_state: bool, traced: tuple[int, ...]
    ) -> Outcome:
        (x,), time, longest = self._checked_inputs(x), int(self.batch_first), self.longest
        steps = x.movedim(time, 0)
        _check_broadcasts(self.delay, steps)
        before = steps.new_zeros(longest, *steps.shape[1:])
        if state:
            known = (state.get(name, before[0]).to(x) for name in reversed([*self.states]))
            before = torch.stack([each.expand(steps.shape[1:]) for each in known])
        padded, count = torch.cat([before, steps]), len(steps)
        if _checked_width(self) and self._learns and x.numel():
            y = _smeared(padded, self._shares().to(x.dtype))
        else:
            rows = torch.arange(count, device=x.device).view(-1, *[1] * (x.dim() - 1))
            y = padded.gather(
                0, (rows + (longest - delays.rounded(self.delay, longest))).expand_as(steps)
            )
        last = padded[count:].flip(0).unbind() if keeps_state else ()
        traces = [padded[longest - n :][:count].movedim(0, time) for n in traced]
        return Outcome(y.to(x.dtype).movedim(0, time), list(last), traces)

    def extra_repr(self) -> str:
        return f"longest={self.longest}, learnable={self._learns}"


class DelayedLinear(StatefulLayer):
    """A linear layer with a learned delay for each weight.

        y[t, o] = bias[o] + sum over i of weight[o, i] x[t - delay[o, i], i]

    Hammouamri et al., "Learning Delays in Spiking Neural Networks using Dilated Convolutions with
    Learnable Spacings". While it trains, each weight is spread over the neighbouring steps by a
    Gaussian, as in `Delay`. In eval mode the delays are rounded. On the CPU it skips the zeros of
    its input.

    Args:
        in_features: The size of the input's last axis.
        out_features: The size of the output's last axis.
        longest: The longest delay, in steps. The delays start uniformly between 0 and this.
        bias: Whether it has a bias.

    Attributes:
        weight: `[out_features, in_features]`.
        delay: The same shape, in steps. It can be set. Give it a learning rate of about 0.1.
        width: As in `Delay`.
        batch_first: Set it for inputs of `[B, T, ...]`.
        backend: Set it to `"reference"` for torch's dense convolution.

    Shapes:
        `[T, ..., in_features]` in, and `[T, ..., out_features]` out.

    Example:
        >>> spiking.DelayedLinear(8, 32, longest=10)(torch.ones(100, 4, 8)).shape
        torch.Size([100, 4, 32])
    """

    def __init__(
        self, in_features: int, out_features: int, longest: int, bias: bool = True
    ) -> None:
        super().__init__()
        self.in_features = checks.count("in_features", in_features)
        self.out_features = checks.count("out_features", out_features)
        self.longest, self.width = checks.count("longest", longest, 0), _WIDTH
        self.batch_first, self.backend = False, "auto"
        linear = nn.Linear(in_features, out_features, bias)
        self.weight, self.bias = linear.weight, linear.bias
        self.delay = nn.Parameter(torch.rand_like(self.weight) * longest)

    def __setattr__(self, name: str, value: Any) -> None:
        if not _assigned_in_place(self, name, value):
            super().__setattr__(name, value)

    def _advance(self, x: Any, state: Sequence[Tensor], carries: bool) -> tuple[Tensor, Any]:
        """Its state is what is on its way, and will arrive in each of the next steps."""
        run.check_input(x, time := int(self.batch_first))
        if x.dim() < 2 + time or x.shape[-1] != self.in_features:
            raise ValueError(f"x must end in {self.in_features} features; got {tuple(x.shape)}")
        steps, backend = x.movedim(time, 0), backends.check_name(self.backend)
        if not x.numel():
            return nn.functional.linear(x, self.weight, self.bias), state
        flat = steps.reshape(len(steps), -1, self.in_features)
        width, tail = _checked_width(self), carries or bool(state)
        y = delays.linear(flat, self.weight, self.delay, self.longest, width, backend, tail)
        for arriving in state:
            y = torch.cat([y[: self.longest] + arriving, y[self.longest :]])
        y, later = y[: len(steps)], y[len(steps) :]
        y = y.contiguous()
        if self.bias is not None:
            # Faulting in a second output's pages would add a sixth to inference.
            in_place = not (torch.is_grad_enabled() or is_watched())
            y = (y.add_ if in_place else y.add)(self.bias.to(y.dtype))
        return y.reshape(*steps.shape[:-1], -1).movedim(0, time), (later,) if carries else ()

    def extra_repr(self) -> str:
        return f"{self.in_features}, {self.out_features}, longest={self.longest}"


def _as_delays(value: Any) -> Tensor:
    given = torch.as_tensor(value).detach().clone()
    checks.require(given.numel() > 0 and bool(given.isfinite().all()), "delay", "be finite", value)
    return given if given.is_floating_point() else given.to(torch.get_default_dtype())


def _check_range(delay: Tensor, longest: int, whole: bool) -> None:
    low, high = delay.min().item(), delay.max().item()
    checks.require(low >= 0, "delay", "be at least 0", low)
    checks.require(high <= longest, "delay", f"be at most longest, {longest}", high)
    if whole and len(odd := delay[delay % 1 != 0]):
        raise ValueError(f"delay must count whole steps, unless it is learnable; got {odd[0]:g}")


def _check_broadcasts(delay: Tensor, steps: Tensor) -> None:
    pairs = zip(reversed(delay.shape), reversed(steps.shape), strict=False)
    if delay.dim() >= steps.dim() or any(own not in (1, size) for own, size in pairs):
        raise ValueError(
            f"delay has shape {tuple(delay.shape)}, which does not broadcast against a time step of"
            f" shape {tuple(steps.shape[1:])}"
        )


def _assigned_in_place(layer: Any, name: str, value: Any) -> bool:
    """`layer.delay = values` keeps the parameter, which an optimiser may already hold."""
    own = vars(layer).get("_parameters", {}).get(name)
    if name != "delay" or own is None or isinstance(value, nn.Parameter):
        return False
    _check_range(given := _as_delays(value), layer.longest, whole=False)
    with torch.no_grad():
        own.copy_(given)
    return True
