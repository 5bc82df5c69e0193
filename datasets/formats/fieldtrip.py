"""FieldTrip's raw and timelock structures, as `ft_datatype_raw` and its sibling define them."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spiking.datasets.formats import matlab
from spiking.datasets.formats.stored import Hints, Unsaid
from spiking.datasets.trial import DataError, listed


@dataclass(frozen=True)
class Structure:
    name: str  # Of its field `trial`.
    trials: list[NDArray[Any]]  # Each is channels x samples.
    label: Any  # This alone names the rows. `hdr` and `elec` keep the amplifier's order.
    times: list[NDArray[Any]]  # Each trial's time axis, if it has any.
    first_samples: list[float]
    epoched: bool

    def first_times(self, sfreq: float | None) -> list[float]:
        """In seconds, also if the time axis counts something else."""
        unit = (self._steps_per_unit() or 0) / (sfreq or math.inf)
        return [
            float(each[0]) * (1 if unit == 0 or abs(unit - 1) < 1e-3 else unit)
            for each in self.times
        ]

    def rate(self, stated: float | None) -> float | None:
        """The time axis decides, since `fsample` is optional and `hdr` outlives resampling.

        But some people fill it with milliseconds, or with the samples' numbers.
        """
        if (measured := self._steps_per_unit()) is None:
            return stated
        agrees = stated and np.isclose([measured, 1e3 * measured], stated, rtol=1e-3).any()
        return stated if agrees or measured == 1 else round(measured, 3)

    def _steps_per_unit(self) -> float | None:
        axis = max(self.times, key=len, default=np.empty(0))
        rises = len(axis) > 1 and axis[-1] > axis[0]
        return (len(axis) - 1) / float(axis[-1] - axis[0]) if rises else None


def find(path: Path, values: dict[str, Any], hints: Hints) -> Structure | None:
    """`values` has each field under its dotted name."""
    asked = [
        name
        for name in values
        if name.rpartition(".")[2].casefold() == "trial" and "cfg" not in name.split(".")
        if not hints.variable or f"{name}.".startswith(f"{hints.variable}.")
    ]
    found = [each for name in asked if (each := _structure(path, name, values))]
    if len(found) > 1:
        names = listed(each.name.rpartition(".")[0] for each in found)
        raise Unsaid(
            "variable",
            f"{path.name} has the FieldTrip structures {names}. Name the one to use in the"
            " manifest's column variable.",
        )
    return found[0] if found else None


def _structure(path: Path, name: str, values: dict[str, Any]) -> Structure | None:
    value, prefix = values[name], name[: -len("trial")]
    beside: list[Any] = [values.get(prefix + key) for key in ("label", "time", "sampleinfo")]
    label, time, samples = beside
    if _is_cell(value) and len(value) and all(map(matlab.is_numeric, value)):
        trials = [np.atleast_2d(each) for each in value]
    elif matlab.is_numeric(value) and label is not None and matlab.is_numeric(time):
        if value.ndim > 3 or value.shape[-1] != np.size(time):
            return None
        trials = list(value) if value.ndim == 3 else [np.atleast_2d(value)]
    else:
        return None
    axes: Any = time if _is_cell(time) else [time] * len(trials) if matlab.is_numeric(time) else []
    times = [np.ravel(each) for each in axes]
    if times and len(times) != len(trials):
        raise DataError(f"{path.name} has {len(trials)} trials, and {len(times)} time axes.")
    numbered = matlab.is_numeric(samples) and np.shape(samples) == (len(trials), 2)
    firsts = np.asarray(samples)[:, 0].tolist() if numbered and np.isfinite(samples).all() else []
    epoched = _is_cell(value) or len(trials) > 1
    return Structure(name, trials, [] if label is None else label, times, firsts, epoched)


def _is_cell(value: Any) -> bool:
    return isinstance(value, list) or getattr(value, "dtype", None) == np.dtype(object)
