"""A trained network, with all that it needs to classify new recordings."""

from collections.abc import Iterable
from dataclasses import dataclass

import pandas as pd
import torch
from torch import nn

from spiking.datasets import Trial
from spiking.experiments.scaling import Scaler
from spiking.experiments.segments import SegmentTable, tabulate
from spiking.models.recipe import Inputs, Recipe

_BATCH_SIZE = 16


@dataclass(frozen=True, repr=False, eq=False)
class TrainedModel:
    """What `load_model` returns."""

    name: str
    network: nn.Module
    classes: list[str]
    train_subjects: list[str]
    _inputs: Inputs
    _recipe: Recipe
    _scaler: Scaler | None
    _leaky: bool

    @property
    def channels(self) -> list[str]:
        return self._inputs.channels

    def predict(self, trials: Iterable[Trial]) -> pd.DataFrame:
        """One row per segment: where it comes from, the prediction, and each class's score.

        A model trained with `--normalize subject` scales each person by the trials given here, so
        give all of a person's trials in one call.
        """
        return classify(self, tabulate(trials, self._recipe, self._inputs))


def classify(model: TrainedModel, table: SegmentTable) -> pd.DataFrame:
    recipe, network = model._recipe, model.network.eval()
    device = next(network.parameters()).device
    scaled = torch.from_numpy(table.scaled(model._scaler))
    with torch.no_grad():
        outputs = [
            network(recipe.inputs(batch.to(device), model.channels))
            for batch in scaled.split(_BATCH_SIZE)
        ]
        scores = recipe.scores(torch.cat(outputs)).cpu().numpy()
    columns = {f"score_{name}": scores[:, index] for index, name in enumerate(model.classes)}
    predictions = [model.classes[index] for index in scores.argmax(axis=1)]
    return table.rows.assign(prediction=predictions, **columns)
