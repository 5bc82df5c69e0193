"""Our own network: spiking neurons behind learned spatial filters and resonators, on raw EEG."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from spiking import Neuron, Resonator, checks
from spiking.datasets.electrodes import positions
from spiking.datasets.signals.features import SFREQ
from spiking.models.common.operations import centre_frames, remix
from spiking.models.common.options import Preset, at_least, for_faced
from spiking.models.common.recipe import GradientRecipe, Inputs, SignalRecipe
from spiking.surrogate import ATan

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WIDE_BANDS = ((2, 4), (4, 8), (8, 13), (13, 20), (20, 30), (30, 45))  # Hz.
_NARROW_HERTZ, _NARROW_WIDTH = range(5, 45), 0.5
_RATE = 0.15  # Spikes a step at the start, which leaves room for six times the amplitude.
_GENTLY = 0.075  # Features need a far lower learning rate than spatial filters do.
_TUNING = 0.03  # Of the learning rate. At all of it, one step would move a peak by its width.
_SHOWN = 6


class _Counter(Neuron):
    """Integrate-and-fire neurons that lose nothing, so a count follows the rectified input."""

    states: ClassVar[dict[str, float]] = {"v": 0.5}  # type: ignore[misc]

    def __init__(self, full_wave: bool, backend: str) -> None:
        super().__init__(batch_first=True, backend=backend)
        self.full_wave, self.fire = full_wave, ATan()

    def step(self, x: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        v = v + (x.abs() if self.full_wave else x.relu())
        spike = self.fire(v - 1)
        return spike, v - spike


class _ReadOut(nn.Module):
    def __init__(self, neurons: int, n_classes: int, dropout: float) -> None:
        super().__init__()
        self.norm = nn.BatchNorm1d(neurons, affine=False)
        self.dropout, self.linear = nn.Dropout(dropout), nn.Linear(neurons, n_classes)
        nn.init.zeros_(self.linear.weight)

    def forward(self, x: Tensor) -> Tensor:
        self.norm.train(self.training and len(x) > 1)  # An epoch's last batch may be one segment.
        return self.linear(self.dropout(self.norm(x)))  # type: ignore[no-any-return]


class ResonatorNet(nn.Module):
    """`[B, T, electrodes]` at 128 Hz in; logits out.

    Each wide resonator has a spatial filter of its own, and starts as one electrode's band. The
    narrow ones start 1 Hz apart, in populations that all read the same `narrow` filters and pool
    their spikes: a rhythm's direction differs between people, and a filter of its own overfits.
    """

    gain: Tensor
    covariance: Tensor

    def __init__(
        self,
        n_electrodes: int,
        n_classes: int = 2,
        *,
        wide: int = 8,
        narrow: int = 4,
        dropout: float = 0.75,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        wide = min(checks.count("wide", wide, 0), n_electrodes)
        bands: list[tuple[float, float]]
        bands = [((low + high) / 2, high - low) for low, high in _WIDE_BANDS for _ in range(wide)]
        bands += [(hertz, _NARROW_WIDTH) for hertz in _NARROW_HERTZ for _ in range(narrow)]
        checks.require(bool(bands), "wide or narrow", "be above 0", 0)
        self.wide, self.narrow = wide * len(_WIDE_BANDS), narrow
        self.spatial = nn.Linear(n_electrodes, self.wide + narrow, bias=False)
        spread = torch.linspace(0, n_electrodes - 1, wide).round().long().repeat(len(_WIDE_BANDS))
        self.spatial.weight.detach()[: self.wide] = torch.eye(n_electrodes)[spread]
        self.resonators = Resonator(
            *torch.tensor(bands, dtype=torch.get_default_dtype()).T,
            sfreq=SFREQ,
            learnable=True,
            batch_first=True,
            backend=backend,
        )
        self.neurons = _Counter(True, backend)
        self.read_out = _ReadOut(len(bands), n_classes, dropout)
        self.register_buffer("gain", torch.zeros(len(bands)))
        self.register_buffer("covariance", torch.eye(n_electrodes))

    def forward(self, x: Tensor) -> Tensor:
        if self.training and not self.gain.any():
            self._calibrate(x)
        counts = self.neurons(self._waves(x, self.gain)).sum(1, dtype=self.gain.dtype)
        # Power differs between states by factors, which a logarithm turns into sums.
        return self.read_out(torch.log1p(self._pooled(counts)))  # type: ignore[no-any-return]

    def filters(self) -> Tensor:
        """Each resonator's, of length 1."""
        wide, narrow = functional.normalize(self.spatial.weight).split([self.wide, self.narrow])
        return torch.cat([wide, narrow.repeat(len(_NARROW_HERTZ), 1)])

    def _pooled(self, values: Tensor) -> Tensor:
        """Each narrow resonator gets the mean of its population."""
        populations = values[:, self.wide :].unflatten(1, (len(_NARROW_HERTZ), self.narrow))
        means = populations.mean(2, keepdim=True).expand_as(populations)
        return torch.cat([values[:, : self.wide], means.flatten(1)], 1)

    def _waves(self, x: Tensor, gain: Tensor) -> Tensor:
        filters = self.filters() * gain[:, None]
        mixed = torch.func.functional_call(self.spatial, {"weight": filters}, x)
        return self.resonators(mixed)  # type: ignore[no-any-return]

    @torch.no_grad()
    def _calibrate(self, x: Tensor) -> None:
        """On the first batch, so that every population starts at the same rate."""
        amplitudes = self._pooled(self._waves(x, torch.ones_like(self.gain)).abs().mean(1))
        self.gain.copy_(_RATE / amplitudes.median(0).values.clamp(min=1e-6))
        self.covariance.copy_(x.flatten(0, 1).T.cov())


