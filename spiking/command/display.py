"""Shows a study's progress and its result in the terminal."""

import time
from collections.abc import Iterable, Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any, Self

from rich import box, progress
from rich.console import Console
from rich.table import Column, Table

from spiking.datasets.collection import Part
from spiking.datasets.trial import listed
from spiking.experiments import findings, report
from spiking.experiments.preparation import Study
from spiking.experiments.results import REPORT, Results


class Display:
    """Progress bars on a terminal. A log file gets one line per fold, with the time left."""

    def __init__(self) -> None:
        # Subjects and labels are the user's text, so nothing is read as markup.
        self._console = Console(markup=False, highlight=False, emoji=False)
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
        self._tasks: list[progress.TaskID] = []
        self._started, self._steps, self._done = 0.0, 0, 0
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
        self._say(f"Note: {message}", "yellow")

    def introduce(self, study: Study) -> None:
        rows = study.table.rows
        classes = ", ".join(f"{count} {name}" for name, count in rows.label.value_counts().items())
        self._say(
            f"{study.data}: {rows.subject.nunique()} subjects, {len(study.table.channels)}"
            f" electrodes, {len(rows)} segments ({classes})."
        )
        backend = f" with the {study.backend} back end" if study.backend else ""
        self._say(f"Training {study.settings.model}{backend}, {len(study.folds)} folds.")
        self._leaky = study.settings.leaky

    def start(self, steps: int) -> None:
        self._started, self._steps = time.monotonic(), steps
        self._tasks = [self._bars.add_task(title, total=steps) for title in ("", "Whole run")]

    def start_fit(self, title: str, steps: int) -> None:
        self._bars.reset(self._tasks[0], total=steps, description=title)

    def step(self) -> None:
        self._done += 1
        for task in self._tasks:
            self._bars.advance(task)

    def finish_fold(self, record: dict[str, Any]) -> None:
        left = (time.monotonic() - self._started) * (self._steps - self._done) / self._done
        self._say(
            f"Fold {record['fold']}: {record['accuracy']:.1%}{' (leaky)' * self._leaky} on subject"
            f" {listed(record['test_subjects'], 8)} ({timedelta(seconds=round(left))} left)"
        )

    def conclude(self, results: Results, folder: Path) -> None:
        numbers = (Column(title, justify="right") for title in ("Accuracy", "95% interval"))
        table = Table("Model", *numbers, box=box.SIMPLE_HEAD)
        for name, score in report.contestants(results).items():
            low, high = score["interval"]
            table.add_row(name, f"{score['accuracy']:.1%}", f"{low:.1%} to {high:.1%}")
        self._console.print(table)
        if results["leaky"]:
            self._say(report.LEAK_WARNING, "bold red")
        self._say(f"{results['data']}: {report.describe_method(results)}")
        for line in findings.describe(results["findings"]):
            self._say(line)
        self._say(f"Report: {folder / REPORT}")

    def _say(self, message: str, style: str | None = None) -> None:
        self._console.print(message, style=style, soft_wrap=True)
