"""No size or firing rate may make a layer much slower than torch's own."""

import itertools
import statistics
from functools import partial

import torch
from contest import turn
from torch import nn

import spiking

RATES = 0.01, 0.1, 0.3, 0.6, 1.0
MOST = 1.2  # Our time, as a multiple of torch's.
ROUNDS = 5


def linear(rows, inputs, outputs):
    return spiking.SpikeLinear(inputs, outputs), nn.Linear(inputs, outputs), (rows, inputs)


def convolution(images, inputs, outputs, side):
    layers = (kind(inputs, outputs, 3, padding=1) for kind in (spiking.SpikeConv2d, nn.Conv2d))
    return *layers, (images, inputs, side, side)


def recurrent(steps, batch, width):
    """Against the same step in a loop."""
    layers = (spiking.Recurrent(spiking.LIF(backend=own), width) for own in ("auto", "reference"))
    return *layers, (steps, batch, width)


CASES = {
    linear: [(32, 32, 32), (3200, 32, 32), (32, 512, 512), (1, 4096, 4096), (3200, 512, 512)],
    convolution: [(1, 4, 8, 9), (64, 2, 32, 32), (64, 32, 32, 16), (4, 256, 256, 4)],
    recurrent: [(1, 1, 2560), (20, 32, 2560), (20, 1, 16)],
}


def call(layer, x, trains):
    with torch.set_grad_enabled(trains):
        y = layer(x)
    return torch.autograd.grad(y, [x, *layer.parameters()], y.detach()) if trains else y


def test_never_slower(target, figures):
    torch.set_num_threads(1)
    rows = [["Layer and sizes", "Training", "Inference"]]
    for make, sizes in ((make, each) for make, own in CASES.items() for each in own):
        *layers, shape = make(*sizes)
        layers[1].load_state_dict(layers[0].state_dict())
        name, worst = f"{make.__name__}, {' x '.join(map(str, sizes))}", {}
        for trains, rate in itertools.product((True, False), RATES):
            x = (torch.rand(shape) < rate).float().mul_(3 if make is recurrent else 1)
            ours, theirs = (partial(call, each, x.requires_grad_(), trains) for each in layers)
            ratio = statistics.median(turn(ours) / turn(theirs) for _ in range(ROUNDS))
            worst[trains] = max(worst.get(trains, (0, 0)), (ratio, rate))
        rows.append([name, *(f"{ratio:.2f} at {rate:.0%}" for ratio, rate in worst.values())])
        target(max(worst.values())[0] <= MOST, f"{name}: at most {MOST}x torch's time")
    figures["never-slower"] = rows
