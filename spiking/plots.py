"""Pictures of spikes and of a reservoir. Each returns a matplotlib figure, and shows nothing."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from mpl_toolkits.mplot3d.art3d import Line3DCollection
from numpy.typing import NDArray
from torch import Tensor

from spiking import checks
from spiking.reservoir.cube import Reservoir
from spiking.reservoir.interaction import between_inputs

__all__ = [
    "activation",
    "connections",
    "cube",
    "interaction",
    "raster",
    "spike_histogram",
    "traces",
]

_BLUE, _RED, _GREY = "#0072b2", "#d62728", "#999999"


def _array(tensor: Tensor) -> NDArray[Any]:
    values = tensor.detach().cpu()
    return (values.double() if values.is_floating_point() else values).numpy()


def _flat(height: float, **labels: str) -> tuple[Figure, Axes]:
    figure = Figure((8, height), layout="constrained")
    axes = figure.add_subplot(**labels)
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _spatial(reservoir: Reservoir, **dots: Any) -> tuple[Figure, Any, NDArray[Any]]:
    figure, points = Figure((8, 5), layout="constrained"), _array(reservoir.points)
    axes: Any = figure.add_subplot(projection="3d", computed_zorder=False)
    axes.scatter(*points.T, **{"s": 4, "linewidths": 0} | dots)
    axes.set(xlabel="Right", ylabel="Front", zlabel="Up", xticks=[], yticks=[], zticks=[])
    axes.view_init(62, -80)
    return figure, axes, points


def _names(reservoir: Reservoir, names: Sequence[str] | None) -> list[str]:
    inputs = len(reservoir.input_neurons)
    given = [str(number) for number in range(inputs)] if names is None else list(names)
    checks.require(len(given) == inputs, "names", f"name the {inputs} inputs", len(given))
    return given


def _mean_counts(reservoir: Reservoir, counts: Tensor) -> NDArray[Any]:
    neurons = len(reservoir.points)
    fits = counts.shape[-1:] == (neurons,)
    checks.require(fits, "counts", f"have shape [..., {neurons}]", [*counts.shape])
    return np.asarray(_array(counts).reshape(-1, neurons).mean(axis=0))


def cube(reservoir: Reservoir, names: Sequence[str] | None = None) -> Figure:
    """Draws a reservoir's neurons, with the inputs marked.

    Args:
        reservoir: A `Reservoir`.
        names: Those of its inputs. Several may share one.

    Example:
        >>> figure = spiking.plots.cube(spiking.Reservoir(torch.rand(3, 3), 4), ["Fz", "Cz", "Pz"])
    """
    figure, axes, points = _spatial(reservoir, color=_GREY)
    inputs, labels = points[_array(reservoir.input_neurons)], _names(reservoir, names)
    axes.scatter(*inputs.T, color=_BLUE, s=30, depthshade=False)
    for name in dict.fromkeys(labels):
        axes.text(*inputs[labels.index(name)], f" {name}", fontsize=9, parse_math=False)
    return figure


def connections(reservoir: Reservoir, most: int = 500) -> Figure:
    """Draws a reservoir's strongest connections: blue excites, and red inhibits.

    Args:
        reservoir: A `Reservoir`.
        most: How many of each sign to draw.

    Example:
        >>> figure = spiking.plots.connections(spiking.Reservoir(torch.rand(3, 3), 4), most=50)
    """
    figure, axes, points = _spatial(reservoir, color=_GREY)
    weights = _array(reservoir.weights)
    ends = np.stack([points[_array(reservoir.sources)], points[_array(reservoir.targets)]], 1)
    for sign, colour in (1, _BLUE), (-1, _RED):
        strongest = np.argsort(-sign * weights)[: checks.count("most", most)]
        if len(shown := strongest[sign * weights[strongest] > 0]):
            widths = 1.2 * np.abs(weights[shown]) / np.abs(weights).max()
            axes.add_collection(Line3DCollection(ends[shown], colors=colour, linewidths=widths))
    return figure


def activation(reservoir: Reservoir, counts: Tensor) -> Figure:
    """Draws a reservoir's neurons, each as bright as its mean count of spikes.

    Args:
        reservoir: A `Reservoir`.
        counts: Each neuron's spikes, `[..., neurons]`, as in an `Activity`.

    Example:
        >>> cube = spiking.Reservoir(torch.rand(3, 3), 4)
        >>> figure = spiking.plots.activation(cube, torch.rand(64))
    """
    figure, axes, _ = _spatial(reservoir, c=_mean_counts(reservoir, counts), s=22, depthshade=False)
    figure.colorbar(axes.collections[0], label="Spikes", shrink=0.7)
    return figure


def spike_histogram(reservoir: Reservoir, counts: Tensor) -> Figure:
    """Draws what each neuron sends over excitatory connections (up) and inhibitory ones (down).

    Args:
        reservoir: A `Reservoir`.
        counts: Each neuron's spikes, `[..., neurons]`, as in an `Activity`.

    Example:
        >>> cube = spiking.Reservoir(torch.rand(3, 3), 4)
        >>> figure = spiking.plots.spike_histogram(cube, torch.rand(64))
    """
    figure, axes = _flat(2.8, xlabel="Neuron", ylabel="Spikes sent")
    spikes, weights = _mean_counts(reservoir, counts), _array(reservoir.weights)
    for sign, colour, label in (1, _BLUE, "excitatory"), (-1, _RED, "inhibitory"):
        connections = np.bincount(_array(reservoir.sources), sign * weights > 0, len(spikes))
        axes.stairs(sign * connections * spikes, fill=True, color=colour, label=label)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def raster(spikes: Tensor) -> Figure:
    """Draws a mark for each spike, with time to the right. Negative ones are red.

    Args:
        spikes: One sample's, `[T, ...]`.

    Example:
        >>> figure = spiking.plots.raster(torch.rand(100, 8) < 0.1)
    """
    checks.require(spikes.dim() > 0 and spikes.numel() > 0, "spikes", "be [T, ...]", spikes.shape)
    values = _array(spikes).reshape(len(spikes), -1)
    figure, axes = _flat(3.2, xlabel="Step", ylabel="Neuron")
    size = float(np.clip(160 / values.shape[1], 0.6, 8))
    for fired, colour in (values > 0, "black"), (values < 0, _RED):
        axes.plot(*fired.nonzero(), "|", color=colour, markersize=size, markeredgewidth=0.8)
    axes.set(xlim=(-0.5, len(values) - 0.5), ylim=(-0.5, values.shape[1] - 0.5))
    return figure


def traces(membranes: Tensor, most: int = 8) -> Figure:
    """Draws membrane voltages over time.

    Args:
        membranes: One sample's, `[T, ...]`.
        most: How many neurons to draw, from the first.

    Example:
        >>> figure = spiking.plots.traces(torch.randn(100, 8).cumsum(0))
    """
    fits = membranes.dim() > 0 and membranes.numel() > 0
    checks.require(fits, "membranes", "be [T, ...]", membranes.shape)
    figure, axes = _flat(3.2, xlabel="Step", ylabel="Membrane")
    axes.plot(_array(membranes).reshape(len(membranes), -1)[:, : checks.count("most", most)])
    return figure


def interaction(
    reservoir: Reservoir, names: Sequence[str] | None = None, *, average: bool = False
) -> Figure:
    """Draws the weight between the neurons that belong to each two inputs, as a line's thickness.

    Args:
        reservoir: A `Reservoir`.
        names: Those of its inputs. Inputs with the same name count as one.
        average: Whether to divide by the numbers of their neurons.

    Example:
        >>> figure = spiking.plots.interaction(spiking.Reservoir(torch.rand(3, 3), 4))
    """
    labels = _names(reservoir, names)
    groups = list(dict.fromkeys(labels))
    owners = np.array([groups.index(label) for label in labels])
    strengths = between_inputs(reservoir, owners, average)
    angles = np.linspace(0, 2 * np.pi, len(groups), endpoint=False)
    places, pairs = np.stack([np.sin(angles), np.cos(angles)], 1), np.triu_indices(len(groups), 1)
    widths = 6 * strengths[pairs] / (strengths[pairs].max(initial=0) or 1)
    figure, axes = _flat(4.5)
    lines = list(places[np.transpose(pairs)])
    axes.add_collection(LineCollection(lines, linewidths=widths, colors=_BLUE, alpha=0.6))
    axes.plot(*places.T, "o", color="black")
    for name, (x, y) in zip(groups, 1.14 * places, strict=True):
        axes.text(x, y, name, ha="center", va="center", fontsize=8, parse_math=False)
    axes.set(aspect="equal", xlim=(-1.25, 1.25), ylim=(-1.25, 1.25))
    axes.set_axis_off()
    return figure


def _resonators(hertz: Tensor, widths: Tensor, use: Tensor) -> Figure:
    figure, axes = _flat(3, xlabel="Frequency, Hz", ylabel="Weight in the read-out")
    axes.errorbar(_array(hertz), _array(use), xerr=_array(widths) / 2, fmt=".", color=_BLUE, lw=0.6)
    return figure


def _scalp_maps(maps: Tensor, places: NDArray[Any], titles: Sequence[str]) -> Figure:
    figure = Figure((8, 1.7), layout="constrained")
    for place, (values, title) in enumerate(zip(_array(maps), titles, strict=True), 1):
        _scalp_map(figure.add_subplot(1, len(maps), place, title=title), values, places, 60)
    return figure


def _scalp_map(axes: Axes, values: NDArray[Any], places: NDArray[Any], size: float) -> Any:
    """`places` are the electrodes', in three dimensions. The nose is at the top."""
    # Seen from above, with equal angles from the vertex at equal distances.
    polar = np.arctan2(np.hypot(*places.T[:2]), places[:, 2]) / (np.pi / 2)
    x, y = polar * places.T[:2] / np.hypot(*places.T[:2]).clip(1e-9)
    most = abs(values).max() or 1
    dots = axes.scatter(x, y, size, values, cmap="RdBu_r", vmin=-most, vmax=most, edgecolors=_GREY)
    axes.add_patch(Circle((0, 0), 1.2, fill=False, color=_GREY))
    axes.plot([-0.15, 0, 0.15], [1.2, 1.35, 1.2], color=_GREY)
    axes.set_aspect(1)
    axes.set_axis_off()
    return dots
