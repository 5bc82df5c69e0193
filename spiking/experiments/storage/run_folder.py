"""A run's folder while the run lasts: whose it is, and what is done so far."""

import itertools
import json
import os
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import filelock

from spiking.datasets.trial import listed
from spiking.experiments import provenance
from spiking.experiments.files import DamagedError, check_format, sealed, unsealed, write_atomically
from spiking.experiments.folds.splits import REFIT, Fit
from spiking.experiments.folds.study import Study
from spiking.experiments.settings import (
    Settings,
    SettingsError,
    make_recipe,
    make_settings,
    settings_file,
)
from spiking.experiments.storage import results, weights
from spiking.experiments.storage.results import PREDICTIONS, PROGRESS, REPORT, RESULTS, WEIGHTS
from spiking.experiments.training.checkpoints import decode

FORMAT = 1
SETTINGS, DATA, _LOCK = "run-settings.toml", "run-data.json", ".lock"
_ADDED = "refit", "permutations"  # What a run can be asked for later.
_OTHERWISE = "Choose another folder, or delete that one."


def weights_name(fold: int) -> str:
    return "model.safetensors" if fold == REFIT else f"{WEIGHTS}/fold-{fold:02}.safetensors"


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path

    @property
    def complete(self) -> bool:
        """Whether every fold has been tested."""
        return (self.path / RESULTS).exists()

    def holds_work(self) -> bool:
        finished = RESULTS, PREDICTIONS, REPORT, weights_name(REFIT)
        folds = (file for name in (WEIGHTS, PROGRESS) for file in (self.path / name).glob("fold-*"))
        return any((self.path / name).exists() for name in finished) or any(folds)

    def left(self, study: Study) -> list[Fit]:
        permuted = len(self._concluded_permutations())
        return [fit for fit in study.fits if not self._is_done(fit, permuted)]

    def _is_done(self, fit: Fit, permuted: int) -> bool:
        if fit.shuffled:
            return fit.number <= permuted or bool(self.outcome(fit))
        stored = (self.path / weights_name(fit.number)).exists()
        if fit.number == REFIT:
            return stored
        if self.complete or not (outcome := self.outcome(fit)):
            return self.complete
        return stored or not outcome["record"]["weights"]

    def discard_damaged(self, study: Study) -> list[str]:
        """Deletes the damaged files that the run can make again, and returns a note on each."""
        if self.complete:
            results.load_predictions(self.path)
        notes = []
        for fit in study.fits:
            checks: dict[Path, Callable[[Path], object]] = {
                self._progress(fit, "json"): read_json,
                self._progress(fit, "safetensors"): lambda p: decode(p.read_bytes(), str(p)),
            }
            if not fit.shuffled and (fit.number == REFIT or not self.complete):
                checks[self.path / weights_name(fit.number)] = weights.read
            for path in filter(Path.exists, checks):
                try:
                    checks[path](path)
                except DamagedError:
                    path.unlink()
                    notes.append(f"{path} was damaged, so that work is done again.")
        return notes

    def outcome(self, fit: Fit) -> dict[str, Any] | None:
        outcome = read_json(self._progress(fit, "json"))
        # Each fold names nearly everyone, and one copy of a name will do for all.
        if outcome and "train_subjects" in (record := outcome["record"]):
            record["train_subjects"] = list(map(sys.intern, record["train_subjects"]))
        return outcome

    def permutations(self, study: Study) -> list[float]:
        """Their accuracies. A run that is asked for more keeps those that it has."""
        found = self._concluded_permutations()
        later = (
            self.outcome(fit) for fit in study.fits if fit.shuffled and fit.number > len(found)
        )
        return found + [outcome["record"]["accuracy"] for outcome in later if outcome]

    def _concluded_permutations(self) -> list[float]:
        found = results.load_results(self.path) if self.complete else {}
        return list(found.get("permutations", {}).get("accuracies", ()))

    def origins(self, study: Study) -> dict[int, list[provenance.Origin]]:
        """Of the folds that are done."""
        outcomes = ((fold.number, self.outcome(Fit(fold.number))) for fold in study.folds)
        return {number: provenance.of(outcome) for number, outcome in outcomes if outcome}

    def store(self, fit: Fit, content: bytes | None, outcome: dict[str, Any]) -> None:
        """`content` is that of the weights' file."""
        if content:
            write_atomically(self.path / weights_name(fit.number), content)
        if fit != Fit(REFIT):
            outcome["record"]["weights"] = weights_name(fit.number) if content else None
            _write_json(self._progress(fit, "json"), outcome)
        self.drop_checkpoint(fit)

    def checkpoint(self, fit: Fit) -> bytes | None:
        path = self._progress(fit, "safetensors")
        return path.read_bytes() if path.exists() else None

    def store_checkpoint(self, fit: Fit, content: bytes) -> None:
        write_atomically(self._progress(fit, "safetensors"), content)

    def drop_checkpoint(self, fit: Fit) -> None:
        self._progress(fit, "safetensors").unlink(missing_ok=True)

    def drop_progress(self) -> None:
        """Only what the run itself put there."""
        folder = self.path / PROGRESS
        for pattern in "fold-*", "permutation-*", RESULTS, PREDICTIONS, REPORT:
            for file in list(folder.glob(pattern)):
                file.unlink(missing_ok=True)
        with suppress(OSError):
            folder.rmdir()

    def _progress(self, fit: Fit, suffix: str) -> Path:
        return self.path / PROGRESS / f"{fit.name}.{suffix}"

    def differences(self, study: Study) -> list[str]:
        """Between the run that is here and `study`."""
        stored = make_settings(settings_file.read(self.path / SETTINGS))
        before, now = _identity(stored), _identity(study.settings)
        found = [
            f"{name} was {before[name]!r} and is now {now[name]!r}"
            for name in (now if before["model"] == now["model"] else ["model"])
            if before[name] != now[name]
        ]
        if found:
            return found
        if not (data := _data_of(self.path)).keys() >= {"subjects", "order"}:
            return [f"its {DATA} is missing or damaged"]
        old, new = data["subjects"], study.fingerprints
        people = {
            "is new": [name for name in new if name not in old],
            "is gone": [name for name in old if name not in new],
            "has other recordings or labels": [n for n in new if old.get(n, new[n]) != new[n]],
        }
        found = [f"subject {listed(names, 8)} {how}" for how, names in people.items() if names]
        return found or ["the trials are in another order"] * (data["order"] != study.order)


