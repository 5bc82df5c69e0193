"""A trained network, with all that it needs to classify new recordings."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd
import torch
from torch import Tensor, nn

from spiking.datasets import Trial
from spiking.experiments.scaling import Scaler
from spiking.experiments.segments import SegmentTable, tabulate
from spiking.models.recipe import Findings, Inputs, Measures, Recipe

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
    with torch.no_grad():
        scores = [model._recipe.scores(model.network, batch) for batch in _batches(model, table)]
    return _tabulated(model, table, {"scores": torch.cat(scores).cpu()})


def examine(model: TrainedModel, table: SegmentTable) -> tuple[pd.DataFrame, Findings]:
    """`classify`, and what else the model shows on labelled segments."""
    recipe, network = model._recipe, model.network
    labels = torch.tensor(pd.Index(model.classes).get_indexer(table.rows.label), dtype=torch.int64)
    with torch.no_grad():
        parts = [
            recipe.measure(network, batch, own.to(batch.device), model._inputs)
            for batch, own in zip(_batches(model, table), labels.split(_BATCH_SIZE), strict=True)
        ]
    measures = {name: torch.cat([part[name].cpu() for part in parts]) for name in parts[0]}
    found = recipe.findings(network, measures, labels, model.classes)
    return _tabulated(model, table, measures), found


def _batches(model: TrainedModel, table: SegmentTable) -> Iterator[Tensor]:
    device = next(iter(model.network.eval().state_dict().values())).device
    for batch in table.read_by(model._recipe, model._scaler).split(_BATCH_SIZE):
        yield model._recipe.inputs(batch.to(device), model.channels)


def _tabulated(model: TrainedModel, table: SegmentTable, measures: Measures) -> pd.DataFrame:
    def best(scores: Tensor) -> list[str]:
        return [model.classes[index] for index in scores.numpy().argmax(axis=1)]

    scores = measures["scores"]
    columns: dict[str, Any] = {"prediction": best(scores)}
    columns |= {f"score_{name}": scores[:, code].numpy() for code, name in enumerate(model.classes)}
    if "cnn_scores" in measures:
        columns["cnn_prediction"] = best(measures["cnn_scores"])
    return table.rows.assign(**columns)
