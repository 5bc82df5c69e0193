"""The `spiking` command. Its flags are here; torch loads only once a command runs."""

import io
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

__all__: list[str] = []

app = typer.Typer(
    help="Train spiking neural networks on EEG, and test them on people they have not seen.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


Data = Annotated[
    Path,
    Argument(
        metavar="DATA",
        help="A download of DEAP, SEED, SEED-IV, DREAMER, MPED or Feeling Emotions; or a manifest:"
        " a table with the columns path, subject and label.",
    ),
]
Out = Annotated[
    Path | None, Option(metavar="DIR", help="The run's folder. Default: a new one in runs/.")
]
Target = Annotated[
    str | None,
    Option(metavar="NAME", help="A rating such as valence, or quadrant; or a manifest's column."),
]
Threshold = Annotated[
    float | None,
    Option(metavar="X", help="Ratings above it are high. Default: the middle of the set's scale."),
]
Features = Annotated[
    str | None, Option(metavar="KIND", help="Features that the data set supplies, such as de_LDS.")
]
AsJson = Annotated[bool, Option("--json", help="Print JSON instead of a table.")]


@app.command()
def demo(out: Out = None) -> None:
    """Train a small EESCN leave-one-subject-out on simulated EEG."""
    from spiking.command import actions

    actions.demo(out)


@app.command()
def train(
    data: Data,
    model: Annotated[
        str, Option(metavar="NAME", help="eescn, fractal, cq, sfenet, neucube, cnn-rnn or linear.")
    ] = "eescn",
    preset: Annotated[
        str | None,
        Option(metavar="NAME", help="A paper's settings, labels and protocol, such as deap."),
    ] = None,
    out: Out = None,
    protocol: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="loso (the default), subject-kfold, subject-holdout or trial-kfold; the leaky"
            " segment-kfold or segment-kfold-within; deap-20-12, seed-9-6, seed-iv-16-8,"
            " seed-iv-16-8-balanced or mped-21-7.",
        ),
    ] = None,
    folds: Annotated[
        int | None, Option(metavar="K", help="For k-fold; a hold-out tests on 1/K. Default: 5.")
    ] = None,
    test_subjects: Annotated[
        str | None, Option(metavar="A,B", help="For subject-holdout. Default: drawn by the seed.")
    ] = None,
    target: Target = None,
    threshold: Threshold = None,
    features: Features = None,
    epochs: Annotated[int | None, Option(metavar="N", help="Default: the model's.")] = None,
    normalize: Annotated[
        str,
        Option(
            metavar="HOW",
            help="train: scale by the training fold. subject: scale each person by their own"
            " unlabelled recordings.",
        ),
    ] = "train",
    seed: Annotated[int, Option(metavar="N", help="The same seed gives the same result.")] = 0,
    device: Annotated[str, Option(metavar="D", help="A torch device, such as cuda:0.")] = "cpu",
    backend: Annotated[
        str, Option(metavar="B", help="auto, cpu, triton, cupy or reference.")
    ] = "auto",
    assignments: Annotated[
        list[str] | None,
        Option("--set", metavar="KEY=VALUE", help="Change a model's setting. May be repeated."),
    ] = None,
    refit: Annotated[
        bool, Option("--refit", help="Also train model.safetensors on all subjects.")
    ] = False,
) -> None:
    """Cross-validate a model over the people in a set of recordings."""
    from spiking.command import actions
    from spiking.datasets.discovery import identify
    from spiking.experiments.settings import make_settings

    people = None if test_subjects is None else [name.strip() for name in test_subjects.split(",")]
    flags = {
        "protocol": protocol,
        "folds": folds,
        "test_subjects": people,
        "target": target,
        "threshold": threshold,
        "features": features,
        "normalize": normalize,
        "seed": seed,
        "device": device,
        "backend": backend,
        "refit": refit,
    }
    with actions.plain_errors():
        settings = make_settings(
            model, preset, assignments or [], epochs, flags, lambda: identify(data)
        )
        actions.train(data, settings, out)


@app.command()
def inspect(
    data: Data,
    target: Target = None,
    threshold: Threshold = None,
    features: Features = None,
    as_json: AsJson = False,
) -> None:
    """Show a data set's people, trials, channels and classes, and what is wrong with it."""
    from spiking.command import actions
    from spiking.datasets.collection import Choices

    actions.inspect(data, Choices(target, threshold, features), as_json)


@app.command()
def doctor(as_json: AsJson = False) -> None:
    """List the back ends, and check and time those that are here."""
    from spiking.command import diagnosis

    findings = diagnosis.examine()
    diagnosis.show(findings, as_json)
    if any(row["status"] == "faulty" for row in findings["backends"]):
        raise typer.Exit(1)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A label that the terminal's encoding lacks must not end a run.
        sys.stdout.reconfigure(errors="backslashreplace")
    app(prog_name="spiking")
