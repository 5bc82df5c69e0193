"""Puts the folds' outcomes together as a run's results and predictions."""

import platform
from collections.abc import Sequence
from dataclasses import asdict
from importlib import metadata
from typing import Any

import pandas as pd

from spiking.experiments import findings, metrics, resampling
from spiking.experiments.preparation import Study
from spiking.experiments.results import Results

_PACKAGES = ("spiking-eeg", "torch", "numpy", "scipy", "mne", "scikit-learn")


def summarize(
    study: Study, outcomes: Sequence[dict[str, Any]], missing: dict[str, str]
) -> tuple[Results, pd.DataFrame]:
    records, classes = [each["record"] for each in outcomes], sorted(set(study.table.rows.label))
    table = pd.concat([pd.DataFrame(each["predictions"]) for each in outcomes], ignore_index=True)
    table = table.astype(dict.fromkeys(table.select_dtypes("float64"), "float32"))
    settings = asdict(study.settings)
    settings["model_settings"] = settings.pop("recipe")
    notes = [*study.notes, *dict.fromkeys(note for each in outcomes for note in each["notes"])]
    if ties := metrics.count_ties(table, classes):
        notes.append(
            f"In {ties} of {len(table)} test segments the best scores were equal, and the first"
            " of those classes was predicted. If that is many, train for more epochs."
        )

    def scores(who: str) -> dict[str, Any]:
        own = metrics.of_contestant(table, who, classes)
        levels = resampling.by_segment_and_trial(own, classes)
        return metrics.summarize(own, own.prediction) | metrics.pooled(own, classes) | levels

    backends = sorted({record["backend"] for record in records} - {None})
    summary = {
        **scores(""),
        "leaky": study.settings.leaky,
        "backend": ", ".join(backends) or None,
        "folds": records,
        **({"missing_folds": missing} if missing else {}),
        "baselines": {name: scores(f"{name}_") for name in ("linear", "majority")},
        **({"cnn": scores("cnn_")} if "cnn_prediction" in table else {}),
        "findings": findings.average([each["findings"] for each in outcomes]),
        "layers": findings.average([each["layers"] for each in outcomes]),
        "data": study.data,
        "labels": study.labels,
        "features": study.table.inputs.features,
        "classes": classes,
        "channels": study.table.channels,
        "bands": study.table.inputs.bands,
        "segment_seconds": study.settings.recipe.cutting.seconds,
        "standardised": study.settings.recipe.standardised,
        "notes": notes,
        "settings": settings,
        "threads": max(record["threads"] for record in records),
        "versions": {"python": platform.python_version()}
        | {name: metadata.version(name) for name in _PACKAGES},
    }
    return summary, table.assign(leaky=study.settings.leaky)
