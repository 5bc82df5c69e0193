"""The ways of cutting a trial into segments, `[segments, frames, bands, channels]`.

A segmentation's fields are all that its segments depend on, so models that agree in them share
their cached features. Each looks at one trial alone.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import ClassVar

import numpy as np

from spiking.datasets.signals import cleaning, features, spectra, stretches
from spiking.datasets.signals.features import SFREQ
from spiking.datasets.trial import DataError, Features, Signal, Trial
from spiking.models.common.options import names_in

_BASELINE_FRAME_SECONDS = 0.5
_FILTER = f"zero-phase order-{features.FILTER_ORDER} Butterworth filter"
_PREPROCESSED = ", filtered from {} to {} Hz with a {}, and z-scored in each trial".format(
    *features.PREPROCESSING_BAND, _FILTER
)


@dataclass(frozen=True, kw_only=True)
class Segmentation(ABC):
    seconds: float  # Of one segment.
    part: str = "whole"
    part_seconds: float = 0.0  # 0 for the length of one segment.
    pool_frames: int = 1
    keep_bad: bool = False
    reference: str = ""
    reject: float = 0.0
    electrodes: tuple[str, ...] = ()  # That those two look at. Without any, all of a trial's.

    # Seconds around a segment that it depends on. Filters that run both ways forget after so long.
    margin: ClassVar[float] = 2.0

    def pieces(self, trial: Trial) -> list[Trial]:
        """Each is filtered by itself, so that no bad span rings on into a segment."""
        part = stretches.crop(trial, self.part, self.part_seconds or self.seconds)
        return stretches.clean_pieces(trial, part) if trial.bad and not self.keep_bad else [part]

    def duration(self, trial: Trial) -> float | None:
        """The seconds that each of this trial's segments covers."""
        return trial.seconds and self.seconds

    def cut(self, trial: Trial) -> Signal:
        """Segments that do not overlap. There may be none."""
        return self.cut_with_starts(trial)[0]

    def cut_with_starts(self, trial: Trial) -> tuple[Signal, list[float], int]:
        """Also where each starts, and how many more were rejected for their amplitude."""
        if trial.features and (self.reference or self.reject):
            raise _needs_signal(trial, trial.features, "reject" if self.reject else "reference")
        if self.reference:
            trial = cleaning.referenced(trial, names_in(self.reference), self.electrodes)
        length, found, starts, rejected = self.duration(trial) or 0, [], [], 0
        for piece in self.pieces(trial):
            own = self._pooled(self._cut(piece))
            kept = np.arange(len(own))
            if self.reject and len(own):
                swings = cleaning.peak_to_peak(piece, self.seconds, len(own), self.electrodes)
                kept = kept[swings <= self.reject]
            rejected += len(own) - len(kept)
            found.append(own[kept] if self.reject else own)
            starts += (piece.start + kept * length).tolist()
        return np.concatenate([own for own in found if len(own)] or found[:1]), starts, rejected

    def over(self, electrodes: Sequence[str]) -> "Segmentation":
        """An electrode that the model does not read must reach neither an average nor a veto."""
        looks = self.reject or self.reference == cleaning.AVERAGE
        return replace(self, electrodes=tuple(electrodes)) if looks else self

    def _pooled(self, segments: Signal) -> Signal:
        if self.pool_frames == 1:
            return segments
        starts = range(self.pool_frames, segments.shape[1], self.pool_frames)
        return np.stack([run.mean(axis=1) for run in np.split(segments, starts, axis=1)], axis=1)

    @abstractmethod
    def _cut(self, trial: Trial) -> Signal: ...

    def bands(self, trial: Trial) -> list[str]:
        return list(trial.features.bands) if trial.features else self._signal_bands()

    def _signal_bands(self) -> list[str]:
        return list(features.BANDS)

    @abstractmethod
    def describe(self) -> str:
        """For a methods paragraph, what becomes of a signal."""

    @abstractmethod
    def for_baseline(self) -> "Segmentation":
        """What the linear baseline reads of the same stretches of time."""


