"""A run's folder: claims it, and writes and reads its results."""

import json
import os
import shutil
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from spiking.experiments.files import check_format, write_atomically
from spiking.experiments.settings import SettingsError

FORMAT = 1
RESULTS = "results.json"
PREDICTIONS = "predictions.csv"
REPORT = "report.html"
WEIGHTS = "weights"
REFITTED = "model.safetensors"

Results = dict[str, Any]


def holds_run(folder: Path) -> bool:
    return any(
        (folder / name).exists() for name in (RESULTS, PREDICTIONS, REPORT, WEIGHTS, REFITTED)
    )


def check_free(folder: Path) -> None:
    try:
        if holds_run(folder):
            raise SettingsError(
                f"--out {folder} already holds a run, which will not be overwritten. Choose another"
                " folder, or delete that one."
            )
        nearest = _nearest(folder)
    except OSError as error:
        raise SettingsError(f"--out {folder} cannot be used: {error.strerror}.") from error
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise SettingsError(f"--out {folder}: {nearest} is not a folder that you can write to.")


def check_room(folder: Path, weight_bytes: int) -> None:
    if weight_bytes > (free := shutil.disk_usage(_nearest(folder)).free):
        raise SettingsError(
            f"--out {folder}: the folds' weights will take {weight_bytes / 1e9:,.1f} GB, and"
            f" {free / 1e9:,.1f} GB are free. Choose another disk, fewer folds or a smaller model."
        )


def _nearest(folder: Path) -> Path:
    return next(path for path in (folder, *folder.absolute().parents) if path.exists())


def claim(folder: Path) -> None:
    """Creates the folder of weights. Of two runs that start together, only one succeeds."""
    try:
        (folder / WEIGHTS).mkdir(parents=True)
    except OSError as error:
        check_free(folder)
        raise SettingsError(f"--out {folder} cannot be created: {error.strerror}.") from error


def release_if_unused(folder: Path) -> None:
    if not any((folder / WEIGHTS).iterdir()):
        (folder / WEIGHTS).rmdir()


def save_results(folder: Path, results: Results, predictions: pd.DataFrame) -> None:
    table = predictions.assign(format=FORMAT).to_csv(index=False, lineterminator="\n")
    write_atomically(folder / PREDICTIONS, table.encode())
    text = json.dumps({"format": FORMAT} | results, indent=2, allow_nan=False)
    write_atomically(folder / RESULTS, f"{text}\n".encode())


def load_results(run: str | PathLike[str]) -> Results:
    """The content of `results.json`, given that file or its folder."""
    path = Path(run) / RESULTS if Path(run).is_dir() else Path(run)
    try:
        results = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is damaged, or is not JSON: {error}") from error
    check_format(path, results.get("format") if isinstance(results, dict) else None, FORMAT)
    return dict(results)
