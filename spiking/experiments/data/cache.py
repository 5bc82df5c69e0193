"""Keeps each source file's segments on disk, so that they are computed once.

An entry is one safetensors file, written atomically. Its name comes from what was asked for, and
its header says which state of the source files it was made from.
"""

import hashlib
import itertools
import json
import os
import re
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from functools import cache, partial
from importlib import metadata
from pathlib import Path
from typing import Any

import platformdirs
import safetensors.numpy

from spiking.datasets.collection import Numbering, Part
from spiking.datasets.formats import text
from spiking.datasets.signals import landmarks
from spiking.datasets.trial import DataError, collected_notes, warn
from spiking.experiments import files, provenance
from spiking.experiments.data.trials import SegmentedTrial, TrialInfo, cut
from spiking.models.common.recipe import Segments
from spiking.models.common.segmentations import Segmentation

FORMAT = 4
VARIABLE, LIMIT_VARIABLE = "SPIKING_CACHE", "SPIKING_CACHE_GB"
_HEADER = "spiking"
_ENTRY = re.compile(r"[0-9a-f]{32}\.safetensors")
_PARTIAL = re.compile(rf"\.{_ENTRY.pattern}\.\d+\.partial")
_ABANDONED_SECONDS, _USUAL_GIGABYTES = 3600, "10"
_READERS = ("spiking-eeg", "mne", "numpy", "scipy", "pymatreader", "pywavelets", "pyxdf")


def default_folder() -> Path | None:
    chosen = os.environ.get(VARIABLE)
    if chosen == "off":
        return None
    return Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("spiking-eeg")


@contextmanager
def limited(folder: Path | None) -> Iterator[None]:
    """After the block, drops the entries that were used longest ago until the rest fit."""
    setting = os.environ.get(LIMIT_VARIABLE) or _USUAL_GIGABYTES
    if not (text.is_number(setting) and (room := 1e9 * text.number(setting)) >= 0):
        raise DataError(f"{LIMIT_VARIABLE} must be a number of gigabytes; got {setting!r}.")
    try:
        yield
    finally:
        entries = []
        for file in folder.glob("*.safetensors*") if folder else ():
            with suppress(OSError):  # Another process may be tidying too.
                state = file.stat()
                if _ENTRY.fullmatch(file.name):
                    entries.append((state.st_mtime_ns, state.st_size, file))
                elif (
                    _PARTIAL.fullmatch(file.name)
                    and time.time() - state.st_mtime > _ABANDONED_SECONDS
                ):
                    file.unlink()
        for _, size, file in sorted(entries, reverse=True):
            if (room := room - size) < 0:
                with suppress(OSError):
                    file.unlink()


def segmented_trials(
    part: Part,
    segmentations: Sequence[Segmentation],
    folder: Path | None,
    numbering: Numbering | None = None,
) -> list[list[SegmentedTrial]]:
    """For each segmentation, with the same warnings whether the trials are read or found."""
    # By both paths: a link's own name may say whose the file is.
    key = [FORMAT, _versions(), str(part.file.absolute()), str(part.file.resolve()), part.identity]
    entries = {
        each: folder / f"{digest([*key, repr(each)])}.safetensors"
        for each in segmentations
        if folder
    }
    found = {each: _open(entry, part, each) for each, entry in entries.items()}
    fresh: dict[Segmentation, list[SegmentedTrial]] = {
        s: [] for s in segmentations if not found.get(s)
    }
    started = time.time_ns()
    with collected_notes() as notes:
        for trial in map(part.read, range(part.count()) if fresh else ()):
            marks = landmarks.of(trial)
            for each, own in fresh.items():
                own.append(replace(cut(trial, each), landmarks=marks))
    for each, own in fresh.items():
        if folder and _store(entries[each], own, notes, part, started):
            found[each] = _open(entries[each], part, each)  # So that the arrays can leave memory.
    results = [found.get(each) or (fresh[each], notes) for each in segmentations]
    for note in results[0][1]:
        warn(note)
    first = numbering.first(part, len(results[0][0])) if numbering else 0
    return [
        [replace(each, info=replace(each.info, index=first + each.info.index)) for each in own]
        for own, _ in results
    ]