@dataclass(frozen=True, kw_only=True)
class _Timed(Segmentation):
    """Segments of equal length, from a signal or from the features that a data set supplies."""

    def _cut(self, trial: Trial) -> Signal:
        if trial.features and trial.seconds is None:
            return self._of_features(trial, trial.features)
        if (trial.seconds or 0) < self.seconds:
            return np.empty((0, 1, len(self.bands(trial)), len(trial.channels)))
        if trial.features:
            return self._of_features(trial, trial.features)
        samples = features.resampled_length(trial.signal.shape[1], trial.sfreq, SFREQ)
        return self._of_signal(trial, samples // round(self.seconds * SFREQ))

    def for_baseline(self) -> Segmentation:
        whole = self.seconds % _BASELINE_FRAME_SECONDS == 0
        shared = {each.name: getattr(self, each.name) for each in fields(Segmentation)}
        shared["pool_frames"] = 1
        return BandEntropy(
            **shared,
            frame_seconds=_BASELINE_FRAME_SECONDS if whole else self.seconds,
        )

    @abstractmethod
    def _of_signal(self, trial: Trial, count: int) -> Signal: ...

    def _of_features(self, trial: Trial, supplied: Features) -> Signal:
        return self._supplied_frames(supplied, _BASELINE_FRAME_SECONDS)

    def _supplied_frames(self, supplied: Features, frame_seconds: float) -> Signal:
        """Each frame takes the window that covers its middle."""
        if supplied.window_seconds is None:
            return supplied.values[None]
        frames = max(1, round(self.seconds / frame_seconds))
        count = len(supplied.values) * supplied.window_seconds // self.seconds
        middles = (np.arange(count * frames).reshape(-1, frames) + 0.5) * (self.seconds / frames)
        return np.asarray(supplied.values[(middles // supplied.window_seconds).astype(int)])

    def _samples(self, signal: Signal, count: int) -> Signal:
        """[count, channels, samples], from a signal at SFREQ."""
        return _in_pieces(signal, count, round(self.seconds * SFREQ))


@dataclass(frozen=True, kw_only=True)
class BandEntropy(_Timed):
    frame_seconds: float
    subtract_baseline: bool = False

    def for_baseline(self) -> Segmentation:
        return replace(self, pool_frames=1)

    def describe(self) -> str:
        return (
            f"{_resampled()} and split into {_named(features.BANDS)} by {_FILTER}s. The features"
            f" are each band's differential entropy in frames of {self.frame_seconds:g} s."
            + " That of the baseline before the trial was subtracted."
            * self.subtract_baseline
        )

    def _of_signal(self, trial: Trial, count: int) -> Signal:
        samples = round(self.frame_seconds * SFREQ)
        entropy = features.differential_entropy(trial, samples)
        if self.subtract_baseline:
            before = _baseline_of(trial, self.frame_seconds)
            entropy -= features.differential_entropy(before, samples).mean(axis=0)
        frames = round(self.seconds / self.frame_seconds)
        return entropy[: count * frames].reshape(count, frames, *entropy.shape[1:])

    def _of_features(self, trial: Trial, supplied: Features) -> Signal:
        if self.subtract_baseline:
            raise _needs_signal(trial, supplied, "subtract_baseline=true")
        return self._supplied_frames(supplied, self.frame_seconds)


@dataclass(frozen=True, kw_only=True)
class BandWindows(_Timed):
    """Band power in windows that overlap, but never reach beyond their segment."""

    entropy: bool
    preprocess: bool

    def _signal_bands(self) -> list[str]:
        return list(spectra.WINDOW_BANDS)

    def describe(self) -> str:
        kind = "differential entropy" if self.entropy else "power spectral density"
        return (
            f"{_resampled()}{_PREPROCESSED * self.preprocess}. The features are the {kind} of"
            f" {_named(spectra.WINDOW_BANDS)}, in Hann windows of {spectra.WINDOW_SECONDS:g} s"
            f" every {spectra.HOP_SECONDS:g} s."
        )

    def _of_signal(self, trial: Trial, count: int) -> Signal:
        least = features.least_variance(trial)
        signal = features.resample(trial.signal, trial.sfreq, SFREQ)
        pieces = self._samples(features.preprocess(signal) if self.preprocess else signal, count)
        power = (
            spectra.band_entropy(pieces, least) if self.entropy else spectra.band_density(pieces)
        )
        return power.transpose(0, 3, 2, 1)


@dataclass(frozen=True, kw_only=True)
class Samples(_Timed):
    """The signal itself: a frame is one sample."""

    sfreq: float = SFREQ
    preprocess: bool = False
    subtract_baseline: bool = False

    def _signal_bands(self) -> list[str]:
        return ["signal"]

    def describe(self) -> str:
        return (
            f"{_resampled(self.sfreq)}{_PREPROCESSED * self.preprocess}."
            + " The mean segment of the baseline was subtracted." * self.subtract_baseline
        )

    def _of_signal(self, trial: Trial, count: int) -> Signal:
        features.check_signal(trial)
        signal = features.resample(trial.signal, trial.sfreq, self.sfreq)
        if self.preprocess:
            signal = features.preprocess(signal)
        length = round(self.seconds * self.sfreq)
        pieces = _in_pieces(signal, count, length)
        if self.subtract_baseline:
            before = _baseline_of(trial, self.seconds)
            rest = features.resample(before.signal, trial.sfreq, self.sfreq)
            pieces = pieces - _in_pieces(rest, max(1, rest.shape[1] // length), length).mean(axis=0)
        return pieces.transpose(0, 2, 1)[:, :, None]

    def _of_features(self, trial: Trial, supplied: Features) -> Signal:
        raise _needs_signal(trial, supplied, "This model's input")


@dataclass(frozen=True, kw_only=True)
class Waves(_Timed):
    """The signal without drift and hum. Each segment is filtered alone, so it is causal."""

    or_features: bool
    differences: bool

    margin = 0.0

    def _signal_bands(self) -> list[str]:
        return ["signal"]

    def describe(self) -> str:
        low, high = features.SIGNAL_BAND
        return (
            f"{_resampled()}, and each segment was filtered by itself, from {low} to {high} Hz,"
            f" with a {_FILTER}." + " The model reads its first differences." * self.differences
        )

    def _of_signal(self, trial: Trial, count: int) -> Signal:
        features.check_signal(trial)
        pieces = features.filtered_segments(trial.signal, trial.sfreq, self.seconds, count)
        if self.differences:
            pieces = np.diff(pieces, prepend=pieces[..., :1])
        return pieces.transpose(1, 2, 0)[:, :, None]

    def _of_features(self, trial: Trial, supplied: Features) -> Signal:
        if not self.or_features:
            raise _needs_signal(trial, supplied, "This model")
        return self._supplied_frames(supplied, supplied.window_seconds or self.seconds)


@dataclass(frozen=True, kw_only=True)
class Coefficients(Samples):
    """A frame is one coefficient of the segment's transform."""

    transform: str

    def describe(self) -> str:
        kind = "Fourier amplitudes" if self.transform == "fft" else "db4 wavelet coefficients"
        return f"{super().describe()} The features are each segment's {kind}."

    def _of_signal(self, trial: Trial, count: int) -> Signal:
        samples = super()._of_signal(trial, count).swapaxes(1, -1)
        return spectra.TRANSFORMS[self.transform](samples).swapaxes(1, -1)


@dataclass(frozen=True, kw_only=True)
class Spectrum(_Timed):
    """One frame a segment, of Welch's density: its logarithm, or that of the trial set in 0..1."""

    logarithm: bool

    def _signal_bands(self) -> list[str]:
        return [f"{hertz:.1f} Hz" for hertz in spectra.WELCH_HERTZ]

    def describe(self) -> str:
        return (
            f"{_resampled()}. The features are {'the logarithm of ' * self.logarithm}each segment's"
            f" power spectral density at {len(spectra.WELCH_HERTZ)} frequencies, by Welch's method"
            " with Hamming windows that overlap by half."
        )

    def _of_signal(self, trial: Trial, count: int) -> Signal:
        least = features.least_variance(trial)
        signal = features.resample(trial.signal, trial.sfreq, SFREQ)
        density = spectra.welch_density(self._samples(signal, count))
        values = np.log(density + least) if self.logarithm else density / np.ptp(trial.signal) ** 2
        return np.asarray(values.transpose(0, 2, 1)[:, None])

    def _of_features(self, trial: Trial, supplied: Features) -> Signal:
        if not self.logarithm:
            raise _needs_signal(trial, supplied, "input=psd")
        return np.asarray(super()._of_features(trial, supplied).mean(axis=1, keepdims=True))


@dataclass(frozen=True, kw_only=True)
class WholeTrial(Segmentation):
    """One segment of supplied features. After the trial's end, its mean fills the segment."""

    windows: int  # 0 for their mean, unscaled.
    scale: bool  # Each band, over the trial's own windows and channels.

    def _cut(self, trial: Trial) -> Signal:
        if trial.features is None:
            raise DataError(
                f"windows=N is for features that a data set supplies, and {trial.source} is a"
                " signal. Choose them with --features, or use --set windows=0."
            )
        values = trial.features.values
        if not self.windows:
            return np.asarray(values.mean(axis=0)[None, None])
        kept = values[: self.windows]
        padding = [(0, self.windows - len(kept)), (0, 0), (0, 0)]
        if self.scale:
            return np.pad(features.z_score(kept, (0, 2)), padding)[None]
        return np.pad(kept, padding, "mean")[None]

    def describe(self) -> str:
        return f"The model reads each trial's first {self.windows} windows."

    def duration(self, trial: Trial) -> float | None:
        window = trial.features.window_seconds if trial.features else None
        return window and min(trial.seconds or 0, window * (self.windows or math.inf))

    def for_baseline(self) -> Segmentation:
        return replace(self, windows=0, scale=False)


def _resampled(sfreq: float = SFREQ) -> str:
    return f"The signal was resampled to {sfreq:g} Hz with a polyphase filter"


def _named(bands: Mapping[str, tuple[int, int]]) -> str:
    *first, last = (f"{name} ({low} to {high} Hz)" for name, (low, high) in bands.items())
    return f"{', '.join(first)} and {last}"


def _needs_signal(trial: Trial, supplied: Features, setting: str) -> DataError:
    return DataError(
        f"{setting} needs a signal, and {trial.source} has only the features {supplied.kind}."
        " Give the recordings, or change that with --set."
    )


def _in_pieces(signal: Signal, count: int, length: int) -> Signal:
    # At another rate than the one they were counted at, the last may lack a sample or two.
    whole = np.pad(signal, [(0, 0), (0, max(0, count * length - signal.shape[1]))], "edge")
    return whole[:, : count * length].reshape(len(signal), count, length).swapaxes(0, 1)


def _baseline_of(trial: Trial, least_seconds: float) -> Trial:
    if trial.baseline is None or trial.baseline.shape[1] < least_seconds * trial.sfreq:
        raise DataError(
            f"{trial.source} has no baseline of {least_seconds:g} s or more to subtract: use --set"
            " subtract_baseline=false."
        )
    return replace(trial, signal=trial.baseline, source=f"The baseline of {trial.source}")
