"""Metrics by segment and by trial, with intervals from resampling people.

Each resample is a row of weights, one for each person, so that all are scored at once.
"""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from spiking.experiments import metrics

Numbers = NDArray[np.float64]
_RESAMPLES = 2000


def by_segment_and_trial(table: pd.DataFrame, classes: list[str]) -> dict[str, Any]:
    trials = metrics.by_trial(table, classes)
    return {"by_segment": _estimates(table, classes), "by_trial": _estimates(trials, classes)}


def _estimates(table: pd.DataFrame, classes: list[str]) -> dict[str, Any]:
    people = table.groupby(metrics.units_of(table)).ngroup().to_numpy()
    count = people.max() + 1
    drawn = np.random.default_rng(0).multinomial(count, [1 / count] * count, _RESAMPLES)
    weights = np.vstack([np.ones(count), drawn])  # The first row is the data as they are.
    labels, guesses = (pd.Index(classes).get_indexer(table[key]) for key in ("label", "prediction"))

    def totals(codes: NDArray[np.intp], counted: Any = True) -> Numbers:
        marks = np.zeros((count, len(classes)))
        np.add.at(marks, (people, codes), counted)
        return np.asarray(weights @ marks)

    right, true, guessed = totals(labels, labels == guesses), totals(labels), totals(guesses)
    values = {
        "balanced_accuracy": _class_mean(right, true),
        "macro_f1": _class_mean(2 * right, (true + guessed) * (true > 0)),
    }
    if f"score_{classes[0]}" in table:
        shares = metrics.shares(table, classes)
        wins = [_wins(shares[:, n], labels == n, people, weights) for n in range(len(classes))]
        pairs = true * (true.sum(axis=1, keepdims=True) - true)
        values["auc"] = _class_mean(np.transpose(wins), pairs)
    mean = metrics.summarize(table, table.prediction)
    found = {"accuracy": {"value": mean["accuracy"], "interval": mean["interval"]}}
    for name, each in values.items():
        if not np.isnan(each[0]):
            interval = np.nanpercentile(each[1:], [2.5, 97.5]).tolist() if count > 1 else [0.0, 1.0]
            found[name] = {"value": float(each[0]), "interval": interval}
    return found


def _class_mean(parts: Numbers, wholes: Numbers) -> Numbers:
    """Over the classes that a resample has; NaN if it has none."""
    ratios = np.divide(parts, wholes, np.zeros_like(parts), where=wholes > 0)
    with np.errstate(invalid="ignore"):
        return np.asarray(ratios.sum(axis=1) / (wholes > 0).sum(axis=1))


def _wins(
    scores: Numbers, positive: NDArray[np.bool_], people: NDArray[np.intp], weights: Numbers
) -> Numbers:
    """The pairs in which a positive outscores a negative. A tie is half of one."""
    between = np.zeros((weights.shape[1],) * 2)
    for person in range(len(between)):
        rivals = np.sort(scores[~positive & (people == person)])
        own = scores[positive]
        beaten = rivals.searchsorted(own, "left") + rivals.searchsorted(own, "right")
        between[person] = np.bincount(people[positive], beaten / 2, len(between))
    return np.asarray(((weights @ between) * weights).sum(axis=1))
