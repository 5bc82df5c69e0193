"""Divides the segments into folds, with each person on one side only."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.model_selection import GroupKFold, LeaveOneGroupOut

from spiking.datasets import DataError
from spiking.experiments.settings import Settings, SettingsError

Indices = NDArray[np.intp]

_DEFAULT_FOLDS = 5


@dataclass(frozen=True)
class Fold:
    number: int  # From 1.
    train: Indices
    test: Indices


def split(rows: pd.DataFrame, settings: Settings) -> list[Fold]:
    # Numbered in order of appearance, so that subject 10 does not come before subject 2.
    people, names = pd.factorize(rows.subject)
    if len(names) < 2:
        raise DataError(
            f"{settings.protocol} needs two subjects or more; there is only {names[0]}."
        )
    if settings.protocol == "loso":
        splitter = LeaveOneGroupOut()
    else:
        count = settings.folds or min(_DEFAULT_FOLDS, len(names))
        if count > len(names):
            raise SettingsError(
                f"--folds {count} is more than the {len(names)} subjects: lower it."
            )
        splitter = GroupKFold(count, shuffle=True, random_state=settings.seed)
    folds = [Fold(n, *sides) for n, sides in enumerate(splitter.split(rows, groups=people), 1)]
    _check_classes(rows, folds)
    return folds


def subjects_of(rows: pd.DataFrame, indices: Indices) -> list[str]:
    return list(rows.subject.iloc[indices].unique())


def _check_classes(rows: pd.DataFrame, folds: list[Fold]) -> None:
    classes = set(rows.label)
    if len(classes) < 2:
        raise DataError(
            f"Every trial has the label {classes.pop()!r}. Add another class, or name another"
            " column with --target."
        )
    for fold in folds:
        if missing := classes - set(rows.label.iloc[fold.train]):
            raise DataError(
                f"The class {min(missing)!r} occurs only in subject"
                f" {', '.join(subjects_of(rows, fold.test))}, so fold {fold.number} could not learn"
                " it. Add people with that class, or remove its trials."
            )
