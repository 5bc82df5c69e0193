"""Writes and reads results and predictions. In CSV, a name stays one cell and is no formula."""

import hashlib
import itertools
import json
import re
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from spiking.experiments.files import DamagedError, check_format, write_atomically
from spiking.experiments.scoring.metrics import Results

FORMAT = 1
RESULTS = "results.json"
PREDICTIONS = "predictions.csv"
REPORT = "report.html"
WEIGHTS = "weights"
PROGRESS = "progress"
# What using JSON can raise, if it has lost a key or has a value of another kind.
MALFORMED = LookupError, TypeError, ValueError, AttributeError
# A signed number is no formula, and labels such as -1 must stay as they are.
_FORMULA = re.compile(r"(?![-+](\d*+\.)?\d++\Z)'*+(\s*+[-+=@]|[\t\r])")
# Python's writer would leave a carriage return bare, and other countries' delimiters too.
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')


def save_predictions(folder: Path, predictions: pd.DataFrame) -> dict[str, str]:
    """Returns the results' `checksums`."""
    content = encode_csv(predictions.assign(format=FORMAT))
    write_atomically(folder / PREDICTIONS, content)
    return {PREDICTIONS: _digest(content)}


def load_predictions(folder: Path) -> pd.DataFrame:
    """Refuses a file that is not the one that the folder's results were computed from."""
    path, results = folder / PREDICTIONS, load_results(folder)
    cure = "Restore it from a copy, or train again into another folder."
    try:
        checksum = results.get("checksums", {}).get(PREDICTIONS)
        stored = np.array(
            [(fold["test_segments"], fold["accuracy"]) for fold in results["folds"]], float
        )
    except MALFORMED as error:
        raise DamagedError(f"{folder / RESULTS} is damaged: {error!r}. {cure}") from error
    if checksum not in (None, _digest(path.read_bytes())):
        raise DamagedError(f"{path} is damaged or was edited: it fails its checksum. {cure}")
    try:
        table = read_csv(path)
        for column in table:
            if column.startswith(("score_", "linear_score_", "cnn_score_")):
                table[column] = table[column].astype("float32")
            elif column in ("fold", "trial", "segment", "overlap"):
                table[column] = table[column].astype(int)
        found = (table.label == table.prediction).groupby(table.fold).agg(["size", "mean"])
    except MALFORMED as error:
        raise DamagedError(f"{path} is damaged: {error}. {cure}") from error
    # Earlier releases stored no checksum, but each fold's size and accuracy.
    if len(found) != len(stored) or not np.allclose(found, stored, 0) or (table.label == "").any():
        raise DamagedError(f"{path} has lost rows, or disagrees with {RESULTS}. {cure}")
    return table


def _digest(content: bytes) -> str:
    """Git and file transfers may change the ends of lines, which harms nothing."""
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()


def save_results(folder: Path, results: Results) -> None:
    parts = json.JSONEncoder(indent=2, allow_nan=False).iterencode({"format": FORMAT} | results)
    write_atomically(folder / RESULTS, (part.encode() for part in itertools.chain(parts, "\n")))


def load_results(run: str | PathLike[str]) -> Results:
    """A run's `results.json`, as a dictionary.

    Args:
        run: A run's folder, or its `results.json`.

    Example:
        >>> len(spiking.experiments.load_results("run")["folds"])
        4
    """
    path = Path(run) / RESULTS if Path(run).is_dir() else Path(run)
    if not path.exists() and (Path(run) / PROGRESS).is_dir():
        raise FileNotFoundError(f"The run in {run} is incomplete: repeat its command to go on.")
    try:
        results = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise DamagedError(f"{path} is damaged, or is not JSON: {error}") from error
    check_format(path, results.get("format") if isinstance(results, dict) else None, FORMAT)
    return dict(results)


def encode_csv(table: pd.DataFrame) -> bytes:
    columns = [
        own.map(_text) if pd.api.types.is_string_dtype(own) else own.to_numpy().astype(str)
        for _, own in table.items()
    ]
    lines = [map(_text, table.columns), *zip(*columns, strict=True)]
    return "".join(",".join(cells) + "\n" for cells in lines).encode(errors="backslashreplace")


def read_csv(path: Path) -> pd.DataFrame:
    """All text, as it was before `encode_csv`."""
    table = pd.read_csv(path, dtype=str, keep_default_na=False)
    return table.map(
        lambda cell: cell[1:] if cell[:1] == "'" and _FORMULA.match(cell[1:]) else cell
    )


def _text(cell: str) -> str:
    cell = f"'{cell}" if _FORMULA.match(cell) else cell
    return '"{}"'.format(cell.replace('"', '""')) if _NEEDS_QUOTES.search(cell) else cell
