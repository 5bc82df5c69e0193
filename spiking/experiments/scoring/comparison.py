"""Compares runs, person by person."""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from spiking.datasets.trial import DataError
from spiking.experiments.scoring.metrics import Results
from spiking.experiments.settings.protocols import NEW_STIMULI

_LEVEL = 0.05
_TRIAL = ["subject", "session", "trial"]
_BY_NAME = "People were paired by name: the runs do not show that their recordings are the same."


@dataclass(frozen=True)
class Run:
    name: str
    results: Results
    predictions: pd.DataFrame
    contents: dict[str, dict[str, str]] | None = None  # As `Study.contents`.


@dataclass(frozen=True)
class Difference:
    """The first run's accuracy less the second's, as a mean over the people whom both tested."""

    names: tuple[str, str]
    people: int
    mean: float
    # Both have Bonferroni's correction, so the interval excludes 0 just when p is below 0.05.
    interval: tuple[float, float]
    p: float  # Of a paired t-test.


def compare(runs: Sequence[Run]) -> list[Difference]:
    return differences(list(itertools.combinations(runs, 2)))


def differences(pairs: Sequence[tuple[Run, Run]]) -> list[Difference]:
    return [_difference(*pair, tests=len(pairs)) for pair in pairs]


def describe_test(pairs: int) -> str:
    corrected = f" Both have Bonferroni's correction for {pairs} pairs." * (pairs > 1)
    return f"Each difference's interval and p are from a paired t-test over people.{corrected}"


def caveats(runs: Sequence[Run]) -> list[str]:
    aspects = {
        "data": [run.results["data"] for run in runs],
        "protocol": [run.results["settings"]["protocol"] for run in runs],
        "--normalize": [run.results["settings"]["normalize"] for run in runs],
        "segments' seconds": [f"{run.results.get('segment_seconds') or 0:g}" for run in runs],
    }
    return [
        f"The runs differ in their {name}: {', '.join(dict.fromkeys(values))}."
        for name, values in aspects.items()
        if len(set(values)) > 1
    ] + [_BY_NAME] * (not by_content(*runs))


def _pairs_of_people(first: Run, second: Run) -> dict[str, str]:
    """The second run's name for each of the first's people whom both tested."""
    tested = [set(run.predictions.subject) for run in (first, second)]
    if not (first.contents and second.contents and by_content(first, second)):
        return {name: name for name in tested[0] & tested[1]}
    owners = {mark: name for name, marks in second.contents.items() for mark in marks}
    found = {
        name: {owners[mark] for mark in first.contents[name] if mark in owners}
        for name in tested[0]
    }
    uses = Counter(other for others in found.values() for other in others)
    single = {name: min(others) for name, others in found.items() if len(others) == 1}
    return {
        name: other for name, other in single.items() if uses[other] == 1 and other in tested[1]
    }


def by_content(*runs: Run) -> bool:
    """Signals and each kind of supplied features have no samples in common to pair people by."""
    kinds = {run.results.get("features") for run in runs}
    return all(run.contents for run in runs) and len(kinds) == 1


def _relabelled(first: Run, second: Run, people: dict[str, str]) -> bool:
    if first.contents and second.contents:
        both = [(first.contents[name], second.contents[other]) for name, other in people.items()]
        if shared := [(a[key], b[key]) for a, b in both for key in a if a[key] and key in b]:
            return any(one != other for one, other in shared)
    renamed = first.predictions.assign(subject=first.predictions.subject.map(people))
    labels = [each.groupby(_TRIAL).label.first() for each in (renamed, second.predictions)]
    return bool((pd.concat(labels, axis=1, join="inner").nunique(axis=1) > 1).any())


def _difference(first: Run, second: Run, tests: int) -> Difference:
    people, both = _pairs_of_people(first, second), f"{first.name} and {second.name}"
    if _relabelled(first, second, people):
        raise DataError(f"{both} give the same trials other labels, so they cannot be compared.")
    if len(people) < 2:
        raise DataError(
            f"{both} share {len(people)} test subjects, and a paired test needs two. People are the"
            " same only if their recordings are."
        )
    own = first.predictions.assign(subject=first.predictions.subject.map(people))
    tables = [each[each.subject.isin(people.values())] for each in (own, second.predictions)]
    protocols = (run.results.get("settings", {}).get("protocol") for run in (first, second))
    samples = ["subject"] + ["stimulus"] * all(name == NEW_STIMULI for name in protocols)
    gaps = [
        pd.Series.sub(*((t.label == t.prediction).groupby(t[name]).mean() for t in tables)).dropna()
        for name in samples
    ]
    mean, error = gaps[0].mean(), np.hypot.reduce([each.sem() for each in gaps])
    level = _LEVEL / tests
    if not error > 1e-12:  # With no spread there is no t. The sample may have missed other people.
        unseen = 1 - (level / 2) ** (1 / len(people))
        interval = mean - unseen * (1 + mean), mean + unseen * (1 - mean)
        p = 2 * (1 + abs(mean)) ** -len(people)
    else:
        student = stats.t(min(map(len, gaps)) - 1, mean, error)
        interval, p = student.interval(1 - level), 2 * min(student.cdf(0), student.sf(0))
    low, high = np.clip(interval, -1, 1).tolist()
    return Difference((first.name, second.name), len(people), mean, (low, high), min(1, p * tests))
