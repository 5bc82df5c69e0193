"""The reset-filter neuron."""

import torch
from torch import Tensor

from spiking import _checks, _constants, _lif
from spiking._state import RecurrentLayer
from spiking.kernels import scans
from spiking.kernels.options import LifOptions
from spiking.surrogate import Surrogate


class Soma(RecurrentLayer):
    """Neurons that remember only their own spikes: `[T, ...]` in, spikes of that shape out.

    Equations 3, 4 and 6 of Li et al., "Fractal Spiking Neural Network Scheme for EEG-Based Emotion
    Recognition", without the weights: put `IIRSynapse` and `nn.Linear` ahead of it. From r = 0:

        spike = x - r > v_threshold
        r = exp(-1 / tau_r) r + reset_size spike

    `tau_r` (in steps, above 0) and `v_threshold` are numbers, or tensors that broadcast against one
    step.
    """

    fixed_tau_r: Tensor | float
    fixed_v_threshold: Tensor | float

    def __init__(
        self,
        tau_r: Tensor | float = 4.0,
        v_threshold: Tensor | float = 0.0,
        reset_size: float = 0.5,
        *,
        detach_reset: bool = False,
        surrogate: Surrogate = _lif.SOMA_SURROGATE,
        learn_tau: bool = False,
        batch_first: bool = False,
        backend: str = "auto",
    ) -> None:
        super().__init__(batch_first, backend)
        self.reset_size, self.detach_reset, self.surrogate = reset_size, detach_reset, surrogate
        self._learn_tau = learn_tau
        self._options()
        _checks.decay_time("tau_r", _constants.readable(tau_r))
        _checks.number_or_tensor("v_threshold", _constants.readable(v_threshold))
        _constants.keep_fixed(self, "v_threshold", v_threshold, None)
        if learn_tau:
            self.log_tau_r = _constants.learned(tau_r, torch.log)
        else:
            _constants.keep_fixed(self, "tau_r", tau_r, "learn_tau")

    @property
    def tau_r(self) -> Tensor | float:
        return _constants.positive(self.log_tau_r) if self._learn_tau else self.fixed_tau_r

    @property
    def v_threshold(self) -> Tensor | float:
        return self.fixed_v_threshold

    def _options(self) -> LifOptions:
        return _lif.soma_options(
            self.reset_size, self.detach_reset, self.surrogate, self.batch_first
        )

    def _advance(self, x: Tensor, state: Tensor | None) -> tuple[Tensor, Tensor]:
        return scans.soma(x, state, self.tau_r, self.v_threshold, self._options(), self.backend)

    def extra_repr(self) -> str:
        tau_r, threshold = map(_constants.describe, (self.tau_r, self.v_threshold))
        return (
            f"tau_r={tau_r}, v_threshold={threshold}, reset_size={self.reset_size},"
            f" surrogate={self.surrogate}, backend={self.backend!r}"
        )
