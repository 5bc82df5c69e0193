"""The nodes that differ from our neurons in their equations, as steps with the nodes' own names."""

import math
from typing import Any

import torch
from torch import Tensor

from spiking.interop.dynamics import Dynamics
from spiking.layers.neuron import Neuron
from spiking.layers.neuron_options import reset


class _Node(Neuron):
    def _fire(self: Any, h: Tensor) -> tuple[Tensor, Tensor]:
        spike = self.surrogate(h - self.v_threshold)
        return spike, reset(h, spike, self.v_threshold, self.v_reset, self.detach_reset)


class CUBALIF(_Node):
    states = {"v": 0.0, "c": 0.0}

    def step(self: Any, x: Tensor, v: Tensor, c: Tensor) -> Any:  # type: ignore[override]
        c = c * self.c_decay + x
        return *self._fire(v * self.v_decay + c), c

    def dynamics(self: Any) -> Dynamics:
        self._habits.check_plain(self)
        firing = {"v_threshold": self.v_threshold, "v_reset": self.v_reset, "strict": False}
        return Dynamics.of_decays(self.v_decay, self.c_decay, **firing)


class Izhikevich(_Node):
    states = {"v": 0.0, "w": 0.0}

    def step(self: Any, x: Tensor, v: Tensor, w: Tensor) -> Any:  # type: ignore[override]
        h = v + (x + self.a0 * (v - self.v_rest) * (v - self.v_c) - w) / self.tau
        spike, v = self._fire(h)
        return spike, v, w + (self.a * (h - self.v_rest) - w) / self.tau_w + self.b * spike


class RAF(_Node):
    states = {"v": 0.0, "u": 0.0}

    def step(self: Any, x: Tensor, v: Tensor, u: Tensor) -> Any:  # type: ignore[override]
        decay, turn = math.exp(self.b * self.dt), self.omega * self.dt
        cos, sin = math.cos(turn), math.sin(turn)
        return *self._fire(decay * (u * sin + v * cos)), decay * (u * cos - v * sin) + x


class NonSpiking(Neuron):
    """It takes all steps, starts each call from 0, and reduces its membranes as `decode` says."""

    states = {"v": 0.0}
    fires = False

    def __init__(self, tau: float | None, decode: str | None, backend: str) -> None:
        super().__init__(backend=backend)
        self.tau, self.decode = tau, decode

    def step(self, x: Tensor, v: Tensor) -> Any:  # type: ignore[override]
        v = v + x if self.tau is None else v + (x - v) / self.tau
        return v, v

    def forward(self, x: Tensor, *more: Tensor) -> Any:
        trace = super().forward(x, *more)
        self._last = trace[-1].detach()
        if self.decode == "max-abs-mem":
            high, low = trace.max(0).values, trace.min(0).values
            return torch.where(high.abs() > low.abs(), high, low)
        if self.decode == "max-mem":
            return trace.max(0).values
        if self.decode == "mean-mem":
            return trace.mean(0)
        return trace[-1] if self.decode == "last_mem" else list(trace.unbind())

    def __getattr__(self, name: str) -> Any:
        return super().__getattr__(name) if name != "v" else self._last


STEPS = {"CUBALIFNode": CUBALIF, "IzhikevichNode": Izhikevich, "RAFNode": RAF}
