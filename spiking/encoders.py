"""Turns signals, `[T, ..., channels]`, into spikes of the same shape, and back.

After Petro et al., "Selection and Optimization of Temporal Spike Encoding Methods for Spiking
Neural Networks". Give `fit` the training data alone. `Rate` and `Latency` are for values that have
no time axis yet. There are no gradients.
"""

from abc import ABC, abstractmethod
from typing import Self

import torch
from scipy.signal import firwin
from torch import Tensor, nn
from torch.nn import functional

from spiking import checks
from spiking.kernels import backends
from spiking.kernels.special import encoders
from spiking.kernels.tensors.shapes import state_dtype
from spiking.resizable import Resizable

__all__ = ["BensSpiker", "Latency", "MovingWindow", "Rate", "StepForward", "TemporalContrast"]


def _signal(x: Tensor, least_steps: int = 1) -> Tensor:
    """`[T, samples, channels]`, in at least float32."""
    if x.dim() == 0 or len(x) < least_steps or not x.is_floating_point():
        raise ValueError(
            f"x must be floats, with at least {least_steps} steps along its first axis; got"
            f" {x.dtype}, {[*x.shape]}"
        )
    checks.require_on_any_device(x.isfinite(), "x", "be finite", "NaN or infinity")
    columns = (x.shape[1:-1].numel(), x.shape[-1]) if x.dim() > 1 else (1, 1)
    return x.detach().to(state_dtype(x)).reshape(len(x), *columns)


def _training_signal(x: Tensor) -> Tensor:
    checks.require(x.numel() > 0, "x", "hold a sample", [*x.shape])
    return _signal(x, 3)


class _Encoder(Resizable, ABC):
    def forward(self, x: Tensor) -> Tensor:
        return self._encode(_signal(x)).to(x.dtype).reshape(x.shape)

    @abstractmethod
    def _encode(self, x: Tensor) -> Tensor: ...

    def _for_channels(self, fitted: Tensor, x: Tensor) -> Tensor:
        if not fitted.numel():
            raise RuntimeError(f"Call {type(self).__name__}.fit with the training data first.")
        if fitted.dim() and len(fitted) != x.shape[-1]:
            raise ValueError(f"x has {x.shape[-1]} channels, and the encoder {len(fitted)}")
        return fitted.to(x)


class _ThresholdEncoder(_Encoder):
    threshold: Tensor

    def __init__(self, threshold: Tensor | float | None = None, *, factor: float = 0.5) -> None:
        super().__init__()
        self.factor = checks.number("factor", factor)
        checks.require(factor >= 0, "factor", "be at least 0", factor)
        given = torch.empty(0, dtype=torch.float64)
        if threshold is not None:
            checked = checks.number_or_tensor("threshold", threshold)
            given = torch.as_tensor(checked, dtype=torch.float64).detach().clone()
            checks.require(given >= 0, "threshold", "be at least 0", threshold)
            checks.require(given.dim() <= 1, "threshold", "have one axis", [*given.shape])
        self.register_buffer("threshold", given)

    def fit(self, x: Tensor) -> Self:
        """Each channel's threshold is `mean |dx| + factor std |dx|`, averaged over the samples."""
        deviation, mean = torch.std_mean(_training_signal(x).diff(dim=0).abs(), dim=0)
        self.threshold = (mean + self.factor * deviation).double().mean(0)
        return self

    def decode(self, spikes: Tensor, start: Tensor | float = 0.0) -> Tensor:
        """Each spike is a step of one threshold from `start`, the signal's first value."""
        levels = _signal(spikes).cumsum(0)
        return start + (levels * self._for_channels(self.threshold, levels)).reshape(spikes.shape)

    def _beyond(self, excess: Tensor) -> Tensor:
        return excess.sign() * (excess.abs() > self._for_channels(self.threshold, excess))


class TemporalContrast(_ThresholdEncoder):
    """1 or -1 where the signal rises or falls by more than the threshold in one step.

    Args:
        threshold: A number, or one for each channel. Without it, call `fit` on the training signal.
        factor: `fit` sets each channel's threshold to `mean |dx| + factor std |dx|`.

    Shapes:
        `[T, ..., channels]` in, and the same out.

    Example:
        >>> x = torch.randn(100, 4, 8).cumsum(0)
        >>> spiking.encoders.TemporalContrast().fit(x)(x).int().unique().tolist()
        [-1, 0, 1]
    """

    def _encode(self, x: Tensor) -> Tensor:
        return self._beyond(x.diff(dim=0, prepend=x[:1]))


class StepForward(_ThresholdEncoder):
    """1 or -1 where the signal is more than the threshold from its own decoding so far.

    Args:
        threshold: As in `TemporalContrast`.
        factor: As in `TemporalContrast`.
        backend: Which kernels run.

    Shapes:
        `[T, ..., channels]` in, and the same out.

    Example:
        >>> x = torch.randn(100, 4, 8).cumsum(0)
        >>> spiking.encoders.StepForward().fit(x)(x).int().unique().tolist()
        [-1, 0, 1]
    """

    def __init__(
        self, threshold: Tensor | float | None = None, *, factor: float = 0.5, backend: str = "auto"
    ) -> None:
        super().__init__(threshold, factor=factor)
        self.backend = backends.check_name(backend)

    def _encode(self, x: Tensor) -> Tensor:
        threshold = self._for_channels(self.threshold, x).expand(x.shape[1:])
        return encoders.step_forward(x.flatten(1), threshold.flatten(), self.backend)


