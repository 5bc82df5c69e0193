"""Our own network: spiking neurons behind spatial filters and resonators, on raw EEG."""

import itertools
from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from spiking import Neuron, Resonator
from spiking.datasets.signals.features import SFREQ
from spiking.models.common.adaptation import Adapting
from spiking.models.common.operations import remix
from spiking.models.common.recipe import Batches
from spiking.models.rhythms import HIGHEST, LOWEST, RhythmFilters, find_rhythms
from spiking.surrogate import ATan

_WIDE_BANDS = ((2, 4), (4, 8), (8, 13), (13, 20), (20, 30), (30, 45))  # Hz.
_NARROW_WIDTH = 0.3  # Of what a segment resolves, so that a resonator remembers nearly all of it.
_LISTENING = 3  # Narrow resonators are heard in the last third, when they have rung up.
_RATE = 0.15  # Spikes a step at the start, which leaves room for six times the amplitude.
_NARROW_GAIN = 0.3  # Gives about that rate, from filters that are scaled to an amplitude of 1.
_EMPHASIS = 2.0  # Brings a rhythm's few logarithms level with the bands' many z-scores.
_GENTLY = 0.1  # Features need a lower learning rate than the signal's read-out does.
_PARTS, _COURSE = 3, 0.1  # With more weight on a segment's thirds, new stimuli fare worse.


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


class _Norm(nn.BatchNorm1d):
    def __init__(self, neurons: int) -> None:
        super().__init__(neurons, affine=False)

    def forward(self, x: Tensor) -> Tensor:
        if len(x) == 1:  # An epoch's last batch may be one segment.
            return functional.batch_norm(x, self.running_mean, self.running_var, eps=self.eps)
        return super().forward(x)


class _ReadOut(nn.Module):
    def __init__(self, neurons: int, n_classes: int, dropout: float) -> None:
        super().__init__()
        self.norm = _Norm(neurons)
        self.dropout, self.linear = nn.Dropout(dropout), nn.Linear(neurons, n_classes)
        nn.init.zeros_(self.linear.weight)

    def forward(self, x: Tensor) -> Tensor:
        return self.linear(self.dropout(self.norm(x)))  # type: ignore[no-any-return]


def _bank(hertz: Tensor, widths: Tensor, backend: str) -> Resonator:
    return Resonator(hertz, widths, sfreq=SFREQ, learnable=True, batch_first=True, backend=backend)


class _Bands(nn.Module):
    """Wide resonators. Each has a spatial filter of its own, and starts as one electrode's band."""

    gain: Tensor

    def __init__(
        self, n_electrodes: int, n_classes: int, wide: int, dropout: float, backend: str
    ) -> None:
        super().__init__()
        edges = torch.tensor(_WIDE_BANDS, dtype=torch.get_default_dtype())
        low, high = edges.repeat_interleave(wide, 0).T
        spread = torch.linspace(0, n_electrodes - 1, wide).round().long().repeat(len(_WIDE_BANDS))
        self.spatial = nn.Linear(n_electrodes, len(low), bias=False)
        self.spatial.weight.detach().copy_(torch.eye(n_electrodes)[spread])
        self.resonators = _bank((low + high) / 2, high - low, backend)
        self.neurons = _Counter(True, backend)
        self.read_out = _ReadOut(len(low), n_classes, dropout)
        self.register_buffer("gain", torch.ones(len(low)))

    def forward(self, x: Tensor) -> Tensor:
        counts = self.neurons(self._waves(x)).sum(1, dtype=self.gain.dtype)
        # Power differs between states by factors, which a logarithm turns into sums.
        return self.read_out(torch.log1p(counts))  # type: ignore[no-any-return]

    def filters(self) -> Tensor:
        return functional.normalize(self.spatial.weight) * self.gain[:, None]

    def calibrate(self, x: Tensor) -> None:
        """So that every neuron starts at the same rate."""
        self.gain *= _RATE / self._waves(x).abs().mean(1).median(0).values.clamp(min=1e-6)

    def _waves(self, x: Tensor) -> Tensor:
        mixed = torch.func.functional_call(self.spatial, {"weight": self.filters()}, x)
        return self.resonators(mixed)  # type: ignore[no-any-return]


