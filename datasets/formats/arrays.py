"""Opens recordings that are bare arrays: NumPy's .npy, and MATLAB's .mat."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spiking.datasets.electrodes import standard_names
from spiking.datasets.formats import epoched_arrays, fieldtrip, matlab, stored
from spiking.datasets.formats.stored import Hints, Stored
from spiking.datasets.trial import DataError, Signal, listed

# What EEGLAB, FieldTrip and people call them, without case or underscores.
_RATES = ("fs", "srate", "sfreq", "fsample", "samplingrate", "samplerate")
_NAMES = ("channels", "chnames", "channelnames", "chanlabels", "label", "labels")
_EPOCH_NAMES = ("trialinfo", "y", "labels", "label", "classes", "conditions")
_FIRST_TIMES = ("tmin", "xmin")
# Structs that describe the data as they once were, before channels were dropped or resampled.
_HISTORY = {"hdr", "cfg", "elec", "grad", "orig", "urchanlocs", "chaninfo", "etc"}
_FEWEST_SAMPLES = 128  # Smaller matrices beside a recording are events, positions and the like.


def open_npy(path: Path, hints: Hints) -> Stored:
    try:
        array = np.lib.format.open_memmap(path, mode="r")
    except (OSError, ValueError, OverflowError, SyntaxError) as error:
        raise DataError(
            f"cannot read {path}: it is damaged, incomplete or not an array of numbers ({error})."
        ) from error
    return _as_recording(path, array, hints.channels, None, hints, {}, [])


def open_mat(path: Path, hints: Hints) -> Stored:
    names = list(matlab.shapes(path))
    if hints.variable:
        wanted, described = (
            hints.variable.split(".")[0],
            _RATES + _NAMES + _EPOCH_NAMES + _FIRST_TIMES,
        )
        names = [name for name in names if name == wanted or _plain(name) in described]
    values = dict(_flattened(matlab.read(path, names)))
    struct = fieldtrip.find(path, values, hints)
    name = struct.name if struct else _variable(path, values, hints)
    array = struct.trials[0] if struct else values[name]
    values = dict(sorted(values.items(), key=lambda item: _distance(item[0], name)))
    stated = _nearest(values, name, _RATES, _is_rate)
    rates = {float(np.ravel(each)[0]) for each in stated}
    sfreq = rates.pop() if len(rates) == 1 else None
    # A list of as many classes as there are epochs names no electrode.
    fitting = _nearest(values, name, _NAMES, partial(_names_electrodes, array.shape))
    labels = _texts(fitting[0]) if fitting else []
    if struct:
        labels, sfreq = _texts(struct.label) or labels, struct.rate(sfreq)
    if not labels:
        others = _nearest(values, name, _NAMES, lambda each: len(_texts(each)) in array.shape)
        labels = _texts(others[0]) if others else []
    left_out: list[int] = []
    if hints.channels and any(standard_names(labels)):
        left_out = stored.name_channels(
            path, labels, [range(len(labels))], hints, f"{len(labels)} channels"
        )
    elif hints.channels:
        labels = list(hints.channels)
    if struct and struct.epoched:
        epochs = struct.trials, labels, sfreq, hints, struct.first_times(sfreq)
        classes = _epoch_names(values, len(struct.trials), labels)
        found = epoched_arrays.as_recording(path, *epochs, classes, struct.first_samples)
    else:
        first = _nearest(values, name, _FIRST_TIMES, lambda each: np.size(each) == 1)
        found = _as_recording(path, array, labels, sfreq, hints, values, first)
    return replace(found, unusable=dict.fromkeys(left_out, stored.NOT_SCALP), in_memory=True)


def _distance(name: str, signal: str) -> tuple[bool, bool]:
    """Fields of the signal's own struct describe it best, and those of its history worst."""
    *structs, _ = name.casefold().split(".")
    own = name.startswith(signal.rpartition(".")[0])
    return not _HISTORY.isdisjoint(structs), not own


