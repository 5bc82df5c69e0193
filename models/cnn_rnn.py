"""The rival in EESCN's paper: the same layers, with an RNN for each LIF layer."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor, nn

from spiking import ConvBlock
from spiking.models.common.options import Preset, for_faced
from spiking.models.common.recipe import Conditions, Inputs
from spiking.models.eescn import FACED, EESCNRecipe, Sizes, bands_last, vote


class _Recurrent(nn.Module):
    """h[t] = tanh(x[t] + U h[t-1]) along the last axis of `[T, ...]`, with one U for all positions.

    nn.RNN would multiply x by a second matrix, though the layer before has just done so.
    """

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.feedback = nn.Linear(channels, channels, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        first, *later = x.flatten(1, -2).unbind()
        states = [first.tanh()]
        for current in later:
            states.append(torch.addmm(current, states[-1], self.feedback.weight.T).tanh_())
        return torch.stack(states).view(x.shape)


class _SharedDropout(nn.Dropout):
    """Drops the same units at every step of `[T, ...]`."""

    def forward(self, input: Tensor) -> Tensor:
        if not self.training or self.p == 0:
            return input
        return input * super().forward(torch.ones_like(input[0]))


class _ConvBlock(nn.Module):
    def __init__(self, inputs: int, outputs: int, size: int, dropout: float) -> None:
        super().__init__()
        self.conv = nn.Conv2d(inputs, outputs, size, padding=size // 2, bias=False)
        self.norm = nn.BatchNorm1d(outputs)
        self.dropout = _SharedDropout(dropout)
        self.recurrent = _Recurrent(outputs)

    def forward(self, maps: Tensor) -> Tensor:
        maps = ConvBlock._convolve(self.conv, maps)
        states: Tensor = self.recurrent(
            self.dropout(self.norm(maps.flatten(0, -2)).view(maps.shape))
        )
        return states


class CNNRNN(nn.Module):
    """Takes and returns what `EESCN` does. Its voters' outputs are scaled to lie from 0 to 1."""

    def __init__(
        self,
        n_classes: int = 2,
        *,
        width: float = 1.0,
        conv_dropout: float = 0.25,
        dense_dropout: float = 0.5,
    ) -> None:
        super().__init__()
        sizes = Sizes(n_classes, width)
        self.layers = nn.Sequential(
            _Recurrent(sizes.convolutions[0][0]),
            *(_ConvBlock(*each, conv_dropout) for each in sizes.convolutions),
            nn.Flatten(2),
            nn.Linear(sizes.flattened, sizes.hidden, bias=False),
            _Recurrent(sizes.hidden),
            _SharedDropout(dense_dropout),
            nn.Linear(sizes.hidden, sizes.voters, bias=False),
            _Recurrent(sizes.voters),
        )

    def forward(self, frames: Tensor) -> Tensor:
        voters = self.layers(bands_last(frames).transpose(0, 1))
        return (vote(voters.transpose(0, 1)) + 1) / 2


@dataclass(frozen=True)
class CNNRNNRecipe(EESCNRecipe):
    summary = "EESCN's layers, with a recurrent network in place of each spiking layer"
    spikes = False
    presets: ClassVar[Mapping[str, Preset]] = {
        **EESCNRecipe.presets,
        "faced": for_faced(**FACED | {"width": 0.125}),
    }

    def _conditions(self) -> Conditions:
        return super()._conditions() | {
            "--model eescn": (False, "norm_gain dense_gain integrate all_bands")
        }

    def network(self, n_classes: int, inputs: Inputs, backend: str) -> nn.Module:
        return CNNRNN(n_classes, **self._keywords_of(CNNRNN))