class _Rhythms(Adapting):
    """Narrow resonators: for each rhythm a population, which pools its spikes."""

    found: Tensor
    usual: Tensor

    def __init__(
        self,
        n_electrodes: int,
        n_samples: int,
        n_classes: int,
        shape: tuple[int, int],
        backend: str,
    ) -> None:
        super().__init__()
        rhythms, width = shape[1], min(_NARROW_WIDTH * SFREQ / n_samples, LOWEST)
        self.spatial = RhythmFilters(n_electrodes, *shape)
        hertz = torch.linspace(LOWEST, HIGHEST, rhythms)
        self.resonators = _bank(hertz, torch.full_like(hertz, width), backend)
        self.neurons = _Counter(True, backend)
        self.read_out = nn.Linear(rhythms, n_classes, bias=False)
        nn.init.zeros_(self.read_out.weight)
        self.register_buffer("found", torch.zeros(rhythms))
        self.register_buffer("usual", torch.zeros(rhythms))

    def forward(self, x: Tensor) -> Tensor:
        mixed = self.spatial(x, self.resonators.frequency * self.found)
        waves = self.resonators(mixed)[:, -x.shape[1] // _LISTENING :]
        counts = self.neurons(_NARROW_GAIN * waves).sum(1, dtype=self.usual.dtype)
        levels = torch.log1p(counts.square().mean(1))
        # Only centred: a rhythm that varies much in a person is a strong one.
        usual = self.usual
        if self.training and len(x) > 1:
            usual = levels.mean(0)
            self.usual.copy_(usual.detach())
        return self.read_out(_EMPHASIS * (levels - usual))  # type: ignore[no-any-return]

    def filters(self) -> Tensor:
        """Each population's strongest."""
        return self.spatial.weight[-len(self.found) :]

    def tune(self, batches: Batches) -> None:
        hertz = self.resonators.frequency.cpu()
        found = find_rhythms(batches, len(hertz))
        hertz[: len(found)] = found
        self.resonators.frequency = hertz
        self.found.copy_(torch.arange(len(hertz)) < len(found))


class ResonatorNet(nn.Module):
    """`[B, T, electrodes]` at 128 Hz in; logits out. It is ready to learn after `prepare`."""

    covariance: Tensor

    def __init__(
        self,
        n_electrodes: int,
        n_samples: int,
        n_classes: int,
        *,
        wide: int,
        narrow: int,
        rhythms: int,
        dropout: float,
        remix: float,
        backend: str,
    ) -> None:
        super().__init__()
        self.remix, shape = remix, (min(narrow, n_electrodes), rhythms * n_classes)
        self.bands = _Bands(n_electrodes, n_classes, min(wide, n_electrodes), dropout, backend)
        self.rhythms = _Rhythms(n_electrodes, n_samples, n_classes, shape, backend)
        self.register_buffer("covariance", torch.eye(n_electrodes))

    def forward(self, x: Tensor) -> Tensor:
        return self.bands(remix(x, self.remix * self.training)) + self.rhythms(x)  # type: ignore[no-any-return]

    @torch.no_grad()
    def prepare(self, batches: Batches) -> None:
        first = next(batches := iter(batches))
        self.bands.calibrate(first[0])
        self.covariance.copy_(first[0].flatten(0, 1).T.cov())
        self.rhythms.tune(itertools.chain([first], batches))

    @torch.no_grad()
    def survey(self) -> list[Tensor]:
        """For each band and each rhythm found: Hz, bandwidth, use in the read-out, and filter."""
        bands, rhythms = self.bands, self.rhythms
        kept = torch.cat([bands.gain, rhythms.found]) > 0
        columns = (
            [bands.resonators.frequency, rhythms.resonators.frequency],
            [bands.resonators.bandwidth, rhythms.resonators.bandwidth],
            [bands.read_out.linear.weight.std(0), _EMPHASIS * rhythms.read_out.weight.std(0)],
            [bands.filters(), rhythms.filters()],
        )
        return [torch.cat(column)[kept] for column in columns]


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
        self.course = _ReadOut(_PARTS * neurons, n_classes, dropout)

    def forward(self, x: Tensor) -> Tensor:
        spikes = self.neurons(_GENTLY * self.spatial(x))
        rates = spikes.mean(1)
        parts = [
            part.mean(1) if part.shape[1] else rates for part in spikes.tensor_split(_PARTS, 1)
        ]
        course = (torch.stack(parts, 1) - rates[:, None]).flatten(1)
        return _GENTLY * (self.read_out(rates) + _COURSE * self.course(course))  # type: ignore[no-any-return]
