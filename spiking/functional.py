"""The layers as functions that take and return their state.

State is float32, or float64 for float64 input. Gradients flow to every tensor argument.
"""

from typing import Any

import torch
from torch import Tensor

from spiking import checks
from spiking.kernels import backends
from spiking.kernels.builtin import steps
from spiking.kernels.runtime import run
from spiking.kernels.special import attention
from spiking.kernels.tensors.shapes import step_shape
from spiking.layers import neuron_options
from spiking.layers.neuron import Neuron
from spiking.layers.neuron_options import Firing, like
from spiking.surrogate import Surrogate

__all__ = ["iir_synapse", "integrate_and_fire", "lif", "scalar_attention", "soma"]


def lif(
    x: Tensor,
    v: Tensor | None = None,
    *,
    tau: Tensor | float = 2.0,
    v_threshold: Tensor | float = 1.0,
    v_reset: float | None = 0.0,
    decay_input: bool = True,
    detach_reset: bool = False,
    surrogate: Surrogate = neuron_options.DEFAULT_SURROGATE,
    batch_first: bool = False,
    return_membrane: bool = False,
    backend: str = "auto",
) -> tuple[Tensor, ...]:
    """`spiking.LIF` as a function that takes and returns its membrane.

    Args:
        x: Currents, `[T, ...]`.
        v: The membrane before the first step. By default, rest.
        tau: As in `spiking.LIF`.
        v_threshold: As in `spiking.LIF`.
        v_reset: As in `spiking.LIF`.
        decay_input: As in `spiking.LIF`.
        detach_reset: As in `spiking.LIF`.
        surrogate: As in `spiking.LIF`.
        batch_first: As in `spiking.LIF`.
        return_membrane: Whether to return the membrane after each step's reset too, in the shape of
            `x`.
        backend: As in `spiking.LIF`.

    Returns:
        The spikes, the last membrane, and if it is asked for the membrane at every step.

    Example:
        >>> spiking.functional.lif(torch.full((3,), 1.5))
        (tensor([0., 1., 0.]), tensor(0.7500))
    """
    leak = neuron_options.leak_of(checks.membrane_tau(tau))
    threshold = checks.threshold(v_threshold)
    firing = neuron_options.lif(leak, threshold, v_reset, decay_input, detach_reset, surrogate)
    return _fire(
        firing, x, ("v", firing.rest if v is None else v), batch_first, backend, return_membrane
    )


def integrate_and_fire(
    x: Tensor,
    v: Tensor | None = None,
    *,
    v_threshold: Tensor | float = 1.0,
    v_reset: float | None = 0.0,
    detach_reset: bool = False,
    surrogate: Surrogate = neuron_options.DEFAULT_SURROGATE,
    batch_first: bool = False,
    return_membrane: bool = False,
    backend: str = "auto",
) -> tuple[Tensor, ...]:
    """`spiking.IF` as a function. It returns what `lif` does.

    Args:
        x: Currents, `[T, ...]`.
        v: As in `lif`.
        v_threshold: As in `spiking.IF`.
        v_reset: As in `spiking.IF`.
        detach_reset: As in `spiking.IF`.
        surrogate: As in `spiking.IF`.
        batch_first: As in `spiking.IF`.
        return_membrane: As in `lif`.
        backend: As in `spiking.IF`.

    Example:
        >>> spiking.functional.integrate_and_fire(torch.full((3,), 0.5))
        (tensor([0., 1., 0.]), tensor(0.5000))
    """
    leak, threshold = neuron_options.NO_LEAK, checks.threshold(v_threshold)
    firing = neuron_options.lif(leak, threshold, v_reset, False, detach_reset, surrogate)
    return _fire(
        firing, x, ("v", firing.rest if v is None else v), batch_first, backend, return_membrane
    )


