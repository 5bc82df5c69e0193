"""Signal features. Each is computed from one trial alone, so none can leak between trials."""

import math
import os
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from functools import cache, partial

import numpy as np
from scipy import signal as dsp

from spiking.datasets.trial import DataError, Signal, Trial, warn

SFREQ = 128
BANDS = {"theta": (4, 8), "alpha": (8, 13), "beta": (13, 30), "gamma": (30, 45)}

FILTER_ORDER = 4
PREPROCESSING_BAND, SIGNAL_BAND = (4, 60), (2, 45)
_ROUNDING = 1e-9
# SciPy filters without the interpreter's lock, so threads can share the channels.
_CHANNELS_AT_ONCE, _MOST_THREADS = 16, 4
# In squared microvolts, far below any amplifier's noise. It keeps a flat channel finite. It is
# lowered for a signal that is in too large a unit, which it would otherwise hide.
_LEAST_VARIANCE = 1e-6
# In microvolts. Scalp EEG outside this range was stored in another unit than its file claims.
_PLAUSIBLE_DEVIATION = (0.05, 5e4)


def _ratio(sfreq: float, to: float) -> Fraction:
    return Fraction(to / sfreq).limit_denominator(10_000)


def resampled_length(samples: int, sfreq: float, to: float) -> int:
    return math.ceil(samples * _ratio(sfreq, to))


def resample(signal: Signal, sfreq: float, to: float) -> Signal:
    ratio = _ratio(sfreq, to)
    # An amplifier's offset would come out of the polyphase filter as a ripple.
    centred = signal - signal.mean(axis=-1, keepdims=True)
    resampled: Signal = dsp.resample_poly(
        centred, ratio.numerator, ratio.denominator, axis=-1, padtype="line"
    )
    return resampled


@cache
def _band_pass(band: tuple[int, int]) -> Signal:
    return np.asarray(dsp.butter(FILTER_ORDER, band, "bandpass", fs=SFREQ, output="sos"))


def _filtered(signal: Signal, band: tuple[int, int]) -> Signal:
    padding = min(SFREQ, signal.shape[-1] - 1)
    return np.asarray(dsp.sosfiltfilt(_band_pass(band), signal, padlen=padding))


def z_score(values: Signal, axis: int | tuple[int, ...]) -> Signal:
    """What never varies becomes 0."""
    centred, deviation = values - values.mean(axis, keepdims=True), values.std(axis, keepdims=True)
    varies = deviation > _ROUNDING * np.abs(values).max()
    return np.asarray(np.divide(centred, deviation, np.zeros_like(centred), where=varies))


def preprocess(signal: Signal) -> Signal:
    """The Fractal-SNN paper's, at SFREQ: 4 to 60 Hz, and each channel z-scored."""
    return z_score(_filtered(signal, PREPROCESSING_BAND), -1)


def filtered_segments(signal: Signal, sfreq: float, seconds: float, count: int) -> Signal:
    """[channels, count, samples] at SFREQ, each without drift and hum, and filtered alone."""
    starts = np.floor(np.arange(count) * seconds * sfreq).astype(int)
    places = starts[:, None] + np.arange(math.floor(seconds * sfreq))
    pieces = resample(signal[:, np.minimum(places, signal.shape[1] - 1)], sfreq, SFREQ)
    wanted = round(seconds * SFREQ)
    pieces = np.pad(pieces, [(0, 0), (0, 0), (0, max(0, wanted - pieces.shape[2]))], "edge")
    return _filtered(pieces[..., :wanted], SIGNAL_BAND)


def least_variance(trial: Trial) -> float:
    """A floor that keeps logarithms finite. It checks the signal on the way."""
    return _LEAST_VARIANCE * min(1, check_signal(trial)) ** 2


def differential_entropy(trial: Trial, frame_samples: int) -> Signal:
    """[frames, bands, channels]: log(2 pi e variance) / 2, in frames of samples at SFREQ."""
    least = least_variance(trial)
    blocks = np.array_split(trial.signal, -(-len(trial.signal) // _CHANNELS_AT_ONCE))
    measure = partial(_band_variances, sfreq=trial.sfreq, frame_samples=frame_samples)
    with ThreadPoolExecutor(min(_MOST_THREADS, os.cpu_count() or 1)) as threads:
        variance = np.concatenate(list(threads.map(measure, blocks)), axis=-1)
    return np.asarray(np.log(2 * np.pi * np.e * np.maximum(variance, least)) / 2)


def _band_variances(signal: Signal, sfreq: float, frame_samples: int) -> Signal:
    signal = resample(signal, sfreq, SFREQ)
    channels, samples = signal.shape
    frames = samples // frame_samples
    variances = []
    for band in BANDS.values():
        filtered = _filtered(signal, band)
        framed = filtered[:, : frames * frame_samples].reshape(channels, frames, frame_samples)
        variances.append(framed.var(axis=-1).T)
    return np.stack(variances, axis=1)


def check_signal(trial: Trial) -> float:
    """Refuses a signal that is too slow or flat, warns of odd ones, and returns its deviation."""
    highest = max(high for _, high in BANDS.values())
    if trial.sfreq <= 2 * highest:
        raise DataError(
            f"{trial.source} is sampled at {trial.sfreq:g} Hz, too slowly to hold the gamma band:"
            f" it needs more than {2 * highest} Hz."
        )
    flat = np.ptp(trial.signal, axis=1) == 0
    if flat.all():
        raise DataError(f"{trial.source} is flat on every electrode: remove it.")
    if flat.any():
        warn(f"{trial.source} is flat on {', '.join(np.array(trial.channels)[flat])}.")
    typical = np.median(trial.signal[~flat].std(axis=1))
    # A recording's reader has looked at its scale already.
    if not trial._span and not _PLAUSIBLE_DEVIATION[0] < typical < _PLAUSIBLE_DEVIATION[1]:
        warn(f"{trial.source} varies by {typical:.2g} microvolts, unlike EEG: check its units.")
    return float(typical)
