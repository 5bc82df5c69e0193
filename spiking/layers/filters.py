"""The synapse layers."""

from typing import Any

import torch
from torch import Tensor

from spiking import checks
from spiking.kernels.builtin import steps
from spiking.kernels.runtime.plan import Scan, Tensors
from spiking.layers import constants, neuron_options
from spiking.layers.neuron import BuiltIn, Initial


class IIRSynapse(BuiltIn):
    """A second-order synaptic filter.

    Equation 5 of Li et al., "Fractal Spiking Neural Network Scheme for EEG-Based Emotion
    Recognition". With m = exp(-1 / tau_m) and s = exp(-1 / tau_s):

        y[t] = (m + s) y[t-1] - m s y[t-2] + (m - s) x[t]

    It runs as two first-order stages, which stay accurate in float32 at time constants of thousands
    of steps, where this direct form does not.

    Args:
        tau_m: One time constant, in steps: a number, or a tensor that broadcasts against one time
            step.
        tau_s: The other. Equal ones would silence the filter, and are refused.
        learnable: Whether both are parameters. They stay above 0.
        batch_first: As in `LIF`.
        backend: As in `LIF`.

    Shapes:
        `[T, ...]` in, and the same shape and dtype out.

    Example:
        >>> spiking.IIRSynapse()(torch.randn(100, 4, 8)).shape
        torch.Size([100, 4, 8])
    """

    # A property, since a strict torch.export of version 2.7 cannot read a class's dictionary.
    states: Any = property(lambda self: {"u": 0.0, "f": 0.0})
    fires, _membrane = False, None
    fixed_tau_m: Tensor | float
    fixed_tau_s: Tensor | float

    def __init__(
        self,
        tau_m: Tensor | float = 4.0,
        tau_s: Tensor | float = 1.0,
        *,
        learnable: bool = False,
        batch_first: bool = False,
        backend: str = "auto",
    ) -> None:
        super().__init__(batch_first=batch_first, backend=backend)
        checks.synapse_taus(constants.readable(tau_m), constants.readable(tau_s))
        self._learnable = learnable
        self._keep("tau_m", tau_m)
        self._keep("tau_s", tau_s)

    def _keep(self, name: str, value: Tensor | float) -> None:
        if self._learnable:
            constants.learn(self, f"log_{name}", value, torch.log)
        else:
            constants.keep_fixed(self, name, value, "learnable")

    @property
    def tau_m(self) -> Tensor | float:
        return constants.positive(self.log_tau_m) if self._learnable else self.fixed_tau_m

    @tau_m.setter
    def tau_m(self, value: Tensor | float) -> None:
        checks.synapse_taus(constants.readable(value), constants.readable(self.tau_s))
        self._keep("tau_m", value)

    @property
    def tau_s(self) -> Tensor | float:
        return constants.positive(self.log_tau_s) if self._learnable else self.fixed_tau_s

    @tau_s.setter
    def tau_s(self, value: Tensor | float) -> None:
        checks.synapse_taus(constants.readable(self.tau_m), constants.readable(value))
        self._keep("tau_s", value)

    def step(self, x: Tensor, u: Tensor, f: Tensor) -> tuple[Tensor, ...]:  # type: ignore[override]
        coefficients = neuron_options.synapse(self.tau_m, self.tau_s, x)
        return steps.iir(
            steps.Options(), x, u, f, *[neuron_options.like(c, x) for c in coefficients]
        )

    def _prebuilt(self, x: Tensor, initial: Initial) -> tuple[Scan, Tensors]:
        taus = self.tau_m, self.tau_s
        return neuron_options.synapse_scan(
            x, initial.values(), taus, self.batch_first, self.backend
        )

    def extra_repr(self) -> str:
        tau_m, tau_s = constants.describe(self.tau_m), constants.describe(self.tau_s)
        return f"tau_m={tau_m}, tau_s={tau_s}, backend={self.backend!r}"
