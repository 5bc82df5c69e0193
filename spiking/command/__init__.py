"""The `spiking` command. Its flags are here; torch loads only once a command runs."""

import io
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from spiking.command import flags

__all__: list[str] = []

app = typer.Typer(
    help="Train spiking neural networks on EEG, and test them on people they have not seen.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


@app.command()
def demo(out: flags.Out = None) -> None:
    """Train a small EESCN leave-one-subject-out on simulated EEG."""
    from spiking.command import actions

    actions.demo(out)


@app.command()
def train(
    context: typer.Context,
    data: flags.Data,
    model: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="eescn (the default), resonator, fractal, cq, sfenet or neucube; the baselines"
            " linear, tangent, cca, eegnet and cnn-rnn; or your own, as FILE.py:NAME.",
            rich_help_panel=flags.MODEL,
        ),
    ] = None,
    preset: flags.PresetName = None,
    out: flags.Out = None,
    protocol: flags.Protocol = None,
    folds: flags.Folds = None,
    test_subjects: flags.TestSubjects = None,
    target: flags.Target = None,
    threshold: flags.Threshold = None,
    features: flags.Features = None,
    epochs: flags.Epochs = None,
    normalize: Annotated[
        str | None, Option(metavar="HOW", help=flags.NORMALIZE, rich_help_panel=flags.LABELS)
    ] = None,
    seed: flags.Seed = None,
    fold_seed: flags.FoldSeed = None,
    device: flags.Device = None,
    backend: flags.Backend = None,
    assignments: flags.Assignments = None,
    tune: flags.Tune = None,
    permutations: Annotated[
        int | None,
        Option(
            metavar="N",
            help="Repeat the run N times with shuffled labels.",
            rich_help_panel=flags.FOLDS,
        ),
    ] = None,
    refit: Annotated[
        bool,
        Option(
            "--refit",
            metavar="",
            help="Also train model.safetensors on all subjects.",
            rich_help_panel=flags.STORED,
        ),
    ] = False,
    no_weights: flags.NoWeights = False,
    settings: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Flags as TOML, such as run-settings.toml.",
            rich_help_panel=flags.MODEL,
        ),
    ] = None,
    jobs: flags.Jobs = 1,
    scheduler: flags.Scheduler = None,
    checkpoint_seconds: flags.CheckpointSeconds = 120,
    wait_seconds: flags.WaitSeconds = 3600,
) -> None:
    """Cross-validate a model over people. The same command again resumes it."""
    from spiking.command import actions
    from spiking.datasets.discovery import identify
    from spiking.experiments.run import Execution
    from spiking.experiments.settings import make_settings, settings_file

    typed = _typed(context)
    with actions.plain_errors():
        if settings:
            typed = settings_file.overridden(settings_file.read(settings), typed, identify(data))
        execution = Execution(jobs, scheduler, checkpoint_seconds, wait_seconds)
        chosen = make_settings(typed, lambda: identify(data))
        actions.train(data, chosen, out, execution, None, not settings_file.sets_length(typed))


@app.command()
def compare(
    context: typer.Context,
    data: flags.Data,
    models: Annotated[
        list[str],
        Option(
            "--model",
            metavar="NAME",
            help="As for train, or a settings FILE.toml. Repeat it for each model. The others are"
            " tested against the first.",
            rich_help_panel=flags.MODEL,
        ),
    ],
    seeds: Annotated[
        int, Option(metavar="N", help="Train each model with N seeds.", rich_help_panel=flags.MODEL)
    ] = 1,
    preset: flags.PresetName = None,
    out: flags.Out = None,
    protocol: flags.Protocol = None,
    folds: flags.Folds = None,
    test_subjects: flags.TestSubjects = None,
    target: flags.Target = None,
    threshold: flags.Threshold = None,
    features: flags.Features = None,
    epochs: flags.Epochs = None,
    normalize: Annotated[
        list[str] | None,
        Option(
            metavar="HOW", help=f"{flags.NORMALIZE} May be repeated.", rich_help_panel=flags.LABELS
        ),
    ] = None,
    seed: Annotated[
        int | None,
        Option(metavar="N", help="The first seed. Default: 0.", rich_help_panel=flags.MODEL),
    ] = None,
    fold_seed: flags.FoldSeed = None,
    device: flags.Device = None,
    backend: flags.Backend = None,
    assignments: Annotated[
        list[str] | None,
        Option(
            "--set",
            metavar="KEY=VALUE",
            help="For each model that has KEY; or MODEL.KEY=VALUE for one. So is --tune.",
            rich_help_panel=flags.MODEL,
        ),
    ] = None,
    tune: flags.Tune = None,
    no_weights: flags.NoWeights = False,
    jobs: flags.Jobs = 1,
    scheduler: flags.Scheduler = None,
    checkpoint_seconds: flags.CheckpointSeconds = 120,
    wait_seconds: flags.WaitSeconds = 3600,
) -> None:
    """Train several models on the same folds, and make one table. The same command resumes it."""
    from spiking.command import actions, comparing
    from spiking.datasets.discovery import identify
    from spiking.experiments.run import Execution
    from spiking.experiments.settings import lineup

    with actions.plain_errors():
        execution = Execution(jobs, scheduler, checkpoint_seconds, wait_seconds)
        entries = lineup.entries(models, normalize or (), _typed(context), identify(data))
        comparing.compare(data, entries, seeds, out, execution)


