"""Lays any montage out on the 9x9 grid, and fills the cells between its electrodes."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from spiking.datasets.electrodes import GRID_CELLS, GRID_SIZE, positions
from spiking.datasets.trial import Signal

INTERPOLATIONS = ("bicubic", "bilinear", "none")
# Keys' cubic kernel with a = -0.5, at half a step, none and half a step.
_CUBIC = np.outer([0.5625, 1, 0.5625], [0.5625, 1, 0.5625])
_NEIGHBOURS = 4


def place(names: Sequence[str]) -> dict[str, tuple[int, int]]:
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


def interpolation(cells: Sequence[tuple[int, int]], kind: str) -> Signal:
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
