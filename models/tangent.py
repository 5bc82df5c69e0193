"""Barachant et al., "Classification of covariance matrices using a Riemannian-based kernel for BCI
applications": each band's covariance in the tangent space, and logistic regression."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import signal as dsp
from torch import Tensor, nn

from spiking import checks
from spiking.datasets.signals.features import SFREQ
from spiking.models.common.adaptation import Adapting
from spiking.models.common.options import names_in
from spiking.models.common.recipe import Inputs
from spiking.models.common.regression import AdaptedRegressionRecipe

_SHRINKAGE = 1e-3  # A common reference or a flat electrode makes a covariance singular.


class TangentSpace(Adapting):
    """`[B, electrodes, samples]` at 128 Hz in; logits out."""

    references: Tensor

    def __init__(self, n_electrodes: int, n_classes: int, bands: list[tuple[float, float]]) -> None:
        super().__init__()
        self.bands = bands
        self.register_buffer("references", torch.eye(n_electrodes).repeat(len(bands), 1, 1))
        self.linear = nn.Linear(len(bands) * n_electrodes * (n_electrodes + 1) // 2, n_classes)

    def forward(self, x: Tensor) -> Tensor:
        return self.linear(self.vectors(x))  # type: ignore[no-any-return]

    def vectors(self, x: Tensor) -> Tensor:
        """In training mode, at the batch's own mean."""
        from pyriemann.utils.mean import mean_riemann
        from pyriemann.utils.tangentspace import tangent_space

        bands = self._covariances(x)
        if self.training:
            self.references.copy_(torch.tensor(np.stack([mean_riemann(each) for each in bands])))
        pairs = zip(bands, self.references.cpu().double().numpy(), strict=True)
        return torch.tensor(np.hstack([tangent_space(*pair) for pair in pairs])).to(self.references)

    def _covariances(self, x: Tensor) -> list[Any]:
        found, signals = [], x.cpu().double().numpy()
        for band in self.bands:
            sections = dsp.butter(4, band, "bandpass", fs=SFREQ, output="sos")
            waves = dsp.sosfiltfilt(sections, signals, padlen=min(SFREQ, x.shape[-1] - 1))
            plain = waves @ waves.mT / x.shape[-1]
            power = np.trace(plain, axis1=1, axis2=2)[:, None, None] / x.shape[1]
            found.append(plain + (_SHRINKAGE * power + 1e-12) * np.eye(x.shape[1]))
        return found


@dataclass(frozen=True)
class TangentRecipe(AdaptedRegressionRecipe):
    """Each person has a reference point of their own, as in Zanini et al., "Transfer Learning: A
    Riemannian Geometry Framework With Applications to Brain-Computer Interfaces"."""

    edges: str = "2,4,8,12,15,19,23,30,45"

    summary = "logistic regression on each band's covariance in the Riemannian tangent space"
    citation = (
        'Barachant et al., "Classification of covariance matrices using a Riemannian-based '
        'kernel for BCI applications"'
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self._bands()

    def _bands(self) -> list[tuple[float, float]]:
        try:
            bands = list(itertools.pairwise(map(float, names_in(self.edges))))
        except ValueError:
            bands = []
        fits = bool(bands) and all(0 < low < high < SFREQ / 2 for low, high in bands)
        checks.require(
            fits, "edges", "be rising numbers of Hz below 64, such as 4,8,13", self.edges
        )
        return bands

    def network(self, n_classes: int, inputs: Inputs, backend: str) -> nn.Module:
        return TangentSpace(len(inputs.channels), n_classes, self._bands())
