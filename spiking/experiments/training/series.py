"""Trainings in a fixed order, as `--tune` and `--permutations` need, with one checkpoint."""

import time
from typing import Any

from spiking.experiments.data.segments import SegmentTable
from spiking.experiments.folds.splits import Fold
from spiking.experiments.settings import Settings
from spiking.experiments.training import checkpoints
from spiking.experiments.training.descent import DivergedError
from spiking.experiments.training.trained_model import classify
from spiking.experiments.training.trainer import OnProgress, Training


class PauseError(Exception):
    """The time is up. The series' `checkpoint` has what is done."""


class Series:
    """After a pause, ask for the same trainings again: those that are done return their scores."""

    def __init__(self, checkpoint: bytes | None, seconds: float, on_progress: OnProgress) -> None:
        state = checkpoints.decode(checkpoint) if checkpoint else {}
        self._scores: list[float] = state.get("scores", [])
        # What the caller keeps across pauses. Earlier releases kept it in the training's history.
        earlier = state.get("history", {})
        kept = {key: earlier[key] for key in ("origins", "seconds", "notes") if key in earlier}
        self.log: dict[str, Any] = state.get("log", kept)
        self._resumed, self._on_progress = checkpoint, on_progress
        self._deadline, self._asked, self._worked = time.monotonic() + seconds, 0, False
        self._paused: Training | None = None
        self.length = 1  # How many trainings there will be, for the share that is done.

    def train(self, table: SegmentTable, settings: Settings, fold: int) -> Training:
        if self._worked and time.monotonic() >= self._deadline:
            raise PauseError
        checkpoint, self._resumed, self._worked = self._resumed, None, True
        training = Training(table, settings, fold, checkpoint)
        seconds = self._deadline - time.monotonic()
        if not training.advance(seconds, lambda done: self._on_progress(self._share(done))):
            self._paused = training
            raise PauseError
        return training

    def score(self, table: SegmentTable, settings: Settings, fold: Fold, seeded_as: int) -> float:
        """The accuracy on the fold's test side."""
        if self._asked == len(self._scores):
            model = self.train(table.take(fold.train), settings, seeded_as).model
            found = classify(model, table.take(fold.test))
            self._scores.append(float((found.label == found.prediction).mean()))
        self._asked += 1
        return self._scores[self._asked - 1]

    def score_or_zero(
        self, table: SegmentTable, settings: Settings, fold: Fold, seed: int
    ) -> float:
        """A learning rate that diverges is a poor choice, and no reason to lose the fold."""
        try:
            return self.score(table, settings, fold, seed)
        except DivergedError:
            self._scores.append(0.0)
            return self.score(table, settings, fold, seed)

    @property
    def losses(self) -> list[float]:
        return self._paused.losses if self._paused else []

    def checkpoint(self) -> bytes:
        state = {"scores": self._scores, "log": self.log}
        if self._paused is None:
            return checkpoints.encode(state, self._share(0))
        return checkpoints.encode(state | self._paused.state(), self._share(self._paused.done))

    def _share(self, of_this_training: float) -> float:
        return min(1.0, (len(self._scores) + of_this_training) / self.length)
