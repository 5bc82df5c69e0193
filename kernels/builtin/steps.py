"""The built-in neurons, each written once. `generate.py` makes their kernels from these functions.

Each takes its options, the input, and then the states, coefficients and numbers that `STEPS` lists.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from spiking.kernels.builtin import spike
from spiking.kernels.builtin.spike import Number

Flag = Tensor | bool  # A tensor while one kernel is being generated for both of its values.


class Options(NamedTuple):
    """The variants of a step. One kernel serves them all, and takes them as bits."""

    leaky: Flag = False
    divides: Flag = False  # By tau. Multiplying by its reciprocal is faster, but rounds otherwise.
    decay_input: Flag = False
    hard_reset: Flag = False
    detach_reset: Flag = False
    atan: Flag = False  # The surrogate is this, one of the next three, or else the sigmoid.
    fast_sigmoid: Flag = False
    triangle: Flag = False
    gaussian: Flag = False

    @property
    def bits(self) -> int:
        return sum([1 << place for place, flag in enumerate(self) if flag])

    @staticmethod
    def of(bits: int) -> "Options":
        return Options(*[bits >> place & 1 == 1 for place in range(len(Options._fields))])


def either(flag: Flag, on: Callable[[], Tensor], off: Callable[[], Tensor]) -> Tensor:
    """`on()` if the flag is set, and else `off()`."""
    if isinstance(flag, Tensor):
        return torch.where(flag, on(), off())
    return on() if flag else off()


def _slope(options: Options, sharpness: Number, excess: Tensor) -> Tensor:
    slope = partial(spike.sigmoid, excess, sharpness)
    for kind in ("gaussian", "triangle", "fast_sigmoid", "atan"):
        own = partial(getattr(spike, kind), excess, sharpness)
        slope = partial(either, getattr(options, kind), own, slope)
    return slope()


def _fire(options: Options, sharpness: Number, excess: Tensor, strict: bool = False) -> Tensor:
    return spike.spike(excess, lambda x: _slope(options, sharpness, x), strict)


def lif(
    options: Options,
    x: Tensor,
    v: Tensor,
    leak: Number,
    threshold: Number,
    rest: Number,
    fire: Callable[..., Tensor],
) -> tuple[Tensor, Tensor]:
    """The step of `LIF` and `IF`: the spikes, and the new membrane potential."""
    drive = either(options.decay_input, lambda: x - (v - rest), lambda: rest - v)
    change = partial(either, options.divides, lambda: drive / leak, lambda: drive * leak)
    moved = either(options.leaky, lambda: v + change(), lambda: v)
    h = either(options.decay_input, lambda: moved, lambda: moved + x)
    spikes = fire(h - threshold)
    fired = either(options.detach_reset, spikes.detach, lambda: spikes)
    # Arithmetic rather than a selection, so that the gradient can flow through the spike.
    return spikes, either(
        options.hard_reset, lambda: fired * rest + (1 - fired) * h, lambda: h - fired * threshold
    )


def soma(
    options: Options,
    x: Tensor,
    r: Tensor,
    decay: Number,
    threshold: Number,
    reset_size: Number,
    fire: Callable[..., Tensor],
) -> tuple[Tensor, Tensor]:
    """The step of `Soma`: the spikes, and the new value of the reset filter."""
    spikes = fire(x - r - threshold, True)  # Silence must not reach the usual threshold, 0.
    fired = either(options.detach_reset, spikes.detach, lambda: spikes)
    return spikes, r * decay + fired * reset_size


def iir(
    _: Options, x: Tensor, u: Tensor, f: Tensor, decay_m: Number, decay_s: Number, gain: Number
) -> tuple[Tensor, Tensor, Tensor]:
    """The step of `IIRSynapse`, in two stages: the direct form loses its poles to rounding."""
    u = decay_s * u + x
    f = decay_m * f + gain * u
    return f, u, f


class _Normalise(torch.autograd.Function):
    """Gives the scale's gradient about the mean, where its sum does not cancel."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, scale: Tensor, shift: Tensor, mean: Tensor) -> Tensor:
        ctx.save_for_backward(x, scale, mean)
        return x * scale + shift

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, Tensor, None]:
        x, scale, mean = ctx.saved_tensors
        return grad * scale, grad * (x - mean), grad, None


def norm_lif(
    options: Options,
    x: Tensor,
    v: Tensor,
    leak: Number,
    threshold: Number,
    scale: Tensor,
    shift: Tensor,
    mean: Tensor,
    kept: Tensor,
    rest: Number,
    fire: Callable[..., Tensor],
) -> tuple[Tensor, Tensor]:
    """The step of `NormalisedLIF`: batch norm as a scale and a shift, a mask, and then `lif`."""
    current = _Normalise.apply(x, scale, shift, mean) * kept.detach()  # type: ignore[no-untyped-call]
    return lif(options, current, v, leak, threshold, rest, fire)


class BuiltInStep(NamedTuple):
    """A step function, with the names of its arguments after the options and the input."""

    function: Callable[..., tuple[Tensor, ...]]
    states: tuple[str, ...]
    coefficients: tuple[str, ...]  # A value for each neuron.
    numbers: tuple[str, ...] = ()  # One for all. The last is the surrogate's sharpness.
    usual: Options = Options()  # These get CPU kernels of their own, without branches.

    def __call__(self, options: Options, *arguments: Any) -> tuple[Tensor, ...]:
        if not self.numbers:
            return self.function(options, *arguments)
        return self.function(options, *arguments[:-1], partial(_fire, options, arguments[-1]))


_DEFAULT = Options(leaky=True, decay_input=True, hard_reset=True)
STEPS = {
    "lif": BuiltInStep(lif, ("v",), ("leak", "threshold"), ("rest", "sharpness"), _DEFAULT),
    "soma": BuiltInStep(
        soma, ("r",), ("decay", "threshold"), ("reset_size", "sharpness"), Options(gaussian=True)
    ),
    "iir": BuiltInStep(iir, ("u", "f"), ("decay_m", "decay_s", "gain")),
    "norm_lif": BuiltInStep(
        norm_lif,
        ("v",),
        ("leak", "threshold", "scale", "shift", "mean", "kept"),
        ("rest", "sharpness"),
        _DEFAULT._replace(detach_reset=True, atan=True),
    ),
}
