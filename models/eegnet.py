"""Lawhern et al., "EEGNet: a compact convolutional neural network for EEG-based brain-computer
interfaces"."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from spiking import checks
from spiking.models.common.operations import remix
from spiking.models.common.options import at_least
from spiking.models.common.recipe import AlignedRecipe, GradientRecipe, Inputs

_POOLS, _SECOND_KERNEL = (4, 8), 16
_LONGEST_FILTER, _LONGEST_WEIGHTS = 1.0, 0.25  # The paper's limits on norms.


def _over_time(channels: int, size: int) -> nn.Module:
    padding = nn.ConstantPad1d(((size - 1) // 2, size // 2), 0.0)
    return nn.Sequential(padding, nn.Conv1d(channels, channels, size, groups=channels, bias=False))


class EEGNet(nn.Module):
    """`[B, electrodes, samples]` at 128 Hz in; logits out.

    The spatial filters come before the temporal ones. Both are linear, and the batch norm after
    them undoes the paper's one between them, so this is the same function for far less work.
    """

    def __init__(
        self,
        n_electrodes: int,
        n_samples: int,
        n_classes: int = 2,
        *,
        filters: int = 8,
        depth: int = 2,
        kernel: int = 64,
        dropout: float = 0.25,
    ) -> None:
        super().__init__()
        maps, left = filters * depth, n_samples // (_POOLS[0] * _POOLS[1])
        checks.require(left > 0, "a segment", "have at least 32 samples", n_samples)
        self.spatial = nn.Conv1d(n_electrodes, maps, 1, bias=False)
        self.temporal, self.depth = nn.Parameter(torch.randn(filters, kernel) / kernel**0.5), depth
        self.layers = nn.Sequential(
            *(nn.BatchNorm1d(maps), nn.ELU(), nn.AvgPool1d(_POOLS[0]), nn.Dropout(dropout)),
            *(_over_time(maps, _SECOND_KERNEL), nn.Conv1d(maps, maps, 1, bias=False)),
            *(nn.BatchNorm1d(maps), nn.ELU(), nn.AvgPool1d(_POOLS[1]), nn.Dropout(dropout)),
            nn.Flatten(),
        )
        self.classify = nn.Linear(maps * left, n_classes)

    def forward(self, x: Tensor) -> Tensor:
        for layer, longest in (self.spatial, _LONGEST_FILTER), (self.classify, _LONGEST_WEIGHTS):
            layer.weight.data.renorm_(2, 0, longest)
        # By the FFT, since torch's grouped convolutions are slow on a CPU.
        samples, size = x.shape[-1], self.temporal.shape[1]
        kernels = self.temporal.repeat_interleave(self.depth, 0)
        waves, kernels = (
            torch.fft.rfft(each.float(), samples + size) for each in (self.spatial(x), kernels)
        )
        filtered = torch.fft.irfft(waves * kernels, samples + size)[..., size // 2 :][..., :samples]
        return self.classify(self.layers(filtered))  # type: ignore[no-any-return]


@dataclass(frozen=True)
class EEGNetRecipe(GradientRecipe, AlignedRecipe):
    epochs: int = 240
    batch_size: int = 32
    learning_rate: float = 0.01
    filters: int = 8
    depth: int = 2
    kernel: int = 128
    dropout: float = 0.25
    remix: float = at_least(0, 0.55)

    summary = "EEGNet, a compact convolutional network"
    citation = (
        'Lawhern et al., "EEGNet: a compact convolutional neural network for EEG-based '
        'brain-computer interfaces"'
    )
    spikes = False
    reads_features = False

    def network(self, n_classes: int, inputs: Inputs, backend: str) -> nn.Module:
        return EEGNet(len(inputs.channels), inputs.frames, n_classes, **self._keywords_of(EEGNet))

    def inputs(self, scaled: Tensor, channels: Sequence[str]) -> Tensor:
        return scaled.flatten(2).mT

    def loss(self, network: Any, inputs: Tensor, labels: Tensor) -> Tensor:
        return super().loss(network, remix(inputs.mT, self.remix * network.training).mT, labels)
