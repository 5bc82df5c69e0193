"""The neurons: integrate-and-fire, leaky, and with a reset filter."""

from typing import Any

import torch
from torch import Tensor

from spiking import checks
from spiking.kernels.builtin import steps
from spiking.kernels.runtime.plan import Scan, Tensors
from spiking.layers import constants, neuron_options
from spiking.layers.neuron import BuiltIn, Initial
from spiking.layers.neuron_options import Firing, like
from spiking.surrogate import Surrogate


class _IntegrateAndFire(BuiltIn):
    """Threshold, reset and surrogate: all that IF and LIF share."""

    fixed_v_threshold: Tensor | float
    decay_input = False

    def __init__(
        self,
        v_threshold: Tensor | float,
        v_reset: float | None,
        detach_reset: bool,
        surrogate: Surrogate,
        learn_threshold: bool,
        batch_first: bool,
        backend: str,
    ) -> None:
        super().__init__(batch_first=batch_first, backend=backend)
        self.v_reset, self.detach_reset, self.surrogate = v_reset, detach_reset, surrogate
        self._learn_threshold = learn_threshold
        neuron_options.lif(neuron_options.NO_LEAK, 0.0, v_reset, False, False, surrogate)
        self.v_threshold = v_threshold

    @property
    def v_threshold(self) -> Tensor | float:
        if self._learn_threshold:
            return (self.v_reset or 0.0) + constants.positive(self.log_threshold_gap)
        return self.fixed_v_threshold

    @v_threshold.setter
    def v_threshold(self, value: Tensor | float) -> None:
        checked, rest = checks.threshold(constants.readable(value)), self.v_reset or 0.0
        if self._learn_threshold:
            rule = f"be above the resting potential, {rest:g}, to be learned"
            checks.require(
                checks.number_or_tensor("v_threshold", checked) > rest, "v_threshold", rule, checked
            )
            constants.learn(self, "log_threshold_gap", value, lambda t: torch.log(t - rest))
        else:
            constants.keep_fixed(self, "v_threshold", value, "learn_threshold")

    def _leak(self) -> neuron_options.Leak:
        return neuron_options.NO_LEAK

    @property
    def states(self) -> Any:  # type: ignore[override]
        return {"v": self.v_reset or 0.0}

    def _firing(self, leak: neuron_options.Leak | None = None) -> Firing:
        flags = self.decay_input, self.detach_reset, self.surrogate
        leak = self._leak() if leak is None else leak
        return neuron_options.lif(leak, self.v_threshold, self.v_reset, *flags)

    def step(self, x: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        _, options, leak, threshold, rest, fire = self._firing()
        return steps.lif(options, x, v, like(leak, x), like(threshold, x), rest, fire)

    def _prebuilt(self, x: Tensor, initial: Initial) -> tuple[Scan, Tensors] | None:
        return self._firing().scan(x, ("v", initial["v"]), self.batch_first, self.backend)

    def extra_repr(self) -> str:
        return (
            f"v_threshold={constants.describe(self.v_threshold)}, v_reset={self.v_reset},"
            f" surrogate={self.surrogate}, backend={self.backend!r}"
        )


class IF(_IntegrateAndFire):
    """Integrate-and-fire neurons: `LIF` without a leak, so that h = v + x.

    Args:
        v_threshold: As in `LIF`.
        v_reset: As in `LIF`.
        detach_reset: As in `LIF`.
        surrogate: As in `LIF`.
        learn_threshold: As in `LIF`.
        batch_first: As in `LIF`.
        backend: As in `LIF`.

    Shapes:
        Currents `[T, ...]` in, and spikes of the same shape and dtype out.

    Example:
        >>> spiking.IF()(torch.full((4,), 0.5))
        tensor([0., 1., 0., 1.])
    """

    def __init__(
        self,
        v_threshold: Tensor | float = 1.0,
        v_reset: float | None = 0.0,
        *,
        detach_reset: bool = False,
        surrogate: Surrogate = neuron_options.DEFAULT_SURROGATE,
        learn_threshold: bool = False,
        batch_first: bool = False,
        backend: str = "auto",
    ) -> None:
        super().__init__(
            v_threshold, v_reset, detach_reset, surrogate, learn_threshold, batch_first, backend
        )


class LIF(_IntegrateAndFire):
    """Leaky integrate-and-fire neurons, as SpikingJelly's multi-step `LIFNode` computes them.

    Every call starts from rest, which is `v_reset`, or 0 if that is `None`. In each step:

        h = v + (x - (v - rest)) / tau      or v - (v - rest) / tau + x without `decay_input`
        spike = h >= v_threshold
        v = v_reset where it spiked         or h - spike * v_threshold if `v_reset` is None

    Args:
        tau: The membrane's time constant in steps, at least 1. Like `v_threshold`, it is a number,
            or a tensor that broadcasts against one time step.
        v_threshold: The voltage at which a neuron fires.
        v_reset: The voltage after a spike. With `None`, the threshold is subtracted instead.
        decay_input: Whether the input is divided by `tau` too.
        detach_reset: Keeps the gradient from flowing through the spike that causes a reset.
        surrogate: The slope that replaces the spike's derivative, from `spiking.surrogate`.
        learn_tau: Whether `tau` is a parameter. It stays at or above 1.
        learn_threshold: Whether `v_threshold` is a parameter. It stays above rest.
        batch_first: Whether inputs are `[B, T, ...]` rather than `[T, ...]`.
        backend: Which kernels run: `"auto"`, `"cpu"`, `"triton"`, `"cupy"`, or `"reference"` for a
            plain loop.

    Shapes:
        Currents `[T, ...]` in, and spikes of the same shape and dtype out.

    Example:
        >>> spiking.LIF(tau=2.0)(torch.full((4,), 1.5))
        tensor([0., 1., 0., 1.])
    """

    fixed_tau: Tensor | float

    def __init__(
        self,
        tau: Tensor | float = 2.0,
        v_threshold: Tensor | float = 1.0,
        v_reset: float | None = 0.0,
        *,
        decay_input: bool = True,
        detach_reset: bool = False,
        surrogate: Surrogate = neuron_options.DEFAULT_SURROGATE,
        learn_tau: bool = False,
        learn_threshold: bool = False,
        batch_first: bool = False,
        backend: str = "auto",
    ) -> None:
        super().__init__(
            v_threshold, v_reset, detach_reset, surrogate, learn_threshold, batch_first, backend
        )
        self.decay_input = decay_input
        self._learn_tau, self.tau = learn_tau, tau

    @property
    def tau(self) -> Tensor | float:
        return 1 / self._leak().value if self._learn_tau else self.fixed_tau

    @tau.setter
    def tau(self, value: Tensor | float) -> None:
        checked = checks.membrane_tau(constants.readable(value))
        if self._learn_tau:
            checks.require(checked > 1, "tau", "be above 1 to be learned", checked)
            constants.learn(self, "leak_logit", value, lambda t: -torch.log(t - 1))
        else:
            constants.keep_fixed(self, "tau", value, "learn_tau")

    def _leak(self) -> neuron_options.Leak:
        if self._learn_tau:
            return neuron_options.Leak(
                True, False, torch.sigmoid(constants.widened(self.leak_logit))
            )
        return neuron_options.leak_of(self.fixed_tau)

    def extra_repr(self) -> str:
        return f"tau={constants.describe(self.tau)}, {super().extra_repr()}"


class Soma(BuiltIn):
    """Neurons that remember only their own spikes.

    Equations 3, 4 and 6 of Li et al., "Fractal Spiking Neural Network Scheme for EEG-Based Emotion
    Recognition", without the weights: put `IIRSynapse` and `nn.Linear` ahead of it. From r = 0:

        spike = x - r > v_threshold
        r = exp(-1 / tau_r) r + reset_size spike

    Args:
        tau_r: The time constant of the reset, in steps. Like `v_threshold`, it is a number, or a
            tensor that broadcasts against one time step.
        v_threshold: The neuron fires above this.
        reset_size: What each spike adds to `r`.
        detach_reset: As in `LIF`.
        surrogate: As in `LIF`.
        learn_tau: Whether `tau_r` is a parameter.
        batch_first: As in `LIF`.
        backend: As in `LIF`.

    Shapes:
        Currents `[T, ...]` in, and spikes of the same shape and dtype out.

    Example:
        >>> spiking.Soma()(torch.randn(100, 4, 8)).shape
        torch.Size([100, 4, 8])
    """

    states: Any = property(lambda self: {"r": 0.0})  # As IIRSynapse's.
    _membrane = None
    fixed_tau_r: Tensor | float
    fixed_v_threshold: Tensor | float

    def __init__(
        self,
        tau_r: Tensor | float = 4.0,
        v_threshold: Tensor | float = 0.0,
        reset_size: float = 0.5,
        *,
        detach_reset: bool = False,
        surrogate: Surrogate = neuron_options.SOMA_SURROGATE,
        learn_tau: bool = False,
        batch_first: bool = False,
        backend: str = "auto",
    ) -> None:
        super().__init__(batch_first=batch_first, backend=backend)
        self.reset_size, self.detach_reset, self.surrogate = reset_size, detach_reset, surrogate
        self._learn_tau = learn_tau
        neuron_options.soma(0.0, 0.0, reset_size, detach_reset, surrogate)
        self.v_threshold, self.tau_r = v_threshold, tau_r

    @property
    def tau_r(self) -> Tensor | float:
        return constants.positive(self.log_tau_r) if self._learn_tau else self.fixed_tau_r

    @tau_r.setter
    def tau_r(self, value: Tensor | float) -> None:
        checks.decay_time("tau_r", constants.readable(value))
        if self._learn_tau:
            constants.learn(self, "log_tau_r", value, torch.log)
        else:
            constants.keep_fixed(self, "tau_r", value, "learn_tau")

    @property
    def v_threshold(self) -> Tensor | float:
        return self.fixed_v_threshold

    @v_threshold.setter
    def v_threshold(self, value: Tensor | float) -> None:
        checks.number_or_tensor("v_threshold", constants.readable(value))
        constants.keep_fixed(self, "v_threshold", value, None)

    def _firing(self, x: Tensor) -> Firing:
        flags = self.reset_size, self.detach_reset, self.surrogate
        return neuron_options.soma(neuron_options.decay(self.tau_r, x), self.v_threshold, *flags)

    def step(self, x: Tensor, r: Tensor) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        _, options, decay, threshold, size, surrogate = self._firing(x)
        return steps.soma(options, x, r, like(decay, x), like(threshold, x), size, surrogate._fire)

    def _prebuilt(self, x: Tensor, initial: Initial) -> tuple[Scan, Tensors] | None:
        return self._firing(x).scan(x, ("r", initial["r"]), self.batch_first, self.backend)

    def extra_repr(self) -> str:
        tau_r, threshold = map(constants.describe, (self.tau_r, self.v_threshold))
        return (
            f"tau_r={tau_r}, v_threshold={threshold}, reset_size={self.reset_size},"
            f" surrogate={self.surrogate}, backend={self.backend!r}"
        )
