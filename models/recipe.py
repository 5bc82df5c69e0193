"""What a model tells the experiments about itself: its input, its network and how it learns.

A recipe's fields are its settings. `--set` reaches them, and weight files store them.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from torch import Tensor, nn

from spiking import _checks
from spiking.datasets import Trial, features

Segments = NDArray[np.float32]  # [segments, frames, bands, channels]


@dataclass(frozen=True)
class Inputs:
    """What the last two axes of a model's segments are."""

    channels: list[str]
    bands: list[str]
    features: str | None  # The kind that a data set supplied, if they are not from a signal.


@dataclass(frozen=True)
class Recipe(ABC):
    frame_seconds: float = 0.5
    frames: int = 15

    spikes: ClassVar[bool] = True

    def __post_init__(self) -> None:
        for field in fields(self):
            value = _checks.number(field.name, getattr(self, field.name))
            if field.name.endswith("dropout"):
                _checks.require(0 <= value < 1, field.name, "be at least 0 and below 1", value)
            else:
                _checks.positive_number(field.name, value)
        samples = self.frame_seconds * features.SFREQ
        rule = f"be two or more whole samples at {features.SFREQ} Hz, such as 0.25 or 1"
        _checks.require(
            samples >= 2 and samples % 1 == 0, "frame_seconds", rule, self.frame_seconds
        )

    @property
    def segment_seconds(self) -> float:
        return self.frames * self.frame_seconds

    def segment_settings(self) -> dict[str, Any]:
        """All that `segments` depends on. Models that agree in it share their cached features."""
        return {"kind": "band entropy", "frame_seconds": self.frame_seconds, "frames": self.frames}

    def segments(self, trial: Trial) -> NDArray[np.floating]:
        """The trial's features, cut into segments that do not overlap. There may be none."""
        supplied, seconds = trial.features, trial.seconds
        if supplied and (seconds is None or supplied.window_seconds is None):
            return supplied.values[None]
        if (seconds or 0) < self.segment_seconds:
            return np.empty((0, self.frames, len(features.BANDS), len(trial.channels)))
        if supplied and seconds and supplied.window_seconds:
            middles = (np.arange(seconds // self.frame_seconds) + 0.5) * self.frame_seconds
            frames = supplied.values[(middles // supplied.window_seconds).astype(int)]
        else:
            frames = features.differential_entropy(
                trial, round(self.frame_seconds * features.SFREQ)
            )
        count = len(frames) // self.frames
        return np.reshape(frames[: count * self.frames], (count, self.frames, *frames.shape[1:]))

    def bands(self, available: Sequence[str]) -> list[str]:
        """Those that the network uses; none if it lacks one that it needs."""
        return list(available)

    def electrodes(self, available: Sequence[str]) -> list[str]:
        """Those that the network can use."""
        return list(available)

    @abstractmethod
    def network(self, n_classes: int, inputs: Inputs, backend: str) -> nn.Module: ...

    @abstractmethod
    def inputs(self, scaled: Tensor, channels: Sequence[str]) -> Tensor:
        """The network's input for a batch of scaled segments."""

    def scores(self, outputs: Tensor) -> Tensor:
        """The network's output as a number from 0 to 1 for each class."""
        return outputs


@dataclass(frozen=True)
class SolvedRecipe(Recipe):
    """A model that is fitted in one call."""

    @abstractmethod
    def solve(self, network: nn.Module, inputs: Tensor, labels: Tensor) -> None: ...


@dataclass(frozen=True)
class GradientRecipe(Recipe):
    """A model that learns from mini-batches, with Adam and a cosine schedule."""

    epochs: int = 300
    batch_size: int = 16
    learning_rate: float = 1e-3

    @abstractmethod
    def loss(self, outputs: Tensor, labels: Tensor) -> Tensor: ...
