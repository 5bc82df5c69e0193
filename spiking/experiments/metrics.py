"""Scores predictions."""

from typing import Any

import pandas as pd
from scipy import stats
from sklearn import metrics


def accuracy(labels: pd.Series, predictions: pd.Series | str) -> float:
    return float((labels == predictions).mean())


def summarize(table: pd.DataFrame, predictions: pd.Series | str) -> dict[str, Any]:
    """The mean accuracy over folds, and its 95% interval.

    The interval comes from the spread between people, since one person's segments are not
    independent of each other; for a single person, from the spread between trials.
    """
    correct = table.label == predictions
    mean = float(correct.groupby(table.fold).mean().mean())
    apart = table.subject if table.subject.nunique() > 1 else [table.session, table.trial]
    units = correct.groupby(apart).mean()
    margin = float(stats.t.ppf(0.975, len(units) - 1) * units.sem()) if len(units) > 1 else 1.0
    return {"accuracy": mean, "interval": [max(0.0, mean - margin), min(1.0, mean + margin)]}


def count_ties(table: pd.DataFrame, classes: list[str]) -> int:
    scores = table[[f"score_{name}" for name in classes]]
    return int((scores.eq(scores.max(axis=1), axis=0).sum(axis=1) > 1).sum())


def pooled(table: pd.DataFrame, classes: list[str]) -> dict[str, Any]:
    """Metrics over all test segments together: a single person may lack a class."""
    pair = table.label.to_numpy(), table.prediction.to_numpy()
    tested = sorted(set(table.label))
    confusion = metrics.confusion_matrix(*pair, labels=classes)

    def right_of(totals: Any) -> dict[str, float | None]:
        triples = zip(classes, confusion.diagonal(), totals, strict=True)
        return {name: float(right / total) if total else None for name, right, total in triples}

    return {
        "balanced_accuracy": float(metrics.recall_score(*pair, labels=tested, average="macro")),
        "macro_f1": float(metrics.f1_score(*pair, labels=tested, average="macro", zero_division=0)),
        "confusion": confusion.tolist(),
        "sensitivity": right_of(confusion.sum(axis=1)),
        "positive_predictivity": right_of(confusion.sum(axis=0)),
    }
