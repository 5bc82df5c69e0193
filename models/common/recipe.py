"""What a model tells the experiments about itself: its input, its network and how it learns.

A recipe's fields are its settings. `--set` reaches them, and weight files store them.
"""

import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn, optim
from torch.nn import functional

from spiking import checks
from spiking.datasets.signals import cleaning, features, stretches
from spiking.models.common.options import Preset, at_least, one_of
from spiking.models.common.segmentations import BandEntropy, Segmentation, Waves

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Segments = NDArray[np.float32]  # [segments, frames, bands, channels]
Batches = Iterable[tuple[Tensor, Tensor]]  # Inputs and their labels, in random order.
People = Sequence[Tensor] | None  # Each one's rows.
Measures = dict[str, Tensor]  # Each has a row for every segment.
Findings = dict[str, Any]  # Numbers in dictionaries and lists, to be averaged over the folds.
Conditions = dict[str, tuple[bool, str]]  # Whether each holds, and the settings that need it.

OPTIMIZERS = ("adam", "adamw", "sgd", "adadelta")
SCHEDULES = ("cosine", "constant", "steps")


@dataclass(frozen=True)
class Inputs:
    """What the last three axes of a model's segments are."""

    channels: list[str]
    bands: list[str]
    features: str | None  # The kind that a data set supplied, if they are not from a signal.
    frames: int = 0  # 0 until the segments are there.


@dataclass(frozen=True)
class Recipe(ABC):
    part: str = one_of("whole", stretches.KINDS)
    part_seconds: float = at_least(0, 0.0)
    without: str = ""
    balance: bool = False
    keep_bad: bool = False
    reference: str = ""
    reject: float = at_least(0, 0.0)

    presets: ClassVar[Mapping[str, Preset]] = {}
    summary: ClassVar[str] = "a network of the authors' own"  # For a methods paragraph.
    citation: ClassVar[str] = ""
    operation: ClassVar[str] = "lif"  # The kernel that decides which back end runs.
    has_pictures: ClassVar[bool] = False
    whitens: ClassVar[bool] = False  # Whether a person's own scaling also decorrelates a signal.

    def __post_init__(self) -> None:
        for setting in fields(self):
            name, value, rules = setting.name, getattr(self, setting.name), setting.metadata
            if "choices" in rules:
                checks.choice(name, value, rules["choices"])
            elif isinstance(setting.default, str | bool):
                continue
            elif name.endswith("dropout"):
                fits = 0 <= checks.number(name, value) < 1
                checks.require(fits, name, "be at least 0 and below 1", value)
            elif "least" in rules:
                fits = checks.number(name, value) >= rules["least"]
                checks.require(fits, name, f"be at least {rules['least']:g}", value)
            else:
                checks.positive_number(name, value)
            if name in ("seconds", "frame_seconds"):
                samples = value * features.SFREQ
                rule = f"be two or more whole samples at {features.SFREQ} Hz, such as 0.25 or 1"
                checks.require(samples >= 2 and samples % 1 == 0, name, rule, value)
        if self.reference.casefold() == cleaning.AVERAGE:
            object.__setattr__(self, "reference", cleaning.AVERAGE)
        rule = "be 0, or a number of microvolts such as 150"  # MNE's own limits are in volts.
        checks.require(not 0 < self.reject < 1, "reject", rule, self.reject)
        if self.part_seconds:
            rule = "be 0 unless a part is chosen, such as part=last"
            checks.require(self.part != "whole", "part_seconds", rule, self.part_seconds)
            rule = f"be 0, or at least one segment's {self.segmentation.seconds:g}"
            checks.require(
                self.part_seconds >= self.segmentation.seconds,
                "part_seconds",
                rule,
                self.part_seconds,
            )

    @property
    @abstractmethod
    def segmentation(self) -> Segmentation: ...

    def _timing(self, seconds: float, **others: Any) -> dict[str, Any]:
        names = "part", "part_seconds", "keep_bad", "reference", "reject"
        shared = {name: getattr(self, name) for name in names}
        shared |= {"seconds": seconds, "pool_frames": getattr(self, "pool_frames", 1)}
        return others | shared

    def shortened(self, seconds: float) -> "Recipe":
        """With the longest segment that fits in `seconds`, but at least one frame."""
        frame = getattr(self, "frame_seconds", 0.5)
        frames = max(1, math.floor(seconds / frame + 1e-9))
        length: Any = {"frames": frames} if hasattr(self, "frames") else {"seconds": frames * frame}
        return replace(self, **length)

    def _keywords_of(self, network: type, **others: Any) -> dict[str, Any]:
        """The settings that have the name of one of the network's keyword-only arguments."""
        arguments = inspect.signature(network).parameters.values()
        names = {each.name for each in arguments if each.kind is each.KEYWORD_ONLY}
        return {name: value for name, value in asdict(self).items() if name in names} | others

    def idle_settings(self) -> dict[str, str]:
        """Those that the others leave without effect, each with what it needs."""
        return {
            name: condition
            for condition, (holds, names) in self._conditions().items()
            for name in names.split() * (not holds)
        }

    def _conditions(self) -> Conditions:
        return {}

    @property
    def spikes(self) -> bool:
        return True

    @property
    def standardised(self) -> bool:
        """Whether `--normalize` applies. If not, the model scales each trial or frame by itself."""
        return True

    @property
    def pretraining_target(self) -> str:
        """Labels to train on before the study's own, if any."""
        return ""

    def whitens_these(self, inputs: Inputs) -> bool:
        """Whether scaling by person also whitens. Supplied features never are."""
        return self.whitens and not inputs.features

    def adapts_to_these(self, inputs: Inputs) -> bool:
        """Whether scaling by person also makes the network's statistics that person's."""
        return False

    def bands(self, available: Sequence[str]) -> list[str]:
        """Those that the network uses; none if it lacks one that it needs."""
        return list(available)

    def electrodes(self, available: Sequence[str]) -> list[str]:
        """Those that the network can use."""
        return list(available)

    @abstractmethod
    def network(self, n_classes: int, inputs: Inputs, backend: str) -> nn.Module: ...

    def rehearse(self, n_classes: int, inputs: Inputs) -> nn.Module:
        """The network, perhaps without its values. Raises ValueError if it does not fit."""
        with torch.device("meta"):
            return self.network(n_classes, inputs, "auto")

    @abstractmethod
    def inputs(self, scaled: Tensor, channels: Sequence[str]) -> Tensor:
        """The network's input for a batch of scaled segments."""

    def scores(self, network: Any, inputs: Tensor) -> Tensor:
        """A number from 0 to 1 for each class."""
        logits: Tensor = network(inputs)
        return logits.softmax(1)

    def as_tested(self, network: Any, inputs: Tensor) -> tuple[nn.Module, Tensor]:
        """The module whose output is scored, and its input."""
        return network, inputs

    def measure(self, network: Any, inputs: Tensor, labels: Tensor, axes: Inputs) -> Measures:
        """The `scores` of a test batch, and what `findings` needs. An unknown label is -1."""
        return {"scores": self.scores(network, inputs)}

    def findings(
        self, network: Any, measures: Measures, labels: Tensor, classes: Sequence[str]
    ) -> Findings:
        """What a fold's test shows beside its accuracy."""
        return {}

    def pictures(self, network: Any, axes: Inputs) -> Iterable[tuple[str, "Figure"]]:
        """Of a trained network, each with its caption."""
        raise NotImplementedError


