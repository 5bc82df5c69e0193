"""What MNE leaves out of EEGLAB's epochs: which of the events in each it is time-locked to."""

from pathlib import Path
from typing import Any

import numpy as np

from spiking.datasets.formats import events, matlab, text
from spiking.datasets.trial import warn

Named = list[tuple[str, str]]  # Each epoch's name and code.


def locking_events(path: Path, by_mne: Named, sfreq: float) -> tuple[Named, list[float]]:
    """The events at time 0, and their seconds in the continuous recording if the file has those.

    MNE names an epoch after all the events inside it, the next trial's stimulus too.
    """
    present = [name for name in ("EEG", "epoch", "urevent") if name in matlab.shapes(path)]
    content = matlab.read(path, present)
    content = content.get("EEG", content)
    epochs, originals = (_structs(content.get(name)) for name in ("epoch", "urevent"))
    if len(epochs) != len(by_mne):
        return by_mne, []
    names, onsets, unlocked = [], [], 0
    for epoch, (joined, _) in zip(epochs, by_mne, strict=True):
        kinds, milliseconds, numbers = (
            _items(epoch.get(f"event{field}")) for field in ("type", "latency", "urevent")
        )
        distances = np.abs(np.array(milliseconds[: len(kinds)], float)) * sfreq / 1e3
        nearest = distances.min(initial=1.0)
        at_zero = np.flatnonzero(distances <= nearest + 0.01).tolist()
        unlocked += len(kinds) > 1 and not at_zero
        names.append("/".join(_name(kinds[n]) for n in at_zero) if at_zero else joined)
        if at_zero and len(numbers) == len(kinds) and 1 <= numbers[at_zero[0]] <= len(originals):
            onsets.append(float(originals[int(numbers[at_zero[0]]) - 1]["latency"]) / sfreq)
    if unlocked:
        warn(
            f"{path.name} has epochs without an event at time 0: {unlocked}. Each answers to every"
            " event inside it."
        )
    # MNE counts the names as it meets them, and its 1 must not be taken for the file's event 1.
    if names == [name for name, _ in by_mne] and not any(map(text.is_number, names)):
        return by_mne, onsets
    return [(name, "") for name in names], onsets


def _structs(value: Any) -> list[dict[str, Any]]:
    """Version 7.3 gives an array of structs as one struct of lists."""
    if isinstance(value, dict):
        columns = {key: own if isinstance(own, list) else [own] for key, own in value.items()}
        return [
            dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=False)
        ]
    return [each for each in _items(value) if isinstance(each, dict)]


def _items(value: Any) -> list[Any]:
    found = [] if value is None else value if isinstance(value, list) else np.ravel(value).tolist()
    return [each for each in found if np.size(each)]


def _name(kind: Any) -> str:
    return kind.strip() if isinstance(kind, str) else events.plain(np.ravel(kind)[0])
