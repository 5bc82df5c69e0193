"""One study from start to end: everything that can be refused first, then the training."""

import platform
import time
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from importlib import metadata
from pathlib import Path
from typing import Any, Protocol

import pandas as pd
import torch

from spiking.datasets.collection import Dataset, Part
from spiking.datasets.discovery import open_data
from spiking.datasets.trial import UNKNOWN_SUBJECT, collected_notes, warn
from spiking.experiments import cache, metrics, report, results, training
from spiking.experiments.protocols import LEAKY_FALLBACK, PROTOCOLS
from spiking.experiments.segments import SegmentTable, assemble
from spiking.experiments.settings import Settings, SettingsError
from spiking.experiments.splits import Fold, split, subjects_of
from spiking.experiments.trained import classify
from spiking.experiments.weights import save_model
from spiking.models.linear import LinearRecipe

_REFIT_FOLD = 0
_PACKAGES = ("spiking-eeg", "torch", "numpy", "scipy", "mne", "scikit-learn")


class Observer(Protocol):
    def reading(self, parts: Sequence[Part]) -> Iterable[Part]: ...
    def note(self, message: str) -> None: ...
    def start(self, steps: int) -> None: ...
    def start_fit(self, title: str, steps: int) -> None: ...
    def step(self) -> None: ...
    def finish_fold(self, record: dict[str, Any]) -> None: ...


@dataclass(frozen=True)
class Study:
    data: str  # How the results name the data.
    labels: str
    settings: Settings
    backend: str | None
    table: SegmentTable
    folds: list[Fold]
    notes: list[str]


def prepare(
    path: Path, settings: Settings, observer: Observer, folder: Path | None, name: str | None = None
) -> Study:
    """Raises DataError or SettingsError for what the user must change. `folder` is the cache."""
    backend = settings.running_backend()
    notes: list[str] = []
    try:
        with collected_notes() as notes:
            data = open_data(path, settings.choices)
            _check_defined_for(data, settings.protocol)
            parts = observer.reading(data.parts)
            pieces = [
                each for part in parts for each in cache.pieces_of(part, settings.recipe, folder)
            ]
            table = assemble(pieces, settings.recipe, folder=folder)
            settings = _possible(settings, table.rows)
            folds = split(table.rows, table.groups, settings)
            if settings.normalize == "subject":
                _warn_of_single_classes(table.rows)
    finally:
        for note in notes:
            observer.note(note)
    return Study(name or str(data.location), data.labels, settings, backend, table, folds, notes)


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
    together = pd.concat(predictions).assign(leaky=settings.leaky)
    summary = _summarize(study, records, together)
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
    # A class that this fold did not train on gets no score.
    scores = [f"score_{name}" for name in sorted(set(rows.label))]
    predicted = predicted.reindex(columns=[*rows.columns, "prediction", *scores], fill_value=0.0)
    predicted.insert(0, "fold", fold.number)
    predicted["linear_prediction"] = classify(baseline, test).prediction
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
    return record, predicted


def _summarize(study: Study, records: list[dict[str, Any]], table: pd.DataFrame) -> results.Results:
    classes = sorted(set(study.table.rows.label))
    settings = asdict(study.settings)
    settings["model_settings"] = settings.pop("recipe")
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
        "data": study.data,
        "labels": study.labels,
        "features": study.table.inputs.features,
        "classes": classes,
        "channels": study.table.channels,
        "notes": list(study.notes),
        "settings": settings,
        "threads": torch.get_num_threads(),
        "versions": {"python": platform.python_version()}
        | {name: metadata.version(name) for name in _PACKAGES},
    }


def _commonest_class(rows: pd.DataFrame) -> str:
    """Of both sides: if each person has one class, the training side's own can score 0."""
    return str(rows.label.mode().iloc[0])


def _check_defined_for(data: Dataset, protocol: str) -> None:
    if (only := PROTOCOLS[protocol].dataset) not in (None, data.name):
        raise SettingsError(
            f"--protocol {protocol} names trials of {only}, and this is {data.name}. Within each"
            " person, use --protocol trial-kfold."
        )


def _possible(settings: Settings, rows: pd.DataFrame) -> Settings:
    if settings.protocol == LEAKY_FALLBACK or (rows.subject != UNKNOWN_SUBJECT).any():
        return settings
    warn(
        f"{settings.protocol} is impossible, since the data name neither people nor trials. The"
        f" rows are split at random instead, as by --protocol {LEAKY_FALLBACK}, which is leaky."
    )
    return replace(settings, protocol=LEAKY_FALLBACK, test_subjects=None)


def _warn_of_single_classes(rows: pd.DataFrame) -> None:
    counts = rows.groupby("subject", sort=False).label.nunique()
    if len(single := counts.index[counts == 1]):
        warn(
            "--normalize subject removes the class's effect from people who have only one class:"
            f" {', '.join(single)}."
        )
