"""Koelstra et al., "DEAP: A Database for Emotion Analysis Using Physiological Signals"."""

import re
from functools import partial
from pathlib import Path

import numpy as np

from spiking.datasets.collection import Choices, Dataset, LastOpened, Part
from spiking.datasets.formats import matlab, pickles
from spiking.datasets.labels import RatingRule
from spiking.datasets.published import common
from spiking.datasets.trial import DataError, Signal, Trial, warn

_FILE = re.compile(r"s\d\d\.(dat|mat)", re.IGNORECASE)
_SCALES = ("valence", "arousal", "dominance", "liking")
_CHANNELS = (
    *("Fp1", "AF3", "F3", "F7", "FC5", "FC1", "C3", "T7", "CP5", "CP1", "P3", "P7", "PO3", "O1"),
    *("Oz", "Pz", "Fp2", "AF4", "Fz", "F4", "F8", "FC6", "FC2", "Cz", "C4", "T8", "CP6", "CP2"),
    *("P4", "P8", "PO4", "O2"),
)
_OTHERS = ("hEOG", "vEOG", "zEMG", "tEMG", "GSR", "respiration", "plethysmograph", "temperature")
_PEOPLE, _TRIALS, _SFREQ, _BASELINE, _VIDEO, _MIDDLE = 32, 40, 128.0, 384, 7680, 5
_FEWEST_HVHA = 0.05  # About a third of the trials are.


def recognise(files: list[Path]) -> list[Path]:
    named = [path for path in files if _FILE.fullmatch(path.name)]
    matlab_files = [path for path in named if not _is_pickle(path)]
    # Anyone might call a file s01.mat. If one is DEAP's, damaged ones beside it are too.
    if any(map(_has_its_shapes, matlab_files)):
        return named
    return [path for path in named if _is_pickle(path)]


def _has_its_shapes(path: Path) -> bool:
    """Copies may lack trials, the baseline, or the channels that are not EEG."""
    shapes = matlab.shapes_if_readable(path) or {}
    data, labels = shapes.get("data", ()), shapes.get("labels", ())
    channels = (len(_CHANNELS),), (len(_CHANNELS) + len(_OTHERS),)
    return len(data) == 3 and data[1:2] in channels and labels[1:] == (len(_SCALES),)


def read(files: list[Path], choices: Choices) -> Dataset:
    common.refuse_features("DEAP", choices)
    rule, opened = RatingRule.choose("DEAP", _SCALES, _MIDDLE, choices), LastOpened()
    ordered = sorted(files, key=lambda path: (path.stem[1:], not _is_pickle(path), path))
    people = common.first_of_each("DEAP", ((path.stem[1:], path) for path in ordered))
    common.report_partial("DEAP", people, _PEOPLE)
    ratings = {person: _ratings(path) for person, path in people.items()}
    _check_ratings(np.concatenate(list(ratings.values())))
    # Trials are stored by video, not as they were shown. That holds unless someone lacks a few.
    by_video = len({len(each) for each in ratings.values()}) == 1
    if not by_video:
        warn("DEAP's people have unequal numbers of trials here, so their videos are unknown.")

    def trial(person: str, index: int) -> Trial:
        path, source = people[person], f"{people[person].name}, trial {index + 1}"
        signals = opened.get(path, partial(_signals, path, len(ratings[person])))
        # Copied, so that a trial does not keep the whole file in memory.
        recorded = signals[index, : len(_CHANNELS)].astype(np.float64, order="C")
        start = 0 if recorded.shape[1] == _VIDEO else _BASELINE
        return Trial(
            subject=person,
            session="1",
            index=index,
            label=rule(dict(zip(_SCALES, ratings[person][index], strict=True)), source),
            stimulus=str(index + 1) if by_video else None,
            channels=_CHANNELS,
            sfreq=_SFREQ,
            signal=recorded[:, start:],
            baseline=recorded[:, :start] if start else None,
            start=start / _SFREQ,
            dropped=_OTHERS[: signals.shape[1] - len(_CHANNELS)],
            source=source,
        )

    identity = f"DEAP, {rule!r}, {by_video}"
    parts = [
        Part(path, identity, partial(len, ratings[person]), partial(trial, person))
        for person, path in people.items()
    ]
    return Dataset("DEAP", parts, str(rule), common.common_folder(people.values()), rated=True)


def _is_pickle(path: Path) -> bool:
    return path.suffix.lower() == ".dat"


def _array(path: Path, name: str) -> Signal:
    if _is_pickle(path):
        return pickles.read_arrays(path, name, small=name == "labels")[0]
    array: Signal = matlab.read(path, [name])[name]
    if not matlab.is_numeric(array):
        raise DataError(f"{path}: {name} is not an array of real numbers.")
    return array


def _ratings(path: Path) -> Signal:
    ratings = _array(path, "labels")
    if ratings.shape[1:] != (len(_SCALES),) or not len(ratings):
        raise DataError(f"{path}: labels has the shape {ratings.shape}, where DEAP's is (40, 4).")
    return ratings.astype(np.float64)


def _signals(path: Path, trials: int) -> Signal:
    signals = _array(path, "data")
    usual = (_TRIALS, len(_CHANNELS) + len(_OTHERS), _BASELINE + _VIDEO)
    layouts = (trials, usual[1]), (trials, len(_CHANNELS))
    if signals.ndim != 3 or signals.shape[:2] not in layouts or signals.shape[2] <= _BASELINE:
        raise DataError(
            f"{path}: data has the shape {signals.shape}, for {trials} rows of labels. DEAP's is"
            f" {usual}: trials, channels and samples."
        )
    if signals.shape != usual:
        baseline = "to have been removed" if signals.shape[2] == _VIDEO else "as the first 3 s"
        warn(
            f"DEAP's data has the shape {usual}, and this copy's {signals.shape}. The baseline is"
            f" taken {baseline}."
        )
    return signals


def _check_ratings(ratings: Signal) -> None:
    if outside := np.count_nonzero((ratings < 1) | (ratings > 9)):
        warn(f"{outside} of DEAP's ratings here lie outside its scale of 1 to 9.")
    both_high = np.count_nonzero((ratings[:, :2] > _MIDDLE).all(axis=1))
    if len(ratings) >= _TRIALS and both_high < _FEWEST_HVHA * len(ratings):
        warn(
            f"Only {both_high} of {len(ratings)} trials have both valence and arousal above 5. A"
            " popular mirror of DEAP is reported to have altered those ratings: compare this copy"
            " with participant_ratings."
        )
