"""Reads a manifest: which stretch of which file is whose, and its label."""

import math
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from spiking.datasets.tables import read_table
from spiking.datasets.trial import DataError, warn

_OPTIONAL = ("session", "start", "stop", "sfreq")


@dataclass(frozen=True)
class Entry:
    path: Path
    subject: str
    session: str
    index: int
    label: str
    start: float
    stop: float | None
    sfreq: float | None
    where: str


def read_manifest(manifest: Path, target: str) -> list[Entry]:
    header, rows = read_table(manifest)
    columns, target = [name.casefold() for name in header], target.strip().casefold()
    _check_columns(manifest, header, columns, target)
    if not rows:
        raise DataError(f"{manifest} lists no recordings.")
    seen: Counter[tuple[str, str]] = Counter()
    entries = []
    for line, row in rows.items():
        cells = dict(zip(columns, row, strict=True))
        entries.append(_entry(cells, target, manifest, line, seen))
    _check_owners(entries)
    _warn_of_lookalikes("subjects", (entry.subject for entry in entries))
    _warn_of_lookalikes("labels", (entry.label for entry in entries))
    return entries


def _check_columns(manifest: Path, header: list[str], columns: list[str], target: str) -> None:
    for name in ("path", "subject", target):
        if name not in columns:
            found = ", ".join(header)[:200]
            raise DataError(
                f"{manifest} has no column {name!r}. A manifest needs path, subject and label (or"
                f" the column that --target names); this one has: {found}"
            )
    for name in ("path", "subject", target, *_OPTIONAL):
        if columns.count(name) > 1:
            raise DataError(f"{manifest} has more than one column {name!r}: keep one.")


def _entry(
    cells: dict[str, str], target: str, manifest: Path, line: int, seen: Counter[tuple[str, str]]
) -> Entry:
    where = f"{manifest}, line {line}"
    for name in ("path", "subject", target):
        if not cells[name]:
            raise DataError(f"{where}: {name} is empty. Fill it in, or delete the row.")
    start, stop, sfreq = (_number(cells, name, where) for name in ("start", "stop", "sfreq"))
    if stop is not None and stop <= (start or 0):
        raise DataError(f"{where}: stop ({stop:g} s) must come after start ({start or 0:g} s).")
    subject, session, label = (
        unicodedata.normalize("NFC", text)
        for text in (cells["subject"], cells.get("session") or "1", cells[target])
    )
    index = seen[subject, session]
    seen[subject, session] += 1
    path = _find(cells["path"], manifest.parent, where)
    return Entry(path, subject, session, index, label, start or 0.0, stop, sfreq, where)


def _number(cells: dict[str, str], name: str, where: str) -> float | None:
    text = cells.get(name)
    if not text:
        return None
    # "7,5" has a decimal comma, but "1,000" could be either.
    ambiguous = re.fullmatch(r"[1-9]\d{0,2},\d{3}", text)
    try:
        value = math.nan if ambiguous else float(text.replace(",", "."))
    except ValueError:
        value = math.nan
    if not 0 <= value < 1e9:
        unit = "Hz" if name == "sfreq" else "seconds"
        raise DataError(f"{where}: {name} must be a number of {unit}, such as 7.5; got {text!r}.")
    return value


def _find(text: str, folder: Path, where: str) -> Path:
    path = folder / text.replace("\\", "/")
    try:
        if path.exists():
            return path
    except OSError as error:
        raise DataError(f"{where}: cannot open {path}: {error.strerror}.") from error
    raise DataError(f"{where}: there is no file {path}. Paths are relative to the manifest.")


def _check_owners(entries: list[Entry]) -> None:
    owners: dict[Path, Entry] = {}
    for entry in entries:
        first = owners.setdefault(entry.path.resolve(), entry)
        if first.subject != entry.subject:
            raise DataError(
                f"{entry.where}: {entry.path.name} is listed under both subject {first.subject} and"
                f" subject {entry.subject}, which would put it in training and test. Keep one."
            )


def _warn_of_lookalikes(kind: str, names: Iterable[str]) -> None:
    spellings = defaultdict(set)
    for name in names:
        plain = unicodedata.normalize("NFKC", name).casefold()
        spellings[re.sub(r"(?<![\d.])0+(?=\d)|\.0*$", "", plain)].add(name)
    for alike in spellings.values():
        if len(alike) > 1:
            listed = " and ".join(map(repr, sorted(alike)))
            warn(f"The {kind} {listed} count as different. If they are one, spell them alike.")
