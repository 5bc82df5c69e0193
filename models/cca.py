"""The standard baseline for flickering lights: filter-bank canonical correlations, which are
classified by logistic regression, so that a class without a light, such as rest, can be learned."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import signal as dsp
from torch import Tensor, nn

from spiking import checks
from spiking.datasets.signals.features import SFREQ, SIGNAL_BAND
from spiking.models.common.adaptation import Adapting
from spiking.models.common.options import names_in
from spiking.models.common.recipe import Inputs
from spiking.models.common.regression import AdaptedRegressionRecipe

_MARGIN = 2.0  # Hz by which a band starts below its harmonic of the lowest frequency.
_RANK = 1e-5  # A common reference or a flat electrode leaves a direction without any signal.
_HIGHEST = SIGNAL_BAND[1] + 10  # Hz. The segments' own filter leaves little above it.


def _basis(signals: NDArray[Any]) -> NDArray[Any]:
    """Orthonormal rows that span those of `[..., rows, samples]`, less their means."""
    _, sizes, rows = np.linalg.svd(signals - signals.mean(-1, keepdims=True), full_matrices=False)
    return np.asarray(rows * (sizes > _RANK * sizes[..., :1])[..., None])


class CanonicalCorrelations(Adapting):
    """`[B, electrodes, samples]` at 128 Hz in; logits out."""

    mean: Tensor
    deviation: Tensor

    def __init__(
        self, n_classes: int, references: list[list[float]], starts: list[float], components: int
    ) -> None:
        """Each of the `references` lists the frequencies of its sines; a band has each start."""
        super().__init__()
        self.references, self.starts = references, starts
        self.components = components
        count = len(starts) * len(references) * components
        self.register_buffer("mean", torch.zeros(count))
        self.register_buffer("deviation", torch.ones(count))
        self.linear = nn.Linear(count, n_classes)

    def forward(self, x: Tensor) -> Tensor:
        return self.linear(self.vectors(x))  # type: ignore[no-any-return]

    def vectors(self, x: Tensor) -> Tensor:
        """Standardised; in training mode, by the batch itself."""
        found = torch.tensor(self.correlations(x.cpu().double().numpy())).flatten(1).to(self.mean)
        if self.training:
            self.mean.copy_(found.mean(0))
            self.deviation.copy_(found.std(0, correction=0).clamp(min=1e-3))
        return (found - self.mean) / self.deviation

    def correlations(self, signals: NDArray[Any]) -> NDArray[Any]:
        """`[B, bands, references, components]`: the cosines of the angles between two subspaces."""
        turns = 2 * np.pi * np.arange(signals.shape[-1]) / SFREQ
        phases = [np.outer(hertz, turns) for hertz in self.references]
        waves = [_basis(np.vstack([np.sin(each), np.cos(each)])) for each in phases]
        found = np.zeros((len(signals), len(self.starts), len(waves), self.components))
        for band, start in enumerate(self.starts):
            sections = dsp.butter(4, start, "highpass", fs=SFREQ, output="sos")
            padding = min(SFREQ, signals.shape[-1] - 1)
            own = _basis(dsp.sosfiltfilt(sections, signals, padlen=padding))
            for place, wave in enumerate(waves):
                cosines = np.linalg.svdvals(own @ wave.T)[:, : self.components]
                found[:, band, place, : cosines.shape[1]] = cosines
        return found


@dataclass(frozen=True)
class CCARecipe(AdaptedRegressionRecipe):
    frequencies: str = ""
    harmonics: int = 3
    filters: int = 2
    components: int = 1

    summary = "logistic regression on filter-bank canonical correlations"
    citation = (
        'Chen et al., "Filter bank canonical correlation analysis for implementing a high-speed'
        ' SSVEP-based brain-computer interface"'
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.frequencies:
            self._hertz()

    def _hertz(self) -> list[float]:
        try:
            hertz = sorted(set(map(float, names_in(self.frequencies))))
        except ValueError:
            hertz = []
        low, high = SIGNAL_BAND
        fits = bool(hertz) and all(low < each <= high for each in hertz)
        rule = f"be those of the lights, above {low} and up to {high} Hz, such as 13,17,21"
        checks.require(fits, "frequencies", rule, self.frequencies)
        return hertz

    def network(self, n_classes: int, inputs: Inputs, backend: str) -> nn.Module:
        hertz = self._hertz()
        references = [
            [n * each for n in range(1, self.harmonics + 1) if n * each < _HIGHEST]
            for each in hertz
        ]
        # Each band leaves out one more harmonic of the slowest light.
        starts = [n * hertz[0] - _MARGIN for n in range(1, self.filters + 1)]
        starts = [start for start in starts if start < SIGNAL_BAND[1]]
        return CanonicalCorrelations(n_classes, references, starts, self.components)
