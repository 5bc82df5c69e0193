"""A run's report: one HTML page that needs no network."""

import base64
import io
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from spiking.datasets.trial import warn
from spiking.experiments.files import DamagedError, write_atomically
from spiking.experiments.reports import figures, methods
from spiking.experiments.scoring import metrics, summary
from spiking.experiments.scoring.metrics import Results
from spiking.experiments.settings import caveats
from spiking.experiments.settings.protocols import PROTOCOLS
from spiking.experiments.storage.results import FORMAT, REPORT
from spiking.experiments.storage.weights import load_model
from spiking.models.table import RECIPES


def contestants(results: Results) -> dict[str, dict[str, Any]]:
    """The model and its baselines, each with its accuracy and interval."""
    return {
        results["settings"]["model"]: results,
        **({"its CNN": results["cnn"]} if "cnn" in results else {}),
        "linear baseline": results["baselines"]["linear"],
        "majority class": results["baselines"]["majority"],
    }


def save_report(folder: Path, results: Results, table: pd.DataFrame, run: Path) -> None:
    """`run` is the folder that holds the weights."""
    results = methods.ONCE_IMPLIED | results
    classes, folds = results["classes"], results["folds"]
    bins = metrics.reliability(table, classes)
    drawn = list(figures.of_findings(results))
    weights = run / (folds[0]["weights"] or "")
    recipe = RECIPES.get(results["settings"]["model"])
    if recipe and recipe.has_pictures and weights.is_file():
        try:
            model = load_model(weights)
        except DamagedError as error:
            warn(f"{error} The report goes without the pictures of its network.")
        else:
            own = model._recipe.pictures(model.network, model._inputs)
            drawn += [(f"Fold {folds[0]['fold']}. {text}", figure) for text, figure in own]
    relied_on = results["reliance"]
    page = rendered(
        "report.html.jinja",
        results,
        contestants=contestants(results),
        methods=methods.in_full(results, table),
        shuffled=summary.describe_permutations(results),
        reliance_plot=_embedded(figures.reliance(relied_on)) if relied_on else None,
        leak_warning=caveats.LEAKY,
        caveats=caveats.of(results),
        new_stimuli=PROTOCOLS[results["settings"]["protocol"]].new_stimuli,
        new_people=all(set(f["test_subjects"]).isdisjoint(f["train_subjects"]) for f in folds),
        people=table.subject.nunique(),
        accuracy_plot=_embedded(figures.accuracy_by_person(results, table)),
        reliability_plot=_embedded(figures.reliability(bins, len(classes))),
        calibration_error=(bins.accuracy - bins.confidence).abs() @ bins["count"] / len(table),
        loss_plot=_embedded(figures.losses(results)) if folds[0]["train_loss"] else None,
        found=summary.describe_findings(results["findings"]),
        own_plots=[(text, _embedded(figure)) for text, figure in drawn],
    )
    write_atomically(folder / REPORT, page)


def rendered(template: str, values: Results, **more: Any) -> bytes:
    """Every value is escaped, so that a name from the user stays text."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["percent"] = lambda share: "none" if share is None else f"{share:.1%}"
    environment.filters["decimals"] = "{:.3f}".format
    page = environment.get_template(template).render(values | more, format=FORMAT)
    return page.encode(errors="replace")


def _embedded(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=150)
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
