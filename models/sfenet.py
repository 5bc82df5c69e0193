"""Deng et al., "SFE-Net: EEG-based Emotion Recognition with Symmetrical Spatial Feature
Extraction"."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from spiking import LIF, ConvBlock, NormalisedLIF, SpikeConv2d, SpikeLinear, checks
from spiking.datasets import electrodes
from spiking.datasets.electrodes import GRID_SIZE
from spiking.datasets.signals import features
from spiking.models.common import segmentations
from spiking.models.common.operations import z_score_frames
from spiking.models.common.options import Preset, at_least, for_faced, names_in, one_of
from spiking.models.common.recipe import Conditions, GradientRecipe, Inputs
from spiking.surrogate import ATan

FIVE_FOLDS = ("left", "right", "up", "down", "full")
_VOTES = ("majority", "mean")
_MAPS = (8, 8, 16, 32)
_HALF = GRID_SIZE // 2 + 1  # With the midline.


def fold(maps: Tensor, kind: str) -> Tensor:
    """From `[..., 9, 9]`, the layers that lie on each other: `[..., 2, rows, columns]`.

    "none" gives a single layer.
    """
    if kind == "none":
        return maps.unsqueeze(-3)
    axis = -2 if kind in ("up", "down") else -1
    pair = [maps, maps.flip(axis)]
    folded = torch.stack(pair[::-1] if kind in ("right", "down") else pair, -3)
    return folded if kind == "full" else folded.narrow(axis, 0, _HALF)


class _Conv3d(nn.Conv3d):
    """On processors with bfloat16, torch 2.13 gives a wrong weight gradient if it pads 2 frames."""

    def forward(self, maps: Tensor) -> Tensor:
        if not (maps.is_cpu and maps.shape[-3] == 2 and self.padding == (1, 1, 1)):
            return super().forward(maps)
        padded = functional.pad(maps, (0, 0, 0, 0, 1, 1))
        return functional.conv3d(padded, self.weight, self.bias, padding=(0, 1, 1))


class _Branch(nn.Module):
    """A 3-D CNN on `[B, T, rows, columns, layers x bands]`.

    Its first convolution merges each frame's layers, which is a 2x1x1 kernel with a stride of 2
    over the interleaved layers.
    """

    def __init__(
        self, inputs: int, frames: int, cells: int, hidden: int, dropout: float, n_classes: int
    ) -> None:
        super().__init__()
        self.convolutions = nn.Sequential()
        for place, (before, after) in enumerate(pairwise((inputs, *_MAPS))):
            size = 3 if place else 1
            self.convolutions.extend(
                [
                    _Conv3d(before, after, size, padding=size // 2, bias=False),
                    nn.BatchNorm3d(after),
                    nn.ReLU(inplace=True),
                ]
            )
            if frames > 1:
                self.convolutions.append(nn.MaxPool3d((2, 1, 1), ceil_mode=True))
            frames = math.ceil(frames / 2)
        self.dense = nn.Sequential(
            nn.Linear(_MAPS[-1] * frames * cells, hidden),
            nn.ReLU(),
            nn.Dropout(dropout),
            nn.Linear(hidden, n_classes),
        )

    def forward(self, frames: Tensor) -> Tensor:
        maps = self.convolutions(frames.movedim(-1, 1))
        logits: Tensor = self.dense(maps.movedim(1, -1).flatten(1))
        return logits


class _SpikingBranch(nn.Module):
    """`_Branch` with the same maps, where LIF neurons span time in place of kernels and pooling."""

    def __init__(
        self, inputs: int, cells: int, hidden: int, dropout: float, n_classes: int, backend: str
    ) -> None:
        super().__init__()
        neuron: dict[str, Any] = {"surrogate": ATan(2.0), "detach_reset": True, "learn_tau": True}
        neuron |= {"decay_input": False, "batch_first": True, "backend": backend}
        self.convolutions = nn.ModuleList([nn.Conv2d(inputs, _MAPS[0], 1, bias=False)])
        self.convolutions.extend(
            SpikeConv2d(*sizes, 3, padding=1, bias=False, backend=backend)
            for sizes in pairwise(_MAPS)
        )
        self.neurons = nn.ModuleList(NormalisedLIF(maps, 0.0, **neuron) for maps in _MAPS)
        self.dense = nn.Sequential(
            SpikeLinear(_MAPS[-1] * cells, hidden, backend=backend),
            LIF(**neuron),
        )
        self.output = nn.Sequential(nn.Dropout(dropout), nn.Linear(hidden, n_classes))

    def forward(self, maps: Tensor) -> Tensor:
        for conv, neuron in zip(self.convolutions, self.neurons, strict=True):
            maps = neuron(ConvBlock._convolve(conv, maps))
        logits: Tensor = self.output(self.dense(maps.flatten(2)).mean(1))
        return logits


class SFENet(nn.Module):
    """Convolutional networks on folded maps of the scalp, which vote.

    Deng et al., "SFE-Net: EEG-based Emotion Recognition with Symmetrical Spatial Feature
    Extraction". Train it with its method `loss`, under which each branch learns alone.

    Args:
        channels: The electrodes' names.
        n_frames: The frames of one input.
        n_classes: The number of classes.
        n_bands: The frequency bands of each frame.
        branches: How each branch folds the map of the scalp: left, right, up, down, full or none.
        interpolation: How the map is filled between electrodes: `"bicubic"`, `"bilinear"` or
            `"none"`.
        vote: `"majority"`, or `"mean"`.
        hidden: The size of each branch's dense layer.
        dropout: The share that is dropped in training.
        spiking: Whether LIF neurons span time, in place of the paper's 3-D kernels.
        backend: Which kernels the spiking layers run on.

    Shapes:
        `[B, n_frames, n_bands, electrodes]` in, and each class's share of the vote out.

    Example:
        >>> model = spiking.models.SFENet(["F3", "F4", "O1", "O2"], 16, hidden=8)
        >>> model(torch.randn(2, 16, 1, 4)).shape
        torch.Size([2, 2])
    """

    weights: Tensor

    def __init__(
        self,
        channels: Sequence[str],
        n_frames: int,
        n_classes: int = 2,
        *,
        n_bands: int = 1,
        branches: Sequence[str] = FIVE_FOLDS,
        interpolation: str = "bicubic",
        vote: str = "majority",
        hidden: int = 512,
        dropout: float = 0.5,
        spiking: bool = False,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        sizes = {"n_frames": n_frames, "n_classes": n_classes, "n_bands": n_bands, "hidden": hidden}
        for name, size in sizes.items():
            checks.count(name, size)
        checks.require(len(branches) > 0, "branches", "name a fold", repr(branches))
        self.folds = [checks.choice("branches", kind, (*FIVE_FOLDS, "none")) for kind in branches]
        self.vote = checks.choice("vote", vote, _VOTES)
        self.shape = n_frames, n_bands, len(channels)
        # Stored, so that the weights keep their meaning whatever becomes of MNE's positions.
        self.register_buffer("weights", _interpolation(channels, interpolation))
        self.branches = nn.ModuleList()
        for kind in self.folds:
            layers, rows, columns = fold(self.weights[0], kind).shape
            inputs, rest = layers * n_bands, (rows * columns, hidden, dropout, n_classes)
            self.branches.append(
                _SpikingBranch(inputs, *rest, backend)
                if spiking
                else _Branch(inputs, n_frames, *rest)
            )

    def branch_logits(self, x: Tensor) -> Tensor:
        """`[B, branches, n_classes]`."""
        if x.shape[1:] != self.shape:
            raise ValueError(f"x must have shape {['B', *self.shape]}; got {tuple(x.shape)}")
        maps = torch.tensordot(x, self.weights, 1)
        folded = (fold(maps, kind).flatten(2, 3).movedim(2, -1).contiguous() for kind in self.folds)
        return torch.stack([self.branches[n](each) for n, each in enumerate(folded)], 1)

    def forward(self, x: Tensor) -> Tensor:
        probabilities = self.branch_logits(x).softmax(2)
        mean = probabilities.mean(1)
        if self.vote == "mean":
            return mean
        votes = torch.zeros_like(probabilities).scatter_(2, probabilities.argmax(2, True), 1).sum(1)
        return (votes + mean) / (len(self.folds) + 1)  # Worth one vote, so it only breaks ties.

    def loss(self, x: Tensor, labels: Tensor, l2: float = 1e-3) -> Tensor:
        """The branches' mean of cross-entropy plus `l2` times the convolutions' squared weights."""
        logits = self.branch_logits(x).transpose(1, 2)
        entropy = functional.cross_entropy(logits, labels[:, None].expand(-1, len(self.folds)))
        kernels = [each for each in self.modules() if isinstance(each, nn.Conv2d | nn.Conv3d)]
        return entropy + l2 * sum(each.weight.square().sum() for each in kernels) / len(self.folds)


def _interpolation(channels: Sequence[str], kind: str) -> Tensor:
    checks.choice("interpolation", kind, electrodes.INTERPOLATIONS)
    names = [electrodes.standard_name(label) or label for label in channels]
    cells = electrodes.grid_cells(names)
    odd = [name for place, name in enumerate(names) if name not in cells or name in names[:place]]
    rule = f"be 1 to {GRID_SIZE**2} different scalp electrodes"
    checks.require(bool(names) and not odd, "channels", rule, ", ".join(odd) or "none")
    weights = electrodes.grid_interpolation(list(cells.values()), kind)
    return torch.tensor(weights, dtype=torch.get_default_dtype())


_PAPER: dict[str, Any] = {"input": "eeg", "seconds": 1.0, "epochs": 100, "schedule": "constant"}
_PAPER |= {"batch_size": 64}
_DEAP = _PAPER | {"subtract_baseline": True}
_SEED = _PAPER | {"sfreq": 200, "part": "middle", "part_seconds": 60.0}
_PRESETS = {
    f"{name.lower()}{suffix}": Preset(name, settings, {"protocol": protocol, "folds": 5})
    for name, settings in (("DEAP", _DEAP), ("SEED", _SEED))
    for suffix, protocol in (("", "segment-kfold"), ("-within", "segment-kfold-within"))
}
_PRESETS["faced"] = for_faced(seconds=30.0, frame_seconds=1.0, pool_frames=5, hidden=128, epochs=8)


@dataclass(frozen=True)
class SFENetRecipe(GradientRecipe):
    epochs: int = 5
    input: str = one_of("de", ("de", "eeg"))
    seconds: float = 7.5
    frame_seconds: float = 0.5
    pool_frames: int = 1
    sfreq: int = features.SFREQ
    subtract_baseline: bool = False
    branches: str = ",".join(FIVE_FOLDS)
    interpolation: str = one_of("bicubic", electrodes.INTERPOLATIONS)
    vote: str = one_of("majority", _VOTES)
    hidden: int = 512
    dropout: float = 0.5
    l2: float = at_least(0, 1e-3)
    spiking: bool = False

    summary = "SFE-Net, an ensemble of convolutional networks on folded maps of the scalp"
    citation = (
        'Deng et al., "SFE-Net: EEG-based Emotion Recognition with Symmetrical Spatial Feature '
        'Extraction"'
    )
    presets: ClassVar[Mapping[str, Preset]] = _PRESETS

    def __post_init__(self) -> None:
        super().__post_init__()
        frames = (
            self.seconds * self.sfreq if self.input == "eeg" else self.seconds / self.frame_seconds
        )
        checks.require(frames % 1 == 0, "seconds", "hold whole frames", self.seconds)

    def _conditions(self) -> Conditions:
        return super()._conditions() | {
            "input=eeg": (self.input == "eeg", "sfreq"),
            "input=de": (self.input == "de", "frame_seconds"),
        }

    @property
    def spikes(self) -> bool:
        return self.spiking

    @property
    def segmentation(self) -> segmentations.Segmentation:
        shared = self._timing(self.seconds, subtract_baseline=self.subtract_baseline)
        if self.input == "eeg":
            return segmentations.Samples(sfreq=self.sfreq, **shared)
        return segmentations.BandEntropy(frame_seconds=self.frame_seconds, **shared)

    @property
    def standardised(self) -> bool:
        return self.input != "eeg"

    def electrodes(self, available: Sequence[str]) -> list[str]:
        return list(electrodes.grid_cells(available))

    def network(self, n_classes: int, inputs: Inputs, backend: str) -> nn.Module:
        if self.input == "eeg":
            rule = "be de, since scaling a frame needs two electrodes"
            checks.require(len(inputs.channels) > 1, "input", rule, self.input)
        keywords = self._keywords_of(
            SFENet, branches=names_in(self.branches), n_bands=len(inputs.bands), backend=backend
        )
        return SFENet(inputs.channels, inputs.frames, n_classes, **keywords)

    def inputs(self, scaled: Tensor, channels: Sequence[str]) -> Tensor:
        return z_score_frames(scaled) if self.input == "eeg" else scaled

    def scores(self, network: Any, inputs: Tensor) -> Tensor:
        votes: Tensor = network(inputs)
        return votes

    def loss(self, network: Any, inputs: Tensor, labels: Tensor) -> Tensor:
        loss: Tensor = network.loss(inputs, labels, self.l2)
        return loss
