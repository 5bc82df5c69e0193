"""`spiking compare`."""

import itertools
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

from spiking.command import actions, reporting
from spiking.command.display import Display
from spiking.experiments.data import cache
from spiking.experiments.folds.study import Study, prepare
from spiking.experiments.reports import table
from spiking.experiments.run import Execution
from spiking.experiments.settings import SettingsError
from spiking.experiments.settings.lineup import Entry
from spiking.experiments.storage import finished, run_folder


def compare(
    data: Path, entries: Sequence[Entry], seeds: int, out: Path | None, execution: Execution
) -> None:
    if seeds < 1:
        raise SettingsError(f"--seeds must be at least 1; got {seeds}.")
    if out:
        _check_usable(out := out.expanduser())
    for entry in entries if not execution.scheduler else ():
        entry.settings.running_backend()
    numbers = range(entries[0].settings.seed, entries[0].settings.seed + seeds)
    with Display() as display, ExitStack() as claims:
        firsts = [_prepared(data, entry, display) for entry in entries]
        _check_same_folds(entries, firsts)
        studies = {
            entry.folder(seed): replace(first, settings=replace(first.settings, seed=seed))
            for entry, first in zip(entries, firsts, strict=True)
            for seed in numbers
        }
        out = out or _choose(studies)
        folders = [
            claims.enter_context(run_folder.claimed(out / name, study))
            for name, study in studies.items()
        ]
        for name in table.FILES:  # They would describe other runs, if this is interrupted.
            (out / name).unlink(missing_ok=True)
        finished.save_lineup(out, [(e.name, [e.folder(seed) for seed in numbers]) for e in entries])
        display.introduce_several(list(studies), firsts[0], out)
        actions.run_to_the_end(list(studies.values()), folders, out, execution, display)
    reporting.report_comparison(out)


def _prepared(data: Path, entry: Entry, display: Display) -> Study:
    try:
        return prepare(
            data, entry.settings, display, cache.default_folder(), None, entry.may_shorten
        )
    except ValueError as error:
        error.add_note(f"That was for the model {entry.name}.")
        raise


def _check_usable(out: Path) -> None:
    others = [*table.FILES, run_folder.SETTINGS]
    if not (out / finished.LINEUP).exists() and (
        taken := [name for name in others if (out / name).exists()]
    ):
        raise SettingsError(
            f"--out {out} has a {taken[0]} that is not from a comparison. Choose another folder."
        )
    run_folder.check_writable(out)


def _choose(studies: dict[str, Study]) -> Path:
    """In runs/: the comparison that has some of these runs and no others by their names."""
    for path in sorted(each.parent for each in Path("runs").glob(f"*/{finished.LINEUP}")):
        begun = [name for name in studies if (path / name / run_folder.SETTINGS).exists()]
        with suppress(SettingsError):
            alike = (not run_folder.RunFolder(path / n).differences(studies[n]) for n in begun)
            if begun and all(alike):
                return path
    return run_folder.unused("compare")


def _check_same_folds(entries: Sequence[Entry], studies: Sequence[Study]) -> None:
    """Models with longer segments may lack some trials, but must agree on all the others."""
    tested = [_folds_and_labels(study) for study in studies]
    for entry, study, own in itertools.islice(zip(entries, studies, tested, strict=True), 1, None):
        splits = {(each.settings.protocol, len(each.folds)) for each in (study, studies[0])}
        if len(splits) > 1 or any(tested[0].get(key, value) != value for key, value in own.items()):
            raise SettingsError(
                f"{entries[0].name} and {entry.name} would not have the same folds and labels. Give"
                " them one --protocol and --target, and segments of one length with --set."
            )


def _folds_and_labels(study: Study) -> dict[object, object]:
    columns = ["subject", "session", "trial"] + ["segment"] * study.settings.leaky
    found: dict[object, object] = {}
    for fold in study.folds:
        rows = study.table.rows.iloc[fold.test][[*columns, "label"]].drop_duplicates()
        found |= {tuple(place): (fold.number, label) for *place, label in rows.itertuples(False)}
    return found
