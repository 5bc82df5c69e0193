"""One study from start to end: everything that can be refused first, then the training."""

import platform
import time
import warnings
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from importlib import metadata
from pathlib import Path
from typing import Any, Protocol

import pandas as pd
import torch

from spiking import datasets
from spiking.datasets.trial import DataWarning, Trial, warn
from spiking.experiments import metrics, report, results, training
from spiking.experiments.segments import SegmentTable, tabulate
from spiking.experiments.settings import Settings
from spiking.experiments.splits import Fold, split, subjects_of
from spiking.experiments.trained import classify
from spiking.experiments.weights import save_model
from spiking.models.linear import LinearRecipe

_REFIT_FOLD = 0
_PACKAGES = ("spiking-eeg", "torch", "numpy", "scipy", "mne", "scikit-learn")


class Observer(Protocol):
    def reading(self, trials: Iterable[Trial]) -> Iterable[Trial]: ...
    def note(self, message: str) -> None: ...
    def start(self, steps: int) -> None: ...
    def start_fit(self, title: str, steps: int) -> None: ...
    def step(self) -> None: ...
    def finish_fold(self, record: dict[str, Any]) -> None: ...


@dataclass(frozen=True)
class Study:
    data: str  # How the results name the data.
    settings: Settings
    backend: str | None
    table: SegmentTable
    folds: list[Fold]
    notes: list[str]


def prepare(path: Path, name: str, settings: Settings, observer: Observer) -> Study:
    """Raises DataError or SettingsError for whatever the user must change."""
    backend = settings.running_backend()
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DataWarning)
            table = tabulate(
                observer.reading(datasets.load(path, settings.target)), settings.recipe
            )
            folds = split(table.rows, settings)
            if settings.normalize == "subject":
                _warn_of_single_classes(table.rows)
    finally:
        notes = list(dict.fromkeys(str(warning.message) for warning in caught))
        for note in notes:
            observer.note(note)
    return Study(name, settings, backend, table, folds, notes)


def run(study: Study, folder: Path, observer: Observer) -> results.Results:
    settings, table = study.settings, study.table
    sizes = [len(fold.train) for fold in study.folds] + [len(table.rows)] * settings.refit
    steps = [training.count_steps(settings.recipe, size) for size in sizes]
    results.claim(folder)
    observer.start(sum(steps))
    records, predictions = [], []
    try:
        for fold in study.folds:
            observer.start_fit(f"Fold {fold.number} of {len(study.folds)}", steps[fold.number - 1])
            record, predicted = _run_fold(study, fold, folder, observer)
            observer.finish_fold(record)
            records.append(record)
            predictions.append(predicted)
    finally:
        results.release_if_unused(folder)
    together = pd.concat(predictions)
    summary = _summarize(study, records, together)
    if ties := metrics.count_ties(together, summary["classes"]):
        note = (
            f"In {ties} of {len(together)} test segments the best scores were equal, and the first"
            " of those classes was predicted. If that is many, train for more epochs."
        )
        summary["notes"].append(note)
        observer.note(note)
    results.save_results(folder, summary, together)
    report.save_report(folder, summary)
    if settings.refit:
        observer.start_fit("All subjects", steps[-1])
        model, _ = training.fit(table, settings, _REFIT_FOLD, observer.step)
        save_model(model, folder / results.REFITTED)
    return summary


def _run_fold(
    study: Study, fold: Fold, folder: Path, observer: Observer
) -> tuple[dict[str, Any], pd.DataFrame]:
    started = time.perf_counter()
    settings, rows = study.settings, study.table.rows
    train, test = study.table.take(fold.train), study.table.take(fold.test)
    model, losses = training.fit(train, settings, fold.number, observer.step)
    weights = f"{results.WEIGHTS}/fold-{fold.number:02}.safetensors"
    save_model(model, folder / weights)
    predicted = classify(model, test)
    baseline, _ = training.fit(
        train, replace(settings, model="linear", recipe=LinearRecipe()), fold.number
    )
    predicted.insert(0, "fold", fold.number)
    predicted["linear_prediction"] = classify(baseline, test).prediction
    record = {
        "fold": fold.number,
        "train_subjects": subjects_of(rows, fold.train),
        "test_subjects": subjects_of(rows, fold.test),
        "accuracy": metrics.accuracy(predicted.label, predicted.prediction),
        "linear_accuracy": metrics.accuracy(predicted.label, predicted.linear_prediction),
        "majority_accuracy": metrics.accuracy(predicted.label, _commonest_class(rows)),
        "train_segments": len(fold.train),
        "test_segments": len(fold.test),
        "train_loss": losses,
        "seconds": round(time.perf_counter() - started, 2),
        "weights": weights,
    }
    return record, predicted


def _summarize(study: Study, records: list[dict[str, Any]], table: pd.DataFrame) -> results.Results:
    classes = sorted(set(table.label))
    settings = asdict(study.settings)
    settings["model_settings"] = settings.pop("recipe")
    return {
        **metrics.summarize(table, table.prediction),
        "backend": study.backend,
        "folds": records,
        "baselines": {
            "linear": metrics.summarize(table, table.linear_prediction),
            "majority": metrics.summarize(table, _commonest_class(study.table.rows)),
        },
        **metrics.pooled(table, classes),
        "data": study.data,
        "classes": classes,
        "channels": study.table.channels,
        "notes": list(study.notes),
        "settings": settings,
        "threads": torch.get_num_threads(),
        "versions": {"python": platform.python_version()}
        | {name: metadata.version(name) for name in _PACKAGES},
    }


def _commonest_class(rows: pd.DataFrame) -> str:
    """Of the whole study: if each person has one class, a training fold's own can score 0."""
    return str(rows.label.mode().iloc[0])


def _warn_of_single_classes(rows: pd.DataFrame) -> None:
    counts = rows.groupby("subject", sort=False).label.nunique()
    if len(single := counts.index[counts == 1]):
        warn(
            "--normalize subject removes the class's effect from people who have only one class:"
            f" {', '.join(single)}."
        )
