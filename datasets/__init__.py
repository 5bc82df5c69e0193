"""Reads EEG recordings as trials."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

from spiking.datasets.manifest import read_manifest
from spiking.datasets.recordings import Recordings
from spiking.datasets.trial import DataError, DataWarning, Trial

__all__ = ["DataError", "DataWarning", "Trial", "load"]


def load(path: str | PathLike[str], target: str | None = None) -> Sequence[Trial]:
    """The trials that a manifest lists. Each recording is read when its trial is asked for.

    `path` is the manifest, or a folder that holds `manifest.csv`. `target` names the column of
    labels, by default `label`.
    """
    manifest = Path(path).expanduser()
    if manifest.is_dir():
        manifest /= "manifest.csv"
    return Recordings(read_manifest(manifest, target or "label"))
