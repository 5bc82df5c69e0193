"""Kasabov et al., "Dynamic evolving spiking neural networks for on-line spatio- and
spectro-temporal pattern recognition"."""

import math
from typing import Self

import torch
from torch import Tensor

from spiking import checks
from spiking.resizable import Resizable

_LARGEST_EXPONENT = 300.0  # Of e. Sums of such numbers' squares still fit in float64.


class DeSNN(Resizable):
    """Keeps an output neuron for each training sample, and lets the `k` nearest vote.

    It reads a reservoir's `counts` and `first_steps`, `[B, neurons]`, over `steps`, and returns
    each class's share of the vote.

    Args:
        n_classes: The number of classes.
        mod: A neuron's first spike sets its weight to `mod` to the power of its rank.
        drift: What each later step adds to the weight with a spike, and subtracts without.
        k: How many of the nearest training samples vote.
        sigma: The width of the Gaussian that weighs their votes by distance.

    Example:
        >>> cube = spiking.Reservoir(torch.rand(3, 3), 4)
        >>> spikes = (torch.rand(50, 2, 3) < 0.3).float()
        >>> read = (activity := cube(spikes)).counts, activity.first_steps, 50
        >>> spiking.models.DeSNN(k=1).fit(*read, torch.tensor([0, 1]))(*read).shape
        torch.Size([2, 2])
    """

    prototypes: Tensor
    labels: Tensor
    unit_rank: Tensor

    def __init__(
        self,
        n_classes: int = 2,
        *,
        mod: float = 0.8,
        drift: float = 0.005,
        k: int = 3,
        sigma: float = 1.0,
    ) -> None:
        super().__init__()
        self.n_classes, self.k = checks.count("n_classes", n_classes), checks.count("k", k)
        self.mod, self.drift = checks.positive_number("mod", mod), checks.number("drift", drift)
        self.sigma = checks.positive_number("sigma", sigma)
        self.register_buffer("prototypes", torch.empty(0, 0, dtype=torch.float64))
        self.register_buffer("labels", torch.empty(0, dtype=torch.int64))
        self.register_buffer("unit_rank", torch.tensor(0))

    def weights(self, counts: Tensor, first_steps: Tensor, steps: int) -> Tensor:
        """Of the samples' output neurons, in float64, divided by `mod ** unit_rank`."""
        fired = counts > 0
        ranks = torch.where(fired, first_steps, steps).argsort(stable=True).argsort() + 1
        scale, unit = math.log(self.mod), int(self.unit_rank)
        initial = (scale * (ranks - unit).double()).clamp(max=_LARGEST_EXPONENT).exp()
        spikes, later_steps = counts - fired.long(), steps - 1 - first_steps
        drift = self.drift * math.exp(-scale * unit) * (2 * spikes - later_steps).double()
        return torch.where(fired, initial, 0) + drift

    def fit(self, counts: Tensor, first_steps: Tensor, steps: int, labels: Tensor) -> Self:
        rule = f"be a class from 0 to {self.n_classes - 1} for each of {len(counts)} samples"
        known = labels.long().clamp(0, self.n_classes - 1).equal(labels)
        fits = known and len(counts) > 0 and labels.shape == counts.shape[:1]
        checks.require(fits, "labels", rule, labels)
        # A mod above 1 would overflow. The vote depends only on ratios of distances.
        self.unit_rank = (counts > 0).sum(1).max() * (self.mod > 1)
        self.prototypes, self.labels = (
            self.weights(counts, first_steps, steps),
            labels.long().clone(),
        )
        return self

    def forward(self, counts: Tensor, first_steps: Tensor, steps: int) -> Tensor:
        if not len(self.labels):
            raise RuntimeError("Call DeSNN.fit with the training data first.")
        weights, exact = self.weights(counts, first_steps, steps), "donot_use_mm_for_euclid_dist"
        distances, order = torch.cdist(weights, self.prototypes, 2, exact).sort(stable=True)
        beyond = distances[:, min(self.k, len(self.labels) - 1), None]
        relative = distances[:, : self.k] / torch.where(beyond > 0, beyond, 1)
        votes = (-relative / (2 * self.sigma**2)).softmax(1)
        scores = votes.new_zeros(len(votes), self.n_classes)
        return scores.scatter_add_(1, self.labels[order[:, : self.k]], votes).float()
