"""Opens finished runs, and the list of runs that a comparison's folder holds."""

import json
from collections.abc import Sequence
from pathlib import Path

from spiking.datasets.trial import DataError
from spiking.experiments.files import DamagedError, sealed, write_atomically
from spiking.experiments.scoring import summary
from spiking.experiments.scoring.comparison import Run
from spiking.experiments.storage import results, run_folder

FORMAT = 1
LINEUP = "comparison.json"
Lineup = Sequence[tuple[str, Sequence[str]]]  # Each model's name, and its seeds' folders.


def open_run(path: Path, name: str | None = None) -> Run:
    folder = path.parent if path.name in (results.RESULTS, results.REPORT) else path
    try:
        found = results.load_results(folder)
        table = results.load_predictions(folder)
        # Afresh, since earlier releases stored fewer metrics, and narrower intervals.
        scores = summary.scores(table, found["classes"], found["settings"]["protocol"])
        for key, value in scores.items():
            found[key] = found[key] | value if key == "baselines" else value
    except DataError:
        raise
    except OSError as error:
        raise DataError(f"{path} is not a finished run: {error}") from error
    except results.MALFORMED as error:
        raise DamagedError(f"The results in {folder} are damaged: {error!r}.") from error
    return Run(name or str(folder), found, table, run_folder.contents_of(folder))


def save_lineup(folder: Path, lineup: Lineup) -> None:
    content = sealed({"format": FORMAT, "models": lineup})
    write_atomically(folder / LINEUP, json.dumps(content, indent=2).encode())


def open_comparison(folder: Path) -> tuple[list[list[Run]], list[str]]:
    """Each model's runs, and the name of the folder of its first."""
    lineup = (run_folder.read_json(folder / LINEUP) or {}).get("models")
    if not lineup:
        raise DamagedError(f"{folder / LINEUP} is damaged: repeat the comparison's command.")
    models = [[open_run(folder / each, name) for each in folders] for name, folders in lineup]
    return models, [folders[0] for _, folders in lineup]
