"""Luo et al., "EEG-Based Emotion Classification Using Spiking Neural Networks": NeuCube."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import torch
from torch import Tensor, nn

from spiking import Activity, Reservoir, checks, encoders
from spiking.datasets import electrodes
from spiking.datasets.signals import features, spectra
from spiking.models.common import segmentations
from spiking.models.common.operations import fit_logistic
from spiking.models.common.options import Preset, at_least, for_faced, one_of
from spiking.models.common.recipe import (
    Conditions,
    Findings,
    Inputs,
    Measures,
    People,
    SolvedRecipe,
)
from spiking.models.desnn import DeSNN
from spiking.resizable import Resizable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ENCODERS = ("temporal-contrast", "step-forward", "moving-window", "bsa")
_READOUTS = ("desnn", "linear")


class NeuCube(Resizable):
    """An encoder, a reservoir and a read-out, all of which `fit` trains.

    Luo et al., "EEG-Based Emotion Classification Using Spiking Neural Networks".

    Args:
        encoder: One of `spiking.encoders` that has `fit`.
        reservoir: A `Reservoir`.
        n_classes: The number of classes.
        desnn: A `DeSNN` as the read-out. Without one, that is logistic regression on the
            standardised spike counts of the neurons that are not inputs.
        rounds: How often STDP goes through the training samples.
        stdp_samples: How many of them it sees. With 0, all.
        l2: The regression's penalty.

    Shapes:
        `[B, T, inputs]` in, and each class's score out.

    Example:
        >>> cube, x = spiking.Reservoir(torch.rand(3, 3), 4), torch.randn(6, 50, 3)
        >>> model = spiking.models.NeuCube(spiking.encoders.TemporalContrast(), cube)
        >>> model.fit(x, torch.arange(6) % 2)(x).shape
        torch.Size([6, 2])
    """

    example: Tensor  # The first training sample's input spikes, and
    activation: Tensor  # each neuron's mean count in training: both are for pictures.

    def __init__(
        self,
        encoder: nn.Module,
        reservoir: Reservoir,
        n_classes: int = 2,
        *,
        desnn: DeSNN | None = None,
        rounds: int = 1,
        stdp_samples: int = 0,
        l2: float = 100.0,
    ) -> None:
        super().__init__()
        self.encoder: Any = encoder
        self.reservoir, self.rounds = reservoir, checks.count("rounds", rounds, 0)
        self.stdp_samples = checks.count("stdp_samples", stdp_samples, 0)
        self.l2 = checks.positive_number("l2", l2)
        self.readout = desnn or nn.Linear(len(reservoir.points), n_classes).requires_grad_(False)
        self.register_buffer("example", torch.empty(0, dtype=torch.int8))
        self.register_buffer("activation", torch.empty(0))

    def fit(self, x: Tensor, labels: Tensor) -> Self:
        """STDP sees no labels, and the first `stdp_samples` in order, or with 0 all of them."""
        self.encoder.fit(x.transpose(0, 1))
        spikes = self._encode(x)
        if self.rounds:
            self.reservoir.learn(spikes[:, : self.stdp_samples or None], self.rounds)
        activity = self.reservoir(spikes)
        self.example, self.activation = spikes[:, 0].clone(), activity.counts.float().mean(0)
        if isinstance(self.readout, DeSNN):
            self.readout.fit(*_with_falls(activity, spikes), labels.to(x.device))
        else:
            counts = activity.counts.double().index_fill(1, self.reservoir.input_neurons.long(), 0)
            fit_logistic(self.readout, counts, labels, self.l2, standardise=True)
        return self

    def forward(self, x: Tensor) -> Tensor:
        return self._respond(x)[0]

    def _respond(self, x: Tensor) -> tuple[Tensor, Activity]:
        if not self.activation.numel():
            raise RuntimeError("Call NeuCube.fit with the training data first.")
        activity = self.reservoir(spikes := self._encode(x))
        if isinstance(self.readout, DeSNN):
            return self.readout(*_with_falls(activity, spikes)), activity
        return self.readout(activity.counts.to(self.readout.weight)).softmax(1), activity

    def _encode(self, x: Tensor) -> Tensor:
        if x.dim() != 3 or x.shape[2] != (inputs := len(self.reservoir.input_neurons)):
            raise ValueError(f"x must have shape [B, T, {inputs}]; got {tuple(x.shape)}")
        # In pieces, since the encoders make several copies of their input.
        pieces = [self.encoder(piece.transpose(0, 1)).to(torch.int8) for piece in x.split(64)]
        return torch.cat(pieces, 1)


def _with_falls(activity: Activity, spikes: Tensor) -> tuple[Tensor, Tensor, int]:
    """Negative input spikes do not drive the cube, but deSNN sees them, as further neurons."""
    falls = spikes < 0
    firsts = torch.where(falls.any(0), falls.byte().argmax(0), -1)
    counts = torch.cat([activity.counts, falls.sum(0)], 1)
    return counts, torch.cat([activity.first_steps, firsts], 1), len(spikes)


_PAPER: dict[str, Any] = {"input": "eeg", "part": "calmest", "seconds": 3.0, "long_distance": 0.0}
_PAPER |= {"encoder": "moving-window", "factor": 0.3, "v_threshold": 0.5, "stdp_rate": 0.01}
_PAPER |= {"readout": "desnn", "mod": 1.1, "drift": 0.5, "k": 2, "sigma": 1.5, "stdp_samples": 0}
# With an input for each band and electrode, a richly wired cube blurs them all together.
_LOCAL = {"radius": 1.0, "inhibitory": 0.5, "v_threshold": 0.1, "refractory": 0}
_PRESETS = {
    "deap": Preset("DEAP", _PAPER, {"protocol": "deap-20-12", "threshold": 4.5}),
    "seed": Preset("SEED", _PAPER | {"sfreq": 200}, {"protocol": "segment-kfold", "folds": 5}),
    "faced": for_faced(seconds=30.0, frame_seconds=1.0, l2=300.0, **_LOCAL),
}


@dataclass(frozen=True)
class NeuCubeRecipe(SolvedRecipe):
    input: str = one_of("envelope", ("envelope", "eeg", *spectra.TRANSFORMS))
    seconds: float = 7.5
    frame_seconds: float = 0.25
    pool_frames: int = 1
    frame_steps: int = 8
    sfreq: int = features.SFREQ
    encoder: str = one_of("bsa", _ENCODERS)
    factor: float = at_least(0, 0.5)
    window: int = at_least(0, 5)
    side: int = 10
    radius: float = 2.5
    inhibitory: float = at_least(0, 0.2)
    long_distance: float = at_least(0, 0.01)
    v_threshold: float = 0.5
    leak: float = at_least(0, 0.002)
    refractory: int = at_least(0, 6)
    stdp_rate: float = at_least(0, 0.001)
    stdp_samples: int = at_least(0, 128)  # Envelopes fire so often that more silence the cube.
    rounds: int = at_least(0, 1)
    readout: str = one_of("linear", _READOUTS)
    l2: float = 100.0
    mod: float = 0.8
    drift: float = at_least(0, 0.005)
    k: int = 3
    sigma: float = 1.0

    summary = "NeuCube, a spiking reservoir that learns by STDP"
    citation = 'Luo et al., "EEG-Based Emotion Classification Using Spiking Neural Networks"'
    presets: ClassVar[Mapping[str, Preset]] = _PRESETS
    operation, has_pictures = "reservoir", True

    def __post_init__(self) -> None:
        super().__post_init__()
        frames = (
            self.seconds / self.frame_seconds if self.standardised else self.seconds * self.sfreq
        )
        rule = "hold three or more whole frames or samples"
        checks.require(frames % 1 == 0 and frames >= 3, "seconds", rule, self.seconds)

    def _conditions(self) -> Conditions:
        return {
            "input=envelope": (self.standardised, "frame_seconds frame_steps"),
            "another input than envelope": (not self.standardised, "sfreq"),
            "another encoder than bsa": (self.encoder != "bsa", "factor"),
            "encoder=moving-window": (self.encoder == "moving-window", "window"),
            "rounds": (self.rounds > 0, "stdp_rate stdp_samples"),
            "readout=linear": (self.readout == "linear", "l2"),
            "readout=desnn": (self.readout == "desnn", "mod drift k sigma"),
        }

    @property
    def standardised(self) -> bool:
        return self.input == "envelope"

    @property
    def segmentation(self) -> segmentations.Segmentation:
        timing = self._timing(self.seconds)
        if self.standardised:
            return segmentations.BandEntropy(frame_seconds=self.frame_seconds, **timing)
        if self.input == "eeg":
            return segmentations.Samples(sfreq=self.sfreq, **timing)
        return segmentations.Coefficients(transform=self.input, sfreq=self.sfreq, **timing)

    def electrodes(self, available: Sequence[str]) -> list[str]:
        return [name for name in available if name in electrodes.positions()]

    def network(self, n_classes: int, inputs: Inputs, backend: str) -> nn.Module:
        compiled = "reference" if backend == "reference" else "auto"
        makers: dict[str, Callable[[], nn.Module]] = {
            "temporal-contrast": partial(encoders.TemporalContrast, factor=self.factor),
            "step-forward": partial(encoders.StepForward, factor=self.factor, backend=compiled),
            "moving-window": partial(encoders.MovingWindow, factor=self.factor, window=self.window),
            "bsa": partial(encoders.BensSpiker, backend=compiled),
        }
        encoder = makers[self.encoder]()
        places = electrodes.electrode_positions(inputs.channels * len(inputs.bands))
        cube = Reservoir(places, self.side, **self._keywords_of(Reservoir, backend=backend))
        desnn = DeSNN(n_classes, **self._keywords_of(DeSNN)) if self.readout == "desnn" else None
        return NeuCube(encoder, cube, n_classes, **self._keywords_of(NeuCube, desnn=desnn))

    def inputs(self, scaled: Tensor, channels: Sequence[str]) -> Tensor:
        x = scaled.flatten(2)
        return x.repeat_interleave(self.frame_steps, 1) if self.standardised else x

    def solve(self, network: Any, inputs: Tensor, labels: Tensor, people: People = None) -> None:
        # In the data's own order, the last person and class would shape the cube most.
        order = torch.randperm(len(labels))
        network.fit(inputs[order].to(network.activation.device), labels[order])

    def scores(self, network: Any, inputs: Tensor) -> Tensor:
        scores: Tensor = network(inputs)
        return scores

    def measure(self, network: Any, inputs: Tensor, labels: Tensor, axes: Inputs) -> Measures:
        scores, activity = network._respond(inputs)
        given = network.reservoir.input_neurons
        fired = activity.counts.sum(1) - activity.counts[:, given].sum(1)
        chances = inputs.shape[1] * (activity.counts.shape[1] - len(given))
        return {"scores": scores, "firing": fired / chances}

    def findings(
        self, network: Any, measures: Measures, labels: Tensor, classes: Sequence[str]
    ) -> Findings:
        return {"cube_firing": measures["firing"].mean().item()}

    def pictures(self, network: Any, axes: Inputs) -> Iterator[tuple[str, "Figure"]]:
        from spiking import plots  # It loads matplotlib.

        cube, names = network.reservoir, axes.channels * len(axes.bands)
        yield "The cube, with its input neurons.", plots.cube(cube, names)
        yield (
            "The strongest connections after learning: blue excites, and red inhibits.",
            plots.connections(cube),
        )
        yield (
            "Activation: each neuron's spikes in a training segment, on average.",
            plots.activation(cube, network.activation),
        )
        yield (
            "The spikes that each neuron sends over its excitatory and its inhibitory connections.",
            plots.spike_histogram(cube, network.activation),
        )
        raster = cube(network.example[:, None], raster=True).raster
        yield "The cube's spikes in one training segment.", plots.raster(raster[:, 0])
        yield (
            "Interaction between electrodes: the thicker the line, the more weight joins the"
            " neurons that belong to them.",
            plots.interaction(cube, names),
        )
