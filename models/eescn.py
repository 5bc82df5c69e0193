"""Xu et al., "EESCN: A novel spiking neural network method for EEG-based emotion recognition"."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from spiking import LIF, _checks
from spiking.datasets.electrodes import GRID_CELLS, GRID_SIZE
from spiking.datasets.features import BANDS
from spiking.models.recipe import GradientRecipe
from spiking.surrogate import ATan

_FRAME = (len(BANDS), GRID_SIZE, GRID_SIZE)
_CONVOLUTIONS = ((64, 3), (128, 3), (256, 3), (64, 1))  # Output channels and kernel size.
_HIDDEN = 2304
_VOTERS = 10


def _neuron(backend: str) -> LIF:
    return LIF(
        surrogate=ATan(2.0), detach_reset=True, learn_tau=True, batch_first=True, backend=backend
    )


class _SharedDropout(nn.Dropout):
    """Drops the same units at every time step of `[B, T, ...]`."""

    def forward(self, input: Tensor) -> Tensor:
        if not self.training or self.p == 0:
            return input
        return input * super().forward(torch.ones_like(input[:, :1]))


class _ConvBlock(nn.Module):
    def __init__(self, inputs: int, outputs: int, size: int, dropout: float, backend: str) -> None:
        super().__init__()
        self.conv = nn.Conv2d(inputs, outputs, size, padding=size // 2, bias=False)
        self.norm = nn.BatchNorm2d(outputs)
        self.dropout = _SharedDropout(dropout)
        self.neuron = _neuron(backend)

    def forward(self, spikes: Tensor) -> Tensor:
        maps = spikes.flatten(0, 1).contiguous(memory_format=torch.channels_last)
        currents = self.norm(self.conv(maps)).unflatten(0, spikes.shape[:2])
        fired: Tensor = self.neuron(self.dropout(currents))
        return fired


class EESCN(nn.Module):
    """Frames `[B, T, 4, 9, 9]` in; out, the mean firing rate of each class's ten voters.

    The encoder never fires on input that stays below 1, so scale the features to unit variance.
    `width` multiplies the size of every hidden layer; the paper's is 1.
    """

    def __init__(
        self,
        n_classes: int = 2,
        *,
        width: float = 1.0,
        conv_dropout: float = 0.25,
        dense_dropout: float = 0.5,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        _checks.require(n_classes >= 1, "n_classes", "be at least 1", n_classes)
        _checks.positive_number("width", width)
        self.encoder = _neuron(backend)
        self.blocks = nn.Sequential()
        channels = len(BANDS)
        for full, size in _CONVOLUTIONS:
            outputs = max(1, round(full * width))
            self.blocks.append(_ConvBlock(channels, outputs, size, conv_dropout, backend))
            channels = outputs
        hidden = max(1, round(_HIDDEN * width))
        self.hidden = nn.Linear(channels * GRID_SIZE**2, hidden, bias=False)
        self.hidden_neuron = _neuron(backend)
        self.dropout = _SharedDropout(dense_dropout)
        self.voters = nn.Linear(hidden, n_classes * _VOTERS, bias=False)
        self.voter_neuron = _neuron(backend)

    def forward(self, frames: Tensor) -> Tensor:
        if frames.dim() != 5 or frames.shape[2:] != _FRAME:
            raise ValueError(f"frames must have shape [B, T, 4, 9, 9]; got {tuple(frames.shape)}")
        spikes = self.blocks(self.encoder(frames)).flatten(2)
        spikes = self.dropout(self.hidden_neuron(self.hidden(spikes)))
        votes = self.voter_neuron(self.voters(spikes))
        return torch.mean(votes.unflatten(2, (-1, _VOTERS)), dim=(1, 3))


@dataclass(frozen=True)
class EESCNRecipe(GradientRecipe):
    width: float = 1.0
    conv_dropout: float = 0.25
    dense_dropout: float = 0.5

    def electrodes(self, available: Sequence[str]) -> list[str]:
        return [name for name in available if name in GRID_CELLS]

    def network(self, n_classes: int, channels: Sequence[str], backend: str) -> nn.Module:
        return EESCN(
            n_classes,
            width=self.width,
            conv_dropout=self.conv_dropout,
            dense_dropout=self.dense_dropout,
            backend=backend,
        )

    def inputs(self, scaled: Tensor, channels: Sequence[str]) -> Tensor:
        rows, columns = zip(*(GRID_CELLS[name] for name in channels), strict=True)
        frames = scaled.new_zeros(*scaled.shape[:2], *_FRAME)
        frames[..., list(rows), list(columns)] = scaled
        return frames

    def loss(self, outputs: Tensor, labels: Tensor) -> Tensor:
        return functional.mse_loss(
            outputs, functional.one_hot(labels, outputs.shape[1]).to(outputs)
        )
