"""Runs prepared studies: hands out tasks on the folds that are left, and stores what returns."""

from collections import deque
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from importlib import util
from typing import Any, Protocol

from spiking.datasets.trial import DataError
from spiking.experiments import provenance
from spiking.experiments.folds.splits import REFIT, Fit
from spiking.experiments.folds.study import Study
from spiking.experiments.reports import page
from spiking.experiments.scoring.metrics import Results
from spiking.experiments.scoring.summary import permutation_test, summarize
from spiking.experiments.settings import SettingsError
from spiking.experiments.storage import results
from spiking.experiments.storage.run_folder import RunFolder
from spiking.experiments.training.checkpoints import share_done
from spiking.experiments.training.descent import DivergedError
from spiking.experiments.workers.tasks import Finished, InProcess, Job, Paused, Task, Workers


class IncompleteError(RuntimeError):
    """Some folds failed. The others are stored."""


class Observer(Protocol):
    def note(self, message: str) -> None: ...
    def start(self, left: Sequence[Job]) -> None: ...
    def progress(self, job: Job, done: float) -> None: ...
    def resume(self, job: Job, done: float) -> None: ...
    def pause(self, job: Job, losses: Sequence[float]) -> None: ...
    def finish(self, job: Job, record: dict[str, Any]) -> None: ...
    def fail(self, job: Job, cause: str) -> None: ...


@dataclass(frozen=True)
class Execution:
    """How a study runs, which is no part of what it is."""

    jobs: int = 1
    scheduler: str | None = None
    checkpoint_seconds: float = 120.0
    wait_seconds: float = 3600.0  # For a scheduler without workers to get some.

    def __post_init__(self) -> None:
        if self.jobs < 1:
            raise SettingsError(f"--jobs must be at least 1; got {self.jobs}.")
        if self.scheduler is not None and self.jobs > 1:
            raise SettingsError("--jobs starts workers, and --scheduler has its own: give one.")
        if not self.checkpoint_seconds >= 0:
            raise SettingsError("--checkpoint-seconds must be at least 0.")
        if not self.wait_seconds >= 0:
            raise SettingsError("--wait-seconds must be at least 0.")
        if self.needs_dask and not util.find_spec("distributed"):
            raise SettingsError(
                '--jobs and --scheduler need Dask: run pip install ".[cluster]" in the checkout.'
            )

    @property
    def needs_dask(self) -> bool:
        return self.jobs > 1 or self.scheduler is not None


def run(
    studies: Sequence[Study], folders: Sequence[RunFolder], execution: Execution, observer: Observer
) -> list[Results]:
    """All studies share the workers. One's failure costs no other its results."""
    left, failures = [], {}
    for number, (study, folder) in enumerate(zip(studies, folders, strict=True)):
        for note in folder.discard_damaged(study):
            observer.note(note)
        own = [Job(number, fit) for fit in folder.left(study)]
        for note in provenance.differences(folder.origins(study), study.sketch) if own else ():
            observer.note(note)
        left += own
    if done := (total := sum(len(study.fits) for study in studies)) - len(left):
        observer.note(f"{done} of {total} are done already.")
    if left:
        with _workers(studies, execution, len(left), observer) as workers:
            observer.start(left)
            failures = _work_through(left, folders, workers, execution.checkpoint_seconds, observer)
    found, complaints = [], []
    for number, (study, folder) in enumerate(zip(studies, folders, strict=True)):
        causes = {job.fit: cause for job, cause in sorted(failures.items()) if job.run == number}
        try:
            found.append(_conclude(study, folder, causes, observer))
        except IncompleteError as error:
            complaints.append(f"{folder.path}: " * (len(studies) > 1) + str(error))
    if complaints:
        raise IncompleteError("\n".join(complaints))
    return found


