"""What a model tells the experiments about itself: its input, its network and how it learns.

A recipe's fields are its settings. `--set` reaches them, and weight files store them.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray
from torch import Tensor, nn

from spiking import _checks
from spiking.datasets import Trial, features

Segments = NDArray[np.float32]  # [segments, frames, bands, channels]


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

    def segments(self, trial: Trial) -> Segments:
        """The trial's features, cut into segments that do not overlap."""
        entropy = features.differential_entropy(trial, round(self.frame_seconds * features.SFREQ))
        count = len(entropy) // self.frames
        whole = entropy[: count * self.frames].astype(np.float32)
        return whole.reshape(count, self.frames, *entropy.shape[1:])

    def electrodes(self, available: Sequence[str]) -> list[str]:
        """Those that the network can use."""
        return list(available)

    @abstractmethod
    def network(self, n_classes: int, channels: Sequence[str], backend: str) -> nn.Module: ...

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
