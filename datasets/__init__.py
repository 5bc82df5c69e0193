"""Reads EEG recordings as trials."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

from spiking.datasets.collection import Choices
from spiking.datasets.discovery import open_data
from spiking.datasets.electrodes import electrode_positions
from spiking.datasets.trial import DataError, DataWarning, Trial

__all__ = ["DataError", "DataWarning", "Trial", "electrode_positions", "load"]


def load(
    path: str | PathLike[str],
    target: str | None = None,
    *,
    threshold: float | None = None,
    features: str | None = None,
) -> Sequence[Trial]:
    """The trials of a published data set, or of your own recordings.

    Args:
        path: A download's folder, a BIDS folder, or a manifest.
        target: The labels: a rating such as `"valence"`, `"quadrant"`, or a manifest's column.
        threshold: A rating above it is `"high"`. By default, the middle of a published set's scale.
        features: The name of features that the set supplies, to get in place of its signals.

    Returns:
        A sequence of `Trial`, each of which is read when it is asked for.

    Example:
        >>> trials = spiking.datasets.load("manifest.csv")
        >>> trials[0].subject, trials[0].seconds
        ('01', 15.0)
    """
    return open_data(Path(path), Choices(target, threshold, features))