class MovingWindow(_ThresholdEncoder):
    """1 or -1 where the signal is more than the threshold from the mean of the steps before.

    Args:
        threshold: As in `TemporalContrast`.
        factor: As in `TemporalContrast`.
        window: The mean is over `window + 1` steps. The first that many are compared with their own
            mean.

    Shapes:
        `[T, ..., channels]` in, and the same out.

    Example:
        >>> x = torch.randn(100, 4, 8).cumsum(0)
        >>> spiking.encoders.MovingWindow().fit(x)(x).int().unique().tolist()
        [-1, 0, 1]
    """

    def __init__(
        self, threshold: Tensor | float | None = None, *, factor: float = 0.5, window: int = 5
    ) -> None:
        super().__init__(threshold, factor=factor)
        self.window = checks.count("window", window, 0)

    def _encode(self, x: Tensor) -> Tensor:
        span = min(self.window + 1, len(x))
        # Of differences, so that a steady signal is exactly at its own mean.
        start = sum(x[:span] - x[step] for step in range(span))
        later = sum(x[span:] - x[lag : len(x) - span + lag] for lag in range(span))
        return self._beyond(torch.cat([torch.as_tensor(start), torch.as_tensor(later)]) / span)


class BensSpiker(_Encoder):
    """1 where taking a low-pass filter's response from the signal leaves less of it.

    Args:
        threshold: A spike needs `sum |x - filter| <= threshold sum |x|` over the taps ahead. The
            usual 0.95 answers to a wide range; 0.7 decodes a slow wave with half the error.
        taps: The filter's length.
        cutoff: The filter's, as a share of the Nyquist frequency.
        backend: Which kernels run.

    Shapes:
        `[T, ..., channels]` in, and the same out.

    Example:
        >>> x = torch.randn(100, 4, 8).cumsum(0)
        >>> spiking.encoders.BensSpiker().fit(x)(x).unique()
        tensor([0., 1.])
    """

    low: Tensor
    span: Tensor

    def __init__(
        self, threshold: float = 0.95, *, taps: int = 7, cutoff: float = 0.05, backend: str = "auto"
    ) -> None:
        super().__init__()
        self.threshold = checks.positive_number("threshold", threshold)
        self.backend = backends.check_name(backend)
        fits = 0 < checks.number("cutoff", cutoff) < 1
        checks.require(fits, "cutoff", "be above 0 and below 1", cutoff)
        # The top of the range then fires at every second step.
        self._filter = torch.from_numpy(2 * firwin(checks.count("taps", taps), cutoff))
        for name in ("low", "span"):
            self.register_buffer(name, torch.empty(0, dtype=torch.float64))

    def fit(self, x: Tensor) -> Self:
        """Each channel's range is from the samples' mean minimum to their mean maximum."""
        low, high = (each.double().mean(0) for each in _training_signal(x).aminmax(dim=0))
        self.low, self.span = low, torch.where(high > low, high - low, 1)
        return self

    def _encode(self, x: Tensor) -> Tensor:
        unit = (x - self._for_channels(self.low, x)) / self.span.to(x)
        unit.clamp_(max=2)  # It fires at every step there, and far above it would fall silent.
        return encoders.bens_spiker(unit.flatten(1), self._filter, self.threshold, self.backend)

    def decode(self, spikes: Tensor) -> Tensor:
        trains = _signal(spikes)
        padded = functional.pad(trains, (0, 0, 0, 0, len(self._filter) - 1, 0))
        unit = padded.unfold(0, len(self._filter), 1) @ self._filter.flip(0).to(trains)
        low = self._for_channels(self.low, trains)
        return (low + unit * self.span.to(trains)).reshape(spikes.shape)


def _shares(x: Tensor) -> Tensor:
    if not x.is_floating_point():
        raise TypeError(f"x must be floats from 0 to 1; got {x.dtype}")
    checks.require((x >= 0) & (x <= 1), "x", "be between 0 and 1", "values outside, or NaN")
    return x.detach().to(state_dtype(x))


class Rate(nn.Module):
    """Random spikes: each value, from 0 to 1, is the chance of a spike in each step.

    Args:
        steps: The length of the new time axis. Without it, the input already has one, and each
            value is drawn once.

    Example:
        >>> spiking.encoders.Rate(25)(torch.rand(4, 8)).shape
        torch.Size([25, 4, 8])
    """

    def __init__(self, steps: int | None = None) -> None:
        super().__init__()
        self.steps = None if steps is None else checks.count("steps", steps)

    def forward(self, x: Tensor) -> Tensor:
        chances = _shares(x) if self.steps is None else _shares(x).expand(self.steps, *x.shape)
        draws = torch.rand(chances.shape, dtype=chances.dtype, device=x.device)
        return (draws < chances).to(x.dtype)


class Latency(nn.Module):
    """One spike for each value from 0 to 1, in the step nearest to `(steps - 1)(1 - x)`.

    Args:
        steps: The length of the new time axis.
        threshold: A value at or below it gives no spike.

    Example:
        >>> spiking.encoders.Latency(3)(torch.tensor([1.0, 0.5])).T
        tensor([[1., 0., 0.],
                [0., 1., 0.]])
    """

    def __init__(self, steps: int, *, threshold: float = 0.0) -> None:
        super().__init__()
        self.steps = checks.count("steps", steps)
        self.threshold = checks.probability("threshold", threshold)

    def forward(self, x: Tensor) -> Tensor:
        shares = _shares(x)
        rows = torch.arange(self.steps, device=x.device).view(-1, *[1] * x.dim())
        due = rows == ((self.steps - 1) * (1 - shares)).round()
        return (due & (shares > self.threshold)).to(x.dtype)
