"""EESCN as people build it without spiking. Each twin starts as a copy of one of our networks."""

import math

import torch
from spikingjelly.activation_based import functional, layer, neuron, surrogate
from torch import nn


class _Twin(nn.Module):
    """Its parameters come in the order of `our_parameters`."""

    def __init__(self, ours, lif, dropout, each_map, linear, channels_last):
        super().__init__()
        layers = [lif()]
        for block in ours.blocks:
            outputs, inputs, size, _ = block.conv.weight.shape
            conv = nn.Conv2d(inputs, outputs, size, padding=size // 2, bias=False)
            norm = nn.BatchNorm2d(outputs)
            norm.load_state_dict(block.neuron.norm.state_dict())
            layers += [each_map(conv, norm), dropout(block.neuron.dropout), lif()]
        self.convolutions = nn.Sequential(*layers)
        self.dense = nn.Sequential(
            *(linear(*ours.hidden.weight.shape[::-1], bias=False), lif()),
            dropout(ours.dense_dropout),
            *(linear(*ours.voters.weight.shape[::-1], bias=False), lif()),
        )
        self.to(ours.hidden.weight.dtype).train(ours.training)
        with torch.no_grad():
            for mine, source in zip(self.parameters(), our_parameters(ours), strict=True):
                mine.copy_(source)
        if channels_last:
            self.to(memory_format=torch.channels_last)

    def forward(self, frames):
        functional.reset_net(self)
        maps = self.convolutions(frames.transpose(0, 1).contiguous())
        voters = self.dense(maps.movedim(2, -1).flatten(2))
        return voters.unflatten(2, (-1, 10)).mean((0, 3))


def our_parameters(ours):
    found = [ours.encoder.leak_logit]
    for block in ours.blocks:
        found += [block.conv.weight, *block.neuron.norm.parameters(), block.neuron.leak_logit]
    dense = ours.hidden, ours.hidden_neuron, ours.voters, ours.voter_neuron
    return found + [parameter for part in dense for parameter in part.parameters()]


def from_spikingjelly(ours, channels_last=False):
    def lif():
        atan = surrogate.ATan()
        return neuron.ParametricLIFNode(surrogate_function=atan, detach_reset=True, step_mode="m")

    def dropout(p):
        return layer.Dropout(p, step_mode="m")

    return _Twin(ours, lif, dropout, layer.SeqToANNContainer, layer.Linear, channels_last)


def from_loops(ours, channels_last=False):
    return _Twin(ours, _LoopLif, _SharedDropout, _EachMap, nn.Linear, channels_last)


class _ATanSpike(torch.autograd.Function):
    @staticmethod
    def forward(ctx, excess):
        ctx.save_for_backward(excess)
        return (excess >= 0).to(excess.dtype)

    @staticmethod
    def backward(ctx, grad):
        return grad / (1 + (math.pi * ctx.saved_tensors[0]) ** 2)


class _LoopLif(nn.Module):
    def __init__(self):
        super().__init__()
        self.leak_logit = nn.Parameter(torch.zeros(()))

    def forward(self, x):
        rate, v, spikes = self.leak_logit.sigmoid(), torch.zeros_like(x[0]), []
        for current in x.unbind():
            h = v + (current - v) * rate
            spikes.append(_ATanSpike.apply(h - 1))
            v = h * (1 - spikes[-1].detach())
        return torch.stack(spikes)


class _SharedDropout(nn.Dropout):
    def forward(self, x):
        return x * super().forward(torch.ones_like(x[0])) if self.training else x


class _EachMap(nn.Sequential):
    def forward(self, x):
        return super().forward(x.flatten(0, 1)).unflatten(0, x.shape[:2])
