"""Leaky integrators: one that does not fire, and one that fires behind a synaptic current."""

from collections.abc import Collection

from torch import Tensor

from spiking import checks
from spiking.layers.constants import Constant, Number, WithConstants
from spiking.layers.neuron_options import DEFAULT_SURROGATE, checked, reset
from spiking.surrogate import Surrogate


class LI(WithConstants):
    """Leaky integrators: `LIF` without a threshold, for a read-out. The output is the membrane.

    In each step:

        v = v + (x - v) / tau      or v - v / tau + x without `decay_input`

    Args:
        tau: The time constant in steps, at least 1.
        decay_input: As in `LIF`.
        learnable: Whether `tau` is a parameter.
        batch_first: As in `LIF`.
        backend: As in `LIF`.

    Shapes:
        `[T, ...]` in, and the same shape and dtype out.

    Example:
        >>> spiking.LI(tau=2.0)(torch.ones(3))
        tensor([0.5000, 0.7500, 0.8750])
    """

    states = {"v": 0.0}
    fires = False
    tau = Constant(1, reached=True)

    def __init__(
        self,
        tau: Number = 2.0,
        *,
        decay_input: bool = True,
        learnable: bool | Collection[str] = False,
        batch_first: bool = False,
        backend: str = "auto",
    ) -> None:
        super().__init__(learnable, batch_first, backend, tau=tau)
        self.decay_input = decay_input

    def step(self, x: Tensor, v: Tensor) -> tuple[Tensor, ...]:  # type: ignore[override]
        v = v + (x - v) / self.tau if self.decay_input else v - v / self.tau + x
        return v, v


class CubaLIF(WithConstants):
    """Current-based LIF neurons, as in Neftci et al., "Surrogate Gradient Learning in Spiking
    Neural Networks".

        i = (1 - 1 / tau_syn) i + x
        h = (1 - 1 / tau) v + i

    It fires and resets as `LIF` does.

    Args:
        tau: The membrane's time constant in steps, at least 1.
        tau_syn: That of the synaptic current.
        v_threshold: As in `LIF`.
        v_reset: As in `LIF`.
        detach_reset: As in `LIF`.
        surrogate: As in `LIF`.
        learnable: `True` learns the constants that come before `v_threshold`. Or give their names.
        batch_first: As in `LIF`.
        backend: As in `LIF`.

    Shapes:
        Currents `[T, ...]` in, and spikes of the same shape and dtype out.

    Example:
        >>> spiking.CubaLIF()(torch.randn(100, 4, 8)).shape
        torch.Size([100, 4, 8])
    """

    states = {"v": 0.0, "i": 0.0}
    tau = Constant(1, reached=True)
    tau_syn = Constant(1, reached=True)
    v_threshold = Constant(0)

    def __init__(
        self,
        tau: Number = 4.0,
        tau_syn: Number = 2.0,
        v_threshold: Number = 1.0,
        v_reset: float | None = 0.0,
        *,
        detach_reset: bool = False,
        surrogate: Surrogate = DEFAULT_SURROGATE,
        learnable: bool | Collection[str] = False,
        batch_first: bool = False,
        backend: str = "auto",
    ) -> None:
        super().__init__(
            learnable, batch_first, backend, tau=tau, tau_syn=tau_syn, v_threshold=v_threshold
        )
        self.v_reset = None if v_reset is None else checks.number("v_reset", v_reset)
        self.detach_reset, self.surrogate = detach_reset, checked(surrogate)

    def step(self, x: Tensor, v: Tensor, i: Tensor) -> tuple[Tensor, ...]:  # type: ignore[override]
        i, threshold = (1 - 1 / self.tau_syn) * i + x, self.v_threshold
        h = (1 - 1 / self.tau) * v + i
        spike = self.surrogate(h - threshold)
        return spike, reset(h, spike, threshold, self.v_reset, self.detach_reset), i
