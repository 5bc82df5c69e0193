"""Standardises each band of each electrode."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from spiking.models.recipe import Segments

# A feature that never varies becomes 0, not its rounding noise magnified.
_LEAST_DEVIATION = 1e-4


@dataclass(frozen=True)
class Scaler:
    mean: NDArray[np.float32]  # [bands, channels]
    deviation: NDArray[np.float32]

    @classmethod
    def fit(cls, segments: Segments) -> "Scaler":
        mean = segments.mean(axis=(0, 1), dtype=np.float64)
        deviation = segments.std(axis=(0, 1), dtype=np.float64)
        deviation[deviation < _LEAST_DEVIATION] = 1
        return cls(mean.astype(np.float32), deviation.astype(np.float32))

    def __call__(self, segments: Segments) -> Segments:
        return (segments - self.mean) / self.deviation
