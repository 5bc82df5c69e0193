"""Runs a prepared study: trains and tests each fold, and stores the results."""

import platform
import time
from dataclasses import asdict, replace
from importlib import metadata
from pathlib import Path
from typing import Any, Protocol

import pandas as pd
import torch

from spiking.experiments import findings, metrics, report, results, training
from spiking.experiments.preparation import Study
from spiking.experiments.splits import Fold, subjects_of
from spiking.experiments.trained import classify, examine
from spiking.experiments.weights import save_model
from spiking.models.linear import LinearRecipe
from spiking.models.recipe import Findings

_REFIT_FOLD = 0
_PACKAGES = ("spiking-eeg", "torch", "numpy", "scipy", "mne", "scikit-learn")


class Observer(Protocol):
    def note(self, message: str) -> None: ...
    def start(self, steps: int) -> None: ...
    def start_fit(self, title: str, steps: int) -> None: ...
    def step(self) -> None: ...
    def finish_fold(self, record: dict[str, Any]) -> None: ...


def run(study: Study, folder: Path, observer: Observer) -> results.Results:
    settings, table = study.settings, study.table
    trained_on = [table.rows.iloc[fold.train] for fold in study.folds] + [
        table.rows
    ] * settings.refit
    steps = [training.count_steps(settings.recipe, rows) for rows in trained_on]
    results.check_room(folder, len(trained_on) * study.weight_bytes)
    results.claim(folder)
    observer.start(sum(steps))
    records, predictions, found = [], [], []
    try:
        for fold in study.folds:
            observer.start_fit(f"Fold {fold.number} of {len(study.folds)}", steps[fold.number - 1])
            record, predicted, own = _run_fold(study, fold, folder, observer)
            observer.finish_fold(record)
            records.append(record)
            predictions.append(predicted)
            found.append(own)
    finally:
        results.release_if_unused(folder)
    together = pd.concat(predictions).assign(leaky=settings.leaky)
    summary = _summarize(study, records, together) | {"findings": findings.average(found)}
    if ties := metrics.count_ties(together, summary["classes"]):
        note = (
            f"In {ties} of {len(together)} test segments the best scores were equal, and the first"
            " of those classes was predicted. If that is many, train for more epochs."
        )
        summary["notes"].append(note)
        observer.note(note)
    results.save_results(folder, summary, together.drop(columns="majority"))
    report.save_report(folder, summary)
    if settings.refit:
        observer.start_fit("All subjects", steps[-1])
        model, _ = training.fit(table, settings, _REFIT_FOLD, observer.step)
        save_model(model, folder / results.REFITTED)
    return summary


def _run_fold(
    study: Study, fold: Fold, folder: Path, observer: Observer
) -> tuple[dict[str, Any], pd.DataFrame, Findings]:
    started = time.perf_counter()
    settings, rows = study.settings, study.table.rows
    train, test = study.table.take(fold.train), study.table.take(fold.test)
    model, losses = training.fit(train, settings, fold.number, observer.step)
    weights = f"{results.WEIGHTS}/fold-{fold.number:02}.safetensors"
    save_model(model, folder / weights)
    predicted, found = examine(model, test)
    linear = replace(settings, model="linear", recipe=LinearRecipe(), preset=None)
    baseline, _ = training.fit(study.baseline.take(fold.train), linear, fold.number)
    # A class that this fold did not train on gets no score.
    scores = [f"score_{name}" for name in sorted(set(rows.label))]
    columns = [*rows.columns, "prediction", *scores]
    columns += [name for name in predicted.columns if name not in columns]
    predicted = predicted.reindex(columns=columns, fill_value=0.0)
    predicted.insert(0, "fold", fold.number)
    predicted["linear_prediction"] = classify(baseline, study.baseline.take(fold.test)).prediction
    predicted["majority"] = _commonest_class(pd.concat([train.rows, test.rows]))
    record = {
        "fold": fold.number,
        "train_subjects": subjects_of(rows, fold.train),
        "test_subjects": subjects_of(rows, fold.test),
        "accuracy": metrics.accuracy(predicted.label, predicted.prediction),
        "linear_accuracy": metrics.accuracy(predicted.label, predicted.linear_prediction),
        "majority_accuracy": metrics.accuracy(predicted.label, predicted.majority),
        "train_segments": len(fold.train),
        "test_segments": len(fold.test),
        "train_loss": losses,
        "seconds": round(time.perf_counter() - started, 2),
        "weights": weights,
    }
    if "cnn_prediction" in predicted:
        record["cnn_accuracy"] = metrics.accuracy(predicted.label, predicted.cnn_prediction)
    return record, predicted, found


def _summarize(study: Study, records: list[dict[str, Any]], table: pd.DataFrame) -> results.Results:
    classes = sorted(set(study.table.rows.label))
    settings = asdict(study.settings)
    settings["model_settings"] = settings.pop("recipe")
    twin = {}
    if "cnn_prediction" in table:
        own = table.assign(prediction=table.cnn_prediction)
        twin["cnn"] = metrics.summarize(own, own.prediction) | metrics.pooled(own, classes)
    return {
        **metrics.summarize(table, table.prediction),
        "leaky": study.settings.leaky,
        "backend": study.backend,
        "folds": records,
        "baselines": {
            "linear": metrics.summarize(table, table.linear_prediction),
            "majority": metrics.summarize(table, table.majority),
        },
        **metrics.pooled(table, classes),
        **twin,
        "data": study.data,
        "labels": study.labels,
        "features": study.table.inputs.features,
        "classes": classes,
        "channels": study.table.channels,
        "bands": study.table.inputs.bands,
        "standardised": study.settings.recipe.standardised,
        "notes": list(study.notes),
        "settings": settings,
        "threads": torch.get_num_threads(),
        "versions": {"python": platform.python_version()}
        | {name: metadata.version(name) for name in _PACKAGES},
    }


def _commonest_class(rows: pd.DataFrame) -> str:
    """Of both sides: if each person has one class, the training side's own can score 0."""
    return str(rows.label.mode().iloc[0])
