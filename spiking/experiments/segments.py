"""Turns trials into one table of segments, on the electrodes that they all have."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from spiking.datasets.trial import DataError, Trial, warn
from spiking.models.recipe import Recipe, Segments


@dataclass(frozen=True)
class SegmentTable:
    features: Segments
    channels: list[str]
    rows: pd.DataFrame  # subject, session, trial, segment and label, one row per segment.

    def take(self, indices: NDArray[np.intp]) -> "SegmentTable":
        return SegmentTable(self.features[indices], self.channels, self.rows.iloc[indices])


def tabulate(
    trials: Iterable[Trial], recipe: Recipe, channels: Sequence[str] | None = None
) -> SegmentTable:
    """Reads one trial at a time. Every trial must have `channels`, if they are given."""
    parts: list[tuple[Segments, tuple[str, ...]]] = []
    rows = []
    shared: list[str] | None = None
    owners: dict[bytes, tuple[str, str]] = {}
    for trial in trials:
        if missing := [name for name in channels or () if name not in trial.channels]:
            raise DataError(
                f"{trial.source} lacks electrodes that the model needs: {_list(missing)}."
            )
        seconds = trial.signal.shape[1] / trial.sfreq
        if seconds < recipe.segment_seconds:
            warn(
                f"Left out {trial.source}: it lasts {seconds:g} s, and one segment takes"
                f" {recipe.segment_seconds:g} s."
            )
            continue
        segments = recipe.segments(trial)
        _refuse_copy(trial, owners)
        shared = list(channels) if channels else _narrow(shared, trial)
        parts.append((segments, trial.channels))
        place = (trial.subject, trial.session, trial.index)
        rows += [(*place, number, trial.label) for number in range(len(segments))]
    if shared is None:
        raise DataError(
            f"No trial is as long as one segment, {recipe.segment_seconds:g} s. Shorten the"
            " segments with --set frames=N."
        )
    left_out = sorted({name for _, names in parts for name in names} - set(shared))
    if left_out and not channels:
        warn(f"Dropped electrodes that some recordings lack: {_list(left_out)}.")
    used = _usable(shared, recipe)
    features = [segments[..., [names.index(name) for name in used]] for segments, names in parts]
    columns = ["subject", "session", "trial", "segment", "label"]
    return SegmentTable(np.concatenate(features), used, pd.DataFrame(rows, columns=columns))


def _narrow(shared: list[str] | None, trial: Trial) -> list[str]:
    kept = [name for name in shared or trial.channels if name in trial.channels]
    if not kept:
        raise DataError(
            f"{trial.source} shares no electrode with all the recordings before it. Study"
            " recordings from different caps separately."
        )
    return kept


def _usable(shared: list[str], recipe: Recipe) -> list[str]:
    used = recipe.electrodes(shared)
    if not used:
        raise DataError(f"This model has no place for any of {_list(shared)}: try --model linear.")
    if unused := [name for name in shared if name not in used]:
        warn(f"Dropped electrodes that this model has no place for: {_list(unused)}.")
    return used


def _refuse_copy(trial: Trial, owners: dict[bytes, tuple[str, str]]) -> None:
    digest = hashlib.sha256(np.ascontiguousarray(trial.signal).data).digest()
    subject, source = owners.setdefault(digest, (trial.subject, trial.source))
    if subject != trial.subject:
        raise DataError(
            f"{trial.source} holds the same signal as {source}, under another subject. That would"
            " put it in training and test: keep one."
        )


def _list(names: Iterable[str]) -> str:
    return ", ".join(names)
