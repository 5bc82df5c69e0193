"""Shows a study's progress and its result in the terminal."""

import time
from collections.abc import Iterable, Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any, Self

from rich import progress

from spiking.command import terminal
from spiking.datasets.collection import Part
from spiking.datasets.trial import listed
from spiking.experiments.folds.splits import REFIT
from spiking.experiments.folds.study import Study
from spiking.experiments.reports import methods, page
from spiking.experiments.scoring import summary
from spiking.experiments.scoring.metrics import Results
from spiking.experiments.settings import caveats
from spiking.experiments.storage.results import REPORT
from spiking.experiments.workers.tasks import Job


class Display:
    """Progress bars on a terminal. A log file gets a line for each checkpoint and fold."""

    def __init__(self) -> None:
        self._runs: Sequence[str] = ()  # Their names, if there are several.
        self._console = terminal.console()
        self._bars = progress.Progress(
            progress.TextColumn("{task.description}"),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeRemainingColumn(),
            progress.TextColumn("left"),
            console=self._console,
            transient=True,
            refresh_per_second=2,  # Drawing competes with training for the cores.
            speed_estimate_period=600,
            disable=not self._console.is_terminal,
        )
        self._bar_of: dict[Job | None, progress.TaskID] = {}  # None is the whole run.
        self._done: dict[Job, float] = {}  # Of each job that was left, its share.
        self._before: dict[Job, float] = {}  # What an earlier process had done of it.
        self._noted: set[str] = set()
        self._started = 0.0
        self._leaky = False

    def __enter__(self) -> Self:
        self._bars.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._bars.stop()

    def reading(self, parts: Sequence[Part]) -> Iterable[Part]:
        task = self._bars.add_task("Reading", total=None)
        yield from self._bars.track(parts, task_id=task)
        self._bars.remove_task(task)

    def note(self, message: str) -> None:
        if message not in self._noted:
            self._noted.add(message)
            self._say(f"Note: {message}", "yellow")

    def introduce(self, study: Study, backend: str | None, folder: Path) -> None:
        rows = study.table.rows
        classes = ", ".join(f"{count} {name}" for name, count in rows.label.value_counts().items())
        self._say(
            f"{study.data}: {rows.subject.nunique()} subjects, {len(study.table.channels)}"
            f" electrodes, {len(rows)} segments ({classes})."
        )
        how = f" with the {backend} back end" if backend else ""
        self._say(f"Training {study.settings.model}{how}, {len(study.folds)} folds, in {folder}.")
        self._leaky = study.settings.leaky

    def introduce_several(self, names: Sequence[str], study: Study, folder: Path) -> None:
        people = study.table.rows.subject.nunique()
        self._say(f"{study.data}: {people} subjects, {len(study.folds)} folds.")
        self._say(f"Training {len(names)} runs in {folder}.")
        self._runs, self._leaky = names, study.settings.leaky

    def start(self, left: Sequence[Job]) -> None:
        self._started, self._done = time.monotonic(), dict.fromkeys(left, 0.0)
        self._bar_of[None] = self._bars.add_task("Whole run", total=len(left))

    def progress(self, job: Job, done: float) -> None:
        if job not in self._bar_of:
            self._bar_of[job] = self._bars.add_task(self._title(job), total=1)
        self._done[job] = done
        self._bars.update(self._bar_of[job], completed=done)
        self._bars.update(self._bar_of[None], completed=sum(self._done.values()))

    def resume(self, job: Job, done: float) -> None:
        self._before[job] = self._done[job] = done
        self._say(f"{self._title(job)} goes on from its checkpoint, at {done:.0%}.")

    def pause(self, job: Job, losses: Sequence[float]) -> None:
        if losses and not self._console.is_terminal:
            self._say(
                f"{self._title(job)}: epoch {len(losses)}, loss {losses[-1]:.4g} {self._left()}"
            )

    def finish(self, job: Job, record: dict[str, Any]) -> None:
        self._settle(job)
        result = f"{record['accuracy']:.1%}" if job.fit.shuffled else "trained"
        if record.get("test_subjects"):
            people = listed(record["test_subjects"], 8)
            result = f"{record['accuracy']:.1%}{' (leaky)' * self._leaky} on subject {people}"
        if tuned := record.get("tuned"):
            result += ", with " + listed(f"{key}={value}" for key, value in tuned.items())
        self._say(f"{self._title(job)}: {result} {self._left()}")

    def fail(self, job: Job, cause: str) -> None:
        self._settle(job)
        self._say(f"{self._title(job)} failed. {cause}", "red")

    def _settle(self, job: Job) -> None:
        self.progress(job, 1)
        self._bars.remove_task(self._bar_of.pop(job))

    def _left(self) -> str:
        done = sum(self._done.values())
        pace = (time.monotonic() - self._started) / max(done - sum(self._before.values()), 1e-9)
        return f"({timedelta(seconds=round(pace * (len(self._done) - done)))} left)"

    def conclude(self, results: Results, folder: Path) -> None:
        table = terminal.table("Model", numbers=["Accuracy", "95% interval"])
        for name, score in page.contestants(results).items():
            low, high = score["interval"]
            table.add_row(name, f"{score['accuracy']:.1%}", f"{low:.1%} to {high:.1%}")
        self._console.print(table)
        for line in summary.describe_permutations(results):
            self._say(line)
        if results.get("leaky"):
            self._say(caveats.LEAKY, "bold red")
        for sentence in caveats.of(results):
            self._say(sentence, "yellow")
        self._say(f"{results['data']}: {methods.in_brief(results)}")
        for line in summary.describe_findings(results.get("findings", {})):
            self._say(line)
        self._say(f"Report: {folder / REPORT}")

    def _say(self, message: str, style: str | None = None) -> None:
        self._console.print(message, style=style, soft_wrap=True)

    def _title(self, job: Job) -> str:
        title = f"{'Permutation' if job.fit.shuffled else 'Fold'} {job.fit.number}"
        title = "All subjects" if job.fit.number == REFIT else title
        return f"{self._runs[job.run]}, {title.lower()}" if self._runs else title
