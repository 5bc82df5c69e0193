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


@app.command()
def demo(
    out: Annotated[
        Path | None, Option(metavar="DIR", help="The run's folder. Default: a new one in runs/.")
    ] = None,
) -> None:
    """Train a small EESCN leave-one-subject-out on simulated EEG."""
    from spiking.command import actions

    actions.demo(out)


@app.command()
def train(
    data: Annotated[
        Path,
        Argument(metavar="DATA", help="A manifest: a table with the columns path, subject, label."),
    ],
    model: Annotated[str, Option(metavar="NAME", help="eescn, cnn-rnn or linear.")],
    out: Annotated[Path, Option(metavar="DIR", help="The run's folder.")],
    protocol: Annotated[str, Option(metavar="NAME", help="loso or subject-kfold.")] = "loso",
    folds: Annotated[int | None, Option(metavar="K", help="For subject-kfold. Default: 5.")] = None,
    target: Annotated[
        str | None, Option(metavar="NAME", help="The column to predict. Default: label.")
    ] = None,
    epochs: Annotated[int | None, Option(metavar="N", help="Default: the paper's.")] = None,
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
    from spiking.experiments.settings import Settings, make_recipe

    with actions.plain_errors():
        settings = Settings(
            model=model,
            recipe=make_recipe(model, assignments or [], epochs),
            protocol=protocol,
            folds=folds,
            target=target,
            normalize=normalize,
            seed=seed,
            device=device,
            backend=backend,
            refit=refit,
        )
        actions.train(data, str(data), settings, out.expanduser())


@app.command()
def doctor(
    as_json: Annotated[bool, Option("--json", help="Print JSON instead of a table.")] = False,
) -> None:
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
