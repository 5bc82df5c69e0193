"""Re-referencing, and the amplitudes by which segments are rejected."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spiking.datasets.electrodes import standard_name
from spiking.datasets.signals import features
from spiking.datasets.trial import DataError, Signal, Trial, listed

AVERAGE = "average"


def referenced(trial: Trial, reference: Sequence[str], among: Sequence[str]) -> Trial:
    """Less the mean of the `reference` electrodes. `average` stands for all `among`."""
    if [*reference] == [AVERAGE]:
        if len(rows := _rows(trial, among)) < 2:
            raise DataError(f"--set reference=average needs two electrodes in {trial.source}.")
    else:
        wanted = [standard_name(name) or name for name in reference]
        if missing := [name for name in wanted if name not in trial.channels]:
            raise DataError(
                f"--set reference: {trial.source} has no scalp electrode {missing[0]}. Give"
                f" {AVERAGE}, or some of {listed(trial.channels)}."
            )
        rows = _rows(trial, wanted)
    before = trial.baseline
    return replace(
        trial,
        signal=trial.signal - trial.signal[rows].mean(axis=0),
        baseline=None if before is None else before - before[rows].mean(axis=0),
    )


def peak_to_peak(trial: Trial, seconds: float, count: int, among: Sequence[str]) -> Signal:
    """Of each of the first segments, the largest range of an electrode, in microvolts.

    Each is filtered alone, so that neither drift, hum nor a neighbour's artefact rejects it.
    """
    pieces = features.filtered_segments(
        trial.signal[_rows(trial, among)], trial.sfreq, seconds, count
    )
    return np.asarray(np.ptp(pieces, axis=-1).max(axis=0, initial=0))


def _rows(trial: Trial, names: Sequence[str]) -> list[int]:
    return [row for row, name in enumerate(trial.channels) if name in names or not names]
