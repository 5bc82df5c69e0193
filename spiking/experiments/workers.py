"""Where turns run: the interface, and the default, which is this process."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Protocol

from spiking.experiments import turns
from spiking.experiments.preparation import Study
from spiking.experiments.turns import Finished, Paused, Task

Answer = tuple[int, Paused | Finished | Exception]  # With the fold's number.


class Workers(Protocol):
    def idle(self) -> int:
        """How many more tasks they can take now."""

    def submit(self, task: Task) -> None: ...

    def answers(self) -> Iterator[Answer]:
        """Waits a while, and gives those that have come."""


class InProcess:
    def __init__(self, study: Study, on_progress: Callable[[int, float], None]) -> None:
        self._study, self._on_progress = study, on_progress
        self._tasks: list[Task] = []

    def idle(self) -> int:
        return 1 - len(self._tasks)

    def submit(self, task: Task) -> None:
        self._tasks.append(task)

    def answers(self) -> Iterator[Answer]:
        task = self._tasks.pop()
        try:
            yield (
                task.fold,
                turns.take_turn(self._study, task, partial(self._on_progress, task.fold)),
            )
        except Exception as error:  # Whatever it was, it must not cost the other folds.
            yield task.fold, error
