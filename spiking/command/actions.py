"""What each command does."""

import itertools
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import typer

from spiking.command.display import Display
from spiking.datasets import DataError, simulated
from spiking.experiments import results, study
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


def train(data: Path, name: str, settings: Settings, out: Path) -> None:
    results.check_free(out)
    with Display() as display:
        prepared = study.prepare(data, name, settings, display)
        display.introduce(prepared)
        summary = study.run(prepared, out, display)
    display.conclude(summary, out)


def demo(out: Path | None) -> None:
    recipe = make_recipe("eescn", ["width=0.125", "batch_size=8", "learning_rate=0.005"], epochs=8)
    with plain_errors(), tempfile.TemporaryDirectory() as folder:
        manifest = simulated.write_study(
            Path(folder), people=6, trials_per_class=4, seconds=15, seed=0
        )
        settings = Settings(model="eescn", recipe=recipe)
        train(manifest, "simulated EEG", settings, out.expanduser() if out else _new_demo_folder())


def _new_demo_folder() -> Path:
    names = itertools.chain(["demo"], (f"demo-{number}" for number in itertools.count(2)))
    return next(Path("runs", name) for name in names if not Path("runs", name).exists())
