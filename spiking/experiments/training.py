"""Fits a model. It is handed the training segments and nothing else."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from spiking.experiments.scaling import Scaler
from spiking.experiments.segments import SegmentTable
from spiking.experiments.settings import Settings
from spiking.experiments.trained import TrainedModel
from spiking.models.recipe import GradientRecipe, Recipe, SolvedRecipe


class DivergedError(ArithmeticError):
    """Training produced weights that are not numbers."""


def count_steps(recipe: Recipe, segments: int) -> int:
    if isinstance(recipe, GradientRecipe):
        return recipe.epochs * math.ceil(segments / recipe.batch_size)
    return 1


def fit(
    table: SegmentTable, settings: Settings, fold: int, on_step: Callable[[], None] = lambda: None
) -> tuple[TrainedModel, list[float]]:
    """Returns the model after its last epoch, and each epoch's mean loss."""
    recipe, subjects = settings.recipe, table.rows.subject
    classes, codes = np.unique(table.rows.label.to_numpy(), return_inverse=True)
    scaler = Scaler.fit(table.features) if settings.normalize == "train" else None
    scaled = torch.from_numpy(table.scaled(scaler))
    labels = torch.from_numpy(codes).long()

    # Each fold has a seed of its own, so that its result does not depend on the folds before it.
    torch.manual_seed(int(np.random.SeedSequence([settings.seed, fold]).generate_state(1)[0]))
    torch.backends.cudnn.deterministic = True
    network = recipe.network(len(classes), table.inputs, settings.backend).to(settings.device)
    losses = []
    if isinstance(recipe, SolvedRecipe):
        recipe.solve(network, recipe.inputs(scaled, table.channels), labels)
        on_step()
    elif isinstance(recipe, GradientRecipe):
        losses = _descend(network, recipe, scaled, labels, table.channels, on_step)
    people = list(subjects.unique())
    model = TrainedModel(
        settings.model,
        network.eval(),
        list(classes),
        people,
        table.inputs,
        recipe,
        scaler,
        settings.leaky,
    )
    return model, losses


def _descend(
    network: nn.Module,
    recipe: GradientRecipe,
    scaled: Tensor,
    labels: Tensor,
    channels: Sequence[str],
    on_step: Callable[[], None],
) -> list[float]:
    device = next(network.parameters()).device
    fused = device.type in ("cpu", "cuda")
    optimizer = torch.optim.Adam(network.parameters(), recipe.learning_rate, fused=fused)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, recipe.epochs)

    def batches() -> Iterator[tuple[Tensor, Tensor]]:
        for batch in torch.randperm(len(labels)).split(recipe.batch_size):
            yield recipe.inputs(scaled[batch].to(device), channels), labels[batch].to(device)

    losses = []
    for epoch in range(1, recipe.epochs + 1):
        total = torch.zeros((), device=device)
        for inputs, targets in batches():
            loss = recipe.loss(network(inputs), targets)
            loss.backward()
            optimizer.step()
            optimizer.zero_grad()
            total += loss.detach() * len(targets)
            on_step()
        schedule.step()
        losses.append(total.item() / len(labels))
        # A NaN membrane never fires, so the loss stays finite: look at the weights.
        if not all(tensor.isfinite().all() for tensor in network.state_dict().values()):
            raise DivergedError(
                f"Training diverged in epoch {epoch}. Try a lower --set learning_rate=VALUE."
            )
    # After a short run the running variances are still near their start, 1: far too large for
    # sparse spikes, and enough to silence the network.
    torch.optim.swa_utils.update_bn(batches(), network)
    return losses
