"""Works out which samples of a recording each row of a manifest stands for."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spiking.datasets import names
from spiking.datasets.formats import events, text
from spiking.datasets.formats.events import EVERY, Event
from spiking.datasets.formats.recording import Recording
from spiking.datasets.manifest.label_table import OF_EVENTS
from spiking.datasets.manifest.rows import Entry
from spiking.datasets.trial import DataError, listed, warn

# MNE's epochs include their last sample, so neighbours share one, and resampling rounds by another.
_TOUCHING_SAMPLES = 2


class Span(NamedTuple):
    start: int  # In samples.
    stop: int
    entry: Entry
    label: str
    stimulus: str | None
    group: str | None
    place: str = ""  # Which event it is, in words.
    event: Event | None = None

    @property
    def as_recorded(self) -> tuple[int, int]:
        """Its samples, before any epochs were cut out and laid end to end."""
        if not self.event or not self.event.epoch or self.event.origin is None:
            return self.start, self.stop
        shift = self.event.origin - self.event.epoch[0]
        return self.start + shift, max(self.start + 1, self.stop - _TOUCHING_SAMPLES) + shift


def of_row(recording: Recording, entry: Entry) -> Span:
    sfreq, samples = recording.sfreq, recording.samples
    start = round((entry.start or 0) * sfreq)
    stop = samples if entry.stop is None else round(entry.stop * sfreq)
    if not 0 <= start < stop <= samples:
        raise DataError(
            f"{entry.path.name} lasts {samples / sfreq:g} s, so it has no span from"
            f" {start / sfreq:g} to {stop / sfreq:g} s. Correct start and stop, in seconds."
        )
    if entry.table:
        column = next(n for n in OF_EVENTS if n in entry.table.columns and n not in entry.keys)
        cure = "the same column, or {trial} in its path" if column == "trial" else "a column event"
        raise DataError(
            f"{entry.table.path.name} has a column {column}, and it is unclear which {column}"
            f" {entry.path.name} is. Give the manifest {cure}."
        )
    return Span(start, stop, entry, entry.label, entry.stimulus, entry.group)


def of_events(recording: Recording, entries: Sequence[Entry]) -> list[Span]:
    """In the order of time."""
    known = {file: recording.events(file) for file in {entry.events for entry in entries}}
    asked = {events.plain(entry.event) for entry in entries}
    found, unmatched = [], []
    for entry in entries:
        chosen = _chosen(known[entry.events], entry, asked)
        unmatched += [] if chosen else [entry]
        if entry.column:
            chosen = _lasting(chosen, known[entry.events], recording)
        found += [_span(recording, entry, event) for event in chosen]
    # Before any is left out, since a table of labels counts them all.
    found = _with_joined_labels(found, recording.path.name)
    spans = [span for span in found if _lies_within(span, recording)]
    outside = len(found) - len(spans)
    name = recording.path.name
    for entry in unmatched:
        offered = dict.fromkeys(e.name or e.code for e in known[entry.events] if e.is_ordinary)
        has = f"It has {listed(offered, 12)}" if offered else "Name their file in the column events"
        wanted = f"with a {entry.column}" if entry.column else repr(entry.event)
        if not (entry.column or (entry.from_pattern and len(unmatched) < len(entries))):
            raise DataError(f"{name} has no event {wanted}. {has}.")
        warn(f"{name} has no event {wanted}.")
    if outside and not spans:
        whole = (
            "their epochs"
            if recording.epoched
            else f"its {recording.samples / recording.sfreq:g} s"
        )
        raise DataError(f"Every trial of {name} reaches beyond {whole}. Correct start and stop.")
    if outside:
        warn(f"Left out {outside} trials of {name}, which reach beyond it.")
    spans.sort(key=lambda span: span.start)
    _refuse_repeats(spans, name)
    names.warn_of_lookalikes("labels", (span.label for span in spans))
    return spans


def _lies_within(span: Span, recording: Recording) -> bool:
    low, high = (span.event and span.event.epoch) or (0, recording.samples)
    return low <= span.start < span.stop <= high


def _chosen(known: list[Event], entry: Entry, asked: set[str]) -> list[Event]:
    kinds, name = {(each.name, each.code): each for each in known}, entry.event or EVERY
    wanted = {kind for kind, each in kinds.items() if each.answers_to(name)}
    # The letters a and A may well be two stimuli, and so are spellings that each have a row.
    for kind, each in kinds.items() if len(plain := events.plain(name)) > 1 else ():
        if asked.isdisjoint(each.names) and plain.casefold() in map(str.casefold, each.names):
            wanted.add(kind)
            warn(f"The event {each.name!r} was taken for {name!r}, from which it differs in case.")
    chosen = [each for each in known if (each.name, each.code) in wanted]
    return [each for each in chosen if not entry.column or entry.column in each.cells]


def _lasting(chosen: list[Event], known: list[Event], recording: Recording) -> list[Event]:
    """Where there is no manifest to give a stop, an instant lasts until the next event.

    That may be one without a label, such as a clip's end.
    """
    if all(each.duration or each.epoch for each in chosen):
        return chosen
    warn("Events without a duration last until the next. To choose their spans, write a manifest.")
    ends = np.unique([each.onset for each in known if each.is_ordinary])
    onsets = np.unique([each.onset for each in chosen])
    following = np.append(ends, recording.samples / recording.sfreq)
    gaps = following[np.searchsorted(ends, onsets, "right")] - onsets
    # A pause between two blocks belongs to neither.
    usual = np.median(gaps[:-1] if len(gaps) > 1 else gaps)
    lengths = dict(zip(onsets, np.minimum(gaps, usual), strict=True))
    return [replace(each, duration=each.duration or float(lengths[each.onset])) for each in chosen]


def _with_joined_labels(spans: list[Span], file: str) -> list[Span]:
    """A table's column `trial` counts, from 1, the file's events that take their label from it."""
    kept = [span for span in spans if not span.entry.table]
    waiting = [(span, span.event, span.entry.table) for span in spans if span.entry.table]
    onsets = sorted({event.onset for _, event, _ in waiting if event})
    numbers = {onset: str(number) for number, onset in enumerate(onsets, 1)}
    counted: set[object] = set()
    for span, event, table in waiting:
        assert event
        own = {"trial": numbers[event.onset], "event": event.name or event.code}
        keys = table.keys_among(own | {"stimulus": span.stimulus or ""}) | span.entry.keys
        whose = {name: cell for name, cell in span.entry.keys.items() if name != "stimulus"}
        if "trial" in keys and "trial" not in whose and (*whose.items(),) not in counted:
            counted.add((*whose.items(),))
            if (rated := table.trials_of(whose)) and rated != set(numbers.values()):
                raise DataError(
                    f"{file} has the trials 1 to {len(numbers)}, and {table.path.name} has"
                    f" {len(rated)} for it: {listed(sorted(rated, key=lambda n: (len(n), n)), 8)}."
                    " It needs a row for each, counted from 1 in the order of time."
                )
        if (found := table.join(keys)).label:
            stimulus, group = span.stimulus or found.stimulus, span.group or found.group
            kept.append(span._replace(label=found.label, stimulus=stimulus, group=group))
    if unrated := len(spans) - len(kept):
        warn(f"Left out {unrated} trials of {file}, whose label is empty in its table.")
    return kept


def _span(recording: Recording, entry: Entry, event: Event) -> Span:
    sfreq, name = recording.sfreq, event.name or event.code
    start = round((event.onset + (entry.start or 0)) * sfreq)
    length = event.duration if entry.stop is None else entry.stop
    # Rounded by itself, so that all of a row's trials are equally long.
    stop = start + round((length - (entry.start or 0)) * sfreq)
    place = f"{name} at {event.onset:g} s"
    if event.epoch:
        start = event.epoch[0] if entry.start is None else start
        stop = event.epoch[1] if entry.stop is None else stop
        place = f"epoch at {event.epoch[0] / sfreq:g} s"
    elif entry.stop is None and not event.duration:
        raise DataError(
            f"The event {name!r} of {recording.path.name} has no duration. Give the trial's end, in"
            " seconds after it, in the column stop."
        )
    label = "" if entry.table else _label(entry, event, f"{recording.path.name}, {place}")
    if not (label or entry.table) and entry.needs_label:
        raise DataError(f"The events of {recording.path.name} have no names: fill in the label.")
    stimulus = entry.stimulus or event.cells.get("stim_file")
    group = entry.group or names.group_named(
        None if entry.column == "group" else event.cells.get("group")
    )
    return Span(start, stop, entry, label, stimulus, group, place, event)


def _label(entry: Entry, event: Event, where: str) -> str:
    label = event.cells[entry.column] if entry.column else entry.label or event.name
    if entry.rule and not entry.label:
        (rating,) = text.numbers([label], f"{where}, with a threshold")
        return entry.rule({entry.rule.target: rating}, where)
    as_asked = entry.event and not entry.label and label.casefold() == entry.event.casefold()
    return entry.event or label if as_asked else label


def _refuse_repeats(spans: list[Span], name: str) -> None:
    labels: dict[tuple[int, int], Span] = {}
    for span in spans:
        first = labels.setdefault(span[:2], span)
        if first.label != span.label and first.entry is not span.entry:
            raise DataError(
                f"{span.place} of {name} is both {first.label!r} and {span.label!r}, by"
                f" {first.entry.where} and {span.entry.where}. Give each event one row."
            )


def bad_within(recording: Recording, span: Span) -> tuple[tuple[float, float], ...]:
    """In seconds from the span's start. What the row asks for by name is not bad."""
    start, stop = span.start / recording.sfreq, span.stop / recording.sfreq
    asked = span.entry.event and events.plain(span.entry.event)
    bad = [(e.onset, e.onset + e.duration) for e in recording.bad if events.plain(e.name) != asked]
    bad += [(each.onset, each.onset) for each in recording.cuts]
    if span.event and recording.cuts:
        onset, cuts = span.event.onset, [(each.onset, each.duration) for each in recording.cuts]
        # EEGLAB puts a cut half a sample before the one that follows it.
        cuts = [
            (time - onset, missing)
            for time, missing in cuts
            if abs(time - onset) * recording.sfreq > 1
        ]
        after = _reach(stop - onset, cuts)
        before = _reach(onset - start, [(-time, missing) for time, missing in reversed(cuts)])
        beyond = (start, onset - before), (onset + after, stop)
        bad += [(low, high) for low, high in beyond if (high - low) * recording.sfreq > 0.5]
    inside = ((low, high) for low, high in bad if low < stop and high > start)
    return tuple(sorted((max(0.0, low - start), min(stop, high) - start) for low, high in inside))


def _reach(seconds: float, cuts: Iterable[tuple[float, float]]) -> float:
    """How far into the file the `seconds` after an event go, since cuts have removed some.

    Beyond a cut of unknown length, nothing is known to belong to the event.
    """
    for time, missing in cuts:
        if 0 < time < seconds:
            seconds = max(time, seconds - (missing or math.inf))
    return seconds
