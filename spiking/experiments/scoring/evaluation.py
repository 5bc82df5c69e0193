"""Tests one fold's model, beside the baselines."""

from dataclasses import replace
from typing import Any

import pandas as pd

from spiking.experiments.folds.splits import Fold, stimuli_of, subjects_of
from spiking.experiments.folds.study import Study
from spiking.experiments.scoring import metrics, reliance
from spiking.experiments.training.trained_model import (
    TrainedModel,
    classify,
    examine,
    layer_activity,
)
from spiking.experiments.training.trainer import fit
from spiking.models.linear import LinearRecipe


def evaluate(study: Study, fold: Fold, model: TrainedModel) -> dict[str, Any]:
    rows, test = study.table.rows, study.table.take(fold.test)
    predicted, found = examine(model, test)
    linear = replace(study.settings, model="linear", recipe=LinearRecipe(), preset=None, tune=None)
    baseline = fit(study.baseline.take(fold.train), linear, fold.number)
    plain = classify(baseline, study.baseline.take(fold.test))
    # A class that this fold did not train on gets no score.
    guesses = ["prediction", *(f"score_{name}" for name in sorted(set(rows.label)))]
    columns = [*rows.columns]
    columns += [who + name for who in metrics.models_in(predicted) for name in guesses]
    predicted = predicted.reindex(columns=columns, fill_value=0.0)
    predicted = predicted.join(plain.reindex(columns=guesses, fill_value=0.0).add_prefix("linear_"))
    predicted.insert(0, "fold", fold.number)
    # Of both sides: if each person has one class, the training side's own can score 0.
    commonest = pd.concat([rows.label.iloc[fold.train], test.rows.label]).mode().iloc[0]
    predicted["majority_prediction"] = commonest
    record = {
        "fold": fold.number,
        "train_subjects": subjects_of(rows, fold.train),
        "test_subjects": subjects_of(rows, fold.test),
        **{
            f"{who}accuracy": metrics.accuracy(predicted.label, predicted[f"{who}prediction"])
            for who in metrics.models_in(predicted)
        },
        "train_segments": len(fold.train),
        "test_segments": len(fold.test),
    }
    if "stimulus" in rows:
        record["train_stimuli"] = stimuli_of(rows, fold.train)
        record["test_stimuli"] = stimuli_of(rows, fold.test)
    layers = layer_activity(model, test) if study.settings.recipe.spikes else {}
    relied_on = reliance.measure(model, study.table, fold, study.settings.device)
    inside = {"findings": found, "layers": layers, "reliance": relied_on}
    return {"record": record, "predictions": predicted.to_dict("list")} | inside
