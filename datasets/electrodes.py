"""Recognises scalp electrodes by their names, and places them in space and on the 9x9 grid."""

import itertools
import re
from collections.abc import Sequence
from functools import cache

import mne
import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from spiking.datasets.trial import Signal

GRID_SIZE = 9
# The customary grid of DEAP and SEED, the nose at the top.
_GRID = """
    .    .    .    Fp1  Fpz  Fp2  .    .    .
    .    .    .    AF3  .    AF4  .    .    .
    F7   F5   F3   F1   Fz   F2   F4   F6   F8
    FT7  FC5  FC3  FC1  FCz  FC2  FC4  FC6  FT8
    T7   C5   C3   C1   Cz   C2   C4   C6   T8
    TP7  CP5  CP3  CP1  CPz  CP2  CP4  CP6  TP8
    P7   P5   P3   P1   Pz   P2   P4   P6   P8
    .    PO7  PO5  PO3  POz  PO4  PO6  PO8  .
    .    .    CB1  O1   Oz   O2   CB2  .    .
"""
GRID_CELLS = {
    name: divmod(cell, GRID_SIZE) for cell, name in enumerate(_GRID.split()) if name != "."
}

_RENAMED = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}
# SEED has two electrodes over the cerebellum, which the 10-05 system lacks.
_PLACED_LIKE = {"CB1": "I1", "CB2": "I2"}
_EARS = {"A1", "A2", "M1", "M2"}
_PREFIX = re.compile(r"^EEG[\s._:-]*")
_REFERENCE = re.compile(
    r"(?<!\s)\s*+[-_:]\s*+(REF|LE|RE|AR|AV|AVG|AVE|CAR|[AM][12]([-+/]?[AM]?2)?)$"
)
_NUMBERED = re.compile(r"[A-Z]\d+")
INTERPOLATIONS = ("bicubic", "bilinear", "none")
# Keys' cubic kernel with a = -0.5, at half a step, none and half a step.
_CUBIC = np.outer([0.5625, 1, 0.5625], [0.5625, 1, 0.5625])
_NEIGHBOURS = 4


@cache
def positions() -> dict[str, NDArray[np.float64]]:
    """MNE's, in metres, with x to the right, y to the nose and z up."""
    known = dict(mne.channels.make_standard_montage("colin27_1005").get_positions()["ch_pos"])
    return known | {name: known[like] for name, like in _PLACED_LIKE.items()}


def electrode_positions(channels: Sequence[str]) -> NDArray[np.float64]:
    """`[channels, 3]`, by MNE's 10-05 montage: from 0 to 1 rightwards, forwards and upwards.

    Args:
        channels: Names of the 10-05 system, such as `Fp1`.

    Example:
        >>> spiking.datasets.electrode_positions(["Fp1", "Cz"]).shape
        (2, 3)
    """
    names = [standard_name(label) or label for label in channels]
    if unknown := [name for name in names if name not in positions()]:
        raise ValueError(f"These are not electrodes of the 10-05 system: {', '.join(unknown)}")
    # The customary cap fills the box. The few electrodes below it come to lie on its faces.
    cap = np.array([positions()[name] for name in GRID_CELLS if name not in _PLACED_LIKE])
    chosen = np.reshape([positions()[name] for name in names], (-1, 3))
    return np.asarray(np.clip((chosen - cap.min(axis=0)) / np.ptp(cap, axis=0), 0, 1))


@cache
def _standard_names() -> dict[str, str]:
    names = set(positions()) - _EARS
    return {name.upper(): _RENAMED.get(name, name) for name in names}


def standard_name(label: str) -> str | None:
    """The 10-05 name of a channel, or None if it is not one scalp electrode."""
    return _standard_names().get(_bare(label))


def standard_names(labels: Sequence[str]) -> list[str | None]:
    """`standard_name` for each channel of one recording."""
    bare = _without_shared_reference([_bare(label) for label in labels])
    counted = _counting_letters(set(bare))
    return [
        None if _NUMBERED.fullmatch(name) and name[0] in counted else _standard_names().get(name)
        for name in bare
    ]


