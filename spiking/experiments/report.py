"""A run's report: one HTML page that needs no network."""

import base64
import io
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from spiking.experiments.files import write_atomically
from spiking.experiments.protocols import PROTOCOLS
from spiking.experiments.results import FORMAT, REPORT, Results
from spiking.experiments.settings import NORMALIZATIONS

_BLUE, _ORANGE, _GREY = "#0072b2", "#d55e00", "#666666"
LEAK_WARNING = (
    "LEAKY: pieces of one trial are in both training and test, so this accuracy is too high, and"
    " says nothing about new trials or new people."
)


def contestants(results: Results) -> dict[str, dict[str, Any]]:
    """The model and its baselines, each with its accuracy and interval."""
    return {
        results["settings"]["model"]: results,
        "linear baseline": results["baselines"]["linear"],
        "majority class": results["baselines"]["majority"],
    }


def describe_method(results: Results) -> str:
    settings = results["settings"]
    count = len(results["folds"])
    supplied = f" ({results['features']}, as supplied)" if results["features"] else ""
    return (
        f"{count} fold{'s' * (count > 1)}: {PROTOCOLS[settings['protocol']].description}."
        f" The labels are {results['labels']}. Features{supplied} are scaled"
        f" {NORMALIZATIONS[settings['normalize']]}."
    )


def save_report(folder: Path, results: Results) -> None:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["percent"] = "{:.1%}".format
    page = environment.get_template("report.html.jinja").render(
        results,
        format=FORMAT,
        contestants=contestants(results),
        method=describe_method(results),
        leak_warning=LEAK_WARNING,
        new_people=all(
            set(f["test_subjects"]).isdisjoint(f["train_subjects"]) for f in results["folds"]
        ),
        one_person=len({name for f in results["folds"] for name in f["test_subjects"]}) == 1,
        accuracy_plot=_accuracy_plot(results),
        loss_plot=_loss_plot(results) if results["folds"][0]["train_loss"] else None,
    )
    write_atomically(folder / REPORT, page.encode(errors="replace"))


def _accuracy_plot(results: Results) -> str:
    figure = Figure((8, 3), layout="constrained")
    axes, folds = figure.subplots(), results["folds"]
    numbers = [fold["fold"] for fold in folds]
    name = results["settings"]["model"]
    axes.bar(numbers, [fold["accuracy"] for fold in folds], color=_BLUE, label=name)
    for key, marker, colour, label in (
        ("linear_accuracy", "o", _ORANGE, "linear baseline"),
        ("majority_accuracy", "_", "black", "majority class"),
    ):
        axes.plot(numbers, [fold[key] for fold in folds], marker, color=colour, label=label, ms=8)
    axes.set(xlabel="Fold", ylabel="Test accuracy", ylim=(0, 1.04))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return _embedded(figure)


def _loss_plot(results: Results) -> str:
    figure = Figure((8, 2.6), layout="constrained")
    axes = figure.subplots()
    for fold in results["folds"]:
        losses = fold["train_loss"]
        axes.plot(range(1, len(losses) + 1), losses, ".-", color=_GREY, alpha=0.6, linewidth=1)
    axes.set(xlabel="Epoch", ylabel="Training loss", ylim=(0, None))
    return _embedded(figure)


def _embedded(figure: Figure) -> str:
    axes = figure.axes[0]
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.spines[["top", "right"]].set_visible(False)
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=150)
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
