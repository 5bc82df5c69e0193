"""One trial, cut into a model's segments, with all that is needed of it once its signal is gone."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spiking.datasets.signals import stretches
from spiking.datasets.signals.landmarks import Landmarks
from spiking.datasets.trial import DataError, Trial
from spiking.models.common.recipe import Segments
from spiking.models.common.segmentations import Segmentation


@dataclass(frozen=True)
class TrialInfo:
    """Plain values, so that the cache can store them as JSON."""

    subject: str
    session: str
    index: int
    label: str
    stimulus: str | None
    source: str
    channels: list[str]
    dropped: list[str]
    bands: list[str]
    features: str | None  # The kind that the data set supplied, if they are not ours.
    sfreq: float
    seconds: float | None
    digest: str
    recording: str | None  # A digest too.
    segments: int
    starts: list[float]  # Of the segments, in seconds into the recording.
    duration: float | None  # Of each.
    span: tuple[str, int, int] | None  # Its file, and its samples there.
    bad_seconds: float  # That were left out.
    group: str | None
    rejected: int  # Segments that were left out for their amplitude.


@dataclass(frozen=True)
class SegmentedTrial:
    info: TrialInfo
    load: Callable[[], Segments]
    landmarks: Landmarks | None = None


def cut(trial: Trial, segmentation: Segmentation) -> SegmentedTrial:
    supplied = trial.features
    values = trial.signal if supplied is None else supplied.values
    with np.errstate(over="ignore", invalid="ignore"):
        wide, starts, rejected = segmentation.cut_with_starts(trial)
        segments = np.ascontiguousarray(wide, np.float32)
    if not np.isfinite(segments).all():
        raise DataError(f"{trial.source} has values too large to compute with: check its units.")
    info = TrialInfo(
        subject=trial.subject,
        session=trial.session,
        index=trial.index,
        label=trial.label,
        stimulus=trial.stimulus,
        source=trial.source,
        channels=list(trial.channels),
        dropped=list(trial.dropped),
        bands=segmentation.bands(trial),
        features=supplied.kind if supplied else None,
        sfreq=trial.sfreq,
        seconds=trial.seconds,
        digest=hashlib.sha1(np.ascontiguousarray(values).data, usedforsecurity=False).hexdigest(),
        recording=trial._recording,
        segments=len(segments),
        starts=starts,
        span=trial._span,
        bad_seconds=0 if segmentation.keep_bad else _bad_seconds(trial),
        duration=segmentation.duration(trial),
        group=trial.group,
        rejected=rejected,
    )
    return SegmentedTrial(info, lambda: segments)


def _bad_seconds(trial: Trial) -> float:
    clean = stretches.clean_pieces(trial, trial) if trial.bad else [trial]
    return round((trial.seconds or 0) - sum(piece.seconds or 0 for piece in clean), 6)
