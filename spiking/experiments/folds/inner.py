"""The folds within a fold's training data, on which `--tune` chooses."""

from contextlib import suppress
from dataclasses import replace

from spiking.datasets.trial import DataError, collected_notes
from spiking.experiments.data.segments import SegmentTable
from spiking.experiments.folds.splits import Fold, split_table
from spiking.experiments.settings import Settings
from spiking.experiments.settings.protocols import PROTOCOLS

_COUNTS = 3, 2


def inner_folds(training: SegmentTable, settings: Settings) -> list[Fold]:
    """They hold out what the study does, or else the next smaller thing that there is enough of."""
    own = PROTOCOLS[settings.protocol]
    repeatable = own.leaky or own.new_stimuli or (own.within and not own.dataset)
    names = [settings.protocol] * bool(repeatable) + ["subject-kfold"] * (not own.within)
    for name in dict.fromkeys([*names, "trial-kfold"]):
        for count in _COUNTS if PROTOCOLS[name].takes_folds else [None]:
            with suppress(DataError), collected_notes():
                inner = replace(settings, protocol=name, folds=count, test_subjects=None)
                return split_table(training, inner)
    raise DataError(
        "--tune divides each fold's training data again, and one fold has too few people and trials"
        " for that. Add data, raise --folds, or choose the setting with --set."
    )
