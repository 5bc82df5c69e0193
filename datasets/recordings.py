"""Reads the recordings of a manifest through MNE, one at a time."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, overload

import mne
import numpy as np

from spiking.datasets.electrodes import standard_names
from spiking.datasets.manifest import Entry
from spiking.datasets.trial import DataError, Trial, warn

_MICROVOLTS_PER_VOLT = 1e6


class Recordings(Sequence[Trial]):
    def __init__(self, entries: list[Entry]) -> None:
        self._entries = entries
        self._reported: set[str] = set()

    def __len__(self) -> int:
        return len(self._entries)

    @overload
    def __getitem__(self, index: int) -> Trial: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Trial]: ...
    def __getitem__(self, index: int | slice) -> Trial | Sequence[Trial]:
        if isinstance(index, slice):
            return Recordings(self._entries[index])
        return self._read(self._entries[index])

    def _read(self, entry: Entry) -> Trial:
        with _reading(entry):
            raw = mne.io.read_raw(entry.path)
        picks = self._scalp_channels(raw, entry)
        start, stop = _span(raw, entry)
        with _reading(entry):
            signal = raw.get_data(list(picks.values()), start, stop) * _MICROVOLTS_PER_VOLT
        finite = np.isfinite(signal).all(axis=1)
        if not finite.all():
            broken = ", ".join(np.array(list(picks))[~finite])
            raise DataError(
                f"{entry.path} has NaN or infinite values in {broken}. Repair them, mark the"
                " channels as bad, or choose a start and stop that avoid them."
            )
        return Trial(
            subject=entry.subject,
            session=entry.session,
            index=entry.index,
            label=entry.label,
            channels=tuple(picks),
            sfreq=float(raw.info["sfreq"]),
            signal=signal,
            source=f"{entry.path.name} ({entry.where})",
        )

    def _scalp_channels(self, raw: Any, entry: Entry) -> dict[str, int]:
        picks: dict[str, int] = {}
        dropped: dict[str, list[str]] = {}
        names, kinds = standard_names(raw.ch_names), raw.get_channel_types()
        for index, (label, name, kind) in enumerate(zip(raw.ch_names, names, kinds, strict=True)):
            if name is None or kind != "eeg":
                dropped.setdefault("are not scalp electrodes", []).append(label)
            elif label in raw.info["bads"]:
                dropped.setdefault("are marked as bad", []).append(label)
            elif name in picks:
                dropped.setdefault("repeat an electrode", []).append(label)
            else:
                picks[name] = index
        if not picks:
            raise DataError(
                f"{entry.path} has no usable scalp electrodes among {', '.join(raw.ch_names[:8])}"
                f"{', ...' * (len(raw.ch_names) > 8)}. Give the channels their 10-20 names, such as"
                " Fp1 and Cz (MNE's rename_channels does it)."
            )
        for reason, labels in dropped.items():
            message = f"Dropped channels that {reason}: {', '.join(labels)}."
            if message not in self._reported:
                self._reported.add(message)
                warn(message)
        return picks


def _span(raw: Any, entry: Entry) -> tuple[int, int]:
    sfreq = raw.info["sfreq"]
    if entry.sfreq is not None and abs(entry.sfreq - sfreq) > 1e-3 * sfreq:
        raise DataError(
            f"{entry.where}: sfreq is {entry.sfreq:g} Hz, but {entry.path.name} says {sfreq:g} Hz."
            " Correct the cell, or leave it empty."
        )
    start = round(entry.start * sfreq)
    stop = raw.n_times if entry.stop is None else round(entry.stop * sfreq)
    if not start < stop <= raw.n_times:
        raise DataError(
            f"{entry.where}: {entry.path.name} lasts {raw.n_times / sfreq:g} s, so it has no span"
            f" from {start / sfreq:g} to {stop / sfreq:g} s. Correct start and stop, in seconds."
        )
    return start, stop


@contextmanager
def _reading(entry: Entry) -> Iterator[None]:
    """Puts the file's name on whatever MNE has to say about it."""
    with warnings.catch_warnings(record=True) as caught, mne.use_log_level("warning"):
        warnings.simplefilter("always", RuntimeWarning)
        warnings.filterwarnings("ignore", "This filename .* does not conform")
        try:
            yield
        except Exception as error:  # Each of MNE's readers fails in its own way.
            cause = str(error) or type(error).__name__
            raise DataError(f"{entry.where}: cannot read {entry.path}: {cause}") from error
    for warning in caught:
        if issubclass(warning.category, RuntimeWarning):
            warn(f"{entry.path.name}: {warning.message}")
