"""Chooses settings by cross-validation within a fold's training data."""

from dataclasses import replace
from statistics import fmean
from typing import Any

from spiking.experiments.folds.inner import inner_folds
from spiking.experiments.folds.splits import Fold
from spiking.experiments.folds.study import Study
from spiking.experiments.training.series import Series


def plan(study: Study, fold: int) -> list[Fold]:
    """The inner folds, as places among all the study's rows."""
    if not study.settings.tune:
        return []
    rows = study.training_rows(fold)
    inner = inner_folds(study.table.outline(rows), study.settings)
    return [Fold(each.number, rows[each.test], rows[each.pool]) for each in inner]


def choose(
    study: Study, fold: int, inner: list[Fold], series: Series
) -> tuple[Study, dict[str, Any]]:
    """The study with the best candidate, or the first of equals; and the fold's record of it."""
    if not inner:
        return study, {}
    tried, keys = [], list(study.settings.grid)
    for recipe, table in study.candidates:
        settings = replace(study.settings, recipe=recipe)
        accuracy = fmean(series.score_or_zero(table, settings, each, fold) for each in inner)
        tried.append(({key: getattr(recipe, key) for key in keys}, round(accuracy, 12)))
    best = max(range(len(tried)), key=lambda place: tried[place][1])
    tuning = [{"settings": values, "accuracy": accuracy} for values, accuracy in tried]
    return study.choosing(*study.candidates[best]), {"tuned": tried[best][0], "tuning": tuning}
