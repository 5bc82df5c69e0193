"""Turns the rows of a manifest into trials, reading one recording at a time."""

from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from spiking.datasets.collection import Choices, Dataset, LastOpened, Part
from spiking.datasets.formats.recording import MAY_HOLD_EPOCHS, Recording
from spiking.datasets.manifest import spans
from spiking.datasets.manifest.rows import Entry, at, read_manifest
from spiking.datasets.manifest.spans import Span
from spiking.datasets.trial import DataError, Signal, Trial, check_size, collected_notes, warn

NAME = "a manifest"
_VALUES_AT_ONCE = 2**24


def read(manifest: Path, choices: Choices) -> Dataset:
    if choices.features is not None:
        raise DataError("A manifest lists signals, and has no features: omit --features.")
    return of_entries(*read_manifest(manifest, choices), manifest)


def of_entries(entries: list[Entry], labels: str, location: Path, name: str = NAME) -> Dataset:
    """The rows with events of one file make one part, so that the file is opened once."""
    groups: dict[object, list[Entry]] = {}
    for number, entry in enumerate(entries):
        key = entry.path, entry.hints, entry.subject, entry.session
        groups.setdefault(key if entry.event else number, []).append(entry)
    shared, parts = (LastOpened(), _Block()), []
    for rows in groups.values():
        source, first = _Rows(rows, *shared), rows[0]
        session = first.subject, first.session
        parts.append(
            Part(first.path, repr(rows), source.count, source.trial, source.companions, session)
        )
    return Dataset(name, parts, labels, location)


class _Block:
    """The samples that were read last, with those of many trials to come."""

    def __init__(self) -> None:
        self._of: Recording | None = None
        self._start, self._signal = 0, np.empty((0, 0))

    def read(self, recording: Recording, start: int, stop: int) -> Signal:
        if (
            recording is not self._of
            or not self._start <= start <= stop <= self._start + self._signal.shape[1]
        ):
            length = max(stop - start, _VALUES_AT_ONCE // len(recording.picks))
            first = max(0, min(start, recording.samples - length))
            self._signal = recording.read(first, min(first + length, recording.samples))
            self._of, self._start = recording, first
        return self._signal[:, start - self._start : stop - self._start].copy()


class _Rows:
    def __init__(self, entries: list[Entry], opened: LastOpened, block: _Block) -> None:
        self._entries, self._opened, self._block = entries, opened, block
        self._spans: list[Span] | None = None
        self._kept: Recording | None = None
        self._notes: list[str] = []
        self.companions: set[Path] = set()

    def count(self) -> int:
        first = self._entries[0]
        if first.event:
            return len(self._found())
        if first.path.suffix.lower() in MAY_HOLD_EPOCHS:
            with suppress(DataError), collected_notes():  # Reading it will say what is wrong.
                return len(self._found())
        return 1

    def trial(self, number: int) -> Trial:
        span = self._found()[number]
        entry, start, stop = span.entry, span.start, span.stop
        with at(entry):
            recording = self._recording()
            check_size(entry.path, 8 * len(recording.picks) * (stop - start))
            ahead = len(self._found()) > 1 and not recording.stored.in_memory
            signal = (
                self._block.read(recording, start, stop) if ahead else recording.read(start, stop)
            )
            bad = spans.bad_within(recording, span)
        for low, high in np.rint(recording.sfreq * np.reshape(bad, (-1, 2))).astype(int):
            np.nan_to_num(signal[:, low:high], copy=False, posinf=0, neginf=0)
        place = ", ".join(filter(None, [entry.where, span.place]))
        return Trial(
            subject=entry.subject,
            session=entry.session,
            index=number,
            label=span.label,
            stimulus=span.stimulus,
            group=span.group,
            channels=tuple(recording.picks),
            sfreq=recording.sfreq,
            signal=signal,
            start=start / recording.sfreq,
            bad=bad,
            dropped=recording.dropped,
            source=f"{entry.path.name} ({place})" if place else str(entry.path),
            _recording=recording.digest,
            _span=(f"{entry.original or entry.path} {entry.hints.variable}", *span.as_recorded),
        )

    def _recording(self) -> Recording:
        path, hints = self._entries[0].path, self._entries[0].hints
        return self._kept or self._opened.get((path, hints), partial(Recording, path, hints))

    def _found(self) -> list[Span]:
        first = self._entries[0]
        if self._spans is None:
            with collected_notes() as self._notes, at(first):
                recording = self._recording()
                if first.event or recording.epoched:
                    self._spans = spans.of_events(recording, self._entries)
                else:
                    self._spans = [spans.of_row(recording, first)]
            self.companions.update(recording.companions)
            self._kept = recording if first.event and not recording.stored.in_memory else None
        for note in self._notes:
            warn(note)
        return self._spans
