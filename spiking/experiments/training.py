"""Fits a model. It is handed the training segments and nothing else."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn, optim
from torch.optim import lr_scheduler

from spiking.experiments.protocols import Indices
from spiking.experiments.scaling import Scaler
from spiking.experiments.segments import SegmentTable
from spiking.experiments.settings import Settings
from spiking.experiments.trained import TrainedModel
from spiking.models.recipe import GradientRecipe, Recipe, SolvedRecipe


class DivergedError(ArithmeticError):
    """Training produced weights that are not numbers."""


def count_steps(recipe: Recipe, rows: pd.DataFrame) -> int:
    if not isinstance(recipe, GradientRecipe):
        return 1
    segments = len(_balanced(rows, 0)) if recipe.balance else len(rows)
    stages = 2 if recipe.pretraining_target else 1
    return stages * recipe.epochs * math.ceil(segments / recipe.batch_size)


def _balanced(rows: pd.DataFrame, seed: int) -> Indices:
    """Of each person, as many random segments of each of their classes as their rarest has."""
    shuffled = rows.reset_index(drop=True).sample(frac=1, random_state=seed)
    classes = shuffled.groupby(["subject", "label"])
    rarest = classes.label.transform("size").groupby(shuffled.subject).transform("min")
    return np.sort(shuffled.index[classes.cumcount() < rarest])


def fit(
    table: SegmentTable, settings: Settings, fold: int, on_step: Callable[[], None] = lambda: None
) -> tuple[TrainedModel, list[float]]:
    """Returns the model after its last epoch, and each epoch's mean loss."""
    recipe, subjects = settings.recipe, table.rows.subject
    # Each fold has a seed of its own, so that its result does not depend on the folds before it.
    seed = int(np.random.SeedSequence([settings.seed, fold]).generate_state(1)[0])
    torch.manual_seed(seed)
    torch.backends.cudnn.deterministic = True
    if recipe.balance:
        table = table.take(_balanced(table.rows, seed))
    pooled = settings.normalize == "train" and recipe.standardised
    scaler = Scaler.fit(table.features) if pooled else None
    scaled = table.read_by(recipe, scaler)
    classes, labels = _encoded(table.rows.label)
    first_classes, first_labels = _encoded(
        table.rows.label if table.first_labels is None else table.first_labels
    )
    network = recipe.network(len(first_classes), table.inputs, settings.backend).to(settings.device)
    losses = []
    if isinstance(recipe, SolvedRecipe):
        recipe.solve(network, recipe.inputs(scaled, table.channels), labels)
        on_step()
    elif isinstance(recipe, GradientRecipe):
        if table.first_labels is not None:
            losses = _descend(network, recipe, scaled, first_labels, table.channels, on_step)
            recipe.retarget(network, len(classes))
        losses += _descend(network, recipe, scaled, labels, table.channels, on_step)
    people = list(subjects.unique())
    model = TrainedModel(
        settings.model,
        network.eval(),
        classes,
        people,
        table.inputs,
        recipe,
        scaler,
        settings.leaky,
    )
    return model, losses


def _encoded(labels: ArrayLike) -> tuple[list[str], Tensor]:
    classes, codes = np.unique(np.asarray(labels, object), return_inverse=True)
    return list(classes), torch.from_numpy(codes).long()


def _optimizer(network: nn.Module, recipe: GradientRecipe) -> optim.Optimizer:
    kinds: dict[str, Any] = {"adam": optim.Adam, "adamw": optim.AdamW, "sgd": optim.SGD}
    options: dict[str, Any] = {"lr": recipe.learning_rate, "weight_decay": recipe.weight_decay}
    if recipe.optimizer == "adadelta":
        return optim.Adadelta(network.parameters(), **options)
    fused = next(network.parameters()).device.type in ("cpu", "cuda")
    optimizer: optim.Optimizer = kinds[recipe.optimizer](
        network.parameters(), fused=fused, **options
    )
    return optimizer


def _schedule(optimizer: optim.Optimizer, recipe: GradientRecipe) -> lr_scheduler.LRScheduler:
    if recipe.schedule == "cosine":
        return lr_scheduler.CosineAnnealingLR(optimizer, recipe.epochs)
    factor = recipe.step_factor if recipe.schedule == "steps" else 1.0
    return lr_scheduler.StepLR(optimizer, recipe.step_epochs, factor)


def _descend(
    network: nn.Module,
    recipe: GradientRecipe,
    scaled: Tensor,
    labels: Tensor,
    channels: Sequence[str],
    on_step: Callable[[], None],
) -> list[float]:
    device = next(network.parameters()).device
    optimizer = _optimizer(network, recipe)
    schedule = _schedule(optimizer, recipe)

    def batches() -> Iterator[tuple[Tensor, Tensor]]:
        for batch in torch.randperm(len(labels)).split(recipe.batch_size):
            yield recipe.inputs(scaled[batch].to(device), channels), labels[batch].to(device)

    losses = []
    for epoch in range(1, recipe.epochs + 1):
        total = torch.zeros((), device=device)
        for inputs, targets in batches():
            loss = recipe.loss(network, inputs, targets)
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
    optim.swa_utils.update_bn(batches(), network)
    return losses
