"""Draws the figures of a run's report."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from spiking.experiments.results import Results

_BLUE, _ORANGE, _GREY = "#0072b2", "#d55e00", "#666666"
_MOST_NAMED_BANDS = 12


def _plot(height: float) -> tuple[Figure, Axes]:
    figure = Figure((8, height), layout="constrained")
    axes = figure.subplots()
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def accuracy_by_fold(results: Results) -> Figure:
    (figure, axes), folds = _plot(3), results["folds"]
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
    return figure


def losses(results: Results) -> Figure:
    figure, axes = _plot(2.6)
    for fold in results["folds"]:
        losses = fold["train_loss"]
        axes.plot(range(1, len(losses) + 1), losses, ".-", color=_GREY, alpha=0.6, linewidth=1)
    axes.set(xlabel="Epoch", ylabel="Training loss", ylim=(0, None))
    return figure


def of_findings(results: Results) -> Iterator[tuple[str, Figure]]:
    """Each with its caption."""
    if "saliency" in results["findings"]:
        yield (
            "Saliency: how strongly each class's score depends on each band and electrode, over its"
            " test segments. Each segment's largest value counts as 1.",
            _saliency(results),
        )
    if "accuracy_by_steps" in results["findings"]:
        yield "Test accuracy if the spiking network stops early.", _accuracy_by_steps(results)


def _saliency(results: Results) -> Figure:
    maps, bands = results["findings"]["saliency"], results["bands"]
    figure = Figure((8, 0.6 + 1.4 * len(maps)), layout="constrained")
    panels = figure.subplots(len(maps), sharex=True, squeeze=False)[:, 0]
    top = max(np.max(values) for values in maps.values()) or 1
    for axes, (name, values) in zip(panels, maps.items(), strict=True):
        image = axes.imshow(values, aspect="auto", vmin=0, vmax=top, interpolation="nearest")
        axes.set_title(name, loc="left", parse_math=False)
        if len(bands) <= _MOST_NAMED_BANDS:
            axes.set_yticks(range(len(bands)), bands, parse_math=False)
    channels = results["channels"]
    axes.set_xticks(range(len(channels)), channels, rotation=90, fontsize=7, parse_math=False)
    figure.colorbar(image, ax=panels)
    return figure


def _accuracy_by_steps(results: Results) -> Figure:
    (figure, axes), accuracy = _plot(2.8), results["findings"]["accuracy_by_steps"]
    axes.plot(list(map(int, accuracy)), list(accuracy.values()), ".-", color=_BLUE, label="spiking")
    axes.axhline(results["cnn"]["accuracy"], color=_GREY, linestyle="--", label="its CNN")
    axes.set(xlabel="Time steps", ylabel="Test accuracy")
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.legend(frameon=False)
    return figure
