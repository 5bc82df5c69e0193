"""Xu et al., "EESCN: A novel spiking neural network method for EEG-based emotion recognition"."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from spiking import LIF, ConvBlock, NormalisedLIF, SpikeConv2d, SpikeLinear, checks, fuse
from spiking.datasets.electrodes import GRID_CELLS, GRID_SIZE, grid_cells
from spiking.datasets.signals.features import BANDS
from spiking.models.common.operations import centre_frames, z_score_frames
from spiking.models.common.options import Preset, at_least, for_faced, one_of
from spiking.models.common.recipe import Conditions, EntropyRecipe, GradientRecipe, Inputs
from spiking.surrogate import ATan

_GRID = (GRID_SIZE, GRID_SIZE)
_CONVOLUTIONS = ((64, 3), (128, 3), (256, 3), (64, 1))  # Output channels and kernel size.
_HIDDEN = 2304
_VOTERS = 10
_INTEGRATING_TAU = 100.0
_NEURON: dict[str, Any] = {
    "surrogate": ATan(2.0),
    "detach_reset": True,
    "learn_tau": True,
    "batch_first": True,
}


class Sizes:
    """The layers of the paper's table 1, with the hidden ones multiplied by `width`."""

    def __init__(self, n_classes: int, width: float, n_bands: int = len(BANDS)) -> None:
        checks.require(n_classes >= 1, "n_classes", "be at least 1", n_classes)
        checks.positive_number("width", width)
        self.convolutions: list[tuple[int, int, int]] = []  # Inputs, outputs and kernel size.
        channels = checks.count("n_bands", n_bands)
        for full, size in _CONVOLUTIONS:
            self.convolutions.append((channels, channels := max(1, round(full * width)), size))
        self.flattened = channels * GRID_SIZE**2
        self.hidden = max(1, round(_HIDDEN * width))
        self.voters = n_classes * _VOTERS


@cache
def _cells(channels: tuple[str, ...], device: torch.device) -> Tensor:
    places = [row * GRID_SIZE + column for row, column in grid_cells(channels).values()]
    return torch.tensor(places, device=device)


def bands_last(frames: Tensor, n_bands: int = len(BANDS)) -> Tensor:
    """The layout that all layers work in, so that none has to copy its input."""
    if frames.dim() != 5 or frames.shape[2:] != (n_bands, *_GRID):
        expected = f"[B, T, {n_bands}, 9, 9]"
        raise ValueError(f"frames must have shape {expected}; got {tuple(frames.shape)}")
    return frames.movedim(2, -1).contiguous()


def vote(voters: Tensor) -> Tensor:
    """From `[B, T, voters]`, the mean of each class's voters."""
    return torch.mean(voters.unflatten(2, (-1, _VOTERS)), dim=(1, 3))


def vote_loss(votes: Tensor, labels: Tensor) -> Tensor:
    right = torch.zeros_like(votes).scatter_(1, labels.to(votes.device)[:, None], 1)
    return functional.mse_loss(votes, right)


