"""Time stamps from a computer, which receives a wireless amplifier's samples late or never."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from spiking.datasets.trial import Signal

GAP_SECONDS = 0.25  # Bluetooth delivers samples in bursts, but none so far apart.
_SMOOTHED_SECONDS, _BLOCK_SECONDS = 2, 4


def without_jitter(stamps: Signal, sfreq: float) -> Signal:
    """A running median removes the delay of late samples, and keeps the step that a loss leaves.

    A straight line through all the stamps would spread each loss over the whole recording.
    """
    even = np.arange(len(stamps)) / sfreq
    size = min(round(_SMOOTHED_SECONDS * sfreq), len(stamps) - 1) // 2 * 2 + 1
    return np.asarray(even + ndimage.median_filter(stamps - even, size, mode="nearest"))


def gaps(steps: Signal, sfreq: float) -> NDArray[np.bool_]:
    """Which steps between stamps are pauses."""
    return np.asarray(np.abs(steps) > max(GAP_SECONDS, 8 / sfreq))


def lost_seconds(steps: Signal, sfreq: float) -> float:
    """How much more time the steps take than they would at their usual pace."""
    size = max(1, round(_BLOCK_SECONDS * sfreq))
    blocks = steps[: len(steps) // size * size].reshape(-1, size).sum(axis=1)
    return float((blocks - np.median(blocks)).sum()) if len(blocks) else 0.0
