"""What happened when: from a trigger channel, a table of onsets, or MNE's file of events."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from unicodedata import normalize

import mne
import numpy as np
from numpy.typing import NDArray

from spiking.datasets.formats import text
from spiking.datasets.formats.tables import read_table
from spiking.datasets.trial import DataError, listed, warn

EVERY = "*"
_BAD = re.compile(r"(Comment/)?(BAD(?![a-zA-Z])|(?i:bad[_ ]))")
CUT = "boundary"
# How MNE, BrainVision and EEGLAB mark that the samples on either side were not recorded in a row.
_CUTS = re.compile(rf"(Comment/)?EDGE\b|New Segment|(Comment/)?(?i:{CUT})$")
_NAME_COLUMNS = ("trial_type", "event", "description", "label", "type", "name", "value", "marker")
_LONGEST_PULSE = 0.25  # Seconds. A shorter trigger says when, and not for how long.


@dataclass(frozen=True)
class Event:
    name: str
    onset: float  # Seconds from the recording's first sample.
    duration: float = 0.0
    code: str = ""  # Another name for it, such as its trigger's number.
    cells: Mapping[str, str] = field(default_factory=dict)  # Of its row in a table.
    epoch: tuple[int, int] | None = None  # The samples of an epoch, which a trial cannot leave.
    origin: int | None = None  # An epoch's first sample, in the recording that it was cut from.

    @property
    def is_bad(self) -> bool:
        return self.epoch is None and bool(_BAD.match(self.name))

    @property
    def is_cut(self) -> bool:
        """Its duration is the time that is missing there, or 0 if that is unknown."""
        return self.epoch is None and bool(_CUTS.match(self.name))

    @property
    def is_ordinary(self) -> bool:
        return not (self.is_bad or self.is_cut)

    @property
    def names(self) -> set[str]:
        """As in MNE, `left` also stands for `auditory/left`."""
        return set(map(plain, (self.name, self.code, *self.name.split("/"))))

    def answers_to(self, name: str) -> bool:
        return self.is_ordinary if name == EVERY else plain(name) in self.names


def plain(name: Any) -> str:
    """Without spaces, and a whole number without its decimals."""
    return re.sub(r"^([-+]?\d+)[.,]0*$", r"\1", "".join(normalize("NFC", str(name)).split()))


def of_triggers(values: NDArray[Any], sfreq: float) -> list[Event]:
    """One wherever the value changes, unless to that of silence."""
    if not len(values):
        return []
    starts = np.flatnonzero(np.append(True, values[1:] != values[:-1]))
    names, lengths = [plain(each) for each in values[starts]], np.diff(starts, append=len(values))
    silence = {"0", "", "nan"}
    if silence.isdisjoint(names):  # Some amplifiers rest at another value.
        resting = names[lengths.argmax()]
        pulses = all(
            n / sfreq < _LONGEST_PULSE for n, x in zip(lengths, names, strict=True) if x != resting
        )
        silence = {resting} if pulses else set()
    return [
        Event(name, start / sfreq, length / sfreq * (length / sfreq >= _LONGEST_PULSE))
        for name, start, length in zip(names, starts.tolist(), lengths.tolist(), strict=True)
        if name not in silence
    ]


def of_annotations(annotations: Any, first_time: float, sfreq: float) -> list[Event]:
    found = zip(annotations.description, annotations.onset, annotations.duration, strict=True)
    # BrainVision gives a marker the length of one sample.
    return [
        Event(str(name), float(onset) - first_time, float(length) * bool(length > 1.5 / sfreq))
        for name, onset, length in found
    ]


def read_file(path: Path, sfreq: float, first_sample: int) -> list[Event]:
    """MNE's files count samples from the start of the acquisition, which `first_sample` gives."""
    if not path.name.lower().endswith((".fif", ".fif.gz", ".eve", "-eve.txt")):
        return _of_table(path, sfreq)
    try:
        rows, names = mne.read_events(path, return_event_id=True, verbose="error")
    except Exception:  # The names are optional, and MNE says so by failing.
        try:
            rows, names = mne.read_events(path, verbose="error"), {}
        except Exception as error:
            raise DataError(f"cannot read the events in {path}: {error}") from error
    by_code = {code: name for name, code in names.items()}
    return [
        Event(by_code.get(code, str(code)), (sample - first_sample) / sfreq, code=str(code))
        for sample, _, code in rows.tolist()
    ]


def read_rows(path: Path, key: str) -> dict[int, dict[str, str]]:
    """By line, without the cells that are empty or BIDS's n/a."""
    header, rows = read_table(path, key)
    columns = [column_name(name) for name in header]
    return {
        line: {
            name: cell for name, cell in zip(columns, row, strict=False) if cell not in ("", "n/a")
        }
        for line, row in rows.items()
    }


def column_name(written: str) -> str:
    return "_".join(written.casefold().split())


def name_in(cells: Mapping[str, str]) -> str:
    return next((cells[column] for column in _NAME_COLUMNS if column in cells), "")


def _of_table(path: Path, sfreq: float) -> list[Event]:
    found = []
    for line, cells in (rows := read_rows(path, "onset")).items():
        if "onset" in cells or "sample" in cells:
            onset = _number(
                cells, "onset" if "onset" in cells else "sample", f"{path}, line {line}"
            )
            onset /= 1 if "onset" in cells else sfreq
            duration = _number(cells, "duration", f"{path}, line {line}")
            found.append(Event(name_in(cells), onset, duration, cells.get("value", ""), cells))
    if rows and not found:
        raise DataError(
            f"{path} needs a column onset, in seconds, or else sample, from 0. It has"
            f" {listed(next(iter(rows.values())), 8)}."
        )
    if len(found) < len(rows):
        warn(f"Left out rows of {path.name} that have no onset: {len(rows) - len(found)}.")
    return found


def _number(cells: Mapping[str, str], column: str, where: str) -> float:
    cell = cells.get(column, "0")
    if (
        not text.is_number(cell)
        or text.could_be_thousands(cell)
        or not abs(text.number(cell)) < 1e12
    ):
        raise DataError(f"{where}: {column} must be a number such as 7.5; got {cell[:40]!r}.")
    return text.number(cell)
