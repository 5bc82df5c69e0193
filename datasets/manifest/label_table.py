"""Joins labels or ratings from a table of their own to the trials that a manifest lists."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

from spiking.datasets import names
from spiking.datasets.formats import events, text
from spiking.datasets.formats.tables import read_table
from spiking.datasets.labels import QUADRANT, RatingRule
from spiking.datasets.trial import DataError, listed

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".ods")
OF_EVENTS = ("trial", "event")  # What only the recording can tell, if the manifest does not.
_SYNONYMS = dict.fromkeys(("participant", "participant_id", "subject_id"), "subject")
_NO_KEYS = ("labels", "events", "start", "stop", "sfreq", "channels", "unit", "variable")

Cells = Mapping[str, str]


@dataclass(frozen=True)
class Labeller:
    """How a row's cells become its label."""

    columns: tuple[str, ...]
    rule: RatingRule | None

    def __call__(self, cells: Cells, where: str) -> str:
        if not all(map(cells.get, self.columns)):
            return ""
        if self.rule is None:
            return names.composed(cells[self.columns[0]])
        ratings = text.numbers([cells[name] for name in self.columns], f"{where}, with a threshold")
        scales = self.columns if self.rule.target == QUADRANT else (self.rule.target,)
        return self.rule(dict(zip(scales, ratings, strict=True)), where)


@dataclass(frozen=True)
class Joined:
    label: str  # Empty if the trial was not rated.
    stimulus: str | None
    group: str | None


class LabelTable:
    """A trial's row is the one that agrees with it in every column that both have."""

    def __init__(self, path: Path, labeller: Labeller) -> None:
        self.path, self._labeller = path, labeller
        header, rows = read_table(path, labeller.columns[0])
        own = {events.column_name(name): name for name in labeller.columns}
        self.columns = [own.get(name := events.column_name(each), name) for each in header]
        if "subject" not in self.columns:
            self.columns = [_SYNONYMS.get(name, name) for name in self.columns]
        if missing := [name for name in labeller.columns if name not in self.columns]:
            raise DataError(
                f"{path} has no column {missing[0]!r}. Name the one with the labels with --target;"
                f" it has {listed(header, 12)}."
            )
        if twice := [name for name, count in Counter(self.columns).items() if name and count > 1]:
            raise DataError(f"{path} has more than one column {twice[0]!r}: keep one.")
        self._rows = {n: dict(zip(self.columns, row, strict=False)) for n, row in rows.items()}
        self._indexes: dict[object, dict[tuple[str, ...], list[int]]] = {}
        self._digest = hashlib.sha256(repr((labeller, self._rows)).encode()).hexdigest()

    def __repr__(self) -> str:
        """The cache tells by this whether a trial's label may have changed."""
        return f"LabelTable({self._digest})"

    def keys_among(self, cells: Cells) -> dict[str, str]:
        known = {events.column_name(name): cell for name, cell in cells.items() if cell}
        others = (*_NO_KEYS, *self._labeller.columns, "")
        return {name: known[name] for name in self.columns if name in known and name not in others}

    def lines_with(self, keys: Cells) -> list[int]:
        """Those that are spelt exactly so, or else those that are spelt alike."""
        for exact in True, False:
            if (kind := (exact, *keys)) not in self._indexes:
                self._indexes[kind] = defaultdict(list)
                for line, row in self._rows.items():
                    self._indexes[kind][_spelt(row, keys, exact)].append(line)
        alike = self._indexes[False, *keys].get(_spelt(keys, keys, False), [])
        exactly = self._indexes[True, *keys].get(_spelt(keys, keys, True), [])
        # 01 and 1 may be two people. In any other column they are one thing.
        person = {self._rows[line].get("subject") for line in exactly}
        return [line for line in alike if not exactly or self._rows[line].get("subject") in person]

    def trials_of(self, keys: Cells) -> set[str]:
        """The values in the column trial, of all spellings of these keys."""
        self.lines_with(keys)
        lines = self._indexes[False, *keys].get(_spelt(keys, keys, False), [])
        return {names.simplified(self._rows[line].get("trial", "")) for line in lines}

    def join(self, keys: Cells) -> Joined:
        if not keys:
            raise DataError(
                f"{self.path.name} shares no column with the manifest, so it is unclear whose each"
                " label is. Give it a column such as subject, stimulus or trial."
            )
        which = ", ".join(f"{name} {value!r}" for name, value in keys.items())
        if not (lines := self.lines_with(keys)):
            raise DataError(
                f"{self.path.name} has no row for {which}. Add one; with an empty"
                f" {self._labeller.columns[0]}, it leaves the trial out."
            )
        labels = {line: self._label(line) for line in lines}
        if other := next((line for line in lines if labels[line] != labels[lines[0]]), None):
            raise DataError(
                f"{self.path.name}, lines {lines[0]} and {other}, give different labels for"
                f" {which}. Keep one, or tell them apart by a column that the manifest has too."
            )
        stimulus, group = (self._agreed(lines, name) for name in ("stimulus", "group"))
        return Joined(
            labels[lines[0]], stimulus and names.composed(stimulus), names.group_named(group)
        )

    def _agreed(self, lines: list[int], column: str) -> str | None:
        first, *others = {self._rows[line].get(column, "") for line in lines}
        return None if others or column in self._labeller.columns else first or None

    def _label(self, line: int) -> str:
        # NA may be a class, such as negative affect, but it is no rating.
        row = {
            name: cell
            for name, cell in self._rows[line].items()
            if not (names.is_missing(cell) and (self._labeller.rule or "/" in cell))
        }
        return self._labeller(row, f"{self.path}, line {line}")


def _spelt(cells: Cells, keys: Cells, exact: bool) -> tuple[str, ...]:
    def plain(name: str, cell: str) -> str:
        if name == "path":
            cell = "/".join(PureWindowsPath(cell).parts)
        return names.simplified(cell).removeprefix(
            {"subject": "sub-", "session": "ses-"}.get(name, "")
        )

    found = ((name, cells.get(name, "")) for name in keys)
    return tuple(names.composed(cell) if exact else plain(name, cell) for name, cell in found)
