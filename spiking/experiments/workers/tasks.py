"""A stretch of work on one fold. It touches no file, so it can run in this process or any other.

A fold that is not done after its task hands back a checkpoint, with which its next task starts.
"""

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from statistics import fmean
from typing import Any, NamedTuple, Protocol

import torch

from spiking.experiments import provenance
from spiking.experiments.folds import shuffling
from spiking.experiments.folds.splits import REFIT, Fit
from spiking.experiments.folds.study import Study
from spiking.experiments.scoring.evaluation import evaluate
from spiking.experiments.storage import weights
from spiking.experiments.training import tuning
from spiking.experiments.training.series import PauseError, Series
from spiking.experiments.training.trainer import OnProgress


class Job(NamedTuple):
    run: int  # Its study's place among those that the workers have.
    fit: Fit


@dataclass(frozen=True)
class Task:
    job: Job
    seconds: float
    checkpoint: bytes | None = field(repr=False)


@dataclass(frozen=True)
class Paused:
    checkpoint: bytes = field(repr=False)
    losses: list[float]


@dataclass(frozen=True)
class Finished:
    weights: bytes | None = field(repr=False)
    # The fold's record, predictions, findings, layers, notes and origins, as plain values for JSON.
    outcome: dict[str, Any] = field(repr=False)


Answer = tuple[Job, Paused | Finished | Exception]


def run_task(study: Study, task: Task, on_progress: OnProgress) -> Paused | Finished:
    started, fit = time.perf_counter(), task.job.fit
    backend = study.settings.running_backend()
    series = Series(task.checkpoint, task.seconds, on_progress)
    log, finished = series.log, None
    origins = log.setdefault("origins", [provenance.UNRECORDED] if task.checkpoint else [])
    if (origin := {"versions": provenance.versions(), "features": study.sketch}) not in origins:
        origins.append(origin)
    with warnings.catch_warnings(record=True) as caught, suppress(PauseError):
        warnings.simplefilter("always", RuntimeWarning)
        finished = (_permutation if fit.shuffled else _fold)(study, fit, series)
    log["seconds"] = round(log.get("seconds", 0) + time.perf_counter() - started, 2)
    log["notes"] = [*dict.fromkeys([*log.get("notes", []), *(str(w.message) for w in caught)])]
    if finished is None:
        return Paused(series.checkpoint(), series.losses)
    finished.outcome.update(notes=log["notes"], origins=origins)
    how = {"seconds": log["seconds"], "backend": backend, "threads": torch.get_num_threads()}
    finished.outcome["record"] |= how
    return finished


def _fold(study: Study, fit: Fit, series: Series) -> Finished:
    inner = tuning.plan(study, fit.number)
    series.length = 1 + len(inner) * len(study.candidates)
    study, choice = tuning.choose(study, fit.number, inner, series)
    fold = None if fit.number == REFIT else study.folds[fit.number - 1]
    table = study.table.take(fold.train) if fold else study.table
    training = series.train(table, study.settings, fit.number)
    outcome = evaluate(study, fold, training.model) if fold else {"record": {}}
    outcome["record"] |= choice | {k: v for k, v in training.history.items() if k not in series.log}
    model = replace(training.model, _labelling=study.labelling)
    return Finished(weights.encode(model) if study.keeps_weights(fit) else None, outcome)


def _permutation(study: Study, fit: Fit, series: Series) -> Finished:
    """All that the run itself does to reach its accuracy, tuning too."""
    study = shuffling.permuted(study, fit.number)
    plans = [tuning.plan(study, fold.number) for fold in study.folds]
    series.length = len(plans) + sum(map(len, plans)) * len(study.candidates)
    accuracies = []
    for fold, inner in zip(study.folds, plans, strict=True):
        chosen = tuning.choose(study, fold.number, inner, series)[0]
        accuracies.append(series.score(chosen.table, chosen.settings, fold, fold.number))
    return Finished(None, {"record": {"accuracy": fmean(accuracies)}})


class Workers(Protocol):
    def idle(self, waiting: int) -> int:
        """How many more tasks they can take now, of those that are waiting."""

    def submit(self, task: Task) -> None: ...

    def answers(self) -> Iterator[Answer]:
        """Waits a while, and gives those that have come."""


class InProcess:
    def __init__(self, studies: Sequence[Study], on_progress: Callable[[Job, float], None]) -> None:
        self._studies, self._on_progress = studies, on_progress
        self._tasks: list[Task] = []

    def idle(self, waiting: int) -> int:
        return min(waiting, 1 - len(self._tasks))

    def submit(self, task: Task) -> None:
        self._tasks.append(task)

    def answers(self) -> Iterator[Answer]:
        job = (task := self._tasks.pop()).job
        try:
            yield job, run_task(self._studies[job.run], task, partial(self._on_progress, job))
        except Exception as error:  # Whatever it was, it must not cost the other folds.
            yield job, error
