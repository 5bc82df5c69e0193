"""Reads a study's data and lays out its folds. Everything that can be refused is refused here."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache as cached
from functools import partial
from pathlib import Path
from typing import Protocol

import numpy as np
import pandas as pd

from spiking.datasets import names
from spiking.datasets.collection import Dataset, Labelling, Numbering, Part
from spiking.datasets.discovery import open_data
from spiking.datasets.trial import UNKNOWN_SUBJECT, DataError, collected_notes, merged, warn
from spiking.experiments import provenance
from spiking.experiments.data import cache
from spiking.experiments.data.duplicates import groups_are_cohorts
from spiking.experiments.data.segments import (
    SegmentTable,
    assemble,
    over_those_used,
    shortened_to_fit,
)
from spiking.experiments.data.trials import SegmentedTrial
from spiking.experiments.folds import splits
from spiking.experiments.folds.inner import inner_folds
from spiking.experiments.folds.splits import REFIT, Fit, Fold
from spiking.experiments.settings import Settings, SettingsError
from spiking.experiments.settings.protocols import CHRONOLOGICAL, LEAKY_FALLBACK, PROTOCOLS, Indices
from spiking.models.common.recipe import GradientRecipe, Recipe
from spiking.models.common.segmentations import Segmentation
from spiking.models.linear import LinearRecipe
from spiking.models.own import OwnModelError

Reading = Callable[[Sequence[Part]], Iterable[Part]]
Cuts = list[list[SegmentedTrial]]  # The model's, and the baseline's if that is another.

_STORED_BY_STIMULUS = ("DEAP", "FACED")


class Observer(Protocol):
    def reading(self, parts: Sequence[Part]) -> Iterable[Part]: ...
    def note(self, message: str) -> None: ...


@dataclass(frozen=True)
class Study:
    data: str  # How the results name the data.
    labelling: Labelling
    settings: Settings
    table: SegmentTable
    baseline: SegmentTable  # The same rows, with the linear baseline's features.
    folds: list[Fold]
    weight_bytes: int  # Of one fold's network.
    notes: list[str]
    sketch: list[float]  # Of the features.
    # What `--tune` chooses from, each with the same rows as it reads them.
    candidates: list[tuple[Recipe, SegmentTable]]

    @property
    def fits(self) -> list[Fit]:
        numbers = [fold.number for fold in self.folds] + [REFIT] * self.settings.refit
        shuffles = range(1, (self.settings.permutations or 0) + 1)
        return [*map(Fit, numbers), *(Fit(number, shuffled=True) for number in shuffles)]

    def keeps_weights(self, fit: Fit) -> bool:
        return not fit.shuffled and (self.settings.weights or fit.number == REFIT)

    def training_rows(self, fold: int) -> Indices:
        return np.arange(len(self.table.rows)) if fold == REFIT else self.folds[fold - 1].train

    def choosing(self, recipe: Recipe, table: SegmentTable) -> "Study":
        return replace(self, settings=replace(self.settings, recipe=recipe), table=table)

    def relabelled(self, labels: pd.Series) -> "Study":
        def other(table: SegmentTable) -> SegmentTable:
            return replace(table, rows=table.rows.assign(label=labels))

        candidates = [(recipe, other(table)) for recipe, table in self.candidates]
        table, baseline = other(self.table), other(self.baseline)
        return replace(self, table=table, baseline=baseline, candidates=candidates)

    def check_folds(self) -> None:
        """That each has enough to validate on, and to tune on."""
        recipes = [recipe for recipe, _ in self.candidates]
        shares = {r.validation for r in recipes if isinstance(r, GradientRecipe) and r.patience}
        if not shares and not self.settings.tune:
            return
        for fold in self.folds:
            training = self.table.outline(fold.train)
            inner = inner_folds(training, self.settings) if self.settings.tune else []
            for own in [training, *(training.outline(each.train) for each in inner)]:
                for share in shares:
                    splits.validation_split(own.rows, own.groups, share, 0)

    @property
    def fingerprints(self) -> dict[str, str]:
        """Of each person's samples and labels. Features would differ between machines."""
        found: dict[str, list[object]] = {}
        for info in self.table.trials:
            place = info.session, info.index, info.label
            found.setdefault(info.subject, []).append(
                [*place, info.channels, float(info.sfreq), info.digest]
            )
        if (first := self.table.first_labels) is not None:
            for name, own in self.table.rows.groupby("subject").indices.items():
                found[name].append(first[own].tolist())
        return {name: cache.digest(own) for name, own in found.items()}

    @property
    def order(self) -> str:
        """A fingerprint of where each segment lies, and which folds test it."""
        tested = [fold.test.tolist() for fold in self.folds]
        places = [self.table.rows.subject.tolist(), tested]
        if PROTOCOLS[self.settings.protocol].new_stimuli:
            places.append(self.table.rows.stimulus.tolist())
        return cache.digest(places)

    @property
    def contents(self) -> dict[str, dict[str, str]]:
        """Digests of each person's trials, with their labels, and of their whole recordings."""
        found: dict[str, dict[str, str]] = {}
        for info in self.table.trials:
            own = found.setdefault(info.subject, {})
            own |= {info.digest[:16]: info.label, info.recording or "": ""}
            own.pop("", None)
        return found


