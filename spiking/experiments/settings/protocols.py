"""The ways of dividing segments into training and test, by name."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.model_selection import GroupKFold, GroupShuffleSplit, LeaveOneGroupOut

from spiking.datasets.published import mped, seed
from spiking.datasets.trial import DataError, listed, warn

Indices = NDArray[np.intp]
Sides = Iterable[tuple[Indices, Indices]]  # Places among the rows that were given.

_USUAL_FOLDS = 5


class Request(NamedTuple):
    protocol: str
    folds: int | None
    test_subjects: list[str] | None
    seed: int


@dataclass(frozen=True)
class Protocol:
    description: str
    # Takes the rows, with a column `group` that is equal where segments must stay together, and a
    # column `time` that orders one person's.
    divide: Callable[[pd.DataFrame, Request], Sides]
    within: tuple[str, ...] = ()  # It runs apart for each value of these columns.
    takes_folds: bool = False
    leaky: bool = False
    new_stimuli: bool = False
    dataset: str | None = None  # The only one that it is defined for.
    needs: str = "enough separate trials or groups"  # What a person must have, if it is `within`.


def _people(rows: pd.DataFrame, request: Request) -> Indices:
    """Numbered in order of appearance, so that subject 10 does not come before subject 2."""
    people, names = pd.factorize(rows.subject)
    if len(names) < 2:
        raise DataError(
            f"{request.protocol} needs two subjects or more; there is only {names[0]}. Within one"
            " person, use --protocol trial-kfold."
        )
    return np.asarray(people)


def _count(request: Request, units: int, name: str) -> int:
    if request.folds and request.folds > units:
        raise DataError(f"--folds {request.folds} is more than the {units} {name}: lower it.")
    return request.folds or min(_USUAL_FOLDS, units)


def _each_person(rows: pd.DataFrame, request: Request) -> Iterator[tuple[Indices, Indices]]:
    yield from LeaveOneGroupOut().split(rows, groups=_people(rows, request))


def _groups_of_people(rows: pd.DataFrame, request: Request) -> Iterator[tuple[Indices, Indices]]:
    people = _people(rows, request)
    count = _count(request, people.max() + 1, "subjects")
    yield from GroupKFold(count, shuffle=True, random_state=request.seed).split(rows, groups=people)


def _people_and_stimuli(rows: pd.DataFrame, request: Request) -> Iterator[tuple[Indices, Indices]]:
    _check_stimuli(rows, request)
    classes = rows.groupby("stimulus").label
    labels, fewest = classes.first(), classes.ngroups
    if classes.nunique().max() == 1:
        fewest = labels.value_counts().min()
    else:  # People rate one stimulus differently, so it has no class to be dealt out by.
        labels[:] = ""
    count = request.folds or min(_USUAL_FOLDS, rows.subject.nunique(), fewest)
    request = request._replace(folds=count)
    folds = rows.stimulus.map(_deal(labels, request, "stimuli")).to_numpy()
    if count > fewest:
        warn(
            f"With --folds {count}, a fold tests only the classes that it has the fewest training"
            f" stimuli of, which lowers accuracy. With --folds {fewest} each tests them all."
        )
    for fold, (others, tested) in enumerate(_groups_of_people(rows, request)):
        if not len(test := tested[folds[tested] == fold]):
            raise DataError(
                f"The people of fold {fold + 1} saw none of its stimuli. {request.protocol} is for"
                " stimuli that people share: lower --folds, or use --protocol subject-kfold."
            )
        yield others[folds[others] != fold], test


def _check_stimuli(rows: pd.DataFrame, request: Request) -> None:
    if len(unknown := rows[rows.stimulus == ""] if "stimulus" in rows else rows):
        whose = f" for subject {listed(unknown.subject.unique(), 8)}" * (len(unknown) < len(rows))
        raise DataError(
            f"{request.protocol} needs each trial's stimulus, and the data do not give it{whose}."
            " Fill a manifest's column stimulus, or use --protocol subject-kfold."
        )
    for label, stimuli in rows.groupby("label").stimulus.unique().items():
        if len(stimuli) < 2:
            raise DataError(
                f"The class {label!r} has only one stimulus, {stimuli[0]!r}, so no test can tell"
                " the class from that stimulus. Add another, or remove the class's trials."
            )


def _held_out_people(rows: pd.DataFrame, request: Request) -> Sides:
    if not request.test_subjects:
        return [next(_groups_of_people(rows, request))]
    people = list(rows.subject.unique())
    if unknown := [name for name in request.test_subjects if name not in people]:
        raise DataError(f"--test-subjects: there is no {unknown[0]!r} among {listed(people)}.")
    if set(people) <= set(request.test_subjects):
        raise DataError("--test-subjects leaves nobody to train on.")
    return [_sides(rows.subject.isin(request.test_subjects))]


def _three_people_in_eight(rows: pd.DataFrame, request: Request) -> Sides:
    splitter = GroupShuffleSplit(1, test_size=12 / 32, random_state=request.seed)
    return list(splitter.split(rows, groups=_people(rows, request)))


def _sides(tested: "pd.Series[bool] | NDArray[np.bool_]") -> tuple[Indices, Indices]:
    return np.flatnonzero(~tested), np.flatnonzero(tested)


def _deal(labels: pd.Series, request: Request, name: str) -> pd.Series:
    """Each unit's fold. The shuffled units are dealt out class by class, so each fold gets a share.

    Unlike scikit-learn's stratified splitters, this works for classes with fewer units than folds.
    """
    order = labels.sample(frac=1, random_state=request.seed).sort_values(kind="stable").index
    return pd.Series(np.arange(len(order)) % _count(request, len(order), name), order)


def _dealt(units: pd.Series, rows: pd.DataFrame, request: Request, name: str) -> Sides:
    whose = f" of subject {rows.subject.iloc[0]}" * (rows.subject.nunique() == 1)
    folds = units.map(_deal(rows.label.groupby(units.to_numpy()).first(), request, name + whose))
    return [_sides(folds == fold) for fold in range(folds.max() + 1)]


def _trials(rows: pd.DataFrame, request: Request) -> Sides:
    return _dealt(rows.group, rows, request, "separate trials")


def _each_session(rows: pd.DataFrame, _: Request) -> Sides:
    """Training gives up the trials that share samples or a group with the tested session."""
    sides = [_sides(rows.session == session) for session in rows.session.unique()]
    apart = [(np.flatnonzero(~rows.group.isin(rows.group.iloc[test])), test) for _, test in sides]
    if any(len(kept) < len(train) for (kept, _), (train, _) in zip(apart, sides, strict=True)):
        warn(
            f"Subject {rows.subject.iloc[0]} has groups or samples that occur in several sessions."
            " They are not trained on while one of those is tested."
        )
    return apart


def _latest_trials(rows: pd.DataFrame, request: Request) -> Sides:
    """Cuts where no group lies on both sides, as near as that allows to the last 1/K of trials."""
    times = rows.time.rank(method="dense").astype(int) - 1
    spans = times.groupby(rows.group).agg(["min", "max"]).sort_values("min")
    cuts = spans["min"][spans["min"] > spans["max"].cummax().shift()].to_numpy()
    if not len(cuts):
        return []
    wanted = times.nunique() * (1 - 1 / (request.folds or _USUAL_FOLDS))
    return [_sides(times >= cuts[np.abs(cuts - wanted).argmin()])]


def _segments(rows: pd.DataFrame, request: Request) -> Sides:
    return _dealt(pd.Series(np.arange(len(rows))), rows, request, "segments")


def _testing_on(trials: Iterable[int]) -> Callable[[pd.DataFrame, Request], Sides]:
    indices = [number - 1 for number in trials]
    return lambda rows, _: [_sides(rows.trial.isin(indices))]


def _last_two_of_each_class(rows: pd.DataFrame, _: Request) -> Sides:
    # From the published order, since short trials may be missing from the rows.
    labels = pd.Series(seed.SEED_IV.labels(rows.session.iloc[0]))
    return [_sides(rows.trial.isin(labels.groupby(labels).tail(2).index))]


_PERSON, _SESSION = ("subject",), ("subject", "session")
LEAKY_FALLBACK, NEW_STIMULI = "segment-kfold", "subject-stimulus-kfold"
CHRONOLOGICAL, SESSION_OUT = "chronological", "session-out"
PROTOCOLS = {
    "loso": Protocol("leave one subject out", _each_person),
    "subject-kfold": Protocol("folds of whole subjects", _groups_of_people, takes_folds=True),
    "subject-holdout": Protocol("a hold-out of whole subjects", _held_out_people, takes_folds=True),
    NEW_STIMULI: Protocol(
        "folds of whole subjects and stimuli",
        _people_and_stimuli,
        takes_folds=True,
        new_stimuli=True,
    ),
    "trial-kfold": Protocol("whole trials within each person", _trials, _PERSON, takes_folds=True),
    SESSION_OUT: Protocol(
        "each of a person's sessions in turn",
        _each_session,
        _PERSON,
        needs="two sessions that share no group",
    ),
    CHRONOLOGICAL: Protocol(
        "each person's latest trials, after training on their earlier ones",
        _latest_trials,
        _PERSON,
        takes_folds=True,
    ),
    "segment-kfold": Protocol("segments of all people", _segments, takes_folds=True, leaky=True),
    "segment-kfold-within": Protocol(
        "segments within each person", _segments, _PERSON, takes_folds=True, leaky=True
    ),
    "deap-20-12": Protocol("a hold-out of 12 people in 32", _three_people_in_eight),
    "seed-9-6": Protocol(
        "the last 6 trials of each session", _testing_on(range(10, 16)), _SESSION, dataset="SEED"
    ),
    "seed-iv-16-8": Protocol(
        "the last 8 trials of each session", _testing_on(range(17, 25)), _SESSION, dataset="SEED-IV"
    ),
    "seed-iv-16-8-balanced": Protocol(
        "each class's last 2 trials of each session",
        _last_two_of_each_class,
        _SESSION,
        dataset="SEED-IV",
    ),
    "mped-21-7": Protocol(
        "one trial of each class of each person",
        _testing_on(mped.TEST_TRIALS),
        _PERSON,
        dataset="MPED",
    ),
}
