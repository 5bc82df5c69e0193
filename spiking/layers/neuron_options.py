"""Turns the public arguments of the built-in neurons into their steps' options and operands."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from spiking import checks
from spiking.kernels.builtin.steps import Options
from spiking.kernels.runtime import run
from spiking.kernels.runtime.plan import Scan, Tensors
from spiking.kernels.tensors.shapes import state_dtype
from spiking.surrogate import Gaussian, Sigmoid, Surrogate, built_in_slope

DEFAULT_SURROGATE = Sigmoid(4.0)
SOMA_SURROGATE = Gaussian(0.4)
_OUT_OF_REACH = 1e30

Number = Tensor | float


class Leak(NamedTuple):
    leaky: bool
    divides: bool
    value: Number  # tau if it divides, and else 1 / tau.


NO_LEAK = Leak(False, False, 0.0)


def leak_of(tau: Number) -> Leak:
    # Multiplying is faster, but rounds as dividing does only for a power of two.
    if not isinstance(tau, Tensor) and math.frexp(tau)[0] == 0.5:
        return Leak(True, False, 1 / tau)
    return Leak(True, True, tau)


class Firing(NamedTuple):
    """The arguments of steps.lif or steps.soma, apart from the input and the state."""

    step: str
    options: Options
    leak: Number
    threshold: Number
    rest: float  # For a soma, the size of its reset.
    surrogate: Surrogate

    def scan(
        self, x: Tensor, state: tuple[str, Number], batch_first: bool, backend: str
    ) -> tuple[Scan, Tensors] | None:
        """None if the surrogate is not one that the kernels were generated with."""
        if (slope := built_in_slope(self.surrogate)) is None:
            return None
        named = (
            state,
            ("tau_r" if self.step == "soma" else "tau", self.leak),
            ("v_threshold", self.threshold),
        )
        values, operands = run.bind(x, int(batch_first), named)
        bits, numbers = self.options.bits | slope[0], (self.rest, slope[1])
        return Scan(self.step, backend, int(batch_first), bits, numbers, values), operands


def lif(
    leak: Leak,
    threshold: Number,
    v_reset: float | None,
    decay_input: bool,
    detach_reset: bool,
    surrogate: Surrogate,
) -> Firing:
    rest = 0.0 if v_reset is None else checks.number("v_reset", v_reset)
    hard = v_reset is not None
    # Subtracting no times an infinite threshold would give NaN.
    if not hard and isinstance(threshold, Tensor):
        threshold = threshold.to(state_dtype(threshold)).clamp(max=_OUT_OF_REACH)
    elif not hard:
        hard = bool(threshold == math.inf)
    flags = bool(decay_input) and leak.leaky, hard, bool(detach_reset)
    options = Options(leak.leaky, leak.divides, *flags)
    return Firing("lif", options, leak.value, threshold, rest, checked(surrogate))


def soma(
    decay: Number, threshold: Number, reset_size: float, detach_reset: bool, surrogate: Surrogate
) -> Firing:
    size = checks.number("reset_size", reset_size)
    checks.require(size >= 0, "reset_size", "be at least 0", size)
    options = Options(detach_reset=bool(detach_reset))
    return Firing("soma", options, decay, threshold, size, checked(surrogate))


def reset(
    h: Tensor, spike: Tensor, threshold: Number, v_reset: Number | None, detach: bool
) -> Tensor:
    """To `v_reset`, or by subtraction if that is None."""
    fired = spike.detach() if detach else spike
    return h - fired * threshold if v_reset is None else fired * v_reset + (1 - fired) * h


def checked(surrogate: Surrogate) -> Surrogate:
    if not isinstance(surrogate, Surrogate):
        raise TypeError(
            f"surrogate must be a spiking.surrogate.Surrogate, such as ATan(); got {surrogate!r}"
        )
    return surrogate


def decay(tau: Number, x: Tensor) -> Number:
    """exp(-1 / tau), in float64 because a filter's gain is the small difference of two of these."""
    if not isinstance(tau, Tensor):
        return math.exp(-1 / tau)
    widest = torch.float32 if x.device.type == "mps" else torch.float64
    return torch.exp(-1 / tau.to(x.device, widest))


def like(value: Number, x: Tensor) -> Number:
    return value.to(x.device, x.dtype) if isinstance(value, Tensor) else value


def synapse(tau_m: Number, tau_s: Number, x: Tensor) -> tuple[Number, Number, Number]:
    """The coefficients of steps.iir."""
    decay_m, decay_s = decay(tau_m, x), decay(tau_s, x)
    return decay_m, decay_s, decay_m - decay_s


def synapse_scan(
    x: Tensor,
    stages: Iterable[Number],
    taus: tuple[Number, Number],
    batch_first: bool,
    backend: str,
) -> tuple[Scan, Tensors]:
    names = "u", "f", "tau_m", "tau_s", "tau_m"
    named = zip(names, (*stages, *synapse(*taus, x)), strict=True)
    values, operands = run.bind(x, int(batch_first), named)
    return Scan("iir", backend, int(batch_first), 0, (0.0,), values), operands
