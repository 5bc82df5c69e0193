"""Trains a small spiking network to tell a fast rhythm from a slow one, and looks inside it."""

import torch
from torch import nn

import spiking


def rhythms(count: int) -> tuple[torch.Tensor, torch.Tensor]:
    labels = torch.randint(2, (count,))
    phases = torch.arange(100)[:, None] * (0.1 + 0.9 * labels) + 6 * torch.rand(count)
    return phases.sin()[..., None] + 0.3 * torch.randn(100, count, 1), labels


torch.manual_seed(0)
network = nn.Sequential(
    nn.Linear(1, 32),
    spiking.IIRSynapse(learnable=True),
    spiking.LIF(learn_tau=True),
    spiking.SpikeLinear(32, 2),
)
optimizer = torch.optim.Adam(network.parameters(), 0.03)
for _ in range(60):
    x, labels = rhythms(32)
    nn.functional.cross_entropy(network(x).mean(0), labels).backward()
    optimizer.step()
    optimizer.zero_grad()

x, labels = rhythms(200)
with torch.no_grad(), spiking.record(network) as recording:
    accuracy = (network(x).mean(0).argmax(1) == labels).float().mean()
print(f"Accuracy {accuracy:.0%}, with {recording.rates['2']:.1%} of the neurons firing")
