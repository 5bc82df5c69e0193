"""Compares runs, person by person."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from spiking.datasets.trial import DataError
from spiking.experiments.results import Results

_TRIAL = ["subject", "session", "trial"]


@dataclass(frozen=True)
class Run:
    name: str
    results: Results
    predictions: pd.DataFrame


@dataclass(frozen=True)
class Difference:
    """The first run's accuracy less the second's, as a mean over the people whom both tested."""

    names: tuple[str, str]
    people: int
    mean: float
    interval: tuple[float, float]
    p: float  # Of a paired t-test, with Holm's correction for the number of pairs.


def compare(runs: Sequence[Run]) -> list[Difference]:
    pairs = list(itertools.combinations(runs, 2))
    gaps = [_gaps(*pair) for pair in pairs]
    intervals, chances = zip(*map(_t_test, gaps), strict=True)
    order = np.argsort(chances)
    adjusted = np.maximum.accumulate(np.sort(chances) * np.arange(len(pairs), 0, -1)).clip(max=1)
    return [
        Difference((first.name, second.name), len(gap), gap.mean(), interval, p)
        for (first, second), gap, interval, p in zip(
            pairs, gaps, intervals, adjusted[order.argsort()], strict=True
        )
    ]


def caveats(runs: Sequence[Run]) -> list[str]:
    aspects = {
        "data": [run.results["data"] for run in runs],
        "protocol": [run.results["settings"]["protocol"] for run in runs],
        "--normalize": [run.results["settings"]["normalize"] for run in runs],
    }
    return [
        f"The runs differ in their {name}: {', '.join(values)}."
        for name, values in aspects.items()
        if len(set(values)) > 1
    ]


def _gaps(first: Run, second: Run) -> "pd.Series[float]":
    tables, both = (first.predictions, second.predictions), f"{first.name} and {second.name}"
    labels = pd.concat(
        [each.groupby(_TRIAL).label.first() for each in tables], axis=1, join="inner"
    )
    if (labels.nunique(axis=1) > 1).any():
        raise DataError(f"{both} give the same trials other labels, so they cannot be compared.")
    own, other = ((each.label == each.prediction).groupby(each.subject).mean() for each in tables)
    if len(gaps := (own - other).dropna()) < 2:
        raise DataError(f"{both} share {len(gaps)} test subjects, and a paired test needs two.")
    return gaps


def _t_test(gaps: "pd.Series[float]") -> tuple[tuple[float, float], float]:
    if np.ptp(gaps) < 1e-12:  # With no spread there is no t: each person's sign is all there is.
        return (gaps.mean(), gaps.mean()), 2.0 ** (1 - len(gaps)) if gaps.any() else 1.0
    test = stats.ttest_1samp(gaps, 0)
    low, high = test.confidence_interval()
    return (low, high), test.pvalue
