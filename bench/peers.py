"""Other libraries' LIF neurons, set up to compute what `spiking.LIF()` does, from rest."""

import importlib
import sys
from unittest import mock

import snntorch.surrogate
import torch
from spikingjelly.activation_based import neuron

import spiking


def zoo(*names):
    """Modules of SpikingJelly's models. They import torchvision, but only to download weights."""
    unused = "torchvision", "torchvision.models", "torchvision.models.utils"
    stand_ins = {name: mock.MagicMock() for name in unused if name not in sys.modules}
    sys.modules.update(stand_ins)
    try:
        return [importlib.import_module(f"spikingjelly.activation_based.model.{n}") for n in names]
    finally:
        for name in stand_ins:
            del sys.modules[name]


def spikingjelly_lif():
    node = neuron.LIFNode(step_mode="m")

    def from_rest(x):
        node.reset()
        return node(x)

    return from_rest


class SnnTorchLif:
    # Its reset passes no gradient, and its sum rounds differently, which moves a rare spike.
    equals = spiking.LIF(detach_reset=True)
    agreeing_share = 0.9999

    def __init__(self):
        sigmoid = snntorch.surrogate.sigmoid(4)
        self.leaky = snntorch.Leaky(0.5, spike_grad=sigmoid, reset_mechanism="zero")

    def __call__(self, x):
        membrane, spikes = torch.zeros_like(x[0]), []
        for current in (x / 2).unbind():
            fired, membrane = self.leaky(current, membrane)
            spikes.append(fired)
        return torch.stack(spikes)
