"""The order in which trials were recorded, and whether it gives their classes away.

EEG drifts, so trials that are near in time look alike. Both tests below compare the classes' order
with all its permutations, by the exact mean and variance of their statistic.
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import stats

from spiking.experiments.data.segments import SegmentTable
from spiking.experiments.data.trials import TrialInfo
from spiking.experiments.settings.protocols import PROTOCOLS, SESSION_OUT, Indices

_TRIAL = ["subject", "session", "trial"]
_LEVEL, _STRICT_LEVEL = 0.05, 0.01
_LARGE_EFFECT = 0.25  # The share of the variance of the trials' places that their classes explain.


def confounds(table: SegmentTable, protocol: str) -> dict[str, bool]:
    """Runs matter only where training has trials of the tested person."""
    sessions = table.rows.groupby(["subject", "session"]).ngroup().to_numpy()
    together = sessions if protocol == SESSION_OUT else table.groups
    within = bool(PROTOCOLS[protocol].within) and not PROTOCOLS[protocol].leaky
    return {
        "classes_in_runs": within and _come_in_runs(table, together),
        "classes_by_clock": _follow_the_clock(table),
    }


def times(table: SegmentTable) -> Indices:
    """For each segment, a number that rises from each of a person's trials to the next."""
    ranks = {(each.subject, each.session, each.index): n for n, each in enumerate(_sorted(table))}
    return np.array([ranks[place] for place in table.rows[_TRIAL].itertuples(False, None)])


def _sorted(table: SegmentTable) -> list[TrialInfo]:
    """As they are listed, but numbered sessions by their numbers, and a file's by their starts."""
    people: dict[str, list[TrialInfo]] = {}
    for info in table.trials:
        people.setdefault(info.subject, []).append(info)
    return [info for own in people.values() for info in _of_one_person(own)]


def _of_one_person(trials: Sequence[TrialInfo]) -> list[TrialInfo]:
    sessions = list(dict.fromkeys(info.session for info in trials))
    # Such as ses-2 and ses-10, or 2024-03-01. Other dates do not sort as they are written.
    numbered = r"(\D*)(\d{4}-\d\d-\d\d|\d+)"
    if all(found := [re.fullmatch(numbered, name) for name in sessions]):
        parts = {each[0]: (each[1], int(each[2].replace("-", ""))) for each in found if each}
        if len({prefix for prefix, _ in parts.values()}) == 1:
            sessions.sort(key=parts.__getitem__)
    firsts: dict[object, int] = {}
    for info in trials:
        firsts.setdefault((info.session, _file(info) or info.index), info.index)

    def place(info: TrialInfo) -> tuple[int, int, int]:
        first = firsts[info.session, _file(info) or info.index]
        return sessions.index(info.session), first, info.span[1] if info.span else 0

    return sorted(trials, key=place)


def _file(info: TrialInfo) -> str | None:
    return info.span[0] if info.span else None


def _units(table: SegmentTable, together: Indices) -> pd.DataFrame:
    """A row for each trial, in time. Neighbours of one class that stay together count as one."""
    rows = table.rows.assign(time=times(table), group=together).drop_duplicates("time")
    files = np.array([_file(info) for info in _sorted(table)], object)
    rows = rows.assign(file=files[rows.time]).sort_values("time")
    kinds = rows[["subject", "group", "label"]]
    return rows[kinds.ne(kinds.shift()).any(axis=1)]


def _come_in_runs(table: SegmentTable, together: Indices) -> bool:
    """Wald and Wolfowitz's test for too few runs, with any number of classes, over all people."""
    excess = variance = 0.0
    for _, labels in _units(table, together).groupby("subject").label:
        if labels.nunique() < 2:
            continue
        counts, n = labels.value_counts().to_numpy(float), len(labels)
        pairs, triples = (counts * (counts - 1)).sum(), (counts * (counts - 1) * (counts - 2)).sum()
        excess += (labels == labels.shift()).sum() - pairs / n
        variance += (pairs * (n - 3) + pairs**2 / n - 2 * triples) / (n * (n - 1))
    return bool(variance > 1e-9 and excess / variance**0.5 > stats.norm.isf(_LEVEL))


def _follow_the_clock(table: SegmentTable) -> bool:
    """Whether a class comes early, midway or late in the recordings, alike in all of them.

    Only a file's own trials count: the order in which a manifest lists files may mean nothing.
    """
    classes = pd.Index(table.rows.label.unique())
    sums, covariance, count = np.zeros(2 * len(classes)), np.zeros((2 * len(classes),) * 2), 0
    for _, labels in _units(table, table.overlaps).groupby("file").label:
        if labels.nunique() < 2:
            continue
        n, members = len(labels), np.eye(len(classes))[classes.get_indexer(labels)]
        places = np.linspace(-1, 1, n)
        trends, counts = np.stack([places, places**2 - np.mean(places**2)]), members.sum(axis=0)
        sums += (trends @ members).ravel()
        among_classes = np.diag(counts) - np.outer(counts, counts) / n
        covariance += np.kron(trends @ trends.T / (n - 1), among_classes)
        count += n
    if not count:
        return False
    statistic = sums @ np.linalg.pinv(covariance, 1e-9, hermitian=True) @ sums
    p = stats.chi2.sf(statistic, np.linalg.matrix_rank(covariance, 1e-9, hermitian=True))
    return bool(p < (_LEVEL if statistic / count > _LARGE_EFFECT else _STRICT_LEVEL))
