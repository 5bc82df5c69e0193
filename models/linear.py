"""The baseline: logistic regression on each segment's mean differential entropy."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression
from torch import Tensor, nn

from spiking.models.recipe import EntropyRecipe, Inputs, SolvedRecipe


@dataclass(frozen=True)
class LinearRecipe(SolvedRecipe, EntropyRecipe):
    l2: float = 1.0

    spikes = False

    def network(self, n_classes: int, inputs: Inputs, backend: str) -> nn.Module:
        return nn.Linear(len(inputs.bands) * len(inputs.channels), n_classes)

    def inputs(self, scaled: Tensor, channels: Sequence[str]) -> Tensor:
        return scaled.mean(1).flatten(1)

    def solve(self, network: nn.Module, inputs: Tensor, labels: Tensor) -> None:
        regression = LogisticRegression(C=1 / self.l2, max_iter=10_000)
        regression.fit(inputs.double().numpy(), labels.numpy())
        weight, bias = regression.coef_, regression.intercept_
        if len(weight) == 1:  # With two classes, scikit-learn keeps only their difference.
            weight, bias = np.concatenate([0 * weight, weight]), np.append(0, bias)
        network.load_state_dict({"weight": torch.tensor(weight), "bias": torch.tensor(bias)})
