"""Divides the segments into a protocol's folds, and a fold's training side for validation."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from spiking.datasets.trial import DataError, listed, warn
from spiking.experiments.data.segments import SegmentTable
from spiking.experiments.folds import order
from spiking.experiments.settings import Settings
from spiking.experiments.settings.protocols import (
    CHRONOLOGICAL,
    PROTOCOLS,
    Indices,
    Protocol,
    Request,
    Sides,
)

REFIT = 0  # In place of a fold's number: training on everything.


class Fit(NamedTuple):
    """One piece of a run's work."""

    number: int  # A fold's, or REFIT. If it is `shuffled`, a permutation's, from 1.
    shuffled: bool = False

    @property
    def name(self) -> str:
        return f"permutation-{self.number:04}" if self.shuffled else f"fold-{self.number:02}"


@dataclass(frozen=True)
class Fold:
    number: int  # From 1.
    test: Indices
    # Both sides. Folds share it where they can, or leaving each person out would be quadratic.
    pool: Indices

    @property
    def train(self) -> Indices:
        return np.setdiff1d(self.pool, self.test, assume_unique=True)


def split_table(table: SegmentTable, settings: Settings) -> list[Fold]:
    times = order.times(table) if settings.protocol == CHRONOLOGICAL else 0
    return split(table.rows.assign(time=times), table.groups, settings)


def split(rows: pd.DataFrame, groups: Indices, settings: Settings) -> list[Fold]:
    protocol = PROTOCOLS[settings.protocol]
    request = Request(
        settings.protocol, settings.folds, settings.test_subjects, settings.split_seed
    )
    rows = rows.assign(group=groups).reset_index(drop=True)
    if rows.label.nunique() < 2:
        raise DataError(
            f"Every trial has the label {rows.label.iloc[0]!r}. Add another class, or choose other"
            " labels with --target or --threshold."
        )
    divide = _within_people if protocol.within else _over_everyone
    folds, everything = [], np.arange(len(rows))
    for number, (train, test) in enumerate(divide(rows, protocol, request), 1):
        whole = len(train) + len(test) == len(rows)
        folds.append(Fold(number, test, everything if whole else np.union1d(train, test)))
    for fold in folds if not protocol.leaky else ():
        if len(both := np.intersect1d(groups[fold.train], groups[fold.test])):
            copies = rows[rows.group == both[0]].drop_duplicates(["session", "trial"])
            raise DataError(
                f"Trials {listed(map(str, copies.trial + 1))} of subject {copies.subject.iloc[0]}"
                f" hold the same signal, and {settings.protocol} would train and test on it."
            )
    return folds


def stimuli_of(rows: pd.DataFrame, indices: Indices) -> list[str]:
    return list(filter(None, rows.stimulus.iloc[indices].unique())) if "stimulus" in rows else []


def subjects_of(rows: pd.DataFrame, indices: Indices) -> list[str]:
    return list(rows.subject.iloc[indices].unique())


def _over_everyone(rows: pd.DataFrame, protocol: Protocol, request: Request) -> Sides:
    classes = set(rows.label)
    for number, (train, test) in enumerate(protocol.divide(rows, request), 1):
        if missing := classes - set(rows.label.iloc[train].unique()):
            owners = rows.subject[rows.label == min(missing)].unique()
            place = "one segment" if protocol.leaky else f"subject {listed(owners)}"
            if protocol.new_stimuli:
                place = f"the people or the stimuli that fold {number} tests"
            ratings = " If the labels are ratings, give a --threshold." * (len(classes) > 8)
            raise DataError(
                f"The class {min(missing)!r} occurs only in {place}, so fold {number} could not"
                f" learn it. Add people with that class, or remove its trials.{ratings}"
            )
        yield train, test


def _within_people(rows: pd.DataFrame, protocol: Protocol, request: Request) -> Sides:
    """One person's rare class is common in real data, and is no reason to refuse the others."""
    kept, left_out, unlearned = [], [], []
    for names, own in rows.groupby(list(protocol.within), sort=False):
        name, places = " in session ".join(names), own.index.to_numpy()
        sides = (
            list(protocol.divide(own.reset_index(drop=True), request))
            if own.label.nunique() > 1
            else []
        )
        learned = [set(own.label.iloc[train]) if len(test) else set() for train, test in sides]
        if min(map(len, learned), default=0) < 2:
            left_out.append(name)
            continue
        if missing := {label for classes in learned for label in set(own.label) - classes}:
            unlearned.append(f"{name} ({listed(sorted(missing))})")
        kept += [(places[train], places[test]) for train, test in sides]
    if not kept:
        raise DataError(
            f"{request.protocol} needs two classes to train on in each of a person's folds, and"
            f" nobody has {protocol.needs} for that. Across people, use --protocol loso."
        )
    if left_out:
        warn(
            f"Left out subjects with fewer than two classes to train on: {listed(left_out)}. Each"
            f" needs {protocol.needs}."
        )
    if unlearned:
        warn(
            "Some training folds lack a class, whose test segments then count as errors: subject"
            f" {listed(unlearned)}."
        )
    return kept


def seed_of(seed: int, fold: int) -> int:
    """Each fold has its own, so that its result depends on neither the others nor where it runs."""
    return int(np.random.SeedSequence([seed, fold]).generate_state(1)[0])


def balanced(rows: pd.DataFrame, seed: int) -> Indices:
    """Of each person, as many random segments of each of their classes as their rarest has."""
    shuffled = rows.reset_index(drop=True).sample(frac=1, random_state=seed)
    classes = shuffled.groupby(["subject", "label"])
    rarest = classes.label.transform("size").groupby(shuffled.subject).transform("min")
    return np.sort(shuffled.index[classes.cumcount() < rarest])


def validation_split(
    rows: pd.DataFrame, groups: Indices, share: float, seed: int
) -> tuple[Indices, Indices]:
    """Holds whole people out, or a single person's whole trials. Training keeps every class."""
    units = pd.factorize(rows.subject if rows.subject.nunique() > 1 else groups)[0]
    counts = pd.crosstab(units, rows.label.to_numpy()).to_numpy()
    left, wanted = counts.sum(axis=0), max(1, round(share * len(counts)))
    taken: list[int] = []
    for unit in np.random.default_rng(seed).permutation(len(counts)):
        if len(taken) < wanted and (left > counts[unit]).all():
            left -= counts[unit]
            taken.append(unit)
    if not taken:
        raise DataError(
            "--set patience needs a person or a trial to validate on, and a fold has none to spare."
            " Add data, or use --set patience=0."
        )
    held_out = np.isin(units, taken)
    return np.flatnonzero(~held_out), np.flatnonzero(held_out)
