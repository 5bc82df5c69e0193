"""Reads recordings that are to be labelled: bare files, manifests without labels, or data sets."""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from spiking.datasets import discovery, recordings, text
from spiking.datasets.collection import Choices
from spiking.datasets.manifest import Entry
from spiking.datasets.stored import Hints
from spiking.datasets.trial import UNKNOWN_SUBJECT, DataError, Trial

_TITLE_LINES = 20


def read(paths: Sequence[Path], features: str | None = None) -> Iterator[Trial]:
    """Bare files count as one person's trials."""
    numbers = itertools.count()
    for path in (each.expanduser() for each in paths):
        if not path.exists():
            raise DataError(f"There is no file {path}.")
        if path.is_dir() or discovery.identify(path) or _is_manifest(path):
            yield from discovery.open_data(path, Choices(features=features, labelled=False))
            continue
        entry = Entry(path, UNKNOWN_SUBJECT, "1", next(numbers), "", 0, None, Hints(), "")
        yield replace(recordings.of_entries([entry], "", path)[0], source=str(path))


def _is_manifest(path: Path) -> bool:
    if path.suffix.lower() not in (".csv", ".tsv", ".txt"):
        return path.suffix.lower() == ".xlsx"
    with text.opened(path) as file:
        head = itertools.islice(text.lines(file, path), _TITLE_LINES)
        return any("path" in re.split(r'[\s,;|"]+', line.casefold()) for line in head)