def _typed(context: typer.Context) -> dict[str, Any]:
    """The flags as a settings file names them. Those that were not typed are None."""
    from spiking.experiments.settings.settings_file import FLAGS

    given = context.params
    typed = {name: given.get(name) for name in FLAGS}
    typed |= {"set": given["assignments"] or None, "tune": given["tune"] or None}
    typed |= {
        "refit": given.get("refit") or None,
        "weights": False if given["no_weights"] else None,
    }
    if given["test_subjects"] is not None:
        typed["test_subjects"] = [name.strip() for name in given["test_subjects"].split(",")]
    return typed


@app.command()
def predict(
    model: Annotated[Path, Argument(metavar="MODEL", help="A run's .safetensors file.")],
    recordings: Annotated[
        list[Path],
        Argument(metavar="RECORDING...", help="One person's files; or a manifest, or a data set."),
    ],
    out: Annotated[
        Path | None, Option(metavar="FILE.csv", help="Write a row for each segment.")
    ] = None,
    calibration: Annotated[
        list[Path] | None,
        Option(metavar="FILE", help="Scale the person by this recording. May be repeated."),
    ] = None,
    baseline_seconds: Annotated[
        float, Option(metavar="S", help="Each recording starts with a baseline of this length.")
    ] = 0,
    network: Annotated[
        str | None, Option("--model", metavar="FILE.py:NAME", help="For a network of your own.")
    ] = None,
) -> None:
    """Label new recordings with a trained model."""
    from spiking.command import actions, prediction

    with actions.plain_errors():
        prediction.predict(model, recordings, out, calibration, baseline_seconds, network)


@app.command()
def report(runs: Annotated[list[Path], Argument(metavar="RUN...", help="Folders.")]) -> None:
    """Write a run's or a comparison's report afresh, or compare several runs person by person."""
    from spiking.command import actions, reporting

    with actions.plain_errors():
        reporting.report(runs)


@app.command()
def inspect(
    data: flags.Data,
    target: flags.Target = None,
    threshold: flags.Threshold = None,
    features: flags.Features = None,
    model: Annotated[
        str, Option(metavar="NAME", help="Check the data as it reads them.")
    ] = "linear",
    preset: flags.PresetName = None,
    assignments: flags.Assignments = None,
    as_json: flags.AsJson = False,
) -> None:
    """Show what a data set holds and what is wrong with it, or draft a manifest for recordings."""
    from spiking.command import actions, inspection
    from spiking.datasets.discovery import identify
    from spiking.experiments.settings import make_settings, settings_file

    typed = {"target": target, "threshold": threshold, "features": features, "set": assignments}
    with actions.plain_errors():
        settings = make_settings(typed | {"model": model, "preset": preset}, lambda: identify(data))
        inspection.inspect(data, settings, not settings_file.sets_length(typed), as_json)


@app.command()
def doctor(
    as_json: flags.AsJson = False,
    full: Annotated[
        bool,
        Option(
            "--full",
            metavar="",
            help="Check and time every kind of kernel. It takes a few minutes.",
        ),
    ] = False,
    out: Annotated[
        Path, Option(metavar="FILE", help="Where --full writes its report, as Markdown.")
    ] = Path("spiking-doctor.md"),
) -> None:
    """Say what runs fast on this machine, and check and time its back ends."""
    from spiking.command import actions, diagnosis, terminal

    findings = diagnosis.examine(full)
    diagnosis.show(findings, as_json)
    if full:
        with actions.plain_errors():
            diagnosis.save_report(findings, out.expanduser())
        terminal.complain(f"The times are in {out}, which you can paste into a bug report.")
    if diagnosis.is_faulty(findings):
        raise typer.Exit(1)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A label that the terminal's encoding lacks must not end a run.
        sys.stdout.reconfigure(errors="backslashreplace")
    app(prog_name="spiking")
