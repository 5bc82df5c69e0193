"""The baseline: logistic regression on a segment's mean band entropy, or on its time course."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor, nn

from spiking.models.common.operations import fit_logistic
from spiking.models.common.options import Preset, for_faced
from spiking.models.common.recipe import EntropyRecipe, Inputs, People, SolvedRecipe


@dataclass(frozen=True)
class LinearRecipe(SolvedRecipe, EntropyRecipe):
    l2: float = 1.0
    time_course: bool = False

    summary = "logistic regression"
    spikes = False
    presets: ClassVar[Mapping[str, Preset]] = {
        "faced": for_faced(frame_seconds=1.0, frames=30, l2=10.0)
    }

    def network(self, n_classes: int, inputs: Inputs, backend: str) -> nn.Module:
        frames = inputs.frames if self.time_course else 1
        return nn.Linear(frames * len(inputs.bands) * len(inputs.channels), n_classes)

    def inputs(self, scaled: Tensor, channels: Sequence[str]) -> Tensor:
        return (scaled if self.time_course else scaled.mean(1)).flatten(1)

    def solve(
        self, network: nn.Module, inputs: Tensor, labels: Tensor, people: People = None
    ) -> None:
        fit_logistic(network, inputs, labels, self.l2)
