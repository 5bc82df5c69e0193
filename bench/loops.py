"""The time loops that people write by hand, written well."""

import math

import torch

from spiking.conversion import ClampQuantize


class SigmoidSpike(torch.autograd.Function):
    @staticmethod
    def forward(ctx, excess):
        ctx.save_for_backward(excess)
        return (excess >= 0).to(excess.dtype)

    @staticmethod
    def backward(ctx, grad):
        sigmoid = torch.sigmoid(4 * ctx.saved_tensors[0])
        return grad * 4 * sigmoid * (1 - sigmoid)


def lif(x):
    v, spikes = torch.zeros_like(x[0]), []
    for current in x.unbind():
        h = v + (current - v) / 2
        spikes.append(SigmoidSpike.apply(h - 1))
        v = h * (1 - spikes[-1])
    return torch.stack(spikes)


def iir_coefficients():
    m, s = math.exp(-1 / 4), math.exp(-1 / 1)
    return m + s, -m * s, m - s


def iir(x):
    alpha_1, alpha_2, beta = iir_coefficients()
    outputs = [torch.zeros_like(x[0])] * 2
    for value in x.unbind():
        outputs.append(
            (beta * value).add(outputs[-1], alpha=alpha_1).add(outputs[-2], alpha=alpha_2)
        )
    return torch.stack(outputs[2:])


class GaussianSpike(torch.autograd.Function):
    @staticmethod
    def forward(ctx, excess):
        ctx.save_for_backward(excess)
        return (excess > 0).to(excess.dtype)

    @staticmethod
    def backward(ctx, grad):
        return grad * torch.exp(ctx.saved_tensors[0].square() / -0.32) / math.sqrt(0.32 * math.pi)


def soma(x):
    r, spikes = torch.zeros_like(x[0]), []
    for current in x.unbind():
        spikes.append(GaussianSpike.apply(current - r))
        r = (math.exp(-1 / 4) * r).add(spikes[-1], alpha=0.5)
    return torch.stack(spikes)


@torch.no_grad()
def converted(cnn, x, steps):
    """A folded CNN as a spiking network, with neurons for its input, activations and pools."""
    membranes, total = {}, 0

    def fire(place, current):
        if place not in membranes:
            membranes[place] = torch.zeros_like(current)
        v = membranes[place].add_(current)
        spikes = torch.ge(v, 1, out=torch.empty_like(v))
        v.sub_(spikes)
        return spikes

    for _ in range(steps):
        y = fire("input", x)
        for place, layer in enumerate(cnn):
            y = fire(place, y) if isinstance(layer, ClampQuantize) else layer(y)
            if isinstance(layer, torch.nn.AvgPool2d):
                y = fire(place, y)
        total = total + y
    return total / steps
