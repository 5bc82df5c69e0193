"""Li et al., "Fractal Spiking Neural Network Scheme for EEG-Based Emotion Recognition"."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from spiking import IIRSynapse, Soma, SpikeLinear, checks
from spiking.datasets.signals import spectra
from spiking.encoders import TemporalContrast
from spiking.functional import scalar_attention
from spiking.models import fractal_block
from spiking.models.common import segmentations
from spiking.models.common.options import Preset, at_least, for_faced, one_of
from spiking.models.common.recipe import (
    OPTIMIZERS,
    Conditions,
    Findings,
    GradientRecipe,
    Inputs,
    Measures,
)
from spiking.models.fractal_block import DROP_PATHS, DropPath

_ATTENTIONS = ("features", "electrodes")
_BLOCKS = ("fractal", "iir", "cnn", "lstm", "bilstm")
_FEWEST_FOR_EVENTS = 128  # Features. A smaller product takes less time than listing its spikes.
_DEEPEST = 12  # It has 2,047 somas.


class _Attention(nn.Module):
    """Equations 1 and 2 on `[batch, electrodes, features]`. All electrodes share the weights."""

    backend = "auto"  # For a pickle that has none.

    def __init__(self, features: int, heads: int, over: str, backend: str) -> None:
        super().__init__()
        rule = f"divide the {features} features of an electrode"
        checks.require(features % heads == 0, "heads", rule, heads)
        size, self.over, self.backend = features // heads, over, backend
        self.projections = nn.Parameter(torch.empty(3, heads, size, size))
        nn.init.uniform_(self.projections, -(size**-0.5), size**-0.5)
        self.output = nn.Linear(features, features, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        _, heads, size, _ = self.projections.shape
        by_head = x.reshape(-1, heads, size).transpose(0, 1)
        parts = by_head @ self.projections.transpose(0, 1).flatten(1, 2).mT
        parts = parts.view(heads, *x.shape[:2], 3, size)
        if self.over == "features":  # Each feature is a token of one number.
            mixed = scalar_attention(parts, scale=int(size) ** -0.5, backend=self.backend)
        else:
            query, key, value = parts.unbind(3)
            mixed = functional.scaled_dot_product_attention(query, key, value, scale=size**-0.5)
        attended: Tensor = self.output(mixed.movedim(0, 2).flatten(2))
        return attended


class FractalSNN(nn.Module):
    """Attention, and then a fractal of synaptic filters and spiking neurons.

    Li et al., "Fractal Spiking Neural Network Scheme for EEG-Based Emotion Recognition".

    Args:
        n_electrodes: The neurons step through the electrodes, so their order matters.
        n_features: The features of each electrode.
        n_classes: The number of classes.
        depth: The number of paths through the fractal block.
        heads: Those of the attention. With 0 there is none.
        attention: Whether its tokens are `"features"` or `"electrodes"`.
        hidden: The size of the dense layer.
        block: `"fractal"`, or one of the paper's rivals: `"iir"`, `"cnn"`, `"lstm"` or `"bilstm"`.
        path: Keeps one path alone, from 1 for the longest. With 0, all are kept.
        drop_path: How paths are dropped in training: `"inverted"`, `"plain"`, which does not
            rescale, or `"none"`.
        path_dropout: The chance of dropping one.
        tau_m: As in `spiking.IIRSynapse`.
        tau_s: As in `spiking.IIRSynapse`.
        tau_r: As in `spiking.Soma`.
        v_threshold: As in `spiking.Soma`.
        reset_size: As in `spiking.Soma`.
        learn_filters: Whether the time constants are learned.
        backend: Which kernels the spiking layers run on.

    Shapes:
        `[B, n_electrodes, n_features]` in, and logits out.

    Example:
        >>> spiking.models.FractalSNN(19, 56)(torch.randn(2, 19, 56)).shape
        torch.Size([2, 2])
    """

    def __init__(
        self,
        n_electrodes: int,
        n_features: int,
        n_classes: int = 2,
        *,
        depth: int = 3,
        heads: int = 4,
        attention: str = "features",
        hidden: int = 512,
        block: str = "fractal",
        path: int = 0,
        drop_path: str = "inverted",
        path_dropout: float = 0.15,
        tau_m: float = 4.0,
        tau_s: float = 1.0,
        tau_r: float = 4.0,
        v_threshold: float = 0.0,
        reset_size: float = 0.5,
        learn_filters: bool = False,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.shape = checks.count("n_electrodes", n_electrodes), n_features
        for name, size in ("n_features", n_features), ("n_classes", n_classes), ("hidden", hidden):
            checks.count(name, size)
        checks.require(
            checks.count("depth", depth) <= _DEEPEST, "depth", f"be at most {_DEEPEST}", depth
        )
        checks.require(checks.count("path", path, 0) <= depth, "path", "be at most depth", path)
        checks.require(not path or block == "fractal", "path", "be 0 for other blocks", path)
        checks.choice("attention", attention, _ATTENTIONS)
        checks.synapse_taus(tau_m, tau_s)

        def axon() -> nn.Module:
            if not learn_filters:
                return IIRSynapse(tau_m, tau_s, backend=backend)
            slow, fast = (torch.full((n_features,), float(tau)) for tau in (tau_m, tau_s))
            return IIRSynapse(slow, fast, learnable=True, backend=backend)

        def soma(neurons: int = n_features, on_spikes: bool = False) -> nn.Module:
            neuron = Soma(tau_r, v_threshold, reset_size, backend=backend)
            events = on_spikes and n_features >= _FEWEST_FOR_EVENTS
            linear: Any = partial(SpikeLinear, backend=backend) if events else nn.Linear
            return nn.Sequential(linear(n_features, neurons, bias=False), neuron)

        join = partial(DropPath, path_dropout, drop_path)
        blocks: dict[str, fractal_block.Maker] = {
            "fractal": partial(fractal_block.chain, 2 ** (depth - path), axon, soma)
            if path
            else partial(fractal_block.fractal, depth, axon, soma, join, not learn_filters),
            "iir": partial(fractal_block.chain, 2, axon, soma),
            "cnn": partial(fractal_block.Convolution, n_features),
            "lstm": partial(fractal_block.Memory, n_features, bidirectional=False),
            "bilstm": partial(fractal_block.Memory, n_features, bidirectional=True),
        }
        attends = checks.count("heads", heads, 0)
        self.attention = (
            _Attention(n_features, heads, attention, backend) if attends else nn.Identity()
        )
        self.block = blocks[checks.choice("block", block, _BLOCKS)]()
        self.head = nn.Sequential(
            soma(hidden),
            SpikeLinear(hidden, 2 * hidden, backend=backend),
            nn.LeakyReLU(),
            nn.Linear(2 * hidden, n_classes),
        )
        self.electrodes = nn.Linear(n_electrodes, 1, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        if x.shape[1:] != self.shape:
            raise ValueError(
                f"x must have shape [B, {self.shape[0]}, {self.shape[1]}]; got {tuple(x.shape)}"
            )
        logits = self.head(self.block(self.attention(x).transpose(0, 1).contiguous()))
        return torch.squeeze(self.electrodes(logits.permute(1, 2, 0)), 2)

    def saliency(self, x: Tensor, classes: Tensor, n_bands: int = 1) -> Tensor:
        """`[B, n_bands, n_electrodes]`: how strongly each sample's class depends on its input.

        That is the mean size, over a band's features, of the gradient of the class's logit less the
        mean logit. Each sample's largest value is 1. Call `eval` first.
        """
        rule = f"divide the {self.shape[1]} features"
        checks.require(n_bands >= 1 and self.shape[1] % n_bands == 0, "n_bands", rule, n_bands)
        # cuDNN refuses the backward pass of an LSTM that is not training.
        with torch.enable_grad(), torch.backends.cudnn.flags(enabled=False):
            logits = self(x := x.detach().requires_grad_())
            evidence = logits.gather(1, classes[:, None]).sum() - logits.mean(1).sum()
            (gradient,) = torch.autograd.grad(evidence, x)
        maps = gradient.abs().unflatten(2, (n_bands, -1)).mean(3).transpose(1, 2)
        return functional.normalize(maps.flatten(1), math.inf, eps=1e-30).view_as(maps)


def _preset(dataset: str, flags: Mapping[str, Any], **settings: Any) -> Preset:
    shared = {"epochs": 100, "schedule": "constant", "hidden": 512, "depth": 3}
    shared |= {"optimizer": "adamw", "learning_rate": 1e-4, "weight_decay": 1e-2}
    return Preset(dataset, shared | settings, flags)


_LAST_MINUTE: dict[str, Any] = {"part": "last", "seconds": 60.0, "preprocess": True}
_SUPPLIED: dict[str, Any] = {"depth": 2, "heads": 5, "hidden": 500, "scale_trials": False}
# The paper's middle rating is high, and ours is low.
_DEAP = {"protocol": "trial-kfold", "folds": 10, "threshold": 4.999}
_DREAMER = {"protocol": "trial-kfold", "folds": 9, "threshold": 2.5}
_SEED_IV = {"protocol": "seed-iv-16-8", "features": "de_LDS"}
_PRESETS = {
    "dreamer": _preset("DREAMER", _DREAMER, **_LAST_MINUTE, input="psd", heads=1),
    "dreamer-dominance": _preset(
        "DREAMER", _DREAMER | {"target": "dominance"}, **_LAST_MINUTE, input="psd", heads=4
    ),
    "deap": _preset(
        "DEAP",
        _DEAP,
        **_LAST_MINUTE,
        input="eeg",
        heads=1,
        attention="electrodes",
        optimizer="sgd",
        learning_rate=2e-4,
        weight_decay=1e-4,
    ),
    "deap-de": _preset("DEAP", _DEAP, **_LAST_MINUTE, depth=2, heads=4, weight_decay=1e-4),
    "seed-iv": _preset("SEED-IV", _SEED_IV, **_SUPPLIED, windows=100, optimizer="adam"),
    "seed-iv-adamw": _preset(
        "SEED-IV", _SEED_IV, **_SUPPLIED, windows=100, learning_rate=2e-3, weight_decay=1e-3
    ),
    "mped": _preset("MPED", {"protocol": "mped-21-7", "features": "PSD"}, **_SUPPLIED, windows=120),
    "faced": for_faced(seconds=30.0, pool_frames=2, attention="electrodes", hidden=256, epochs=12),
}


@dataclass(frozen=True)
class FractalRecipe(GradientRecipe):
    epochs: int = 30
    optimizer: str = one_of("adamw", OPTIMIZERS)
    weight_decay: float = at_least(0, 1e-2)
    input: str = one_of("de", ("de", "psd", "eeg", "spikes"))
    seconds: float = 7.5
    pool_frames: int = 1
    preprocess: bool = False
    windows: int = at_least(0, 0)
    scale_trials: bool = True
    depth: int = 3
    heads: int = at_least(-1, -1)  # -1 for one a band.
    attention: str = one_of("features", _ATTENTIONS)
    hidden: int = 512
    block: str = one_of("fractal", _BLOCKS)
    path: int = at_least(0, 0)
    drop_path: str = one_of("inverted", DROP_PATHS)
    path_dropout: float = 0.15
    tau_m: float = 4.0
    tau_s: float = 1.0
    tau_r: float = 4.0
    v_threshold: float = at_least(-math.inf, 0.0)
    reset_size: float = at_least(0, 0.5)
    learn_filters: bool = False

    summary = "Fractal-SNN, a spiking network with second-order synapses"
    citation = (
        'Li et al., "Fractal Spiking Neural Network Scheme for EEG-Based Emotion Recognition"'
    )
    presets: ClassVar[Mapping[str, Preset]] = _PRESETS

    def __post_init__(self) -> None:
        super().__post_init__()
        if self._reads_samples:
            rule = "be 0 unless input is de or psd"
            checks.require(not self.windows, "windows", rule, self.windows)
        else:
            rule = f"be at least one window, {spectra.WINDOW_SECONDS:g}"
            checks.require(self.seconds >= spectra.WINDOW_SECONDS, "seconds", rule, self.seconds)

    def _conditions(self) -> Conditions:
        cuts_windows = not (self.windows or self._reads_samples)
        return super()._conditions() | {
            "windows": (self.windows > 0, "scale_trials"),
            "windows=0 and input=de or psd": (cuts_windows, "preprocess"),
            "heads": (self.heads != 0, "attention"),
            "block=fractal": (self.block == "fractal", "depth drop_path path_dropout"),
            "block=fractal or iir": (self.block in ("fractal", "iir"), "tau_m tau_s learn_filters"),
        }

    @property
    def _reads_samples(self) -> bool:
        return self.input in ("eeg", "spikes")

    @property
    def segmentation(self) -> segmentations.Segmentation:
        timing = self._timing(self.seconds)
        if self.windows:
            return segmentations.WholeTrial(windows=self.windows, scale=self.scale_trials, **timing)
        if self._reads_samples:
            return segmentations.Samples(preprocess=True, **timing)
        entropy = self.input == "de"
        return segmentations.BandWindows(entropy=entropy, preprocess=self.preprocess, **timing)

    @property
    def standardised(self) -> bool:
        return not (self.scale_trials if self.windows else self._reads_samples)

    def network(self, n_classes: int, inputs: Inputs, backend: str) -> nn.Module:
        heads = len(inputs.bands) if self.heads < 0 else self.heads
        return FractalSNN(
            len(inputs.channels),
            inputs.frames * len(inputs.bands),
            n_classes,
            backend=backend,
            **self._keywords_of(FractalSNN, heads=heads),
        )

    def inputs(self, scaled: Tensor, channels: Sequence[str]) -> Tensor:
        x = scaled.permute(0, 3, 2, 1).flatten(2)  # Each electrode's bands, one after the other.
        return _temporal_contrast(x) if self.input == "spikes" else x

    def measure(self, network: Any, inputs: Tensor, labels: Tensor, axes: Inputs) -> Measures:
        maps = network.saliency(inputs, labels.clamp(min=0), len(axes.bands))
        return super().measure(network, inputs, labels, axes) | {"saliency": maps}

    def findings(
        self, network: Any, measures: Measures, labels: Tensor, classes: Sequence[str]
    ) -> Findings:
        maps = {name: measures["saliency"][labels == code] for code, name in enumerate(classes)}
        return {"saliency": {name: own.mean(0).tolist() for name, own in maps.items() if len(own)}}


def _temporal_contrast(x: Tensor) -> Tensor:
    """Each electrode of each segment has a threshold of its own."""
    columns = x.flatten(0, 1).T
    spikes: Tensor = TemporalContrast().fit(columns)(columns)
    return spikes.T.reshape(x.shape)