@cache
def _versions() -> list[str]:
    return [provenance.source_digest(), *map(metadata.version, _READERS)]


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:32]


def _stamps(paths: Iterable[Path]) -> list[list[int] | None]:
    # The time of the last change of any kind shows a copy that kept the old modification time.
    states = (file.stat() if file.exists() else None for file in paths)
    return [s and [s.st_ino, s.st_size, s.st_mtime_ns, s.st_ctime_ns] for s in states]


def _store(
    entry: Path, segmented: list[SegmentedTrial], notes: list[str], part: Part, started: int
) -> bool:
    companions = sorted(path.absolute() for path in part.companions)
    stamps = _stamps([part.file, *companions])
    if any(stamp and started < stamp[-1] <= time.time_ns() for stamp in stamps):
        return False  # A file changed while it was read.
    header = {
        "format": FORMAT,
        "stamps": stamps,
        "companions": list(map(str, companions)),
        "notes": notes,
        # A table's thousands of rows share their thousands of column names.
        "bands": segmented[0].info.bands if segmented else [],
        "trials": [asdict(replace(trial.info, bands=[])) for trial in segmented],
    }
    arrays: dict[str, Any] = {str(n): trial.load() for n, trial in enumerate(segmented)}
    arrays |= {f"landmarks {n}": trial.landmarks for n, trial in enumerate(segmented)}
    content = json.dumps(header | {"checksum": files.checksum(header, arrays.values())})
    try:
        entry.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        files.write_atomically(entry, safetensors.numpy.save(arrays, {_HEADER: content}))
    except OSError as error:
        warn(
            f"Features cannot be cached in {entry.parent} ({error.strerror}), so the next run will"
            f" compute them again. Set {VARIABLE} to another folder, or to off."
        )
        return False
    return True


def _open(
    entry: Path, part: Part, segmentation: Segmentation
) -> tuple[list[SegmentedTrial], list[str]] | None:
    """None if the entry is missing, stale or damaged."""
    try:
        with safetensors.safe_open(entry, "np") as file:
            header = json.loads(file.metadata()[_HEADER])
            checksum, numbers = header.pop("checksum"), range(len(header["trials"]))
            if header["stamps"] != _stamps([part.file, *map(Path, header["companions"])]):
                return None
            marks = [file.get_tensor(f"landmarks {number}") for number in numbers]
            segments = (file.get_tensor(str(number)) for number in numbers)
            if checksum != files.checksum(header, itertools.chain(segments, marks)):
                return None
    except (OSError, ValueError, KeyError, TypeError, safetensors.SafetensorError):
        return None
    with suppress(OSError):
        os.utime(entry, ns=(now := time.time_ns(), now))  # For `limited`.
    mapped, shared = _Mapped(entry, checksum, len(numbers), part, segmentation), header["bands"]
    segmented = [
        SegmentedTrial(
            TrialInfo(**info | {"bands": shared}), partial(mapped.load, n), landmarks=marks[n]
        )
        for n, info in enumerate(header["trials"])
    ]
    return segmented, header["notes"]


@dataclass
class _Mapped:
    """Maps an entry from its first trial to its last: a study may have thousands of entries."""

    entry: Path
    checksum: int
    trials: int
    part: Part
    segmentation: Segmentation
    file: Any = None

    def load(self, number: int) -> Segments:
        try:
            file = self.file or safetensors.safe_open(self.entry, "np")
        except (OSError, safetensors.SafetensorError):  # Another run has made room.
            return cut(self.part.read(number), self.segmentation).load()
        if not self.file and json.loads(file.metadata()[_HEADER])["checksum"] != self.checksum:
            raise DataError(f"{self.part.file} changed while it was read. Run the command again.")
        self.file = None if number == self.trials - 1 else file
        segments: Segments = file.get_tensor(str(number))
        return segments
