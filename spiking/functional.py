"""The layers as functions that take and return their state.

State is float32, or float64 for float64 input. Gradients flow to every tensor argument.
"""

from torch import Tensor

from spiking import _checks, _lif
from spiking.kernels import scans
from spiking.surrogate import Surrogate

__all__ = ["iir_synapse", "integrate_and_fire", "lif", "soma"]


def lif(
    x: Tensor,
    v: Tensor | None = None,
    *,
    tau: Tensor | float = 2.0,
    v_threshold: Tensor | float = 1.0,
    v_reset: float | None = 0.0,
    decay_input: bool = True,
    detach_reset: bool = False,
    surrogate: Surrogate = _lif.DEFAULT_SURROGATE,
    batch_first: bool = False,
    return_membrane: bool = False,
    backend: str = "auto",
) -> tuple[Tensor, ...]:
    """`spiking.LIF`, starting from the membrane `v`, or from rest.

    Returns `(spikes, v)`. With `return_membrane`, a third tensor holds the membrane after each
    step's reset, in the shape of `x`.
    """
    kind, leak = _lif.leak_of(_checks.membrane_tau(tau))
    threshold = _checks.number_or_tensor("v_threshold", v_threshold)
    options = _lif.options(
        kind, v_reset, decay_input, detach_reset, surrogate, batch_first, return_membrane
    )
    return _present(scans.lif(x, v, leak, threshold, options, backend))


def integrate_and_fire(
    x: Tensor,
    v: Tensor | None = None,
    *,
    v_threshold: Tensor | float = 1.0,
    v_reset: float | None = 0.0,
    detach_reset: bool = False,
    surrogate: Surrogate = _lif.DEFAULT_SURROGATE,
    batch_first: bool = False,
    return_membrane: bool = False,
    backend: str = "auto",
) -> tuple[Tensor, ...]:
    """`spiking.IF`, starting from the membrane `v`, or from rest. Returns what `lif` does."""
    kind, leak = _lif.NO_LEAK
    threshold = _checks.number_or_tensor("v_threshold", v_threshold)
    options = _lif.options(
        kind, v_reset, False, detach_reset, surrogate, batch_first, return_membrane
    )
    return _present(scans.lif(x, v, leak, threshold, options, backend))


def soma(
    x: Tensor,
    r: Tensor | None = None,
    *,
    tau_r: Tensor | float = 4.0,
    v_threshold: Tensor | float = 0.0,
    reset_size: float = 0.5,
    detach_reset: bool = False,
    surrogate: Surrogate = _lif.SOMA_SURROGATE,
    batch_first: bool = False,
    backend: str = "auto",
) -> tuple[Tensor, Tensor]:
    """`spiking.Soma`, starting from the reset filter's value `r`, or from 0.

    Returns `(spikes, r)`.
    """
    threshold = _checks.number_or_tensor("v_threshold", v_threshold)
    options = _lif.soma_options(reset_size, detach_reset, surrogate, batch_first)
    return scans.soma(x, r, _checks.decay_time("tau_r", tau_r), threshold, options, backend)


def iir_synapse(
    x: Tensor,
    state: Tensor | None = None,
    *,
    tau_m: Tensor | float = 4.0,
    tau_s: Tensor | float = 1.0,
    batch_first: bool = False,
    backend: str = "auto",
) -> tuple[Tensor, Tensor]:
    """`spiking.IIRSynapse`, starting from `state`, or from silence.

    Returns `(y, state)`. The state stacks the filter's two stages: its shape is 2, then that of
    one time step.
    """
    tau_m, tau_s = _checks.synapse_taus(tau_m, tau_s)
    return scans.iir(x, state, tau_m, tau_s, 1 if batch_first else 0, backend)


def _present(outputs: tuple[Tensor | None, ...]) -> tuple[Tensor, ...]:
    return tuple(output for output in outputs if output is not None)
