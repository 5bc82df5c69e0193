"""The integrate-and-fire layers."""

import torch
from torch import Tensor

from spiking import _checks, _constants, _lif
from spiking._state import RecurrentLayer
from spiking.kernels import scans
from spiking.kernels.options import LifOptions
from spiking.surrogate import Surrogate


class _Neuron(RecurrentLayer):
    """Threshold, reset and surrogate: all that IF and LIF share."""

    fixed_v_threshold: Tensor | float
    decay_input = False
    _traces: list[Tensor] | None = None  # While `record` wants the membranes.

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
        super().__init__(batch_first, backend)
        self.v_reset, self.detach_reset, self.surrogate = v_reset, detach_reset, surrogate
        self._learn_threshold = learn_threshold
        rest = self._options("none").rest
        checked = _checks.number_or_tensor("v_threshold", _constants.readable(v_threshold))
        if learn_threshold:
            rule = f"be above the resting potential, {rest:g}, to be learned"
            _checks.require(checked > rest, "v_threshold", rule, checked)
            self.log_threshold_gap = _constants.learned(v_threshold, lambda t: torch.log(t - rest))
        else:
            _constants.keep_fixed(self, "v_threshold", v_threshold, "learn_threshold")

    @property
    def v_threshold(self) -> Tensor | float:
        if self._learn_threshold:
            return (self.v_reset or 0.0) + _constants.positive(self.log_threshold_gap)
        return self.fixed_v_threshold

    def _leak(self) -> _lif.Leak:
        return _lif.NO_LEAK

    def _options(self, leak_kind: str) -> LifOptions:
        return _lif.options(
            leak_kind,
            self.v_reset,
            self.decay_input,
            self.detach_reset,
            self.surrogate,
            self.batch_first,
            self._traces is not None,
        )

    def _advance(self, x: Tensor, state: Tensor | None) -> tuple[Tensor, Tensor]:
        kind, leak = self._leak()
        options = self._options(kind)
        spikes, v, trace = scans.lif(x, state, leak, self.v_threshold, options, self.backend)
        if self._traces is not None and trace is not None:
            self._traces.append(trace)
        return spikes, v

    def extra_repr(self) -> str:
        return (
            f"v_threshold={_constants.describe(self.v_threshold)}, v_reset={self.v_reset},"
            f" surrogate={self.surrogate}, backend={self.backend!r}"
        )


class IF(_Neuron):
    """Integrate-and-fire neurons: `LIF` without a leak, so that h = v + x."""

    def __init__(
        self,
        v_threshold: Tensor | float = 1.0,
        v_reset: float | None = 0.0,
        *,
        detach_reset: bool = False,
        surrogate: Surrogate = _lif.DEFAULT_SURROGATE,
        learn_threshold: bool = False,
        batch_first: bool = False,
        backend: str = "auto",
    ) -> None:
        super().__init__(
            v_threshold, v_reset, detach_reset, surrogate, learn_threshold, batch_first, backend
        )


class LIF(_Neuron):
    """Leaky integrate-and-fire neurons: currents `[T, ...]` in, spikes of that shape and dtype out.

    At each step, with rest = v_reset, or 0 if that is None:

        h = v + (x - (v - rest)) / tau      or v - (v - rest) / tau + x without `decay_input`
        spike = h >= v_threshold
        v = v_reset where it spiked         or h - spike * v_threshold if `v_reset` is None

    `tau` (in steps, at least 1) and `v_threshold` are numbers, or tensors that broadcast against
    one step. A learned `tau` stays at or above 1, and a learned threshold above rest.
    `detach_reset` keeps the gradient from flowing through the spike that causes a reset.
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
        surrogate: Surrogate = _lif.DEFAULT_SURROGATE,
        learn_tau: bool = False,
        learn_threshold: bool = False,
        batch_first: bool = False,
        backend: str = "auto",
    ) -> None:
        super().__init__(
            v_threshold, v_reset, detach_reset, surrogate, learn_threshold, batch_first, backend
        )
        self.decay_input = decay_input
        self._learn_tau = learn_tau
        checked = _checks.membrane_tau(_constants.readable(tau))
        if learn_tau:
            _checks.require(checked > 1, "tau", "be above 1 to be learned", checked)
            self.leak_logit = _constants.learned(tau, lambda t: -torch.log(t - 1))
        else:
            _constants.keep_fixed(self, "tau", tau, "learn_tau")

    @property
    def tau(self) -> Tensor | float:
        return 1 / self._leak()[1] if self._learn_tau else self.fixed_tau

    def _leak(self) -> _lif.Leak:
        if self._learn_tau:
            return "rate", torch.sigmoid(_constants.widened(self.leak_logit))
        return _lif.leak_of(self.fixed_tau)

    def extra_repr(self) -> str:
        return f"tau={_constants.describe(self.tau)}, {super().extra_repr()}"