class _ConvBlock(ConvBlock):
    def __init__(self, inputs: int, outputs: int, size: int, dropout: float, backend: str) -> None:
        super().__init__(
            SpikeConv2d(inputs, outputs, size, padding=size // 2, bias=False, backend=backend),
            NormalisedLIF(outputs, dropout, backend=backend, **_NEURON),
        )


class EESCN(nn.Module):
    """A spiking CNN on maps of the scalp.

    Xu et al., "EESCN: A novel spiking neural network method for EEG-based emotion recognition". Its
    encoder never fires on input that stays below 1, so scale the features to unit variance.

    Args:
        n_classes: The number of classes.
        width: Multiplies the size of every hidden layer. The paper's is 1.
        conv_dropout: The dropout in the convolutional blocks.
        dense_dropout: The dropout in the dense layers.
        backend: Which kernels the spiking layers run on.
        n_bands: The frequency bands of each frame.

    Shapes:
        Frames `[B, T, n_bands, 9, 9]` in. Out comes the mean firing rate of each class's ten
        voters.

    Example:
        >>> spiking.models.EESCN(width=0.1)(torch.randn(2, 15, 4, 9, 9)).shape
        torch.Size([2, 2])
    """

    def __init__(
        self,
        n_classes: int = 2,
        *,
        width: float = 1.0,
        conv_dropout: float = 0.25,
        dense_dropout: float = 0.5,
        backend: str = "auto",
        n_bands: int = len(BANDS),
    ) -> None:
        super().__init__()
        sizes = Sizes(n_classes, width, n_bands)
        checks.probability("conv_dropout", conv_dropout)
        self.dense_dropout = checks.probability("dense_dropout", dense_dropout)
        self.encoder = LIF(backend=backend, **_NEURON)
        self.blocks = nn.Sequential(
            *(_ConvBlock(*each, conv_dropout, backend) for each in sizes.convolutions)
        )
        self.hidden = SpikeLinear(sizes.flattened, sizes.hidden, bias=False, backend=backend)
        self.hidden_neuron = LIF(backend=backend, **_NEURON)
        self.voters = SpikeLinear(sizes.hidden, sizes.voters, bias=False, backend=backend)
        self.voter_neuron = LIF(backend=backend, **_NEURON)

    def forward(self, frames: Tensor) -> Tensor:
        frames = bands_last(frames, self.get_parameter("blocks.0.conv.weight").shape[1])
        spikes = self._hidden_spikes(self.encoder(frames))
        if self.training and self.dense_dropout and not spikes.is_cpu:
            mask = functional.dropout(torch.ones_like(spikes[:, :1]), self.dense_dropout)
            currents = self.voters(spikes * mask)
        elif self.training and self.dense_dropout:
            # Here the gain comes after the weights, so that their input is still spikes.
            kept = torch.rand_like(spikes[:, :1], dtype=torch.float32) >= self.dense_dropout
            currents = self.voters(spikes * kept) * (1 / (1 - self.dense_dropout or math.inf))
        else:
            currents = self.voters(spikes)
        return vote(self.voter_neuron(currents))

    def _hidden_spikes(self, spikes: Tensor) -> Tensor:
        # Neither takes new modules.
        if torch.compiler.is_compiling() or torch.jit.is_tracing():  # type: ignore[attr-defined, no-untyped-call]
            fired: Tensor = self.hidden_neuron(self.hidden(self.blocks(spikes).flatten(2)))
        else:
            layers = self.blocks, nn.Flatten(2), self.hidden, self.hidden_neuron
            fired = fuse(nn.Sequential(*layers))(spikes)
        return fired


FACED: dict[str, Any] = {"frame_seconds": 1.0, "frames": 30, "pool_frames": 3, "width": 0.25}
FACED |= {"epochs": 12, "criterion": "cross-entropy", "learning_rate": 3e-3, "conv_dropout": 0.0}
# What tells emotions apart is small, and only a count over many steps passes it on.
_COUNTING = {"integrate": True, "input_gain": 0.4, "input_offset": 0.5, "norm_gain": 0.4}
_COUNTING |= {"all_bands": True, "centre_frames": True, "pool_frames": 1}
_COUNTING |= {"learning_rate": 1.2e-4, "logit_gain": 25.0}
_PRESETS = {
    "deap": Preset(
        "DEAP",
        {"subtract_baseline": True, "scale_frames": True, "balance": True},
        {"protocol": "segment-kfold-within", "folds": 5, "threshold": 4.0},
    ),
    "seed-iv": Preset(
        "SEED-IV",
        {"frame_seconds": 1.0, "frames": 12, "scale_frames": True},
        {"protocol": "seed-iv-16-8-balanced"},
    ),
    "faced": for_faced(**FACED | _COUNTING, dense_dropout=0.2),
}


@dataclass(frozen=True)
class EESCNRecipe(GradientRecipe, EntropyRecipe):
    width: float = 1.0
    conv_dropout: float = 0.25
    dense_dropout: float = 0.5
    scale_frames: bool = False
    centre_frames: bool = False
    all_bands: bool = False
    grid_only: bool = False
    integrate: bool = False
    input_gain: float = 1.0
    input_offset: float = at_least(-math.inf, 0.0)
    norm_gain: float = 1.0
    dense_gain: float = 1.0
    criterion: str = one_of("squared-error", ("squared-error", "cross-entropy"))
    logit_gain: float = 10.0

    summary = "EESCN, a spiking convolutional network on a grid of the scalp"
    citation = (
        'Xu et al., "EESCN: A novel spiking neural network method for EEG-based emotion '
        'recognition"'
    )
    presets: ClassVar[Mapping[str, Preset]] = _PRESETS

    def _conditions(self) -> Conditions:
        entropy = self.criterion == "cross-entropy"
        return super()._conditions() | {"criterion=cross-entropy": (entropy, "logit_gain")}

    @property
    def standardised(self) -> bool:
        return not self.scale_frames

    def bands(self, available: Sequence[str]) -> list[str]:
        if self.all_bands:
            return list(available)
        return list(BANDS) if set(BANDS) <= set(available) else []

    def electrodes(self, available: Sequence[str]) -> list[str]:
        return list(grid_cells([n for n in available if n in GRID_CELLS or not self.grid_only]))

    def network(self, n_classes: int, inputs: Inputs, backend: str) -> nn.Module:
        bands = len(inputs.bands) if self.all_bands else len(BANDS)
        network = EESCN(n_classes, backend=backend, **self._keywords_of(EESCN, n_bands=bands))
        for block in network.blocks:
            block.get_parameter("neuron.norm.weight").detach().mul_(self.norm_gain)
        for layer in network.hidden, network.voters:
            layer.weight.detach().mul_(self.dense_gain)
        for each in network.modules():
            if self.integrate and isinstance(each, LIF):
                each.tau, each.v_reset, each.decay_input = _INTEGRATING_TAU, None, False
        return network

    def inputs(self, scaled: Tensor, channels: Sequence[str]) -> Tensor:
        values = z_score_frames(scaled) if self.scale_frames else scaled
        values = centre_frames(values) if self.centre_frames else values
        if (self.input_gain, self.input_offset) != (1, 0):
            values = self.input_gain * values + self.input_offset
        maps = scaled.new_zeros(*scaled.shape[:2], GRID_SIZE**2, scaled.shape[2])
        maps.index_copy_(2, _cells(tuple(channels), scaled.device), values.mT)
        return torch.unflatten(maps.mT, 3, _GRID)  # With the bands last in memory.

    def scores(self, network: Any, inputs: Tensor) -> Tensor:
        votes: Tensor = network(inputs)
        return votes

    def loss(self, network: Any, inputs: Tensor, labels: Tensor) -> Tensor:
        if self.criterion == "cross-entropy":
            return functional.cross_entropy(self.logit_gain * network(inputs), labels)
        return vote_loss(network(inputs), labels)
