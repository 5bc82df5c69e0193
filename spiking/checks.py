"""Checks on the arguments of layers and models."""

import math
from collections.abc import Collection
from numbers import Integral, Real

import torch
from torch import Tensor

from spiking.kernels.tensors.plain import is_recording


def number(name: str, value: object) -> float:
    if not isinstance(value, (float, Real)) or isinstance(value, bool):
        raise TypeError(f"{name} must be a number; got {type(value).__name__}")
    finite = float(value)
    require(-math.inf < finite < math.inf, name, "be finite", value)
    return finite


def positive_number(name: str, value: object) -> float:
    checked = number(name, value)
    require(checked > 0, name, "be above 0", value)
    return checked


def probability(name: str, value: object) -> float:
    checked = number(name, value)
    require(0 <= checked <= 1, name, "be between 0 and 1", value)
    return checked


def count(name: str, value: object, least: int = 1) -> int:
    if not isinstance(value, (int, Integral)) or isinstance(value, bool):
        raise TypeError(f"{name} must be a whole number; got {value!r}")
    require(int(value) >= least, name, f"be at least {least}", value)
    return int(value)


def choice(name: str, value: str, choices: Collection[str]) -> str:
    require(value in choices, name, f"be one of {', '.join(choices)}", repr(value))
    return value


def number_or_tensor(name: str, value: object) -> Tensor | float:
    if isinstance(value, Tensor):
        require(value.isfinite(), name, "be finite", value)
        return value
    if not isinstance(value, Real):
        raise TypeError(f"{name} must be a number or a tensor; got {type(value).__name__}")
    return number(name, value)


def threshold(value: object) -> Tensor | float:
    """Infinity stands for a neuron that never fires."""
    if isinstance(value, Tensor):
        require(value > -math.inf, "v_threshold", "be finite, or infinity", value)
        return value
    return math.inf if value == math.inf else number_or_tensor("v_threshold", value)


def membrane_tau(value: object) -> Tensor | float:
    tau = number_or_tensor("tau", value)
    require(tau >= 1, "tau", "be at least 1", tau)
    return tau


def decay_time(name: str, value: object) -> Tensor | float:
    tau = number_or_tensor(name, value)
    require(tau > 0, name, "be above 0", tau)
    return tau


def synapse_taus(tau_m: object, tau_s: object) -> tuple[Tensor | float, Tensor | float]:
    m, s = decay_time("tau_m", tau_m), decay_time("tau_s", tau_s)
    if isinstance(m, Tensor) and isinstance(s, Tensor):
        sizes = [(m.shape[axis], s.shape[axis]) for axis in range(-min(m.dim(), s.dim()), 0)]
        fits = all(a == b or a == 1 or b == 1 for a, b in sizes)
        require(fits, "tau_m and tau_s", "broadcast together", (m.shape, s.shape))
    require(m != s, "tau_m and tau_s", "differ, or the filter is silent", m)
    return m, s


def require(holds: Tensor | bool, name: str, rule: str, value: object) -> None:
    if isinstance(holds, Tensor):
        # Reading a value would stall a GPU, or break a compiled graph.
        if holds.device.type != "cpu" or torch.compiler.is_compiling() or is_recording():
            return
        holds = bool(holds.all())
    if not holds:
        raise ValueError(f"{name} must {rule}; got {value}")


def require_on_any_device(holds: Tensor, name: str, rule: str, value: object) -> None:
    """As `require`, where the work that follows waits for the GPU anyway."""
    require(holds.all().cpu(), name, rule, value)