def _without_shared_reference(names: list[str]) -> list[str]:
    """Fp1-CPz is Fp1 if every such pair ends in CPz, and otherwise a bipolar channel."""
    halves = {name: re.split(r" ?[-:_] ?", name) for name in names}
    pairs = {n: h for n, h in halves.items() if len(h) == 2 and set(h) <= _standard_names().keys()}
    if len(pairs) < 2 or len({second for _, second in pairs.values()}) > 1:
        return names
    return [pairs[name][0] if name in pairs else name for name in names]


def _counting_letters(names: set[str]) -> set[str]:
    """Those that only number the channels: the C3 among C1 to C8 is not the 10-20 system's."""
    letters = set("ABCDEFGH") if {"A3", "A4"} <= names else set()
    for letter in "CFIOP":
        first_other = next(n for n in itertools.count(1) if f"{letter}{n}" not in _standard_names())
        if names >= {f"{letter}{n + 1}" for n in range(first_other)}:
            letters.add(letter)
    return letters


def _bare(label: str) -> str:
    return _REFERENCE.sub("", _PREFIX.sub("", label.upper().strip(" .")))


def grid_cells(names: Sequence[str]) -> dict[str, tuple[int, int]]:
    """Each electrode's row and column, apart from those with no known position, or no room.

    One that the grid does not name takes the free cell nearest to where its position puts it.
    """
    cells = {name: GRID_CELLS[name] for name in names if name in GRID_CELLS}
    free = [cell for cell in np.ndindex(GRID_SIZE, GRID_SIZE) if cell not in cells.values()]
    for name in names:
        if name not in cells and name in positions() and free:
            distances = np.linalg.norm(np.array(free) - _on_grid(name), axis=1)
            row, column = free.pop(int(distances.argmin()))
            cells[name] = row, column
    return {name: cells[name] for name in names if name in cells}


def _on_grid(name: str) -> Signal:
    """Between the cells of the nearest electrodes. The right side mirrors the left."""
    x, y, z = positions()[name]
    left = {other: cell for other, cell in GRID_CELLS.items() if cell[1] <= GRID_SIZE // 2}
    offsets = np.array([positions()[other] for other in left]) - (-abs(x), y, z)
    distances = np.linalg.norm(offsets, axis=1)
    nearest = distances.argsort()[:_NEIGHBOURS]
    closeness = 1 / (distances[nearest] ** 2 + 1e-12)
    row, column = np.average(np.array(list(left.values()))[nearest], 0, closeness)
    return np.array([row, GRID_SIZE - 1 - column if x > 0 else column])


def grid_interpolation(cells: Sequence[tuple[int, int]], kind: str) -> Signal:
    """[electrodes, 9, 9]: each electrode's weight in every cell. Measured cells are kept."""
    weights = np.zeros((len(cells), GRID_SIZE, GRID_SIZE))
    weights[(range(len(cells)), *zip(*cells, strict=True))] = 1
    measured = np.asarray(weights.any(axis=0))
    if kind == "none":
        return weights
    filled, known = weights, measured
    while not known.all():
        if kind == "bicubic":
            sums = _neighbourhoods(filled, np.ones((3, 3)))
        else:
            sums = _along_rows(filled, known) + _along_rows(filled.mT, known.T).mT
        # Each value's weights add up to 1, so these are the counts.
        counts = sums.sum(axis=0)
        filled = np.where(known, filled, sums / np.where(counts, counts, 1))
        known = known | (counts > 0)
    if kind == "bilinear":
        return filled
    smoothed = _neighbourhoods(filled, _CUBIC)
    return np.where(measured, weights, smoothed / smoothed.sum(axis=0))


def _neighbourhoods(maps: Signal, kernel: Signal) -> Signal:
    return np.asarray(ndimage.correlate(maps, kernel[None], mode="constant"))


def _along_rows(maps: Signal, known: NDArray[np.bool_]) -> Signal:
    """Straight lines between a row's known cells, level beyond them. A row with none stays 0."""
    lines = np.zeros_like(maps)
    for row in np.flatnonzero(known.any(axis=1)):
        columns = np.flatnonzero(known[row])
        lines[:, row] = [np.interp(range(GRID_SIZE), columns, each[row, columns]) for each in maps]
    return lines
