"""The time loops that people write by hand, written well."""

import math

import torch

from spiking.conversion import ClampQuantize
from spiking.kernels.special.reservoir import UNIT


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


class DenseCube:
    """A reservoir as a float32 matrix, which holds its weights and their sums exactly."""

    def __init__(self, reservoir):
        self.cube, size = reservoir, len(reservoir.points)
        self.links = reservoir.sources.long(), reservoir.targets.long()
        self.start = torch.zeros(size, size).index_put(self.links, reservoir.weights)
        self.linked = torch.zeros(size, size).index_put(self.links, torch.tensor(1.0))
        self.inputs = reservoir.input_neurons.long()
        self.leak, self.threshold = (
            round(x / UNIT) * UNIT for x in (reservoir.leak, reservoir.v_threshold)
        )

    def run(self, x, learning=False):
        """The spike counts for `[T, B, inputs]`. To learn, B is 1, and `matrix` changes."""
        self.matrix = matrix = self.start.clone() if learning else self.start
        v, counts = torch.zeros(2, x.shape[1], len(matrix))
        last = torch.full_like(v, -1e6)
        rate = torch.full_like(v, self.cube.stdp_rate / 10 / UNIT)
        for step, given in enumerate(x > 0):
            v.masked_fill_(last >= step - self.cube.refractory, 0)
            fires = v >= self.threshold
            v.sub_(self.leak).relu_().masked_fill_(fires, 0)
            fires[:, self.inputs] = given
            before, last = last, last.masked_fill(fires, step)
            if learning:
                sizes = (rate / (step - last) + 0.5).floor_().mul_(UNIT).masked_fill_(fires, 0)
                since = before.relu().masked_fill_(~fires, math.inf)
                change = (since <= last.T) * sizes.T - (last >= since.T) * sizes
                matrix.addcmul_(change, self.linked).clamp_(-2, 2)
            spikes = fires.float()
            v.addmm_(spikes, matrix)
            counts += spikes
        return counts