@dataclass(frozen=True)
class EntropyRecipe(Recipe):
    """A model that reads frames of band entropy."""

    frame_seconds: float = 0.5
    frames: int = 15
    pool_frames: int = 1
    subtract_baseline: bool = False

    @property
    def segmentation(self) -> Segmentation:
        return BandEntropy(
            frame_seconds=self.frame_seconds,
            subtract_baseline=self.subtract_baseline,
            **self._timing(self.frames * self.frame_seconds),
        )


@dataclass(frozen=True)
class SignalRecipe(Recipe):
    """A model that reads the signal itself."""

    seconds: float = 3.0
    differences: bool = False

    reads_features: ClassVar[bool] = True  # Where a data set has nothing else.

    @property
    def segmentation(self) -> Segmentation:
        timing = self._timing(self.seconds)
        return Waves(or_features=self.reads_features, differences=self.differences, **timing)


@dataclass(frozen=True)
class AlignedRecipe(SignalRecipe):
    """One of those that `--normalize subject` also whitens, and adapts to each person."""

    adapt: bool = True

    whitens = True

    def adapts_to_these(self, inputs: Inputs) -> bool:
        return self.adapt and self.whitens_these(inputs)


@dataclass(frozen=True)
class SolvedRecipe(Recipe):
    """A model that is fitted in one call."""

    @abstractmethod
    def solve(self, network: Any, inputs: Tensor, labels: Tensor, people: People = None) -> None:
        """It gets the `people` only if it adapts to them."""


@dataclass(frozen=True)
class GradientRecipe(Recipe):
    """A model that learns from mini-batches."""

    epochs: int = 300
    batch_size: int = 16
    learning_rate: float = 1e-3
    optimizer: str = one_of("adam", OPTIMIZERS)
    weight_decay: float = at_least(0, 0.0)
    schedule: str = one_of("cosine", SCHEDULES)
    step_epochs: int = 30
    step_factor: float = 0.1
    patience: int = at_least(0, 0)
    validation: float = 0.2
    precision: str = one_of("float32", ("float32", "bfloat16", "float16"))

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.require(self.validation < 1, "validation", "be below 1", self.validation)

    def _conditions(self) -> Conditions:
        return {
            "schedule=steps": (self.schedule == "steps", "step_epochs step_factor"),
            "a patience": (self.patience > 0, "validation"),
        }

    def loss(self, network: Any, inputs: Tensor, labels: Tensor) -> Tensor:
        return functional.cross_entropy(network(inputs), labels)

    def prepare(self, network: Any, batches: Batches) -> None:
        """Sets what the network takes from the training data before its first step."""

    def refresh_statistics(self, network: Any, batches: Batches) -> None:
        # After a short run the running variances are still near their start, 1: far too large for
        # sparse spikes, and enough to silence the network.
        optim.swa_utils.update_bn(batches, network)

    def parameter_groups(self, network: Any) -> list[dict[str, Any]]:
        """As torch's optimisers take them."""
        return [{"params": network.parameters()}]

    def retarget(self, network: Any, n_classes: int) -> None:
        """Readies a network that was trained on the `pretraining_target` for the study's labels."""
        raise NotImplementedError