def _nearest(
    values: dict[str, Any], signal: str, names: Sequence[str], fits: Callable[[Any], bool]
) -> list[Any]:
    found = {key: value for key, value in values.items() if _plain(key) in names and fits(value)}
    least = min((_distance(key, signal) for key in found), default=None)
    return [value for key, value in found.items() if _distance(key, signal) == least]


def _names_electrodes(shape: tuple[int, ...], value: Any) -> bool:
    return len(texts := _texts(value)) in shape and any(standard_names(texts))


def _epoch_names(values: dict[str, Any], count: int, channels: Sequence[str]) -> list[Any]:
    """FieldTrip's are in the first column."""
    for name, value in sorted(values.items(), key=lambda item: _plain(item[0]) != "trialinfo"):
        if _plain(name) in _EPOCH_NAMES and (texts := _texts(value)) != list(channels):
            column: Any = texts or (np.squeeze(value) if matlab.is_numeric(value) else [])
            if np.ndim(column) == 2 and _plain(name) == "trialinfo":
                column = column[:, 0]
            if np.shape(column) == (count,):
                return list(column)
    return []


def _plain(name: str) -> str:
    return name.rpartition(".")[2].casefold().replace("_", "")


def _is_rate(value: Any) -> bool:
    single = isinstance(value, int | float) or (matlab.is_numeric(value) and value.size == 1)
    return bool(single and 0 < value < np.inf)


def _texts(value: Any) -> list[str]:
    items = list(value) if isinstance(value, list) else np.ravel(value).tolist()
    return [item.strip() for item in items] if all(isinstance(i, str) for i in items) else []


def _flattened(struct: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each value under its dotted name. A list of structs becomes a list for each field."""
    for name, value in struct.items():
        if isinstance(value, list) and len(value) == 1:
            value = value[0]
        if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
            value = {field: [item.get(field) for item in value] for field in value[0]}
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def _variable(path: Path, values: dict[str, Any], hints: Hints) -> str:
    arrays = {name: value for name, value in values.items() if matlab.is_numeric(value)}
    long = [
        name for name, array in arrays.items() if max(array.shape, default=0) >= _FEWEST_SAMPLES
    ]
    if hints.variable:
        if hints.variable not in arrays:
            raise DataError(f"{path.name} has no array of numbers named {hints.variable}.")
        return hints.variable
    found = [name for name in long if np.squeeze(arrays[name]).ndim > 1] or long
    if len(found) != 1:
        has = f"the arrays {listed(found)}" if found else "no long array"
        raise stored.Unsaid(
            "variable",
            f"{path.name} has {has}. Name the recording's in the manifest's column variable.",
        )
    return found[0]


def _as_recording(
    path: Path,
    array: NDArray[Any],
    labels: Sequence[str],
    sfreq: float | None,
    hints: Hints,
    beside: dict[str, Any],
    first_time: Sequence[Any],
) -> Stored:
    matrix = np.atleast_2d(np.squeeze(array))
    if matlab.is_numeric(matrix) and matrix.ndim == 3:
        epochs = epoched_arrays.in_order(path, matrix, len(labels), hints)
        times = [float(np.ravel(each)[0]) for each in first_time[:1]] * len(epochs)
        names = _epoch_names(beside, len(epochs), labels)
        return epoched_arrays.as_recording(path, epochs, labels, sfreq, hints, times, names)
    if not matlab.is_numeric(matrix) or matrix.ndim != 2:
        raise DataError(
            f"{path.name} holds {array.dtype} values in the shape {array.shape}. A recording is"
            " real numbers, as channels x samples or samples x channels, with a third axis for any"
            " epochs."
        )
    if matrix.shape.count(len(labels)) != 1 or len(labels) != min(matrix.shape):
        raise stored.wrong_names(path, hints, f"{min(matrix.shape)} channels, in {matrix.shape}")
    signal = matrix if len(matrix) == len(labels) else matrix.T
    sfreq, worth = stored.rate(path, sfreq, hints), stored.microvolts(path, None, hints)

    def read(channels: list[int], start: int, stop: int) -> Signal:
        return np.asarray(signal[channels, start:stop], np.float64) * worth

    return Stored(labels, sfreq, signal.shape[1], read)
