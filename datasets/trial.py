"""What every reader gives, and how it complains."""

import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

Signal = NDArray[np.float64]

UNKNOWN_SUBJECT = "(unknown)"  # In data that do not say whose they are.
LARGEST_ARRAY = 4 << 30  # Bytes, once it is read.
_FEW = 3
_PARTICULARS = re.compile(r"\([^()]*\)|(?<!\S)(?=\S*?(\d|\.\w))\S+")


class DataError(ValueError):
    """The data cannot be used. The message names the file and the cure.

    Example:
        >>> try:
        ...     spiking.datasets.load("missing.csv")
        ... except spiking.datasets.DataError as error:
        ...     "missing.csv" in str(error)
        True
    """


class DataWarning(UserWarning):
    """The data can be used, but part of it was dropped or looks wrong.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", spiking.datasets.DataWarning)  # To stop at one.
    """


def warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)


@contextmanager
def collected_notes() -> Iterator[list[str]]:
    """Holds DataWarnings back. After the block, also a failed one, the list has each once."""
    notes: list[str] = []
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DataWarning)
            yield notes
    finally:
        notes += dict.fromkeys(str(w.message) for w in caught if w.category is DataWarning)
        for other in (w for w in caught if w.category is not DataWarning):
            warnings.warn_explicit(other.message, other.category, other.filename, other.lineno)


def merged(notes: Iterable[str]) -> list[str]:
    """Of many notes that differ only in names and numbers, the first stands for all."""
    alike: dict[str, list[str]] = {}
    for note in dict.fromkeys(notes):
        # What was dropped is worth listing in full.
        key = note if note.startswith("Dropped") else " ".join(_PARTICULARS.sub(" ", note).split())
        alike.setdefault(key, []).append(note)
    return [
        note
        for first, *others in alike.values()
        for note in (
            [first, *others] if len(others) < _FEW else [f"{first} Likewise {len(others)} more."]
        )
    ]


def check_size(source: object, size: int) -> None:
    if size > LARGEST_ARRAY:
        raise DataError(
            f"{source} claims {size / 2**30:,.1f} GiB, and at most {LARGEST_ARRAY >> 30} GiB are"
            " read at once. If it is not damaged, cut it into shorter recordings."
        )


def listed(names: Iterable[str], most: int = 40) -> str:
    names = list(names)
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)


@dataclass(frozen=True, eq=False, kw_only=True)
class Features:
    """What a data set supplies in place of a signal."""

    kind: str
    bands: tuple[str, ...]  # Or whatever else was measured at each channel.
    window_seconds: float | None  # None for a single window of unknown length.
    values: Signal = field(repr=False)  # Windows x bands x channels.


@dataclass(frozen=True, eq=False, kw_only=True)
class Trial:
    """One labelled stretch of scalp EEG.

    Attributes:
        subject: The person.
        session: Their session.
        index: From 0, among this subject's trials in this session.
        label: The class.
        stimulus: The clip or picture that it showed, if that is known.
        group: A person's trials of one group stay on one side of a split.
        channels: The electrodes' names.
        sfreq: The sampling rate in Hz.
        signal: Channels x samples, in microvolts.
        baseline: Like `signal`, what a data set recorded before the trial.
        features: What a data set supplies in place of a signal.
        start: The seconds from the start of its recording.
        bad: From and to, in seconds into the trial: spans that are marked as bad, and pauses. A cut
            is a span of no length.
        dropped: The file's other channels.
        source: How messages refer to it.

    Example:
        >>> place = {"subject": "01", "session": "1", "index": 0, "label": "rest"}
        >>> signal = torch.randn(2, 512).numpy()
        >>> spiking.datasets.Trial(**place, channels=("Cz", "Pz"), sfreq=128, signal=signal).seconds
        4.0
    """

    subject: str
    session: str
    index: int
    label: str
    stimulus: str | None = None
    group: str | None = None
    channels: tuple[str, ...]
    sfreq: float
    signal: Signal = field(repr=False)
    baseline: Signal | None = field(default=None, repr=False)
    features: Features | None = None
    start: float = 0.0
    bad: tuple[tuple[float, float], ...] = ()
    dropped: tuple[str, ...] = ()
    source: str = "a trial"
    _recording: str | None = field(default=None, repr=False)  # Equal for copies of a recording.
    _span: tuple[str, int, int] | None = field(default=None, repr=False)  # Its file, and samples.

    @property
    def seconds(self) -> float | None:
        """None for features that do not say how much time they cover."""
        if self.features is None:
            return float(self.signal.shape[1] / self.sfreq)
        window = self.features.window_seconds
        return window and window * len(self.features.values)

    def __post_init__(self) -> None:
        arrays = [self.signal, self.baseline, self.features.values.T if self.features else None]
        for values in (array for array in arrays if array is not None):
            finite = np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
            if not finite.all():
                broken = listed(np.array(self.channels)[~finite])
                raise DataError(
                    f"{self.source} has NaN or infinite values in {broken}. Repair them, or leave"
                    " out those channels, that stretch or the file."
                )
