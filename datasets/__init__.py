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
    """The trials of a published data set, or of a manifest. Each is read when it is asked for.

    `target` names the labels: a rating, "quadrant", or a manifest's column. A rating above
    `threshold` is "high". `features` names features that the set supplies, to get in place of
    its signals.
    """
    return open_data(Path(path), Choices(target, threshold, features))
