"""Slopes that stand in for the spike's derivative.

In each formula, x is the membrane's excess over the threshold. Calling a surrogate on x gives the
spikes, for use in neurons of your own.
"""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from spiking.checks import positive_number
from spiking.kernels.builtin import spike
from spiking.kernels.builtin.steps import Options

__all__ = ["ATan", "FastSigmoid", "Gaussian", "Sigmoid", "Surrogate", "Triangle"]


class Surrogate:
    """What the backward pass uses in place of a spike's derivative, which is 0 almost everywhere.

    For one of your own, subclass this and write `slope`. Its `x` is the membrane's excess over the
    threshold. Calling a surrogate on `x` gives the spikes.

    Example:
        >>> class Box(spiking.surrogate.Surrogate):
        ...     def slope(self, x):
        ...         return (x.abs() < 0.5).to(x.dtype)
        >>> Box()(torch.tensor([-0.1, 0.1]))
        tensor([0., 1.])
    """

    def slope(self, x: Tensor) -> Tensor:
        raise TypeError(f"{type(self).__name__} needs a method slope(self, x)")

    def __call__(self, x: Tensor) -> Tensor:
        return self._fire(x, False)

    def _fire(self, x: Tensor, strict: bool) -> Tensor:
        return spike.spike(x, lambda excess: self._slope(excess), strict)

    def _slope(self, x: Tensor) -> Tensor:
        return self.slope(x)


class _OfOneWidth(Surrogate):
    def __post_init__(self) -> None:
        name = next(iter(vars(self)))
        object.__setattr__(self, name, positive_number(name, getattr(self, name)))


@dataclass(frozen=True)
class Sigmoid(_OfOneWidth):
    """The sigmoid's slope: alpha s (1 - s), where s = sigmoid(alpha x).

    Args:
        alpha: The larger it is, the narrower and higher the slope.

    Example:
        >>> neurons = spiking.LIF(surrogate=spiking.surrogate.Sigmoid())
    """

    alpha: float = 4.0

    def slope(self, x: Tensor) -> Tensor:
        return spike.sigmoid(x, self.alpha)


@dataclass(frozen=True)
class ATan(_OfOneWidth):
    """The arctangent's slope: (alpha / 2) / (1 + (pi alpha x / 2)^2).

    Args:
        alpha: The larger it is, the narrower and higher the slope.

    Example:
        >>> neurons = spiking.LIF(surrogate=spiking.surrogate.ATan())
    """

    alpha: float = 2.0

    def slope(self, x: Tensor) -> Tensor:
        return spike.atan(x, self.alpha)


@dataclass(frozen=True)
class FastSigmoid(_OfOneWidth):
    """The fast sigmoid's slope: 1 / (1 + slope abs(x))^2.

    Args:
        slope: The larger it is, the narrower the peak.

    Example:
        >>> neurons = spiking.LIF(surrogate=spiking.surrogate.FastSigmoid())
    """

    slope: float = 25.0  # type: ignore[assignment]

    def _slope(self, x: Tensor) -> Tensor:
        own: Any = type(self).slope  # The field hides the method, even a subclass's.
        return own(self, x) if callable(own) else spike.fast_sigmoid(x, self.slope)


@dataclass(frozen=True)
class Triangle(_OfOneWidth):
    """A triangular slope: max(0, alpha - alpha^2 abs(x)).

    Args:
        alpha: The slope is 0 further than `1 / alpha` from the threshold.

    Example:
        >>> neurons = spiking.LIF(surrogate=spiking.surrogate.Triangle())
    """

    alpha: float = 1.0

    def slope(self, x: Tensor) -> Tensor:
        return spike.triangle(x, self.alpha)


@dataclass(frozen=True)
class Gaussian(_OfOneWidth):
    """A slope that is the density of a normal distribution around the threshold.

    Args:
        sigma: Its standard deviation.

    Example:
        >>> neurons = spiking.LIF(surrogate=spiking.surrogate.Gaussian())
    """

    sigma: float = 0.4

    def slope(self, x: Tensor) -> Tensor:
        return spike.gaussian(x, 1 / self.sigma)


_BITS: dict[type, int] = {
    Sigmoid: 0,
    ATan: Options(atan=True).bits,
    Triangle: Options(triangle=True).bits,
}
_BITS |= {FastSigmoid: Options(fast_sigmoid=True).bits, Gaussian: Options(gaussian=True).bits}


def built_in_slope(surrogate: Any) -> tuple[int, float] | None:
    """Its bit among the built-in steps' options, and its sharpness. A subclass has neither."""
    kind = type(surrogate)
    if kind is Gaussian:
        return _BITS[kind], 1 / surrogate.sigma
    if kind is FastSigmoid:
        return _BITS[kind], surrogate.slope
    return (_BITS[kind], surrogate.alpha) if kind in _BITS else None