def check_usable(path: Path) -> None:
    """What can be refused before the data are read."""
    check_writable(path)
    if RunFolder(path).holds_work() and not (path / SETTINGS).exists():
        raise SettingsError(
            f"--out {path} already holds a run, which will not be overwritten. {_OTHERWISE}"
        )


def check_writable(path: Path) -> None:
    try:
        nearest = _nearest(path)
    except OSError as error:
        raise SettingsError(f"--out {path} cannot be used: {error.strerror}.") from error
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise SettingsError(f"--out {path}: {nearest} is not a folder that you can write to.")


def as_begun(settings: Settings, out: Path | None, note: Callable[[str], None]) -> Settings:
    """A run that is older than one of the settings goes on without that one."""
    usual = make_recipe(settings.model, preset=settings.preset)
    unfinished = (path.parent for path in sorted(Path("runs").glob(f"*/{PROGRESS}")))
    for path in [out] if out else unfinished:
        with suppress(SettingsError):
            stored = make_settings(settings_file.read(path / SETTINGS))
            newer: dict[str, Any] = {
                name: implied
                for name, implied in settings_file.ONCE_IMPLIED.items()
                if getattr(settings.recipe, name, implied) == getattr(usual, name, None) != implied
                if f"{name} =" not in (path / SETTINGS).read_text(encoding="utf-8")
            }
            earlier = replace(settings, recipe=replace(settings.recipe, **newer))
            if newer and _identity(earlier) == _identity(stored):
                kept = listed(f"{name}={str(value).lower()}" for name, value in newer.items())
                note(f"{path} was begun with other settings than today's usual: it keeps {kept}.")
                return earlier
    return settings


def choose(name: str, study: Study) -> Path:
    """In runs/: this study's unfinished folder, or else a new one."""
    for path in sorted(Path("runs").glob(f"{name}*")):
        folder = RunFolder(path)
        with suppress(SettingsError):
            if (path / PROGRESS).is_dir() and not folder.differences(study):
                return path
    return unused(name)


def unused(name: str) -> Path:
    names = itertools.chain([name], (f"{name}-{number}" for number in itertools.count(2)))
    return next(path for each in names if not (path := Path("runs", each)).exists())


