"""Draws the figures of a run's report."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from spiking import plots
from spiking.datasets.electrodes import positions
from spiking.experiments.scoring.metrics import Results

_BLUE, _ORANGE, _GREY = "#0072b2", "#d55e00", "#666666"
_LOST = "Points lost by the true class's score"
_MOST_NAMED_BANDS, _AXIS_CHARACTERS = 12, 80


def _plot(height: float) -> tuple[Figure, Axes]:
    figure = Figure((8, height), layout="constrained")
    axes = figure.subplots()
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def accuracy_by_person(results: Results, table: pd.DataFrame) -> Figure:
    figure, axes = _plot(3.2)
    styles: dict[str, dict[str, Any]] = {
        "": {"marker": "o", "color": _BLUE, "label": results["settings"]["model"], "ms": 8},
        "linear_": {"marker": "D", "color": _ORANGE, "label": "linear baseline", "ms": 4},
        "majority_": {"marker": "_", "color": "black", "label": "majority class", "ms": 12},
    }
    for who in (who for who in styles if f"{who}prediction" in table):
        people = (table.label == table[f"{who}prediction"]).groupby(table.subject).mean()
        axes.plot(people.to_numpy(), linestyle="", **styles[who])
    crowded = sum(len(name) + 1 for name in people.index) > _AXIS_CHARACTERS
    names = [name[:20] for name in people.index]
    axes.set_xticks(range(len(people)), names, rotation=90 * crowded, parse_math=False)
    axes.set(xlabel="Subject", ylabel="Test accuracy", ylim=(-0.04, 1.04))
    axes.set_xlim(-0.5, len(people) - 0.5)
    axes.grid(axis="x", alpha=0.3)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def reliability(bins: pd.DataFrame, classes: int) -> Figure:
    figure, axes = _plot(3.2)
    axes.plot([1 / classes, 1], [1 / classes, 1], "--", color=_GREY)
    axes.plot(bins.confidence, bins.accuracy, "o-", color=_BLUE)
    for x, y, count in bins.itertuples(index=False):
        axes.annotate(f"{count:,}", (x, y), (0, 7), textcoords="offset points", ha="center")
    axes.set(xlabel="The predicted class's share of the scores", ylabel="Accuracy", ylim=(0, 1.12))
    axes.xaxis.set_major_locator(MaxNLocator(6))
    for axis in axes.xaxis, axes.yaxis:
        axis.set_major_formatter(PercentFormatter(1, decimals=0))
    return figure


def losses(results: Results) -> Figure:
    figure, axes = _plot(2.6)
    for number, fold in enumerate(results["folds"]):
        for key, colour, label in (
            ("train", _GREY, "training"),
            ("validation", _ORANGE, "validation"),
        ):
            if values := fold.get(f"{key}_loss"):
                style: dict[str, Any] = {"color": colour, "label": None if number else label}
                axes.plot(range(1, len(values) + 1), values, ".-", alpha=0.6, lw=1, ms=3, **style)
    axes.set(xlabel="Epoch", ylabel="Loss", ylim=(0, None))
    axes.legend(frameon=False)
    return figure


def reliance(found: dict[str, dict[str, float]]) -> Figure:
    """A scalp map of the electrodes, or bars if they have no places; and bars for the bands."""
    figure = Figure((8, 3.8), layout="constrained")
    widths = [3 if kind == "electrodes" else 2 for kind in found]
    panels = figure.subplots(1, len(found), squeeze=False, width_ratios=widths)[0]
    for axes, (kind, losses) in zip(panels, found.items(), strict=True):
        points = 100 * np.array([*losses.values()])
        if kind == "electrodes" and set(losses) <= set(positions()):
            places = np.array([positions()[name] for name in losses])
            dots = plots._scalp_map(axes, points, places, min(260, 6000 / len(places)))
            for name, place in zip(losses, dots.get_offsets(), strict=True):
                below = 0, -6 - dots.get_sizes()[0] ** 0.5 / 2
                axes.annotate(name, place, below, textcoords="offset points", ha="center", size=6)
            figure.colorbar(dots, ax=axes, label=_LOST, shrink=0.8)
        else:
            axes.barh(range(len(points)), points, color=_BLUE)
            axes.set_yticks(range(len(points)), list(losses), parse_math=False)
            axes.set(xlabel=_LOST, ylim=(len(points) - 0.5, -0.5))
            axes.spines[["top", "right"]].set_visible(False)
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
    axes.set(xlabel="Time steps", ylabel="Test accuracy", xscale="log")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.legend(frameon=False)
    return figure
