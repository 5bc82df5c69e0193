"""Neurons with a second, slower state that follows their own activity."""

from collections.abc import Collection
from typing import Any

from torch import Tensor

from spiking import checks
from spiking.layers.constants import Constant, Number, WithConstants, apply
from spiking.layers.neuron_options import DEFAULT_SURROGATE, checked, reset
from spiking.surrogate import Surrogate


def _decay(tau: Number) -> Any:
    return apply("exp", -1 / tau)


class ALIF(WithConstants):
    """LIF neurons whose threshold rises with a trace of their own spikes.

    Bellec et al., "A solution to the learning dilemma for recurrent networks of spiking neurons".
    With the last step's spike:

        v = exp(-1 / tau) v + x - spike v_threshold
        a = exp(-1 / tau_a) a + spike
        spike = v >= v_threshold + beta a

    Args:
        tau: The membrane's time constant, in steps.
        tau_a: That of the threshold's rise.
        beta: How much each spike raises the threshold.
        v_threshold: As in `LIF`.
        detach_reset: As in `LIF`.
        surrogate: As in `LIF`.
        learnable: `True` learns the constants that come before `v_threshold`. Or give their names.
        batch_first: As in `LIF`.
        backend: As in `LIF`.

    Shapes:
        Currents `[T, ...]` in, and spikes of the same shape and dtype out.

    Example:
        >>> spiking.ALIF(learnable=True)(torch.randn(100, 4, 8)).shape
        torch.Size([100, 4, 8])
    """

    states = {"v": 0.0, "a": 0.0, "spike": 0.0}
    tau = Constant(0)
    tau_a = Constant(0)
    beta = Constant(0, reached=True)
    v_threshold = Constant(0)

    def __init__(
        self,
        tau: Number = 20.0,
        tau_a: Number = 200.0,
        beta: Number = 0.2,
        v_threshold: Number = 1.0,
        *,
        detach_reset: bool = False,
        surrogate: Surrogate = DEFAULT_SURROGATE,
        learnable: bool | Collection[str] = False,
        batch_first: bool = False,
        backend: str = "auto",
    ) -> None:
        constants = {"tau": tau, "tau_a": tau_a, "beta": beta, "v_threshold": v_threshold}
        super().__init__(learnable, batch_first, backend, **constants)
        self.detach_reset, self.surrogate = detach_reset, checked(surrogate)

    def step(self, x: Tensor, v: Tensor, a: Tensor, spike: Tensor) -> tuple[Tensor, ...]:  # type: ignore[override]
        threshold = self.v_threshold
        v = reset(_decay(self.tau) * v + x, spike, threshold, None, self.detach_reset)
        a = _decay(self.tau_a) * a + spike
        spike = self.surrogate(v - (threshold + self.beta * a))
        return spike, v, a, spike


def _strongest_coupling(neuron: "AdLIF") -> Any:
    """(1 + a)(1 + b) / ((1 - a)(1 - b)), where an eigenvalue of the step reaches -1."""
    return 1 / (apply("tanh", 0.5 / neuron.tau) * apply("tanh", 0.5 / neuron.tau_w))


