"""Turns trials into one table of segments, on the electrodes that they all have, and scales it."""

import math
import tempfile
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from spiking.datasets.electrodes import standard_name
from spiking.datasets.trial import DataError, Trial, listed, warn
from spiking.experiments.data.duplicates import overlap_groups, with_named_groups
from spiking.experiments.data.trials import SegmentedTrial, TrialInfo, cut
from spiking.models.common.options import names_in
from spiking.models.common.recipe import Inputs, Recipe, Segments
from spiking.models.common.segmentations import Segmentation

# A feature that never varies becomes 0, not its rounding noise magnified.
_LEAST_DEVIATION = 1e-4
_LEAST_POWER = 1e-3  # Likewise for what a common reference has removed.
_COLUMNS = ["subject", "session", "trial", "segment", "label"]


@dataclass(frozen=True)
class Scaler:
    mean: NDArray[np.float32]  # [bands, channels]
    deviation: NDArray[np.float32]
    whitening: NDArray[np.float32] | None = None  # [channels, channels]

    @classmethod
    def fit(cls, segments: Segments) -> "Scaler":
        mean = segments.mean(axis=(0, 1), dtype=np.float64)
        deviation = segments.std(axis=(0, 1), dtype=np.float64)
        deviation[deviation < _LEAST_DEVIATION] = 1
        return cls(mean.astype(np.float32), deviation.astype(np.float32))

    @classmethod
    def whitener(cls, segments: Segments) -> "Scaler":
        """He and Wu, "Transfer Learning for Brain-Computer Interfaces: A Euclidean Space Data
        Alignment Approach". The root is symmetric, so that each output stays near its electrode.
        """
        plain = cls.fit(segments)
        samples = plain(segments).reshape(-1, segments.shape[-1]).astype(np.float64)
        powers, axes = np.linalg.eigh(samples.T @ samples / len(samples))
        root = axes / np.sqrt(powers.clip(0) + _LEAST_POWER) @ axes.T
        return replace(plain, whitening=root.astype(np.float32))

    def __call__(self, segments: Segments) -> Segments:
        scaled = (segments - self.mean) / self.deviation
        return scaled if self.whitening is None else scaled @ self.whitening


@dataclass(frozen=True)
class SegmentTable:
    features: Segments
    inputs: Inputs
    rows: pd.DataFrame  # One for each segment: _COLUMNS, and any `stimulus` ("" if unknown).
    # For each segment, a number that is the same within a trial, and in trials that share samples.
    overlaps: NDArray[np.intp]
    groups: NDArray[np.intp]  # Likewise, and also throughout one of the manifest's groups.
    # Each person's own, from all their segments, so that a fold's share of them does not matter.
    personal_scaler: "_PersonalScalers"
    trials: list[TrialInfo]  # Of the whole table, whatever share of it this is.
    first_labels: NDArray[np.object_] | None = None  # To train on before the rows' own.

    @property
    def channels(self) -> list[str]:
        return self.inputs.channels

    def take(self, indices: NDArray[np.intp]) -> "SegmentTable":
        features, rows = np.asarray(self.features[indices]), self.rows.iloc[indices]
        first = None if self.first_labels is None else self.first_labels[indices]
        overlaps, groups = self.overlaps[indices], self.groups[indices]
        return replace(
            self, features=features, rows=rows, overlaps=overlaps, groups=groups, first_labels=first
        )

    def outline(self, indices: NDArray[np.intp]) -> "SegmentTable":
        """Like `take`, for a split, which needs no copy of the features."""
        return replace(self, features=self.features[:, :0]).take(indices)

    def read_by(self, recipe: Recipe, scaler: Scaler | None) -> Tensor:
        """Scaled, unless the model sees to that itself."""
        return torch.from_numpy(self.scaled(scaler) if recipe.standardised else self.features)

    def scaled(self, scaler: Scaler | None) -> Segments:
        """Applies `scaler`. Without one, scales each person by their own."""
        if scaler is not None:
            return scaler(np.asarray(self.features))
        scaled = np.empty(self.features.shape, np.float32)
        for subject, own in self.rows.groupby("subject").indices.items():
            scaled[own] = self.personal_scaler(subject)(self.features[own])
        return scaled