def _conclude(
    study: Study, folder: RunFolder, failures: dict[Fit, str], observer: Observer
) -> Results:
    missing = {
        str(fit.number): cause
        for fit, cause in failures.items()
        if not fit.shuffled and fit.number != REFIT
    }
    outcomes = [outcome for fold in study.folds if (outcome := folder.outcome(Fit(fold.number)))]
    target = folder.path / results.PROGRESS if missing else folder.path
    summary, predictions = {}, None
    if folder.complete:
        summary = results.load_results(target)
    elif outcomes:
        summary, predictions = summarize(study, outcomes, missing)
        for note in summary["notes"]:
            observer.note(note)
        summary["checksums"] = results.save_predictions(target, predictions)
    shuffles = [] if failures else folder.permutations(study)
    if len(shuffles) > len(summary.get("permutations", {}).get("accuracies", ())):
        predictions = results.load_predictions(target) if predictions is None else predictions
        summary["permutations"] = permutation_test(summary["accuracy"], shuffles)
        summary["settings"]["permutations"] = len(shuffles)
    if predictions is not None:
        page.save_report(target, summary, predictions, folder.path)
        results.save_results(target, summary)  # Last, since it says that the run is complete.
    if failures:
        what = "a permutation" if all(fit.shuffled for fit in failures) else "the refit"
        what = f"{len(missing)} of {len(study.folds)} folds" if missing else what
        shown = f" The others are in {target / results.REPORT}." * bool(outcomes and missing)
        raise IncompleteError(
            f"The run is INCOMPLETE: {what} failed. {next(iter(failures.values()))}{shown}"
        )
    folder.drop_progress()
    return summary


def _workers(
    studies: Sequence[Study], execution: Execution, fits: int, observer: Observer
) -> AbstractContextManager[Workers]:
    if not execution.needs_dask:
        return nullcontext(InProcess(studies, observer.progress))
    from spiking.experiments.workers import cluster  # It loads Dask.

    jobs, patience = min(execution.jobs, fits), execution.wait_seconds
    return cluster.connected(studies, jobs, execution.scheduler, patience, observer.note)


def _work_through(
    jobs: Sequence[Job],
    folders: Sequence[RunFolder],
    workers: Workers,
    seconds: float,
    observer: Observer,
) -> dict[Job, str]:
    """Returns why each job failed that did."""
    waiting, unsettled, failures = deque(jobs), set(jobs), {}
    checkpoints: dict[Job, bytes] = {}
    while unsettled:
        for _ in range(workers.idle(len(waiting))):
            job = waiting.popleft()
            checkpoint = checkpoints.pop(job, None)
            if checkpoint is None and (checkpoint := folders[job.run].checkpoint(job.fit)):
                observer.resume(job, share_done(checkpoint))
            workers.submit(Task(job, seconds, checkpoint))
        for job, answer in workers.answers():
            folder = folders[job.run]
            if isinstance(answer, Paused):
                checkpoints[job] = answer.checkpoint
                waiting.appendleft(job)
                _try_to_keep(answer.checkpoint, job.fit, folder, observer)
                observer.progress(job, share_done(answer.checkpoint))
                observer.pause(job, answer.losses)
                continue
            unsettled.remove(job)
            if isinstance(answer, Finished):
                folder.store(job.fit, answer.weights, answer.outcome)
                for note in answer.outcome["notes"]:
                    observer.note(note)
                observer.finish(job, answer.outcome["record"])
            else:
                known = isinstance(answer, DivergedError | SettingsError | DataError)
                failures[job] = str(answer) if known else f"{type(answer).__name__}: {answer}"
                observer.fail(job, failures[job])
                if isinstance(answer, DivergedError):
                    folder.drop_checkpoint(job.fit)
    return failures


def _try_to_keep(checkpoint: bytes, fit: Fit, folder: RunFolder, observer: Observer) -> None:
    """The smaller weights may still fit on a disk that a checkpoint does not."""
    try:
        folder.store_checkpoint(fit, checkpoint)
    except OSError as error:
        observer.note(f"Going on without a new checkpoint: {error.strerror or error}.")
