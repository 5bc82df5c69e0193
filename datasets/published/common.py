"""What the readers of published data sets share."""

import os
from collections.abc import Collection, Hashable, Iterable
from pathlib import Path
from typing import TypeVar

from spiking.datasets.collection import Choices
from spiking.datasets.electrodes import GRID_CELLS
from spiking.datasets.trial import DataError, listed, warn

Key = TypeVar("Key", bound=Hashable)

# SEED, SEED-IV and MPED number their 62 electrodes as the grid is read: row by row.
CAP_62 = tuple(GRID_CELLS)
FIVE_BANDS = ("delta", "theta", "alpha", "beta", "gamma")


def common_folder(files: Iterable[Path]) -> Path:
    return Path(os.path.commonpath([path.parent for path in files]))


def first_of_each(name: str, files: Iterable[tuple[Key, Path]]) -> dict[Key, Path]:
    """Where a download was unpacked twice, each recording must still count once."""
    chosen: dict[Key, Path] = {}
    ignored = set()
    for key, path in files:
        if chosen.setdefault(key, path).suffix == path.suffix and chosen[key] != path:
            ignored.add(str(path.parent))
    if ignored:
        warn(f"Ignored second copies of {name}'s files in {listed(sorted(ignored))}.")
    return chosen


def report_partial(name: str, people: Collection[str], expected: int) -> None:
    if len(people) < expected:
        warn(f"This copy of {name} has {len(people)} of its {expected} people: {listed(people)}.")


def refuse_features(name: str, choices: Choices) -> None:
    if choices.features is not None:
        raise DataError(f"{name} has no features to choose from: omit --features.")


def choose_features(name: str, wanted: str, offered: Collection[str]) -> str:
    for kind in offered:
        if kind.casefold() == wanted.casefold():
            return kind
    found = f"its features here are {listed(offered)}" if offered else "no features are here"
    raise DataError(f"This copy of {name} has no features {wanted!r}: {found}.")
