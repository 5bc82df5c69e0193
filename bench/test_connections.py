"""Layers on spikes against torch's: EESCN's largest, and weights with delays."""

from functools import partial

import pytest
import torch
from contest import OURS, race
from torch import nn

import spiking
from spiking.kernels.connections import delays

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


def as_a_dense_convolution(kernel, bias, x):
    padded = nn.functional.pad(x.permute(1, 2, 0), (kernel.shape[2] - 1, 0))
    return torch.conv1d(padded, kernel, bias).permute(2, 0, 1)


def test_delays_against_a_dense_convolution(target, figures, keep_timings):
    """The convolution is given its kernel, so it does not pay for making that from the delays."""
    layer, x = spiking.DelayedLinear(256, 256, 25), (torch.rand(100, 32, 256) < 0.05).float()
    upstream, rows = torch.randn_like(x), [["Pass", "Threads", "ms", "Dense, ms", "Speed-up"]]

    def call(function, *parameters):
        if not layer.training:
            with torch.no_grad():
                return [function(x)]
        y = function(own := x.detach().requires_grad_())
        return [y, torch.autograd.grad(y, [own, *parameters], upstream)[0]]

    for name, wanted in {"Training": 3, "Inference": 10}.items():
        layer.train(name == "Training")
        taps = delays.shares(layer.delay, 25, layer.width * layer.training) * layer.weight
        kernel = taps.detach().flip(0).permute(1, 2, 0).contiguous().requires_grad_()
        dense = partial(as_a_dense_convolution, kernel, layer.bias)
        calls = {
            OURS: partial(call, layer, *layer.parameters()),
            "dense": partial(call, dense, kernel),
        }
        torch.testing.assert_close(calls[OURS](), calls["dense"](), rtol=0, atol=1e-4)
        for threads in 1, 2:
            torch.set_num_threads(threads)
            keep_timings(f"Delays, {name}, threads: {threads}", results := race(calls))
            ours, theirs = (results[each]["ms"] for each in calls)
            rows.append(
                [name, str(threads), f"{ours:.1f}", f"{theirs:.0f}", f"{theirs / ours:.1f}x"]
            )
            target(theirs >= wanted * ours, f"Delays, {name}: {wanted}x in ms")
    figures["delays"] = rows