class FeatureNet(nn.Module):
    """The same neurons and read-out on `[B, frames, features]`, where nothing can resonate."""

    def __init__(
        self, features: int, n_classes: int, neurons: int, dropout: float, backend: str
    ) -> None:
        super().__init__()
        self.spatial = nn.Linear(features, neurons)
        nn.init.constant_(self.spatial.bias, 2 * _RATE / _GENTLY)
        self.spatial.weight.detach().div_(_GENTLY)
        self.neurons = _Counter(False, backend)
        self.read_out = _ReadOut(neurons, n_classes, dropout)

    def forward(self, x: Tensor) -> Tensor:
        rates = self.neurons(_GENTLY * self.spatial(x)).mean(1)
        return _GENTLY * self.read_out(rates)  # type: ignore[no-any-return]


@dataclass(frozen=True)
class ResonatorRecipe(GradientRecipe, SignalRecipe):
    epochs: int = 40
    batch_size: int = 32
    learning_rate: float = 0.03
    wide: int = at_least(0, 8)
    narrow: int = at_least(0, 4)
    neurons: int = 512
    dropout: float = 0.75
    remix: float = at_least(0, 0.55)

    has_pictures = True
    presets: ClassVar[Mapping[str, Preset]] = {"faced": for_faced(seconds=30.0)}

    def network(self, n_classes: int, inputs: Inputs, backend: str) -> nn.Module:
        if inputs.features:
            features = len(inputs.bands) * len(inputs.channels)
            return FeatureNet(features, n_classes, self.neurons, self.dropout, backend)
        keywords = self._keywords_of(ResonatorNet, backend=backend)
        return ResonatorNet(len(inputs.channels), n_classes, **keywords)

    def inputs(self, scaled: Tensor, channels: Sequence[str]) -> Tensor:
        of_bands = scaled.shape[2] > 1 and len(channels) > 1
        return (centre_frames(scaled) if of_bands else scaled).flatten(2)

    def parameter_groups(self, network: Any) -> list[dict[str, Any]]:
        if not isinstance(network, ResonatorNet):
            return super().parameter_groups(network)
        others = [*network.spatial.parameters(), *network.read_out.parameters()]
        tuning = {"params": network.resonators.parameters(), "lr": self.learning_rate * _TUNING}
        return [{"params": others}, tuning]

    def loss(self, network: Any, inputs: Tensor, labels: Tensor) -> Tensor:
        return super().loss(network, remix(inputs, self.remix * network.training), labels)

    def pictures(self, network: Any, axes: Inputs) -> Iterator[tuple[str, "Figure"]]:
        if axes.features:
            return
        from spiking import plots  # It loads matplotlib.

        hertz, widths = network.resonators.frequency.detach(), network.resonators.bandwidth.detach()
        use = network.read_out.linear.weight.detach().std(0)
        yield (
            "Each resonator's learned frequency and bandwidth, and how much the read-out uses it.",
            plots._resonators(hertz, widths, use),
        )
        placed = [place for place, name in enumerate(axes.channels) if name in positions()]
        if len(placed) > 2:
            best = use.argsort(descending=True)[:_SHOWN]
            patterns = network.filters().detach()[best] @ network.covariance
            places = np.array([positions()[axes.channels[n]] for n in placed])
            yield (
                "Scalp patterns of the most used resonators: each filter times the covariance of"
                " the scaled signal. Their signs mean nothing.",
                plots._scalp_maps(
                    patterns[:, placed], places, [f"{hertz[n]:.1f} Hz" for n in best]
                ),
            )
