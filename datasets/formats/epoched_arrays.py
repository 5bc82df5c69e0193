"""Opens arrays with three axes, and FieldTrip's lists of trials."""

from collections.abc import Sequence
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spiking.datasets.formats import events, stored, stretches
from spiking.datasets.formats.plausibility import roughness
from spiking.datasets.formats.stored import Hints, Stored
from spiking.datasets.trial import DataError, warn

# The axes of epochs, channels and samples, as MNE and as EEGLAB order them.
_CUSTOMARY = {".npy": (0, 1, 2), ".mat": (2, 0, 1)}
_CLEARLY = 2


def in_order(path: Path, array: NDArray[Any], channels: int, hints: Hints) -> NDArray[Any]:
    """As epochs x channels x samples."""
    orders = [each for each in permutations(range(3)) if array.shape[each[1]] == channels]
    if not orders:
        raise stored.wrong_names(path, hints, f"epochs in the shape {array.shape}")
    # EEG changes least from one sample to the next. Failing that, samples outnumber epochs.
    corner = np.nan_to_num(np.array(array[:64, :64, :64], float))
    steps = [roughness(np.moveaxis(corner, axis, -1)) for axis in range(3)]
    for measure in steps, [1 / size for size in array.shape]:
        least = min(measure[each[2]] for each in orders)
        orders = [each for each in orders if measure[each[2]] <= _CLEARLY * least]
    if len(orders) > 1 and _CUSTOMARY[path.suffix.lower()] not in orders:
        raise DataError(
            f"{path.name} has the shape {array.shape}, in which it is unclear which axis is which."
            " Save it as epochs x channels x samples, in a .npy file."
        )
    order = orders[0] if len(orders) == 1 else _CUSTOMARY[path.suffix.lower()]
    axes = " x ".join(("epochs", "channels", "samples")[order.index(n)] for n in range(3))
    warn(f"The {path.suffix} arrays with three axes were read as {axes}.")
    return array.transpose(order)


def as_recording(
    path: Path,
    epochs: Any,
    labels: Sequence[str],
    sfreq: float | None,
    hints: Hints,
    first_times: Sequence[float] = (),
    names: Sequence[Any] = (),
    first_samples: Sequence[float] = (),
) -> Stored:
    """An epoch without a name answers to its number, from 1."""
    if any(each.ndim != 2 or len(each) != len(labels) for each in epochs):
        raise stored.wrong_names(path, hints, f"{len(epochs[0])} channels")
    named = [(events.plain(each), "") for each in names]
    named = named or [("", str(number + 1)) for number in range(len(epochs))]
    sfreq, worth = stored.rate(path, sfreq, hints), stored.microvolts(path, None, hints)
    times = first_times or [0.0] * len(epochs)
    recorded_at = [sample / sfreq for sample in first_samples]
    return stretches.of_epochs(labels, sfreq, epochs, worth, times, named, recorded_at)
