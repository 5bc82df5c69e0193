"""Chooses among a fold's training segments: equal classes, and those to validate on."""

import numpy as np
import pandas as pd

from spiking.datasets.trial import DataError
from spiking.experiments.protocols import Indices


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
