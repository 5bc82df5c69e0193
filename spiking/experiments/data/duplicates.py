"""Finds the trials that share samples or a group, which must stay on one side of a split."""

from collections.abc import Sequence

from scipy.cluster.hierarchy import DisjointSet

from spiking.datasets.signals import landmarks
from spiking.datasets.trial import DataError
from spiking.experiments.data.trials import SegmentedTrial, TrialInfo


def overlap_groups(segmented: Sequence[SegmentedTrial]) -> list[int]:
    """Numbers the trials so that those that share samples are alike. Refuses them across people."""
    firsts: dict[str, int] = {}
    links = [(firsts.setdefault(trial.info.digest, n), n) for n, trial in enumerate(segmented)]
    links += _overlapping([trial.info.span for trial in segmented])
    if marks := [trial.landmarks for trial in segmented if trial.landmarks is not None]:
        links += landmarks.sharing(marks)
    copies = [
        (firsts.setdefault(trial.info.recording, number), number)
        for number, trial in enumerate(segmented)
        if trial.info.recording
    ]
    for first, second in ((segmented[a].info, segmented[b].info) for a, b in links + copies):
        if first.subject != second.subject:
            raise DataError(
                f"{second.source} holds the same signal as {first.source}, in whole or in part, as"
                f" subject {second.subject} and as subject {first.subject}. That would put it in"
                " training and test: keep one."
            )
    joined = DisjointSet(range(len(segmented)))
    for link in links:
        joined.merge(*link)
    return [joined[number] for number in range(len(segmented))]


def with_named_groups(overlaps: Sequence[int], trials: Sequence[TrialInfo]) -> list[int]:
    """Joins the `overlaps` further, by the manifest's column group."""
    if groups_are_cohorts(trials):
        return list(overlaps)
    joined = DisjointSet(range(len(trials)))
    firsts: dict[object, int] = {}
    for number, info in enumerate(trials):
        joined.merge(overlaps[number], number)
        if info.group is not None:
            joined.merge(firsts.setdefault((info.subject, info.group), number), number)
    named = any(info.group is not None for info in trials)
    return [joined[number] for number in range(len(trials))] if named else list(overlaps)


def groups_are_cohorts(trials: Sequence[TrialInfo]) -> bool:
    """Manifests also use the name for patients and controls, with one value for each person."""
    pairs = {(info.subject, info.group) for info in trials}
    return any(group for _, group in pairs) and len(pairs) == len({name for name, _ in pairs})


def _overlapping(spans: Sequence[tuple[str, int, int] | None]) -> list[tuple[int, int]]:
    links, file, end, first = [], None, 0, 0
    for (name, start, stop), number in sorted(
        ((s[0], s[1], s[2]), n) for n, s in enumerate(spans) if s
    ):
        if name != file or start >= end:
            file, end, first = name, stop, number
        links.append((first, number))
        end = max(end, stop)
    return links