def tabulate(trials: Iterable[Trial], recipe: Recipe, needed: Inputs | None = None) -> SegmentTable:
    """Reads one trial at a time. Every trial must offer what is `needed`, if that is given."""
    segmentation = recipe.segmentation
    if needed:
        segmentation = segmentation.over(needed.channels)
    elif recipe.reference or recipe.reject:
        trials = list(trials)
        segmentation = over_those_used([cut(trial, segmentation) for trial in trials], recipe)
    return assemble([cut(trial, segmentation) for trial in trials], recipe, needed)


def over_those_used(segmented: Sequence[SegmentedTrial], recipe: Recipe) -> Segmentation:
    """The recipe's segmentation, told of the model's electrodes if some trials have others."""
    infos = [each.info for each in segmented if each.info.segments or each.info.rejected]
    if not infos or not (recipe.reference or recipe.reject):
        return recipe.segmentation
    used = choose_inputs(infos, recipe).channels
    alike = all(len(info.channels) == len(used) for info in infos)
    return recipe.segmentation if alike else recipe.segmentation.over(used)


def assemble(
    segmented: Sequence[SegmentedTrial],
    recipe: Recipe,
    needed: Inputs | None = None,
    folder: Path | None = None,
) -> SegmentTable:
    """With a `folder`, the features are mapped from a temporary file in it."""
    kept = long_enough(segmented, recipe, adjustable=needed is None)
    overlaps, trials = overlap_groups(kept), [trial.info for trial in kept]
    groups = with_named_groups(overlaps, trials)
    inputs = needed or choose_inputs(trials, recipe)
    counts = [trial.info.segments for trial in kept]
    features, rows, start = None, [], 0
    for trial in segmented:
        info, segments = trial.info, trial.load()
        if not info.segments:
            continue
        chosen = _select(segments, info, inputs)
        if features is None:
            features = _allocate((sum(counts), *chosen.shape[1:]), folder)
        features[start : (start := start + len(chosen))] = chosen
        place = info.subject, info.session, info.index
        rows += [(*place, number, info.label) for number in range(len(chosen))]
    assert features is not None
    table, inputs = pd.DataFrame(rows, columns=_COLUMNS), replace(inputs, frames=features.shape[1])
    if any(stimuli := [info.stimulus or "" for info in trials]):
        table["stimulus"] = np.repeat(np.array(stimuli, object), counts)
    fit = Scaler.whitener if recipe.whitens_these(inputs) else Scaler.fit
    personal_scaler = _PersonalScalers(features, table.groupby("subject").indices, fit)
    numbers = np.repeat(overlaps, counts), np.repeat(groups, counts)
    return SegmentTable(features, inputs, table, *numbers, personal_scaler, trials)


class _PersonalScalers:
    def __init__(
        self, features: Segments, rows_of: dict[Any, Any], fit: Callable[[Segments], Scaler]
    ) -> None:
        self._features, self._rows_of, self._fit = features, rows_of, fit
        self._known: dict[str, Scaler] = {}

    def __call__(self, subject: str) -> Scaler:
        if subject not in self._known:
            self._known[subject] = self._fit(self._features[self._rows_of[subject]])
        return self._known[subject]

    def sample(self, subject: str, most: int) -> Segments:
        """Of all that person's segments, scaled. At even steps it could miss a class."""
        rows = np.sort(np.random.default_rng(0).permutation(self._rows_of[subject])[:most])
        return self(subject)(self._features[rows])


def long_enough(
    segmented: Sequence[SegmentedTrial], recipe: Recipe, adjustable: bool = True
) -> list[SegmentedTrial]:
    kept = [trial for trial in segmented if trial.info.segments]
    if spoiled := [trial.info.bad_seconds for trial in segmented if trial.info.bad_seconds]:
        warn(
            f"Left out {sum(spoiled):.1f} s of {len(spoiled)} trials, which are marked as bad or"
            " were not recorded."
        )
    if not segmented:
        raise DataError("The data hold no trial.")
    _count_rejected([trial.info for trial in segmented], recipe.reject)
    if not kept:
        setting = "frames" if hasattr(recipe, "frames") else "seconds"
        raise DataError(
            f"No trial is as long as one segment, {recipe.segmentation.seconds:g} s."
            + f" Shorten the segments with --set {setting}=N." * adjustable
        )
    for info in (each.info for each in segmented if not each.info.segments + each.info.rejected):
        lasts = f"{info.seconds:g} s" + " with its bad spans" * bool(info.bad_seconds)
        warn(
            f"Left out {info.source}: it lasts {lasts}, and one segment takes"
            f" {recipe.segmentation.seconds:g} s."
        )
    return kept


