"""Logistic regression on vectors that a network computes from the signal, adapted by person."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from spiking.models.common.adaptation import MOST_SEGMENTS, take_statistics
from spiking.models.common.operations import fit_logistic
from spiking.models.common.recipe import AlignedRecipe, People, SolvedRecipe


@dataclass(frozen=True)
class AdaptedRegressionRecipe(SolvedRecipe, AlignedRecipe):
    """Its network is `Adapting`, and has `vectors` and `linear`."""

    l2: float = 10.0

    spikes = False
    reads_features = False

    def inputs(self, scaled: Tensor, channels: Sequence[str]) -> Tensor:
        return scaled.flatten(2).mT

    def solve(self, network: Any, inputs: Tensor, labels: Tensor, people: People = None) -> None:
        groups = people or [torch.arange(len(inputs))]
        vectors = torch.cat([network.train().vectors(inputs[rows]) for rows in groups])
        fit_logistic(network.linear, vectors, labels[torch.cat([*groups])], self.l2)
        if people:
            take_statistics(network, inputs[torch.randperm(len(inputs))[:MOST_SEGMENTS]])
