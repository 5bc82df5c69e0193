"""Recordings that are not one run of samples: those with pauses, and those cut into epochs."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spiking.datasets.formats.events import Event
from spiking.datasets.formats.stored import Stored
from spiking.datasets.trial import DataError, Signal, warn

_PAIRS_COMPARED, _FEWEST_SHARED, _LEAST_CORRELATION = 32, 8, 0.5


def with_pauses(
    path: Path, joined: Stored, firsts: Sequence[int], times: Sequence[float]
) -> Stored:
    """Puts the stretch from each of the `firsts` at its time. The pauses hold 0, and are bad."""
    lengths = np.diff([*firsts, joined.samples])
    starts = np.rint(np.subtract(times, times[0]) * joined.sfreq).astype(np.int64)
    stops = starts + lengths
    if (starts[1:] < stops[:-1]).any():
        raise DataError(f"{path.name} goes back in time. Export it again, in one piece.")
    if len(starts) == 1:
        return joined
    pauses = [
        (a / joined.sfreq, b / joined.sfreq)
        for a, b in zip(stops[:-1].tolist(), starts[1:].tolist(), strict=True)
    ]
    warn(
        f"{path.name} has pauses: {len(pauses)}, of {sum(b - a for a, b in pauses):.1f} s in all."
        " Times count through them, and they are left out."
    )

    def read(channels: list[int], start: int, stop: int) -> Signal:
        signal = np.zeros((len(channels), stop - start))
        for n in np.flatnonzero((starts < stop) & (stops > start)).tolist():
            low, high, shift = max(start, starts[n]), min(stop, stops[n]), firsts[n] - starts[n]
            signal[:, low - start : high - start] = joined.read(
                channels, int(low + shift), int(high + shift)
            )
        return signal

    return replace(joined, samples=int(stops[-1]), read=read, pauses=pauses)


def of_epochs(
    labels: Sequence[str],
    sfreq: float,
    epochs: Sequence[NDArray[Any]],
    microvolts: Signal | float,
    first_times: Sequence[float],
    names: Sequence[tuple[str, str]],
    recorded_at: Sequence[float] = (),
) -> Stored:
    """Each is channels x samples, and has a name and a code. They lie end to end.

    `recorded_at` has the second at which each began, in the recording that they were cut from.
    """
    edges = np.cumsum([0, *(each.shape[1] for each in epochs)]).tolist()
    worth = np.broadcast_to(microvolts, len(labels))

    def read(channels: list[int], start: int, stop: int) -> Signal:
        touched = range(np.searchsorted(edges, start, "right") - 1, np.searchsorted(edges, stop))
        parts = [epochs[n][channels, max(0, start - edges[n]) : stop - edges[n]] for n in touched]
        return np.asarray(np.concatenate(parts, axis=1, dtype=np.float64) * worth[channels, None])

    starts = [round(seconds * sfreq) for seconds in recorded_at]
    origins = starts if _overlap_as_stated(epochs, starts) else [None] * len(epochs)
    events = [
        Event(name, first / sfreq - time, 0, code, epoch=(first, last), origin=origin)
        for (name, code), time, first, last, origin in zip(
            names, first_times, edges[:-1], edges[1:], origins, strict=True
        )
    ]
    return Stored(labels, sfreq, edges[-1], read, events=events, in_memory=True)


def _overlap_as_stated(epochs: Sequence[NDArray[Any]], starts: Sequence[int]) -> bool:
    """Epochs that were made from an array have made-up times, so the signals have to agree."""
    order = np.argsort(starts).tolist()
    if len(starts) != len(epochs) or np.ptp(starts) < len(starts):
        return False
    pairs = [
        (epochs[earlier][:, starts[later] - starts[earlier] :], epochs[later])
        for earlier, later in pairwise(order)
        if starts[later] + _FEWEST_SHARED <= starts[earlier] + epochs[earlier].shape[1]
    ]
    if not pairs:
        return True
    compared = pairs[:: 1 + len(pairs) // _PAIRS_COMPARED]
    return bool(np.quantile([_correlation(*each) for each in compared], 0.75) > _LEAST_CORRELATION)


def _correlation(one: NDArray[Any], other: NDArray[Any]) -> float:
    """The median over the channels, in the samples that both have."""
    length = min(one.shape[1], other.shape[1])
    a, b = (np.nan_to_num(np.array(each[:, :length], float)) for each in (one, other))
    a, b = (each - each.mean(axis=1, keepdims=True) for each in (a, b))
    sizes = np.linalg.norm(a, axis=1) * np.linalg.norm(b, axis=1)
    return float(np.median((a * b).sum(axis=1)[sizes > 0] / sizes[sizes > 0])) if sizes.any() else 0
