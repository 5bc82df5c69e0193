"""Damped oscillators: a filter, and a neuron."""

import math
from collections.abc import Collection

from torch import Tensor

from spiking import checks
from spiking.layers.constants import Constant, Number, WithConstants, apply
from spiking.layers.neuron_options import DEFAULT_SURROGATE, checked
from spiking.surrogate import Surrogate


class Resonator(WithConstants):
    """A second-order band-pass filter with a gain of 1 at its peak, as `scipy.signal.iirpeak`.

    Args:
        frequency: That of its peak. It stays below `sfreq / 2`.
        bandwidth: The distance between the two points of half power.
        sfreq: The steps in one unit of time. By default, frequencies are in cycles a step.
        learnable: `True` learns `frequency` and `bandwidth`. Or give their names.
        batch_first: As in `LIF`.
        backend: As in `LIF`.

    Shapes:
        `[T, ...]` in, and the same shape and dtype out.

    Example:
        >>> spiking.Resonator(10.0, 2.0, sfreq=128)(torch.randn(100, 4, 8)).shape
        torch.Size([100, 4, 8])
    """

    states = {"inner": 0.0, "outer": 0.0}
    fires, _membrane = False, None
    frequency = Constant(0, lambda layer: layer.sfreq / 2, squashed=True)
    bandwidth = Constant(0, lambda layer: layer.sfreq / 2, squashed=True)

    def __init__(
        self,
        frequency: Number = 0.1,
        bandwidth: Number = 0.02,
        *,
        sfreq: float = 1.0,
        learnable: bool | Collection[str] = False,
        batch_first: bool = False,
        backend: str = "auto",
    ) -> None:
        self.sfreq = checks.positive_number("sfreq", sfreq)
        super().__init__(learnable, batch_first, backend, frequency=frequency, bandwidth=bandwidth)

    def step(self, x: Tensor, inner: Tensor, outer: Tensor) -> tuple[Tensor, ...]:  # type: ignore[override]
        # Half of the input minus an all-pass filter, as a lattice of two rotations. Unlike the
        # direct form, it keeps low and narrow peaks in float32.
        angle = self.frequency * (2 * math.pi / self.sfreq)
        width = apply("tan", self.bandwidth * (math.pi / self.sfreq))
        share, passed = width / (1 + width), apply("sqrt", width) / (1 + width)
        fed = 2 * passed * x - (outer - 2 * share * outer)
        cos, sin = apply("cos", angle), apply("sin", angle)
        return share * x - passed * outer, sin * fed + cos * inner, sin * inner - cos * fed


class ResonateAndFire(WithConstants):
    """Neurons that oscillate, and fire most for input at their own frequency.

    Izhikevich, "Resonate-and-fire neurons", with the divergence bound, refractory threshold and
    smooth reset of Higuchi et al., "Balanced Resonate-and-Fire Neurons". With z = u + iv:

        b = (sqrt(1 - (dt omega)^2) - 1) / dt - damping - q
        z = z + dt ((b + i omega) z + x)
        spike = u >= v_threshold + q
        q = gamma q + spike

    It keeps the papers' units, so it needs input of about 10 to fire.

    Args:
        omega: The frequency, in radians for each unit of time. It stays below `1 / dt`.
        damping: How fast an oscillation dies away.
        v_threshold: As in `LIF`.
        gamma: The decay of the threshold's rise, in each step.
        dt: The time that one step lasts.
        surrogate: As in `LIF`.
        learnable: `True` learns the constants that come before `v_threshold`. Or give their names.
        batch_first: As in `LIF`.
        backend: As in `LIF`.

    Shapes:
        Currents `[T, ...]` in, and spikes of the same shape and dtype out.

    Example:
        >>> spiking.ResonateAndFire()(torch.randn(100, 4, 8)).shape
        torch.Size([100, 4, 8])
    """

    states = {"u": 0.0, "v": 0.0, "q": 0.0}
    _membrane = 0
    omega = Constant(0, lambda neuron: 1 / neuron.dt, squashed=True)
    damping = Constant(0, reached=True)
    v_threshold = Constant(0)

    def __init__(
        self,
        omega: Number = 10.0,
        damping: Number = 1.0,
        v_threshold: Number = 1.0,
        *,
        gamma: float = 0.9,
        dt: float = 0.01,
        surrogate: Surrogate = DEFAULT_SURROGATE,
        learnable: bool | Collection[str] = False,
        batch_first: bool = False,
        backend: str = "auto",
    ) -> None:
        self.dt, self.gamma = checks.positive_number("dt", dt), checks.probability("gamma", gamma)
        constants = {"omega": omega, "damping": damping, "v_threshold": v_threshold}
        super().__init__(learnable, batch_first, backend, **constants)
        self.surrogate = checked(surrogate)

    def step(self, x: Tensor, u: Tensor, v: Tensor, q: Tensor) -> tuple[Tensor, ...]:  # type: ignore[override]
        turn = self.dt * self.omega
        most = apply("sqrt", 1 - turn * turn)
        # 1 + dt b. Too much damping would make an Euler step diverge as surely as too little.
        kept = (most - self.dt * (self.damping + q)).clamp(min=-most)
        u, v = kept * u - turn * v + self.dt * x, turn * u + kept * v
        spike = self.surrogate(u - (self.v_threshold + q))
        return spike, u, v, self.gamma * q + spike