def soma(
    x: Tensor,
    r: Tensor | None = None,
    *,
    tau_r: Tensor | float = 4.0,
    v_threshold: Tensor | float = 0.0,
    reset_size: float = 0.5,
    detach_reset: bool = False,
    surrogate: Surrogate = neuron_options.SOMA_SURROGATE,
    batch_first: bool = False,
    backend: str = "auto",
) -> tuple[Tensor, Tensor]:
    """`spiking.Soma` as a function that takes and returns its state.

    Args:
        x: Currents, `[T, ...]`.
        r: The reset filter's value before the first step. By default, 0.
        tau_r: As in `spiking.Soma`.
        v_threshold: As in `spiking.Soma`.
        reset_size: As in `spiking.Soma`.
        detach_reset: As in `spiking.Soma`.
        surrogate: As in `spiking.Soma`.
        batch_first: As in `spiking.Soma`.
        backend: As in `spiking.Soma`.

    Returns:
        The spikes, and the last `r`.

    Example:
        >>> spiking.functional.soma(torch.tensor([0.3, 0.3]))[0]
        tensor([1., 0.])
    """
    threshold = checks.number_or_tensor("v_threshold", v_threshold)
    run.check_input(x, int(batch_first))
    decay = neuron_options.decay(checks.decay_time("tau_r", tau_r), x)
    firing = neuron_options.soma(decay, threshold, reset_size, detach_reset, surrogate)
    spikes, r = _fire(firing, x, ("r", 0.0 if r is None else r), batch_first, backend, False)
    return spikes, r


def iir_synapse(
    x: Tensor,
    state: Tensor | None = None,
    *,
    tau_m: Tensor | float = 4.0,
    tau_s: Tensor | float = 1.0,
    batch_first: bool = False,
    backend: str = "auto",
) -> tuple[Tensor, Tensor]:
    """`spiking.IIRSynapse` as a function that takes and returns its state.

    Args:
        x: The input, `[T, ...]`.
        state: What an earlier call returned. By default, silence.
        tau_m: As in `spiking.IIRSynapse`.
        tau_s: As in `spiking.IIRSynapse`.
        batch_first: As in `spiking.IIRSynapse`.
        backend: As in `spiking.IIRSynapse`.

    Returns:
        The output, and the state, which stacks the filter's two stages.

    Example:
        >>> y, state = spiking.functional.iir_synapse(torch.randn(100, 8))
        >>> state.shape
        torch.Size([2, 8])
    """
    taus = checks.synapse_taus(tau_m, tau_s)
    run.check_input(x, int(batch_first))
    expected = (2, *step_shape(x, int(batch_first)))
    if state is not None and tuple(state.shape) != expected:
        raise ValueError(f"state must have shape {expected}; got {tuple(state.shape)}")
    stages = (0.0, 0.0) if state is None else state.unbind()
    scan, operands = neuron_options.synapse_scan(x, stages, taus, batch_first, backend)
    y, *final = run.outputs(scan.keeping(True), x, operands)
    return y, torch.stack(final)


def scalar_attention(parts: Tensor, *, scale: float = 1.0, backend: str = "auto") -> Tensor:
    """Attention among tokens of one number each: softmax(scale q k^T) v.

    Args:
        parts: The queries, keys and values, as `[..., 3, tokens]`.
        scale: The factor of each product of a query and a key.
        backend: Which kernels run.

    Example:
        >>> spiking.functional.scalar_attention(torch.randn(4, 3, 20)).shape
        torch.Size([4, 20])
    """
    if parts.dim() < 2 or parts.shape[-2] != 3:
        raise ValueError(f"parts must have shape [..., 3, tokens]; got {tuple(parts.shape)}")
    return attention.attend(parts, checks.number("scale", scale), backends.check_name(backend))


def _fire(
    firing: Firing, x: Tensor, state: tuple[str, Any], batch_first: bool, backend: str, traces: bool
) -> tuple[Tensor, ...]:
    run.check_input(x, int(batch_first))
    if prebuilt := firing.scan(x, state, batch_first, backend):
        return tuple(run.outputs(prebuilt[0].keeping(True, (0,) * traces), x, prebuilt[1]))
    neuron = _WithOwnSurrogate(batch_first=batch_first, backend=backend)
    neuron.firing, neuron.states = firing, dict([state])
    output, final, trace = neuron.unroll(x, traces=state[:traces])
    return output, *final.values(), *trace.values()


class _WithOwnSurrogate(Neuron):
    firing: Firing

    def step(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        name, options, leak, threshold, rest, surrogate = self.firing
        step, fire = (steps.lif, surrogate) if name == "lif" else (steps.soma, surrogate._fire)
        return step(options, x, state, like(leak, x), like(threshold, x), rest, fire)
