"""Fits a model. It is handed the training segments and nothing else."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from spiking.experiments.data.segments import Scaler, SegmentTable
from spiking.experiments.folds import splits
from spiking.experiments.settings import Settings
from spiking.experiments.training import checkpoints
from spiking.experiments.training.descent import Descent, Examples
from spiking.experiments.training.trained_model import TrainedModel
from spiking.models.common.adaptation import people_in
from spiking.models.common.recipe import GradientRecipe, SolvedRecipe

OnProgress = Callable[[float], None]  # It gets the share that is done.


@contextmanager
def _with_deterministic_cudnn() -> Iterator[None]:
    before, torch.backends.cudnn.deterministic = torch.backends.cudnn.deterministic, True
    try:
        yield
    finally:
        torch.backends.cudnn.deterministic = before


class Training:
    """Can stop after any epoch, and go on from its checkpoint with the same result."""

    def __init__(
        self, table: SegmentTable, settings: Settings, fold: int, checkpoint: bytes | None = None
    ) -> None:
        recipe, self._settings = settings.recipe, settings
        seed = splits.seed_of(settings.seed, fold)
        checkpoints.seed(seed, settings.device)
        people, self._validation = list(table.rows.subject.unique()), None
        self.history: dict[str, Any] = {"train_loss": []}
        if isinstance(recipe, GradientRecipe) and recipe.patience:
            sides = splits.validation_split(table.rows, table.groups, recipe.validation, seed)
            table, self._validation = map(table.take, sides)
            held_out = list(self._validation.rows.subject.unique())
            self.history |= {"validation_subjects": held_out, "validation_loss": []}
        if recipe.balance:
            table = table.take(splits.balanced(table.rows, seed))
        pooled = settings.normalize == "train" and recipe.standardised
        scaler = Scaler.fit(table.features) if pooled else None
        self._table, self._scaled = table, table.read_by(recipe, scaler)
        self._stages = 1 if table.first_labels is None else 2
        first_classes = len(set(self._labels(table, 0)))
        network = recipe.network(first_classes, table.inputs, settings.backend).to(settings.device)
        classes = sorted(set(table.rows.label))
        self.model = TrainedModel(
            settings.model, network, classes, people, table.inputs, recipe, scaler, settings.leaky
        )
        if isinstance(recipe, GradientRecipe):
            state = checkpoints.decode(checkpoint) if checkpoint else {}
            self._begin(recipe, state.get("stage", 0))
            if "descent" in state:
                self.history = state["history"]
                self._descent.load_state_dict(state["descent"])
                checkpoints.set_random_state(state["random"], settings.device)

    @_with_deterministic_cudnn()
    def advance(self, seconds: float = math.inf, on_progress: OnProgress = lambda _: None) -> bool:
        """Trains to the first end of an epoch after `seconds`. Returns whether `model` is ready."""
        recipe, network, started = self._settings.recipe, self.model.network, time.monotonic()
        if isinstance(recipe, SolvedRecipe):
            inputs = recipe.inputs(self._scaled, self._table.channels)
            recipe.solve(network, inputs, self._codes(self._table, 0), self._people(self._table))
        while isinstance(recipe, GradientRecipe):
            descent = self._descent
            descent.run_epoch(lambda done: on_progress((self._stage + done) / self._stages))
            if descent.finished:
                descent.conclude()
                if self._validation is not None:
                    earlier = len(self.history["train_loss"])
                    self.history["kept_epoch"] = earlier + descent.kept_epoch
                    self.history["validation_loss"] += descent.validation_losses
                self.history["train_loss"] += descent.losses
                if self._stage + 1 == self._stages:
                    break
                self._begin(recipe, self._stage + 1)
            if time.monotonic() - started >= seconds:
                return False
        network.eval()
        return True

    def checkpoint(self) -> bytes:
        return checkpoints.encode(self.state(), self.done)

    def state(self) -> dict[str, Any]:
        state: dict[str, Any] = {"stage": self._stage, "history": self.history}
        state["descent"] = self._descent.state_dict()
        return state | {"random": checkpoints.random_state(self._settings.device)}

    @property
    def done(self) -> float:
        return (self._stage + self._descent.done) / self._stages

    @property
    def losses(self) -> list[float]:
        """So far, while it is unfinished."""
        return [*self.history["train_loss"], *self._descent.losses]

    def _begin(self, recipe: GradientRecipe, stage: int) -> None:
        network, held_out, self._stage = self.model.network, None, stage
        if stage:
            recipe.retarget(network, len(self.model.classes))
        if self._validation is not None:
            codes = self._codes(self._validation, stage)
            known = self._validation.take(np.flatnonzero(codes >= 0))
            scaled = known.read_by(recipe, self.model._scaler)
            held_out = Examples(scaled, codes[codes >= 0], self._people(known))
        train = Examples(self._scaled, self._codes(self._table, stage), self._people(self._table))
        self._descent = Descent(network, recipe, self._table.channels, train, held_out)

    def _people(self, table: SegmentTable) -> list[Tensor] | None:
        return people_in(table.rows.subject) if self.model._adapts else None

    def _labels(self, table: SegmentTable, stage: int) -> Any:
        first: ArrayLike | None = None if stage else table.first_labels
        return table.rows.label if first is None else first

    def _codes(self, table: SegmentTable, stage: int) -> Tensor:
        """-1 for a class that is not trained on."""
        known = {name: n for n, name in enumerate(sorted(set(self._labels(self._table, stage))))}
        return torch.from_numpy(np.array([known.get(x, -1) for x in self._labels(table, stage)]))


def fit(table: SegmentTable, settings: Settings, fold: int) -> TrainedModel:
    training = Training(table, settings, fold)
    training.advance()
    return training.model