@contextmanager
def claimed(path: Path, study: Study) -> Iterator[RunFolder]:
    """The system frees the lock when the process ends, however that happens."""
    check_usable(path)
    folder, lock = RunFolder(path), filelock.FileLock(path / _LOCK, timeout=0)
    try:
        path.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        raise SettingsError(
            f"--out {path} is in use by another process. Wait for it, or choose another folder."
        ) from None
    except OSError as error:
        raise SettingsError(f"--out {path} cannot be created: {error.strerror}.") from error
    try:
        _make_ready(folder, study)
        try:
            yield folder
        finally:
            _tidy(folder)
    finally:
        lock.release()


def _make_ready(folder: RunFolder, study: Study) -> None:
    path, resumed = folder.path, folder.holds_work()
    if resumed and (found := folder.differences(study)):
        raise SettingsError(
            f"--out {path} already holds a run that differs: {'; '.join(found)}. {_OTHERWISE} Its"
            f" own flags are in {path / SETTINGS}, for --settings."
        )
    for name in SETTINGS, DATA:
        if not resumed and (path / name).exists() and not (path / PROGRESS).is_dir():
            raise SettingsError(
                f"--out {path} has a {name} that the run would overwrite. Rename it, or choose"
                " another folder."
            )
    for inner in (".", WEIGHTS, PROGRESS):
        for leftover in (path / inner).glob(".*.partial"):
            leftover.unlink()
    kept = [fit for fit in study.fits if study.keeps_weights(fit)]
    needed = study.weight_bytes * sum(
        not (path / weights_name(fit.number)).exists()
        for fit in kept
        if fit.number == REFIT or not folder.complete
    )
    if needed > (free := shutil.disk_usage(path).free):
        raise SettingsError(
            f"--out {path}: the folds' weights will take {needed / 1e9:,.1f} GB, and"
            f" {free / 1e9:,.1f} GB are free. Choose another disk, or add --no-weights."
        )
    for inner in [PROGRESS] + [WEIGHTS] * study.settings.weights:
        (path / inner).mkdir(exist_ok=True)
    if not resumed:
        data = {"subjects": study.fingerprints, "order": study.order, "contents": study.contents}
        _write_json(path / DATA, data)
        write_atomically(path / SETTINGS, settings_file.encode(study.settings))
    elif more := {name: value for name in _ADDED if (value := getattr(study.settings, name))}:
        settings_file.add(path / SETTINGS, more)


def _tidy(folder: RunFolder) -> None:
    """A run that came to nothing leaves the folder free for other settings."""
    with suppress(OSError):
        if not folder.holds_work():
            for name in SETTINGS, DATA:
                (folder.path / name).unlink()
            for name in PROGRESS, WEIGHTS:
                (folder.path / name).rmdir()


def _identity(settings: Settings) -> dict[str, Any]:
    """A run may move to another device of the same kind, and store more or less."""
    values: dict[str, Any] = asdict(settings) | dict.fromkeys([*_ADDED, "weights"])
    values |= {"device": settings.device.partition(":")[0], "tune": settings.grid or None}
    values["fold_seed"] = None if settings.split_seed == settings.seed else settings.split_seed
    recipe = values.pop("recipe")
    return values | {f"--set {name}": value for name, value in recipe.items()}


def _nearest(path: Path) -> Path:
    return next(each for each in (path, *path.absolute().parents) if each.exists())


def _write_json(path: Path, content: dict[str, Any]) -> None:
    write_atomically(path, json.dumps(sealed({"format": FORMAT} | content)).encode())


def contents_of(path: Path) -> dict[str, dict[str, str]] | None:
    """What tells a run's people apart. An earlier release's run does not have it."""
    return _data_of(path).get("contents")


def _data_of(path: Path) -> dict[str, Any]:
    try:
        return read_json(path / DATA) or {}
    except DamagedError:
        return {}


def read_json(path: Path) -> dict[str, Any] | None:
    """None if it is missing."""
    try:
        content = dict(json.loads(path.read_bytes()))
    except FileNotFoundError:
        return None
    except (ValueError, TypeError, RecursionError) as error:
        raise DamagedError(f"{path} is damaged: {error}") from error
    check_format(path, content.get("format"), FORMAT)
    return unsealed(path, content)
