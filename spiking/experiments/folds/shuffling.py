"""Labels that mean nothing, but keep all else of a study's design."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import count

import numpy as np
import pandas as pd

from spiking.datasets.trial import DataError, collected_notes
from spiking.experiments.data.segments import SegmentTable
from spiking.experiments.folds.splits import split_table
from spiking.experiments.folds.study import Study
from spiking.experiments.settings.protocols import PROTOCOLS, Indices

_MOST_DRAWS = 200


def permuted(study: Study, number: int) -> Study:
    """The folds are drawn again, since those that are balanced for the true labels score too low.

    Labels that the protocol would refuse, such as a class that one person has, are drawn again.
    """
    rng, settings = np.random.default_rng([study.settings.split_seed, number]), study.settings
    for draw in count(1):
        labels = shuffled(study.table, rng, PROTOCOLS[settings.protocol].new_stimuli)
        relabelled = study.relabelled(labels)
        try:
            with collected_notes():
                other = replace(relabelled, folds=split_table(relabelled.table, settings))
                other.check_folds()
        except DataError:
            if draw == _MOST_DRAWS:
                raise
        else:
            break
    return other


def shuffled(table: SegmentTable, rng: np.random.Generator, by_stimulus: bool) -> pd.Series:
    """Labels change places among the largest units that each have one class.

    So people of one class each swap with each other. Within any other person, their sessions do,
    or their groups, or their trials. With `by_stimulus`, stimuli swap for all people at once.
    """
    rows = table.rows.assign(group=table.groups, overlap=table.overlaps)
    levels = [["subject"], ["session"], ["group"], ["overlap"], ["session", "trial"], ["row"]]
    if (rows.groupby("group").session.nunique() > 1).any():
        levels.remove(["session"])
    if by_stimulus and rows.groupby("stimulus").label.nunique().max() == 1:
        levels = [["stimulus"]]
    rows["row"] = np.arange(len(rows))
    codes, names = pd.factorize(rows.label)
    units = [rows.groupby(level, sort=False).ngroup().to_numpy() for level in levels]
    _swap(codes, np.arange(len(rows)), units, rng)
    return pd.Series(names[codes], rows.index)


def _swap(
    codes: Indices, rows: Indices, levels: Sequence[Indices], rng: np.random.Generator
) -> None:
    units = [rows[own] for own in pd.Series(rows).groupby(levels[0][rows]).indices.values()]
    pure = [own for own in units if np.ptp(codes[own]) == 0]
    for own in units:
        if np.ptp(codes[own]):
            _swap(codes, own, levels[1:], rng)
    for own, code in zip(pure, rng.permutation([codes[own[0]] for own in pure]), strict=True):
        codes[own] = code