class AdLIF(WithConstants):
    """LIF neurons with an adaptation current, which can make them resonate.

    Baronig et al., "Advancing spatio-temporal processing through adaptation in spiking neural
    networks". With a = exp(-1 / tau) and b = exp(-1 / tau_w):

        u = a u + (1 - a)(x - w)
        spike = u >= v_threshold, which resets u to 0
        w = b w + (1 - b)(p u + q spike)

    Args:
        tau: The membrane's time constant, in steps.
        tau_w: That of the adaptation current.
        p: How strongly the membrane drives that current. It lies between -1 and `(1 + a)(1 + b) /
            ((1 - a)(1 - b))`, where the step is stable.
        q: How strongly spikes drive it.
        v_threshold: As in `LIF`.
        detach_reset: As in `LIF`.
        surrogate: As in `LIF`.
        learnable: `True` learns the constants that come before `v_threshold`. Or give their names.
        batch_first: As in `LIF`.
        backend: As in `LIF`.

    Shapes:
        Currents `[T, ...]` in, and spikes of the same shape and dtype out.

    Example:
        >>> spiking.AdLIF(learnable=["tau", "p"])(torch.randn(100, 4, 8)).shape
        torch.Size([100, 4, 8])
    """

    states = {"u": 0.0, "w": 0.0}
    tau = Constant(0)
    tau_w = Constant(0)
    p = Constant(-1, _strongest_coupling)
    q = Constant()
    v_threshold = Constant(0)

    def __init__(
        self,
        tau: Number = 5.0,
        tau_w: Number = 60.0,
        p: Number = 1.0,
        q: Number = 2.0,
        v_threshold: Number = 1.0,
        *,
        detach_reset: bool = True,
        surrogate: Surrogate = DEFAULT_SURROGATE,
        learnable: bool | Collection[str] = False,
        batch_first: bool = False,
        backend: str = "auto",
    ) -> None:
        constants = {"tau": tau, "tau_w": tau_w, "p": p, "q": q, "v_threshold": v_threshold}
        super().__init__(learnable, batch_first, backend, **constants)
        self.detach_reset, self.surrogate = detach_reset, checked(surrogate)

    def step(self, x: Tensor, u: Tensor, w: Tensor) -> tuple[Tensor, ...]:  # type: ignore[override]
        a, b = _decay(self.tau), _decay(self.tau_w)
        u = a * u + (1 - a) * (x - w)
        spike = self.surrogate(u - self.v_threshold)
        u = u * (1 - (spike.detach() if self.detach_reset else spike))
        return spike, u, b * w + (1 - b) * (self.p * u + self.q * spike)


class Izhikevich(WithConstants):
    """Izhikevich, "Simple Model of Spiking Neurons", in Euler steps of `dt` ms, with v in mV.

        dv/dt = 0.04 v^2 + 5 v + 140 - u + x,  du/dt = a (b v - u)
        at 30 mV it fires, v becomes c, and u rises by d

    The defaults are the paper's regular spiking. It fires on input above about 4.

    Args:
        a: The rate at which `u` recovers.
        b: How strongly `v` drives `u`.
        c: The voltage after a spike.
        d: What a spike adds to `u`.
        dt: The milliseconds of one step.
        detach_reset: As in `LIF`.
        surrogate: As in `LIF`.
        learnable: `True` learns `a`, `b`, `c` and `d`. Or give their names.
        batch_first: As in `LIF`.
        backend: As in `LIF`.

    Shapes:
        Currents `[T, ...]` in, and spikes of the same shape and dtype out.

    Example:
        >>> int(spiking.Izhikevich()(torch.full((2000,), 10.0)).sum()) > 15
        True
    """

    a = Constant(0, lambda neuron: 1 / neuron.dt)
    b = Constant(-1, 1.01, reached=True)
    c = Constant(-120, 30, squashed=True)
    d = Constant()

    def __init__(
        self,
        a: Number = 0.02,
        b: Number = 0.2,
        c: Number = -65.0,
        d: Number = 8.0,
        *,
        dt: float = 0.5,
        detach_reset: bool = True,
        surrogate: Surrogate = DEFAULT_SURROGATE,
        learnable: bool | Collection[str] = False,
        batch_first: bool = False,
        backend: str = "auto",
    ) -> None:
        self.dt = checks.positive_number("dt", dt)
        super().__init__(learnable, batch_first, backend, a=a, b=b, c=c, d=d)
        self.detach_reset, self.surrogate = detach_reset, checked(surrogate)

    @property
    def states(self) -> Any:  # type: ignore[override]
        return {"v": -65.0, "u": -65.0 * self.b}

    def step(self, x: Tensor, v: Tensor, u: Tensor) -> tuple[Tensor, ...]:  # type: ignore[override]
        h = v + self.dt * (0.04 * v * v + 5 * v + 140 - u + x)
        u = u + self.dt * self.a * (self.b * v - u)
        spike = self.surrogate((h - 30) / 100)  # The surrogates expect about 1 from rest to firing.
        fired = spike.detach() if self.detach_reset else spike
        return spike, fired * self.c + (1 - fired) * h, u + fired * self.d
