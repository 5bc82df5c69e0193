"""`spiking predict`."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import typer

from spiking.datasets import DataError, Trial, unlabelled
from spiking.datasets.trial import UNKNOWN_SUBJECT, collected_notes
from spiking.experiments import TrainedModel, load_model, spreadsheets
from spiking.experiments.files import write_atomically
from spiking.experiments.settings import SettingsError
from spiking.experiments.trained import PERSONAL_SCALING

FORMAT = 1
_PLACE = ["recording", "subject", "session", "trial"]


def predict(
    file: Path,
    recordings: Sequence[Path],
    out: Path | None,
    calibration: Sequence[Path] | None,
    baseline_seconds: float,
) -> None:
    if not 0 <= baseline_seconds < math.inf:
        raise SettingsError("--baseline-seconds must be at least 0.")
    if out:
        _check_writable(out := out.expanduser())
    try:
        model = load_model(file.expanduser())
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot open the model {file}: {error}") from error
    with collected_notes() as notes:
        scaling = _trials(model, calibration, baseline_seconds) if calibration else None
        table = model.predict(_trials(model, recordings, baseline_seconds), calibration=scaling)
    if model._personal and not calibration:
        together = " The files count as one person's." * (UNKNOWN_SUBJECT in set(table.subject))
        notes.append(f"{PERSONAL_SCALING}{together} --calibration names others to scale by.")
    if model._leaky:
        notes.append("The model's run was LEAKY: its accuracy says nothing about new recordings.")
    for note in notes:
        typer.echo(f"Note: {note}", err=True)
    for (recording, *_), own in table.groupby(_PLACE, sort=False):
        counts = own.prediction.value_counts()
        votes = ", ".join(f"{name} in {count}" for name, count in counts.items())
        typer.echo(f"{recording}: {votes} of {len(own)} segments")
    if out:
        cutting = model._recipe.cutting
        table.insert(0, "recording", table.pop("recording"))
        if cutting.part == "whole":
            start = baseline_seconds + table.segment * cutting.seconds
            table = table.assign(start=start, stop=start + cutting.seconds)
        write_atomically(out, spreadsheets.encode(table.assign(format=FORMAT)))


def _check_writable(out: Path) -> None:
    if out.is_dir() or not out.parent.is_dir():
        raise SettingsError(f"--out {out} must be a file, in a folder that exists.")
    if out.exists():
        with out.open("rb") as file:
            ours = ",".join(_PLACE).encode().startswith(file.read(len(",".join(_PLACE))))
        if not ours:
            raise SettingsError(f"--out {out} holds something else, which will not be overwritten.")


def _trials(model: TrainedModel, paths: Sequence[Path], baseline_seconds: float) -> Iterator[Trial]:
    for trial in unlabelled.read(paths, model._inputs.features):
        if split := round(baseline_seconds * trial.sfreq):
            trial = replace(trial, baseline=trial.signal[:, :split], signal=trial.signal[:, split:])
        if trial.baseline is None and getattr(model._recipe, "subtract_baseline", False):
            raise DataError(
                f"The model subtracts a baseline, and {trial.source} has none. Say how long the one"
                " at its start is, with --baseline-seconds."
            )
        yield trial