def prepare(
    path: Path,
    settings: Settings,
    observer: Observer,
    folder: Path | None,
    name: str | None = None,
    may_shorten: bool = False,
) -> Study:
    """Raises DataError or SettingsError for what the user must change. `folder` is the cache."""
    notes: list[str] = []
    try:
        with collected_notes() as notes, cache.limited(folder):
            for note in settings.remarks():
                warn(note)
            data = open_data(path, settings.choices)
            _check_defined_for(data, settings)
            read = cached(partial(_cuts, data, observer.reading, folder))
            recipe = settings.recipe
            if may_shorten and (shorter := shortened_to_fit(read(recipe.segmentation)[0], recipe)):
                settings = replace(settings, recipe=shorter)
            table, baseline = _tables(read, settings.recipe, folder)
            names.warn_of_lookalikes("labels", table.rows.label.unique())
            settings = _possible(settings, table.rows)
            folds = splits.split_table(table, settings)
            candidates = _candidates(read, settings, table, folder)
            size = max(_weight_bytes(own, recipe) for recipe, own in candidates)
            candidates = [(r, _with_first_labels(own, path, r, settings)) for r, own in candidates]
            labelling = Labelling(settings.target, settings.threshold, data.labels)
            sketch = provenance.sketch(table.features, baseline.features)
            shown, table = name or str(data.location), candidates[0][1]
            study = Study(
                shown, labelling, settings, table, baseline, folds, size, [], sketch, candidates
            )
            study.check_folds()
            _remark_on_design(table, settings)
    finally:
        for note in (notes := merged(notes)):
            observer.note(note)
    return replace(study, notes=notes)


def _cuts(data: Dataset, reading: Reading, folder: Path | None, segmentation: Segmentation) -> Cuts:
    distinct = list(dict.fromkeys([segmentation, segmentation.for_baseline()]))
    numbering = Numbering()
    parts = [
        cache.segmented_trials(part, distinct, folder, numbering) for part in reading(data.parts)
    ]
    return [[trial for part in parts for trial in part[n]] for n in range(len(distinct))]


def _tables(
    read: Callable[[Segmentation], Cuts], recipe: Recipe, folder: Path | None
) -> tuple[SegmentTable, SegmentTable]:
    cuts = read(over_those_used(read(recipe.segmentation)[0], recipe))
    table = assemble(cuts[0], recipe, folder=folder)
    if len(cuts) == 1:
        return table, table
    kept = [trial for trial in cuts[1] if trial.info.segments]
    inputs = replace(table.inputs, bands=kept[0].info.bands)
    baseline = assemble(kept, LinearRecipe(), inputs, folder)
    assert baseline.rows.equals(table.rows)
    return table, baseline


