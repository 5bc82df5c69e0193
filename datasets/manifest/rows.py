"""Reads a manifest: which stretch of which file is whose, and its label."""

import math
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from spiking.datasets import names
from spiking.datasets.collection import Choices
from spiking.datasets.formats import text
from spiking.datasets.formats.events import EVERY
from spiking.datasets.formats.stored import MICROVOLTS, Hints, unit_named
from spiking.datasets.formats.tables import read_table
from spiking.datasets.labels import QUADRANT, RatingRule
from spiking.datasets.manifest import label_table, paths, patterns
from spiking.datasets.manifest.label_table import Labeller, LabelTable
from spiking.datasets.trial import DataError, listed, warn

_OPTIONAL = (
    "session",
    "stimulus",
    "start",
    "stop",
    "sfreq",
    "channels",
    "unit",
    "variable",
    "event",
    "events",
    "group",
    "labels",
)
_LONGEST_CELL, _MOST_ENTRIES = 4096, 1 << 20


@dataclass(frozen=True)
class Entry:
    """A row, for one file."""

    path: Path
    subject: str
    session: str = "1"
    label: str = ""
    start: float | None = None
    stop: float | None = None
    hints: Hints = Hints()  # noqa: RUF009
    where: str = ""  # Its line in the manifest, if there is one.
    stimulus: str | None = None
    event: str | None = None
    events: Path | None = None
    column: str | None = None  # Of the events' table, if that holds the label.
    rule: RatingRule | None = None  # For labels that come from events.
    needs_label: bool = False
    from_pattern: bool = False
    original: Path | None = None  # The first file with the same bytes.
    group: str | None = None
    # The table that has its trials' labels, and what the row knows of the columns to join by.
    table: LabelTable | None = None
    keys: dict[str, str] = field(default_factory=dict)


def read_manifest(manifest: Path, choices: Choices) -> tuple[list[Entry], str]:
    """The entries, and what their labels mean."""
    header, rows = read_table(manifest, key="path")
    columns = [name.casefold() for name in header]
    target = (choices.target or "label").strip().casefold()
    rule = None if choices.threshold is None else RatingRule(target, choices.threshold)
    of_two = rule and target == QUADRANT
    sources = ("valence", "arousal") if of_two else (target,)
    needed = ("path", "subject", *sources * choices.labelled)
    if target in ("event", "events") and target in columns:  # Then it holds labels.
        sources, needed = ("label",), ("path", "subject", *["label"] * choices.labelled)
        columns = [{target: "label", "label": ""}.get(name, name) for name in columns]
    cells_of = {line: dict(zip(columns, row, strict=False)) for line, row in rows.items()}
    elsewhere = {name for cells in cells_of.values() for name in _given_elsewhere(cells, sources)}
    _check_columns(manifest, header, columns, tuple(n for n in needed if n not in elsewhere))
    if not rows:
        raise DataError(f"{manifest} lists no recordings.")
    finder, entries, labeller = paths.Finder(manifest.parent), [], Labeller(sources, rule)
    tables = cache(partial(LabelTable, labeller=labeller))
    for line, row in cells_of.items():
        where = f"{manifest}, line {line}"
        for name in ("path", "subject", *sources, *_OPTIONAL):
            if len(row.get(name, "")) > _LONGEST_CELL:
                raise DataError(f"{where}: {name} has over {_LONGEST_CELL:,} characters.")
        for name in needed:
            if not row.get(name) and name not in _given_elsewhere(row, sources):
                raise DataError(f"{where}: {name} is empty. Fill it in, or delete the row.")
        for path, named in finder.find_all(row["path"], where):
            cells, events = row | (named or {}), row.get("events")
            entry = _entry(path, cells, labeller(cells, where), where)
            file = finder.find(patterns.filled(events, cells), where) if events else None
            how: dict[str, Any] = {
                "needs_label": choices.labelled,
                "from_pattern": named is not None,
                "group": None if target == "group" else names.group_named(cells.get("group")),
            }
            entry = replace(entry, events=file, rule=None if of_two else rule, **how)
            if choices.labelled and not entry.label and _names_table(cells, sources):
                table = tables(finder.find(patterns.filled(cells["labels"], cells), where))
                own = {"path": os.path.relpath(path, manifest.parent), "event": ""}
                entry = replace(entry, table=table, keys=table.keys_among(cells | own))
            entries.append(entry)
            if len(entries) > _MOST_ENTRIES:
                raise DataError(f"{where}: the paths stand for over {_MOST_ENTRIES:,} rows.")
    entries = _with_joined_labels(entries)
    names.warn_of_lookalikes("subjects", (entry.subject for entry in entries))
    names.warn_of_lookalikes("labels", (entry.label for entry in entries))
    names.warn_of_lookalikes("stimuli", (entry.stimulus or "" for entry in entries))
    return with_originals(entries), str(rule or f"the column {target!r}")


def _given_elsewhere(cells: dict[str, str], sources: tuple[str, ...]) -> set[str]:
    """The columns that a file's name, an event or a table of labels fills."""
    named = {name for name in patterns.COLUMNS if f"{{{name}}}" in cells.get("path", "").lower()}
    named |= set(sources if _names_table(cells, sources) else ())
    return named | ({"label"} if cells.get("event") else set())


