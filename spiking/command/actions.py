"""What each command does."""

import itertools
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import typer

from spiking.command import inspection
from spiking.command.display import Display
from spiking.datasets import DataError, simulated
from spiking.datasets.collection import Choices
from spiking.experiments import cache, preparation, results, study
from spiking.experiments.settings import Settings, SettingsError, make_recipe
from spiking.experiments.training import DivergedError

_MISTAKE, _FAILURE, _INTERRUPTED = 2, 1, 130


@contextmanager
def plain_errors() -> Iterator[None]:
    """Shows what the user can act on as one message, without a traceback."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: typer.echo(f"Warning: {message}", err=True)
        try:
            yield
        except (DataError, SettingsError, DivergedError, OSError) as error:
            typer.echo(f"Error: {error}", err=True)
            mistake = isinstance(error, (DataError, SettingsError))
            raise typer.Exit(_MISTAKE if mistake else _FAILURE) from error
        except KeyboardInterrupt:
            typer.echo("Interrupted. The weights of finished folds are kept.", err=True)
            raise typer.Exit(_INTERRUPTED) from None


def train(
    data: Path, settings: Settings, out: Path | None, simulated_as: str | None = None
) -> None:
    out = out.expanduser() if out else _new_folder("demo" if simulated_as else settings.model)
    results.check_free(out)
    folder = None if simulated_as else cache.default_folder()  # Those files will not come again.
    with Display() as display:
        prepared = preparation.prepare(data, settings, display, folder, simulated_as)
        display.introduce(prepared)
        summary = study.run(prepared, out, display)
    display.conclude(summary, out)


def inspect(data: Path, choices: Choices, as_json: bool) -> None:
    with plain_errors():
        if errors := inspection.inspect(data, choices, as_json):
            raise DataError("\nError: ".join(errors))


def demo(out: Path | None) -> None:
    recipe = make_recipe("eescn", ["width=0.125", "batch_size=8", "learning_rate=0.005"], epochs=8)
    with plain_errors(), tempfile.TemporaryDirectory() as folder:
        manifest = simulated.write_study(
            Path(folder), people=6, trials_per_class=4, seconds=15, seed=0
        )
        settings = Settings(model="eescn", recipe=recipe)
        train(manifest, settings, out, "simulated EEG")


def _new_folder(name: str) -> Path:
    names = itertools.chain([name], (f"{name}-{number}" for number in itertools.count(2)))
    return next(Path("runs", name) for name in names if not Path("runs", name).exists())