def _candidates(
    read: Callable[[Segmentation], Cuts],
    settings: Settings,
    first: SegmentTable,
    folder: Path | None,
) -> list[tuple[Recipe, SegmentTable]]:
    def what_it_reads(recipe: Recipe) -> object:
        offered = first.trials[0]
        used = *recipe.electrodes(offered.channels), *recipe.bands(offered.bands)
        return recipe.segmentation, recipe.without, used

    found, tables = [], {what_it_reads(settings.recipe): first}
    for recipe in settings.candidates():
        if (key := what_it_reads(recipe)) not in tables:
            tables[key] = table = _tables(read, recipe, folder)[0]
            if table.inputs.channels != first.channels or table.inputs.bands != first.inputs.bands:
                raise SettingsError(
                    f"--tune {' '.join(settings.tune or ())} changes the electrodes or bands that"
                    " the model reads. Compare those with a run for each."
                )
            alike = [a.starts == b.starts for a, b in zip(table.trials, first.trials, strict=False)]
            lengths = {each.segmentation.seconds for each in (recipe, settings.recipe)}
            if not (table.rows.equals(first.rows) and all(alike) and len(lengths) == 1):
                raise SettingsError(
                    f"--tune {' '.join(settings.tune or ())} changes which segments there are, and"
                    " every choice must be tested on the same ones. Fix that setting with --set."
                )
        found.append((recipe, tables[key]))
    return found


def _weight_bytes(table: SegmentTable, recipe: Recipe) -> int:
    try:
        network = recipe.rehearse(table.rows.label.nunique(), table.inputs)
    except ValueError as error:
        flag = "--model" if isinstance(error, OwnModelError) else "--set"
        raise SettingsError(f"{flag}: {error}.") from error
    return sum(tensor.nbytes for tensor in network.state_dict().values())


def _with_first_labels(
    table: SegmentTable, path: Path, recipe: Recipe, settings: Settings
) -> SegmentTable:
    if not (target := recipe.pretraining_target):
        return table
    try:
        trials = open_data(path, replace(settings.choices, target=target))
        labels = {(trial.subject, trial.session, trial.index): trial.label for trial in trials}
    except DataError as error:
        raise DataError(f"--set pretrain={target}: {error}") from error
    places = table.rows[["subject", "session", "trial"]].itertuples(index=False, name=None)
    first = pd.Series([labels[place] for place in places])
    if first.nunique() < 2:
        raise DataError(f"--set pretrain={target}: every trial has the label {first.iloc[0]!r}.")
    return replace(table, first_labels=first.to_numpy())


def _check_defined_for(data: Dataset, settings: Settings) -> None:
    protocol, preset = settings.protocol, settings.recipe.presets.get(settings.preset or "")
    if (only := PROTOCOLS[protocol].dataset) not in (None, data.name):
        raise SettingsError(
            f"--protocol {protocol} names trials of {only}, and this is {data.name}. Within each"
            " person, use --protocol trial-kfold."
        )
    if protocol == CHRONOLOGICAL and data.name in _STORED_BY_STIMULUS:
        raise SettingsError(
            f"--protocol {protocol} needs the order of recording, and {data.name} stores its trials"
            " in the order of its videos. Within each person, use --protocol trial-kfold."
        )
    if preset and preset.dataset != data.name:
        warn(
            f"--preset {settings.preset} is for {preset.dataset}, and this is {data.name}: only the"
            " model's settings apply, and not the preset's labels, features or protocol."
        )


def _possible(settings: Settings, rows: pd.DataFrame) -> Settings:
    if settings.protocol == LEAKY_FALLBACK or (rows.subject != UNKNOWN_SUBJECT).any():
        return settings
    warn(
        f"{settings.protocol} is impossible, since the data name neither people nor trials. The"
        f" rows are split at random instead, as by --protocol {LEAKY_FALLBACK}, which is leaky."
    )
    return replace(settings, protocol=LEAKY_FALLBACK, test_subjects=None)


def _remark_on_design(table: SegmentTable, settings: Settings) -> None:
    counts = table.rows.groupby("subject", sort=False).label.nunique()
    if settings.normalize == "subject" and len(single := counts.index[counts == 1]):
        warn(
            "--normalize subject removes the class's effect from people who have only one class:"
            f" {', '.join(single)}."
        )
    protocol = PROTOCOLS[settings.protocol]
    if protocol.within and not protocol.leaky and groups_are_cohorts(table.trials):
        warn(
            "The column group has one value for each person, so it is taken for a cohort, and keeps"
            " no trials together. For that, give each block of a person's trials its own value."
        )