def _names_table(cells: dict[str, str], sources: tuple[str, ...]) -> bool:
    """A manifest may also have a column `labels` that holds classes."""
    cell = cells.get("labels", "").strip('"').lower()
    return "labels" not in sources and cell.endswith(label_table.SUFFIXES)


def _with_joined_labels(entries: list[Entry]) -> list[Entry]:
    """A row that stands for one trial gets its label here, and the others once they are read."""
    kept, unrated, counted = list[Entry](), list[Entry](), dict[object, Path]()
    for entry in entries:
        table, keys = entry.table, entry.keys
        if table is None:
            kept.append(entry)
        elif entry.event or set(label_table.OF_EVENTS) & {*table.columns} - {*keys}:
            whose = table, *(item for item in keys.items() if item[0] != "stimulus")
            by_order = "trial" in table.columns and "trial" not in keys
            if by_order and (first := counted.setdefault(whose, entry.path)) != entry.path:
                raise DataError(
                    f"{entry.where}: the column trial of {table.path.name} could count the trials"
                    f" of {first.name} or of {entry.path.name}. Give the manifest a column trial,"
                    " or give both tables a column such as session that tells the files apart."
                )
            kept.append(entry)
        else:
            with at(entry):
                found = table.join(keys)
            own: dict[str, Any] = {"stimulus": entry.stimulus or found.stimulus, "table": None}
            joined = replace(entry, label=found.label, group=entry.group or found.group, **own)
            (kept if found.label else unrated).append(joined)
    if unrated:
        files = listed((entry.path.name for entry in unrated), 8)
        warn(f"Left out {len(unrated)} trials whose label is empty in its table: {files}.")
    return kept


@contextmanager
def at(entry: Entry) -> Iterator[None]:
    """Puts the entry's line in the manifest before any complaint."""
    try:
        yield
    except DataError as error:
        raise DataError(f"{entry.where}: {error}" if entry.where else str(error)) from error


def _entry(path: Path, cells: dict[str, str], label: str, where: str) -> Entry:
    subject, session = (
        names.composed(cells.get("subject", "")),
        names.composed(cells.get("session") or "1"),
    )
    if not subject:
        raise DataError(f"{where}: subject is empty. Fill it in, or delete the row.")
    stimulus = names.composed(cells.get("stimulus", "")) or None
    event = names.composed(cells.get("event", "")) or (EVERY if cells.get("events") else None)
    span, hints = _span(cells, where, bool(event)), _hints(cells, where)
    return Entry(path, subject, session, label, *span, hints, where, stimulus, event)


def _check_columns(
    manifest: Path, header: list[str], columns: list[str], needed: tuple[str, ...]
) -> None:
    for name in needed:
        if name not in columns:
            found = ", ".join(header)[:200]
            raise DataError(
                f"{manifest} has no column {name!r}. A manifest needs path, subject and label (or"
                f" the column that --target names); this one has: {found}"
            )
    for name in (*needed, *_OPTIONAL):
        if columns.count(name) > 1:
            raise DataError(f"{manifest} has more than one column {name!r}: keep one.")


def _span(cells: dict[str, str], where: str, signed: bool) -> tuple[float | None, float | None]:
    start, stop = (_number(cells, name, where, signed) for name in ("start", "stop"))
    if stop is not None and stop <= (start or 0):
        raise DataError(f"{where}: stop ({stop:g} s) must come after start ({start or 0:g} s).")
    return start, stop


def _hints(cells: dict[str, str], where: str) -> Hints:
    sfreq, unit = _number(cells, "sfreq", where), cells.get("unit")
    if sfreq == 0:
        raise DataError(f"{where}: sfreq must be above 0 Hz, or empty.")
    if unit and unit_named(unit) is None:
        raise DataError(f"{where}: unit must be one of {listed(MICROVOLTS)}; got {unit!r}.")
    channels = tuple(re.findall(r"[^\s,;|]+", cells.get("channels", "")))
    return Hints(sfreq, channels, unit_named(unit or ""), cells.get("variable") or None)


def _number(cells: dict[str, str], name: str, where: str, signed: bool = False) -> float | None:
    cell = cells.get(name)
    if not cell:
        return None
    clear = text.is_number(cell) and not text.could_be_thousands(cell)
    value = text.number(cell) if clear else math.nan
    if not -1e9 * signed <= value < 1e9:
        unit = "Hz" if name == "sfreq" else "seconds"
        raise DataError(f"{where}: {name} must be a number of {unit}, such as 7.5; got {cell!r}.")
    return value


def with_originals(entries: list[Entry]) -> list[Entry]:
    """Refuses a recording that two people share."""
    originals = paths.originals(entry.path for entry in entries)
    recordings = defaultdict(list)
    for entry in entries:
        recordings[originals[entry.path], entry.hints.variable].append(entry)
    for first, *others in recordings.values():
        for entry in (other for other in others if other.subject != first.subject):
            copy = f" (a copy of {first.path})" * (not entry.path.samefile(first.path))
            raise DataError(
                f"{entry.where}: {entry.path.name}{copy} is listed under both subject"
                f" {first.subject} and subject {entry.subject}, which would put it in training and"
                " test. Keep one."
            )
    return [replace(entry, original=originals[entry.path]) for entry in entries]
