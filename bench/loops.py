"""The time loops that people write by hand, written well."""

import math

import torch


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
