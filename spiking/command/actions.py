"""What each command does."""

import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import typer

from spiking.command import terminal
from spiking.command.display import Display
from spiking.datasets import DataError
from spiking.datasets.signals import simulated
from spiking.experiments import run
from spiking.experiments.data import cache
from spiking.experiments.folds import study
from spiking.experiments.run import Execution, IncompleteError
from spiking.experiments.scoring.metrics import Results
from spiking.experiments.settings import Settings, SettingsError, make_recipe
from spiking.experiments.storage import run_folder

_MISTAKE, _FAILURE, _INTERRUPTED = 2, 1, 130
_DEMO = "width=0.125 pool_frames=3 epochs=20 learning_rate=0.01 conv_dropout=0 dense_dropout=0"
_DEMO += " input_gain=2 input_offset=1 norm_gain=2 dense_gain=8"
_DEMO += " criterion=cross-entropy logit_gain=5"


@contextmanager
def plain_errors() -> Iterator[None]:
    """Shows what the user can act on as one message, without a traceback."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: terminal.complain(f"Warning: {message}")
        try:
            yield
        except (DataError, SettingsError, IncompleteError, OSError) as error:
            terminal.complain(f"Error: {error}{_advice(error)}")
            mistake = isinstance(error, (DataError, SettingsError))
            raise typer.Exit(_MISTAKE if mistake else _FAILURE) from error
        except KeyboardInterrupt as error:
            terminal.complain(f"Interrupted.{_advice(error)}")
            raise typer.Exit(_INTERRUPTED) from None


def _advice(error: BaseException) -> str:
    return "".join(f"\n{note}" for note in getattr(error, "__notes__", ()))


def train(
    data: Path,
    settings: Settings,
    out: Path | None,
    execution: Execution,
    simulated_as: str | None = None,
    may_shorten: bool = False,
) -> None:
    if out:
        run_folder.check_usable(out := out.expanduser())
    # A cluster's devices are not this machine's.
    backend = None if execution.scheduler else settings.running_backend()
    cached = None if simulated_as else cache.default_folder()  # Those files will not come again.
    with Display() as display:
        settings = run_folder.as_begun(settings, out, display.note)
        prepared = study.prepare(data, settings, display, cached, simulated_as, may_shorten)
        name = "demo" if simulated_as else settings.model.rpartition(":")[2]
        out = out or run_folder.choose(name, prepared)
        with run_folder.claimed(out, prepared) as folder:
            display.introduce(prepared, backend, out)
            (summary,) = run_to_the_end([prepared], [folder], out, execution, display)
    display.conclude(summary, out)


def run_to_the_end(
    studies: Sequence[study.Study],
    folders: Sequence[run_folder.RunFolder],
    out: Path,
    execution: Execution,
    display: Display,
) -> list[Results]:
    try:
        return run.run(studies, folders, execution, display)
    except (KeyboardInterrupt, OSError, IncompleteError) as error:
        if any(folder.holds_work() for folder in folders):
            error.add_note(
                f"The run is incomplete, and what is done is kept in {out}. To go on, run the same"
                " command again."
            )
        raise


def demo(out: Path | None) -> None:
    recipe = make_recipe("eescn", _DEMO.split())
    with plain_errors(), tempfile.TemporaryDirectory() as folder:
        # So weak an effect that the classes overlap, and no model can be perfect.
        manifest = simulated.write_study(Path(folder), 6, 8, seconds=7.5, seed=0, effect=0.5)
        train(manifest, Settings(model="eescn", recipe=recipe), out, Execution(), "simulated EEG")
