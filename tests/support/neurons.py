"""Neurons as users would write them."""

import torch
from torch import nn
from torch.nn import functional

import spiking


class Adaptive(spiking.Neuron):
    """The threshold rises with each spike, and a current follows the membrane."""

    states = {"v": 0.0, "w": 0.0, "a": 0.0}

    def __init__(self, n, **options):
        super().__init__(**options)
        self.leak, self.fade, self.relax, self.rise = (
            nn.Parameter(torch.linspace(low, low + 1, n)) for low in (-1, 1, 2, 0.1)
        )
        self.jump, self.fire = 0.2, spiking.surrogate.ATan()

    def step(self, x, v, w, a):
        v = v + self.leak.sigmoid() * (x - w - v)
        spike = self.fire(v - (0.6 + self.rise * a))
        w = self.fade.sigmoid() * w + self.jump * spike
        return spike, v * (1 - spike.detach()), w, self.relax.sigmoid() * a + spike


class EveryFunction(spiking.Neuron):
    states = {"v": 0.3}

    def __init__(self, n, **options):
        super().__init__(**options)
        self.power = nn.Parameter(torch.linspace(0.5, 1.5, n))

    def step(self, x, v):
        v = torch.tanh(x + v.exp().log1p() - (v * v + 1).sqrt().log() + (-v.abs()).expm1())
        return functional.softplus(v.sin() + x.cos()) ** self.power + v.sigmoid(), v


class HodgkinHuxley(spiking.Neuron):
    """Few states, and many functions of them. It gives its potential, in hundreds of mV."""

    states = {"v": -65.0, "m": 0.05, "h": 0.6, "n": 0.32}

    def step(self, x, v, m, h, n):
        def moved(gate, opening, closing):
            return gate + 0.02 * (opening * (1 - gate) - closing * gate)

        current = x - 120 * m**3 * h * (v - 50) - 36 * n**4 * (v + 77) - 0.3 * (v + 54.4)
        m = moved(m, 0.1 * (v + 40) / (1 - (-4 - v / 10).exp()), 4 * (-(v + 65) / 18).exp())
        h = moved(h, 0.07 * (-(v + 65) / 20).exp(), (v / 10 + 3.5).sigmoid())
        n = moved(n, 0.01 * (v + 55) / (1 - (-5.5 - v / 10).exp()), (-(v + 65) / 80).exp() / 8)
        v = v + 0.02 * current
        return v / 100, v, m, h, n


class Balanced(spiking.Neuron):
    """Two inputs, noise, inhibition by the layer's mean, and feedback through weights."""

    states = {"v": 0.0, "spike": 0.0}

    def __init__(self, n, **options):
        super().__init__(**options)
        self.back, self.fire = nn.Linear(n, n, bias=False), spiking.surrogate.ATan()
        self.leak = nn.Parameter(torch.linspace(1, 3, n))

    def step(self, excitation, inhibition, v, spike):
        current = excitation - inhibition + self.back(spike) + 0.1 * torch.randn_like(v)
        v = self.leak.sigmoid() * v + current - 0.2 * v.mean(-1, keepdim=True)
        spike = self.fire(v - 1)
        return spike, v - spike.detach(), spike


def neuron_of(step, states=None, backend="auto", **attributes):
    """A neuron whose step is `step(self, x, *states)`."""
    states = {"v": 0.0} if states is None else states
    neuron = type("Mine", (spiking.Neuron,), {"step": step, "states": states})(backend=backend)
    for name, value in attributes.items():
        setattr(neuron, name, value)
    return neuron
