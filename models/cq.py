"""Yan et al., "EEG classification with spiking neural network: Smaller, better, more energy
efficient": a clamped and quantised CNN, which is tested as the spiking network it converts to."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from spiking import checks
from spiking.conversion import ClampQuantize, ConvertedNetwork, convert
from spiking.models.common import segmentations
from spiking.models.common.options import Preset, at_least, for_faced, names_in, one_of
from spiking.models.common.recipe import Conditions, Findings, GradientRecipe, Inputs, Measures

_SMALLEST_SIDE, _POOLED = 20, 4  # What three 5x5 convolutions and two poolings need, and halve.
_DEVIATIONS = 3  # Standardised input this far below the mean becomes 0, and above it 1.
_SHOWN_STEPS = (1, 2, 5, 10, 20, 30, 40, 50, 60, 70, 80, 100, 200, 400, 800)


def _side(size: int) -> int:
    """Padded, so that no pooling drops an edge."""
    return max(_SMALLEST_SIDE, math.ceil(size / _POOLED) * _POOLED)


class CQNet(nn.Module):
    """A clamped and quantised CNN, which its method `spiking` converts to a spiking network.

    Yan et al., "EEG classification with spiking neural network: Smaller, better, more energy
    efficient".

    Args:
        n_classes: The number of classes.
        rows: The input's height.
        columns: The input's width.
        widths: The maps of three convolutions, or of five for the deep form.
        hidden: The size of the dense layer.
        levels: Activations are rounded to so many levels. With 0 they are only clamped.
        round_up: Whether they are rounded up.
        dropout: The share that is dropped in training.
        backend: Which kernels the spiking layers run on.
        half_charged: Whether they are rounded to the nearest, as by neurons that start half
            charged.

    Shapes:
        `[B, 1, rows, columns]` from 0 to 1 in, and logits out.

    Example:
        >>> spiking.models.CQNet()(torch.rand(2, 1, 32, 32)).shape
        torch.Size([2, 2])
    """

    def __init__(
        self,
        n_classes: int = 2,
        rows: int = 32,
        columns: int = 32,
        *,
        widths: Sequence[int] = (16, 32, 32),
        hidden: int = 128,
        levels: int = 80,
        round_up: bool = False,
        dropout: float = 0.1,
        backend: str = "auto",
        half_charged: bool = False,
    ) -> None:
        super().__init__()
        checks.require(len(widths) >= 3, "widths", "have three numbers or more", widths)
        maps = [1, *(checks.count("widths", width) for width in widths)]
        self.shape = 1, checks.count("rows", rows), checks.count("columns", columns)
        self.backend, self.encoder = backend, ClampQuantize(levels, nearest=half_charged)
        activation = partial(ClampQuantize, levels, round_up=round_up, nearest=half_charged)
        self.layers = nn.Sequential()
        for place, sizes in enumerate(pairwise(maps)):
            # After the third, too little of the map is left for another 5x5 kernel.
            conv = nn.Conv2d(*sizes, 5) if place < 3 else nn.Conv2d(*sizes, 3, padding=1)
            self.layers.extend([conv, nn.BatchNorm2d(sizes[1]), activation()])
            if place in (1, 2):
                self.layers.append(nn.AvgPool2d(2))
        cells = math.prod((_side(size) - _SMALLEST_SIDE) // _POOLED + 1 for size in (rows, columns))
        self.layers.extend(
            [
                nn.Dropout(dropout),
                nn.Flatten(),
                nn.Linear(maps[-1] * cells, checks.count("hidden", hidden)),
                activation(),
                nn.Linear(hidden, checks.count("n_classes", n_classes)),
            ]
        )

    def padded(self, x: Tensor) -> Tensor:
        """The input of `layers`, and of the spiking network."""
        if x.shape[1:] != self.shape:
            raise ValueError(f"x must have shape {['B', *self.shape]}; got {tuple(x.shape)}")
        rows, columns = (_side(size) - size for size in self.shape[1:])
        margins = columns // 2, columns - columns // 2, rows // 2, rows - rows // 2
        return functional.pad(x, margins)

    def forward(self, x: Tensor) -> Tensor:
        logits: Tensor = self.layers(self.encoder(self.padded(x)))
        return logits

    def spiking(self, steps: int = 80) -> ConvertedNetwork:
        """It takes `padded(x)`."""
        return convert(self.layers, steps, half_charged=self.encoder.nearest, backend=self.backend)


def _preset(dataset: str, target: str | None, **settings: Any) -> Preset:
    shared: dict[str, Any] = {"optimizer": "adadelta", "learning_rate": 1.0, "batch_size": 128}
    shared |= {"epochs": 50, "schedule": "constant", "noise": 0.0}
    flags: dict[str, Any] = {"protocol": "segment-kfold", "folds": 5}
    if target:
        shared |= {"input": "psd", "seconds": 6.0, "noise": 1e-3, "balance": True}
        flags |= {"target": target}
    return Preset(dataset, shared | settings, flags)


_AROUSAL: dict[str, Any] = {"widths": "64,128,256", "steps": 80, "levels": 80}
_VALENCE: dict[str, Any] = {"widths": "64,64,128", "steps": 40, "levels": 40, "epochs": 60}
_VALENCE |= {"schedule": "steps", "step_epochs": 50, "step_factor": 0.1}
_DEEP: dict[str, Any] = {"widths": "64,128,256,512,1024", "steps": 800, "levels": 800}
_CODE: dict[str, Any] = {"widths": "16,32,32", "steps": 250, "levels": 0, "dropout": 0.0}
_CODE |= {"epochs": 48, "schedule": "steps", "step_epochs": 16, "step_factor": 0.7}
_PRESETS = {
    "deap-arousal": _preset("DEAP", "arousal", **_AROUSAL),
    "deap-valence": _preset("DEAP", "valence", **_VALENCE),
    "deap-arousal-transfer": _preset("DEAP", "arousal", **_AROUSAL, pretrain="valence"),
    "deap-valence-transfer": _preset(
        "DEAP", "valence", **_VALENCE | {"steps": 80, "levels": 80}, pretrain="arousal"
    ),
    "deap-deep": _preset("DEAP", "valence", **_DEEP),
    "deap-code": _preset("DEAP", "arousal", **_CODE),
    "feeling-emotions": _preset("Feeling Emotions", None, **_AROUSAL),
    "faced": for_faced(seconds=30.0, noise=0.05, steps=100, levels=100),
}


@dataclass(frozen=True)
class CQRecipe(GradientRecipe):
    epochs: int = 30
    input: str = one_of("log-psd", ("log-psd", "psd"))
    seconds: float = 10.0
    gain: float = 3000.0
    noise: float = at_least(0, 0.15)
    widths: str = "16,32,32"
    hidden: int = 128
    levels: int = at_least(0, 800)
    round_up: bool = False
    half_charged: bool = False
    dropout: float = 0.1
    steps: int = 800
    pretrain: str = ""

    summary = "a clamped and quantised CNN, tested as the spiking network that it converts to"
    citation = (
        'Yan et al., "EEG classification with spiking neural network: Smaller, better, more '
        'energy efficient"'
    )
    presets: ClassVar[Mapping[str, Preset]] = _PRESETS

    def __post_init__(self) -> None:
        super().__post_init__()
        whole = all(width.isdecimal() for width in names_in(self.widths))
        checks.require(whole, "widths", "be whole numbers, such as 16,32,32", repr(self.widths))
        checks.require(self.seconds >= 0.5, "seconds", "be at least 0.5", self.seconds)

    def _conditions(self) -> Conditions:
        return super()._conditions() | {
            "input=psd": (self.input == "psd", "gain"),
            "levels": (self.levels > 0, "round_up"),
        }

    @property
    def segmentation(self) -> segmentations.Segmentation:
        return segmentations.Spectrum(logarithm=self.standardised, **self._timing(self.seconds))

    @property
    def standardised(self) -> bool:
        return self.input == "log-psd"

    @property
    def pretraining_target(self) -> str:
        return self.pretrain

    def network(self, n_classes: int, inputs: Inputs, backend: str) -> nn.Module:
        keywords = self._keywords_of(CQNet, widths=list(map(int, names_in(self.widths))))
        size = _image_size(len(inputs.channels), len(inputs.bands))
        return CQNet(n_classes, *size, backend=backend, **keywords)

    def retarget(self, network: Any, n_classes: int) -> None:
        last = network.layers[-1]
        if last.out_features != n_classes:
            network.layers[-1] = nn.Linear(last.in_features, n_classes, device=last.weight.device)

    def inputs(self, scaled: Tensor, channels: Sequence[str]) -> Tensor:
        rates = scaled / (2 * _DEVIATIONS) + 0.5 if self.standardised else scaled * self.gain
        rates = rates.clamp(0, 1).mT.flatten(1)
        rows, columns = _image_size(len(channels), scaled.shape[2])
        return functional.pad(rates, (0, rows * columns - rates.shape[1])).view(
            -1, 1, rows, columns
        )

    def loss(self, network: Any, inputs: Tensor, labels: Tensor) -> Tensor:
        noise = self.noise * torch.randn_like(inputs) if network.training else 0
        return super().loss(network, inputs + noise, labels)

    def as_tested(self, network: Any, inputs: Tensor) -> tuple[nn.Module, Tensor]:
        return network.spiking(self.steps), network.padded(inputs)

    def scores(self, network: Any, inputs: Tensor) -> Tensor:
        return super().scores(*self.as_tested(network, inputs))

    def measure(self, network: Any, inputs: Tensor, labels: Tensor, axes: Inputs) -> Measures:
        run = network.spiking(self.steps).simulate(network.padded(inputs))
        return {
            "scores": run.outputs[-1].softmax(1),
            "cnn_scores": super().scores(network, inputs),
            "right_by_step": (run.outputs.argmax(2) == labels).T,
            "additions": run.additions,
            "multiply_adds": torch.full_like(run.additions, run.multiply_adds),
        }

    def findings(
        self, network: Any, measures: Measures, labels: Tensor, classes: Sequence[str]
    ) -> Findings:
        means = {name: values.double().mean(0) for name, values in measures.items()}
        shown = [*(steps for steps in _SHOWN_STEPS if steps < self.steps), self.steps]
        return {
            "accuracy_by_steps": {str(n): means["right_by_step"][n - 1].item() for n in shown},
            "operations": {name: means[name].item() for name in ("additions", "multiply_adds")},
        }


def _image_size(channels: int, bands: int) -> tuple[int, int]:
    """A row for each electrode. A table of features with no electrodes is wrapped into a square."""
    if channels > 1 or bands <= _SMALLEST_SIDE**2:
        return channels, bands
    columns = math.ceil(math.sqrt(bands))
    return math.ceil(bands / columns), columns
