"""How `resonator` learns, and what the report shows of it."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from spiking.datasets.electrodes import positions
from spiking.models.common.adaptation import MOST_SEGMENTS, take_statistics
from spiking.models.common.operations import centre_frames
from spiking.models.common.options import Preset, at_least, for_faced
from spiking.models.common.recipe import AlignedRecipe, Batches, GradientRecipe, Inputs
from spiking.models.resonator_network import FeatureNet, ResonatorNet

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TUNING = 0.1  # Of the learning rate, for filters. Much faster, they fit the training people.
_SHOWN = 6


@dataclass(frozen=True)
class ResonatorRecipe(GradientRecipe, AlignedRecipe):
    epochs: int = 20
    batch_size: int = 32
    learning_rate: float = 0.01
    wide: int = 32
    narrow: int = 8
    rhythms: int = 3
    neurons: int = 512
    dropout: float = 0.75
    remix: float = at_least(0, 0.3)

    summary = "a network of spiking neurons behind learned resonators"
    has_pictures = True
    presets: ClassVar[Mapping[str, Preset]] = {"faced": for_faced(seconds=30.0)}

    def network(self, n_classes: int, inputs: Inputs, backend: str) -> nn.Module:
        if inputs.features:
            features = len(inputs.bands) * len(inputs.channels)
            return FeatureNet(features, n_classes, self.neurons, self.dropout, backend)
        keywords = self._keywords_of(ResonatorNet, backend=backend)
        return ResonatorNet(len(inputs.channels), inputs.frames, n_classes, **keywords)

    def inputs(self, scaled: Tensor, channels: Sequence[str]) -> Tensor:
        of_bands = scaled.shape[2] > 1 and len(channels) > 1
        return (centre_frames(scaled) if of_bands else scaled).flatten(2)

    def prepare(self, network: Any, batches: Batches) -> None:
        if isinstance(network, ResonatorNet):
            network.prepare(batches)

    def refresh_statistics(self, network: Any, batches: Batches) -> None:
        if not isinstance(network, ResonatorNet):
            return super().refresh_statistics(network, batches)
        enough = itertools.islice(batches, max(1, MOST_SEGMENTS // self.batch_size))
        return take_statistics(network, torch.cat([inputs for inputs, _ in enough]))

    def parameter_groups(self, network: Any) -> list[dict[str, Any]]:
        if not isinstance(network, ResonatorNet):
            return super().parameter_groups(network)
        learning = {name: each for name, each in network.named_parameters() if each.requires_grad}
        read_out = [learning.pop(name) for name in [*learning] if ".read_out." in name]
        filters = {"params": [*learning.values()], "lr": self.learning_rate * _TUNING}
        return [{"params": read_out}, filters]

    def pictures(self, network: Any, axes: Inputs) -> Iterator[tuple[str, "Figure"]]:
        if axes.features:
            return
        from spiking import plots  # It loads matplotlib.

        hertz, widths, use, filters = network.survey()
        yield (
            "Each resonator's learned frequency and bandwidth, and how much the read-out uses it.",
            plots._resonators(hertz, widths, use),
        )
        placed = [place for place, name in enumerate(axes.channels) if name in positions()]
        if len(placed) > 2:
            best = use.argsort(descending=True)[:_SHOWN]
            patterns = filters[best] @ network.covariance
            places = np.array([positions()[axes.channels[n]] for n in placed])
            yield (
                "Scalp patterns of the most used resonators: each filter times the covariance of"
                " the scaled signal. Their signs mean nothing.",
                plots._scalp_maps(
                    patterns[:, placed], places, [f"{hertz[n]:.1f} Hz" for n in best]
                ),
            )
