"""Describes a data set, and finds what is wrong with it, without training."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from spiking.datasets import names
from spiking.datasets.collection import Choices, Part
from spiking.datasets.discovery import open_data
from spiking.datasets.trial import UNKNOWN_SUBJECT, DataError, collected_notes, merged, warn
from spiking.experiments.data import cache, segments
from spiking.experiments.data.duplicates import overlap_groups
from spiking.experiments.data.trials import SegmentedTrial, TrialInfo
from spiking.models.common.recipe import Recipe
from spiking.models.common.segmentations import Segmentation

FORMAT = 1


def describe_data(
    path: Path,
    choices: Choices,
    reading: Callable[[Sequence[Part]], Iterable[Part]],
    recipe: Recipe,
    may_shorten: bool,
) -> dict[str, Any]:
    """Goes on past a file that cannot be used, so that one call finds them all."""
    folder, channels = cache.default_folder(), []
    with collected_notes() as notes, cache.limited(folder):
        data = open_data(path, choices)
        segmented, errors = _usable(reading(data.parts), recipe.segmentation, folder)
        if may_shorten and (shorter := segments.shortened_to_fit(segmented, recipe)):
            recipe = shorter
            segmented, errors = _usable(reading(data.parts), recipe.segmentation, folder)
        trials = [trial.info for trial in segmented]
        try:
            if (narrowed := segments.over_those_used(segmented, recipe)) != recipe.segmentation:
                segmented, errors = _usable(reading(data.parts), narrowed, folder)
            names.warn_of_lookalikes("labels", (info.label for info in trials))
            channels = segments.choose_inputs(trials, recipe).channels if trials else []
            overlap_groups(segmented)
            _warn_of_impossible_splits(trials)
            if segmented:
                segments.long_enough(segmented, recipe)
        except DataError as error:
            errors.append(str(error))
    others = [name for info in trials for name in info.channels + info.dropped]
    seconds = [info.seconds for info in trials if info.seconds is not None]
    return {
        "format": FORMAT,
        "dataset": data.name,
        "path": str(data.location),
        "labels": data.labels,
        "features": trials[0].features if trials else None,
        "subjects": _by_subject(trials),
        "trials": len(trials),
        "seconds": [min(seconds), max(seconds)] if seconds else None,
        "classes": _classes(trials),
        "stimuli": len({info.stimulus for info in trials} - {None}),
        "channels": channels,
        "dropped_channels": [name for name in dict.fromkeys(others) if name not in channels],
        "sfreq": sorted({info.sfreq for info in trials} - {0}),
        "warnings": merged(notes),
        "errors": errors,
    }


def _usable(
    parts: Iterable[Part], segmentation: Segmentation, folder: Path | None
) -> tuple[list[SegmentedTrial], list[str]]:
    """The trials, and why the other files cannot be read."""
    segmented, errors = [], []
    for part in parts:
        try:
            segmented += cache.segmented_trials(part, [segmentation], folder)[0]
        except DataError as error:
            errors.append(str(error))
    return segmented, errors


def _classes(trials: Iterable[TrialInfo]) -> dict[str, int]:
    return dict(sorted(Counter(info.label for info in trials).items()))


def _by_subject(trials: Iterable[TrialInfo]) -> list[dict[str, Any]]:
    people: dict[str, list[TrialInfo]] = {}
    for info in trials:
        people.setdefault(info.subject, []).append(info)
    return [
        {
            "subject": subject,
            "sessions": list(dict.fromkeys(info.session for info in own)),
            "trials": len(own),
            "classes": _classes(own),
        }
        for subject, own in people.items()
    ]


def _warn_of_impossible_splits(trials: Sequence[TrialInfo]) -> None:
    people = {info.subject for info in trials}
    if people == {UNKNOWN_SUBJECT}:
        warn("The data name neither people nor trials, so only a leaky split is possible.")
    elif len(people) == 1:
        warn("There is one subject, so a model can be tested only within that person.")
    else:
        owners = Counter(label for label, _ in {(info.label, info.subject) for info in trials})
        for label in sorted(label for label, count in owners.items() if count == 1):
            warn(f"Only one subject has the class {label!r}, so it cannot be tested across people.")
    if len(_classes(trials)) == 1:
        warn(f"Every trial has the label {trials[0].label!r}.")