def _count_rejected(trials: Sequence[TrialInfo], limit: float) -> None:
    if not limit or not any(info.segments + info.rejected for info in trials):
        return
    counts = pd.DataFrame(
        [(info.subject, info.label, info.rejected, info.segments) for info in trials],
        columns=["subject", "label", "rejected", "kept"],
    )
    if not counts.kept.any():
        raise DataError(
            f"Every segment exceeds {limit:g} microvolts from peak to peak. Raise --set reject, or"
            " leave noisy electrodes out with --set without."
        )
    shares = [
        f"{rejected} of {rejected + kept}" + f" in class {label!r}" * bool(label)
        for label, rejected, kept in counts.groupby("label")[["rejected", "kept"]]
        .sum()
        .itertuples()
    ]
    warn(f"Rejected segments beyond {limit:g} microvolts from peak to peak: {listed(shares)}.")
    people = counts.groupby("subject", sort=False)[["rejected", "kept"]].sum()
    if len(lost := people.index[(people.kept == 0) & (people.rejected > 0)]):
        warn(f"Every segment of subject {listed(lost)} was rejected.")


def shortened_to_fit(segmented: Sequence[SegmentedTrial], recipe: Recipe) -> Recipe | None:
    """If every trial is shorter than a segment. The few shortest trials do not set its length."""
    lengths, before = [trial.info.seconds or 0 for trial in segmented], recipe.segmentation.seconds
    if not lengths or max(lengths) >= before or any(trial.info.segments for trial in segmented):
        return None
    try:
        shorter = recipe.shortened(float(np.quantile(lengths, 0.1, method="lower")))
    except ValueError:
        return None
    if (after := shorter.segmentation.seconds) > max(lengths):
        return None
    warn(
        f"Every trial is shorter than the usual segment of {before:g} s, so one lasts {after:g} s."
    )
    return shorter


def choose_inputs(trials: Sequence[TrialInfo], recipe: Recipe) -> Inputs:
    shared = trials[0].channels
    for info in trials:
        shared = [name for name in shared if name in info.channels]
        if not shared:
            raise DataError(
                f"{info.source} shares no electrode with all the recordings before it. Study"
                " recordings from different caps separately."
            )
    if left_out := sorted({name for info in trials for name in info.channels} - set(shared)):
        warn(f"Dropped electrodes that some recordings lack: {listed(left_out)}.")
    if unwanted := [standard_name(name) or name for name in names_in(recipe.without)]:
        if unknown := [name for name in unwanted if name not in shared]:
            raise DataError(f"--set without: there is no {unknown[0]} among {listed(shared)}.")
        if not (shared := [name for name in shared if name not in unwanted]):
            raise DataError("--set without leaves no electrode.")
    bands, used = recipe.bands(trials[0].bands), recipe.electrodes(shared)
    if not bands:
        raise DataError(
            f"This model needs a value for each band and electrode, and the features"
            f" {trials[0].features!r} are not that: try --model linear."
        )
    if not used:
        raise DataError(f"This model has no place for any of {listed(shared)}: try --model linear.")
    if unused := [name for name in shared if name not in used]:
        warn(f"Dropped electrodes that this model has no place for: {listed(unused)}.")
    return Inputs(used, bands, trials[0].features)


def _select(segments: Segments, info: TrialInfo, inputs: Inputs) -> Segments:
    if info.features != inputs.features:
        has, needs = (
            f"the features {kind}" if kind else "a signal"
            for kind in (info.features, inputs.features)
        )
        raise DataError(f"{info.source} has {has}, and the model needs {needs}.")
    for axis, kind, offered, needed in [
        (2, "bands", info.bands, inputs.bands),
        (3, "electrodes", info.channels, inputs.channels),
    ]:
        if offered != needed:
            if missing := [name for name in needed if name not in offered]:
                raise DataError(
                    f"{info.source} lacks {kind} that the model needs: {listed(missing)}."
                )
            segments = segments.take([offered.index(name) for name in needed], axis)
    return segments


def _allocate(shape: tuple[int, ...], folder: Path | None) -> Segments:
    if folder is not None:
        try:
            with tempfile.TemporaryFile(dir=folder) as file:
                # Written out, since a full disk under a mapped hole would kill the process.
                for _ in range(shape[0]):
                    file.write(bytes(4 * math.prod(shape[1:])))
                file.flush()
                return np.memmap(file, np.float32, "r+", shape=shape)
        except OSError:
            pass  # The cache has said so, if it could not write either.
    return np.empty(shape, np.float32)
