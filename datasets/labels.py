"""Turns ratings into classes."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from spiking.datasets.collection import Choices
from spiking.datasets.trial import DataError, listed

QUADRANT = "quadrant"


@dataclass(frozen=True)
class RatingRule:
    target: str
    threshold: float

    @classmethod
    def choose(
        cls, name: str, scales: Collection[str], middle: float, choices: Choices
    ) -> "RatingRule":
        target = (choices.target or "valence").strip().casefold()
        if target not in (*scales, QUADRANT):
            offered = listed([*scales, QUADRANT])
            raise DataError(f"{name}'s targets are {offered}; got {choices.target!r}.")
        return cls(target, middle if choices.threshold is None else choices.threshold)

    def __call__(self, ratings: Mapping[str, float], source: str) -> str:
        def high(scale: str) -> bool:
            if not math.isfinite(ratings[scale]):
                raise DataError(f"{source} has no rating of {scale}: it is {ratings[scale]}.")
            return bool(ratings[scale] > self.threshold)

        if self.target == QUADRANT:
            return f"{'LH'[high('valence')]}V{'LH'[high('arousal')]}A"
        return "high" if high(self.target) else "low"

    def __str__(self) -> str:
        subject = (
            "quadrant of valence (V) and arousal (A)" if self.target == QUADRANT else self.target
        )
        return f"{subject}: high above {self.threshold:g}, and otherwise low"


def own_classes(name: str, choices: Choices) -> str:
    """Checks the choices for a set that has classes and no ratings, and describes its labels."""
    if (choices.target or "label").strip().casefold() not in ("label", "emotion"):
        raise DataError(
            f"{name} has only its own classes, and no {choices.target!r}: omit --target."
        )
    if choices.threshold is not None:
        raise DataError(f"{name} has classes rather than ratings: omit --threshold.")
    return "the data set's own classes"
