"""The way in to each operation: checks the tensors, then runs the reference or a fused op."""

import math

import torch
from torch import Tensor

from spiking.kernels import backends, iir_op, lif_op, norm_lif_op, reference
from spiking.kernels.calls import DTYPES
from spiking.kernels.layout import state_dtype, step_shape
from spiking.kernels.options import LifOptions, Normalisation


def lif(
    x: Tensor,
    v: Tensor | None,
    leak: Tensor | float,
    threshold: Tensor | float,
    options: LifOptions,
    backend: str,
) -> tuple[Tensor, Tensor, Tensor | None]:
    backend = _backend_for("lif", x, options.time_dim, backend)
    neurons = _neuron_tensors(x, v, leak, threshold, options.time_dim)
    if backend == "reference":
        return reference.lif(x, *neurons, options)
    return lif_op.lif(x, *neurons, options, backend)


def soma(
    x: Tensor,
    r: Tensor | None,
    tau_r: Tensor | float,
    threshold: Tensor | float,
    options: LifOptions,
    backend: str,
) -> tuple[Tensor, Tensor]:
    backend = _backend_for("soma", x, options.time_dim, backend)
    if r is not None:
        _check_broadcast("r", r, x, options.time_dim)
    decay = _decay("tau_r", tau_r, x, options.time_dim)
    neurons = _neuron_tensors(x, r, decay, threshold, options.time_dim)
    if backend == "reference":
        return reference.lif(x, *neurons, options)[:2]
    return lif_op.lif(x, *neurons, options, backend)[:2]


def norm_lif_backend(x: Tensor, time_dim: int, backend: str) -> str | None:
    """The back end for the two functions below, or None if the steps must run one by one."""
    backend = _backend_for("norm_lif", x, time_dim, backend)
    return backend if backends.has(backend, "norm_lif") else None


def channel_moments(x: Tensor, time_dim: int, backend: str) -> tuple[Tensor, Tensor]:
    """The mean and the biased variance along all axes but the last, without gradients."""
    mean, variance = norm_lif_op.moments(x.detach(), time_dim, backend)
    return mean, variance


def norm_lif(
    x: Tensor,
    v: Tensor | None,
    leak: Tensor | float,
    threshold: Tensor | float,
    norm: Normalisation,
    options: LifOptions,
    backend: str,
) -> tuple[Tensor, Tensor]:
    if norm.weight.device != x.device:
        raise ValueError(f"x is on {x.device}, but the layer is on {norm.weight.device}")
    neurons = _neuron_tensors(x, v, leak, threshold, options.time_dim)
    return norm_lif_op.norm_lif(x, *neurons, norm, options, backend)


def iir(
    x: Tensor,
    state: Tensor | None,
    tau_m: Tensor | float,
    tau_s: Tensor | float,
    time_dim: int,
    backend: str,
) -> tuple[Tensor, Tensor]:
    backend = _backend_for("iir", x, time_dim, backend)
    if state is not None:
        expected = (2, *step_shape(x, time_dim))
        if tuple(state.shape) != expected:
            raise ValueError(f"state must have shape {expected}; got {tuple(state.shape)}")
        state = state.to(x.device, state_dtype(x))
    decay_m, decay_s = _decay("tau_m", tau_m, x, time_dim), _decay("tau_s", tau_s, x, time_dim)
    decay_m, decay_s, gain = (
        c.to(state_dtype(x)) if isinstance(c, Tensor) else c
        for c in (decay_m, decay_s, decay_m - decay_s)
    )
    if backend == "reference":
        return reference.iir(x, state, decay_m, decay_s, gain, time_dim)
    return iir_op.iir(x, state, decay_m, decay_s, gain, time_dim, backend)


def _backend_for(operation: str, x: Tensor, time_dim: int, backend: str) -> str:
    if not isinstance(x, Tensor) or x.dtype not in DTYPES:
        found = x.dtype if isinstance(x, Tensor) else type(x).__name__
        raise TypeError(f"x must be a float16, bfloat16, float32 or float64 tensor; got {found}")
    if x.dim() <= time_dim:
        expected = "[batch, time, ...]" if time_dim else "[time, ...]"
        raise ValueError(f"x must have shape {expected}; got {tuple(x.shape)}")
    backend = backends.resolve(backend, operation, x.device, x.dtype)
    return "reference" if x.numel() == 0 else backend


def _neuron_tensors(
    x: Tensor, v: Tensor | None, leak: Tensor | float, threshold: Tensor | float, time_dim: int
) -> tuple[Tensor | None, Tensor | float, Tensor | float]:
    return (
        None if v is None else _per_step("v", v, x, time_dim),
        _coefficient("tau", leak, x, time_dim),
        _coefficient("v_threshold", threshold, x, time_dim),
    )


def _check_broadcast(name: str, tensor: Tensor, x: Tensor, time_dim: int) -> None:
    step = step_shape(x, time_dim)
    shape = tuple(tensor.shape)
    if len(shape) > len(step) or any(
        shape[axis] != 1 and shape[axis] != step[axis] for axis in range(-len(shape), 0)
    ):
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}, which does not broadcast against one"
            f" time step of the input, {step}"
        )


def _per_step(name: str, tensor: Tensor, x: Tensor, time_dim: int) -> Tensor:
    _check_broadcast(name, tensor, x, time_dim)
    return tensor.to(x.device, state_dtype(x))


def _coefficient(name: str, value: Tensor | float, x: Tensor, time_dim: int) -> Tensor | float:
    return _per_step(name, value, x, time_dim) if isinstance(value, Tensor) else value


def _decay(name: str, tau: Tensor | float, x: Tensor, time_dim: int) -> Tensor | float:
    """exp(-1 / tau), in float64 because the gain is the small difference of two of these."""
    if not isinstance(tau, Tensor):
        return math.exp(-1 / tau)
    _check_broadcast(name, tau, x, time_dim)
    widest = torch.float32 if x.device.type == "mps" else torch.float64
    return torch.exp(-1 / tau.to(x.device, widest))
