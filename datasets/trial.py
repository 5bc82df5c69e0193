"""What every reader gives, and how it complains."""

import warnings
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

Signal = NDArray[np.float64]


class DataError(ValueError):
    """The data cannot be used. The message names the file and the cure."""


class DataWarning(UserWarning):
    """The data can be used, but part of it was dropped or looks wrong."""


def warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)


@dataclass(frozen=True, eq=False, kw_only=True)
class Trial:
    """One labelled stretch of scalp EEG."""

    subject: str
    session: str
    index: int  # From 0, among this subject's trials in this session.
    label: str
    channels: tuple[str, ...]
    sfreq: float
    signal: Signal = field(repr=False)  # Channels x samples, in microvolts.
    source: str = "a trial"  # How messages refer to it.
