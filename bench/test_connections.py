"""EESCN's largest layers against torch's: the output and the weight's gradient."""

from functools import partial

import pytest
import torch
from contest import OURS, race
from torch import nn

import spiking

KINDS = {
    "conv": (spiking.SpikeConv2d, nn.Conv2d, (128, 256, 3, 1, 1), (240, 9, 9, 128)),
    "linear": (spiking.SpikeLinear, nn.Linear, (5184, 2304), (240, 5184)),
}


def output_and_weight_gradient(layer, x, upstream):
    y = layer(x)
    return y, torch.autograd.grad(y, layer.weight, upstream)[0]


@pytest.mark.parametrize("percent", [1, 5, 10, 20, 28, 50])
@pytest.mark.parametrize("kind", KINDS)
def test_over_firing_rate(judge, kind, percent):
    *classes, arguments, shape = KINDS[kind]
    ours, theirs = (each(*arguments, bias=False) for each in classes)
    theirs.load_state_dict(ours.state_dict())
    x = (torch.rand(shape) < percent / 100).float().movedim(-1, 1)
    upstream = torch.randn_like(theirs(x))
    layers = {OURS: ours, "torch": theirs}
    calls = {
        name: partial(output_and_weight_gradient, m, x, upstream) for name, m in layers.items()
    }
    for found, expected in zip(calls[OURS](), calls["torch"](), strict=True):
        torch.testing.assert_close(found, expected, rtol=0, atol=1e-5 * expected.abs().max().item())
    case = f"{type(ours).__name__}, firing {percent}%"
    judge(kind, case, race(calls, rounds=3), upstream.numel(), x=percent)
