"""The mean and variance of each channel, which is the last axis, over time and all neurons."""

from typing import NamedTuple

from torch import Tensor

from spiking.kernels.backends.launchers import LAUNCHERS, Launcher
from spiking.kernels.backends.layout import Layout
from spiking.kernels.codegen.calls import Extent, NormFold, NormMoments
from spiking.kernels.tensors import registry
from spiking.kernels.tensors.shapes import state_dtype


class Tracking(NamedTuple):
    """How the running statistics follow the batch's."""

    batches: Tensor | None = None  # None leaves them alone.
    momentum: float = 0.0


UNTRACKED = Tracking()


def by_channel(layout: Layout) -> Extent:
    """The same neurons, in groups that hold one for each channel."""
    channels = layout.shape[-1]
    return Extent(layout.neurons // channels, layout.extent.steps, channels)


def neuron_moments(x: Tensor, layout: Layout, launcher: Launcher) -> tuple[Tensor, Tensor]:
    """Each neuron's mean over time, and its sum of squared deviations from that."""
    means, squares = layout.new_step(), layout.new_step()
    launcher.launch(NormMoments(layout.extent, layout.sequence(x), means, squares), x)
    return means, squares


def _moments(x: Tensor, time_dim: int, backend: str) -> tuple[Tensor, Tensor]:
    layout, launcher = Layout(x := x.contiguous(), time_dim), LAUNCHERS[backend]
    neurons, folded = neuron_moments(x, layout, launcher), layout.new_states(4 * x.shape[-1])
    fields = by_channel(layout), *neurons, None, None, *UNTRACKED, None, None, 1.0, 1.0
    launcher.launch(NormFold(*fields, folded), folded)
    mean, variance = folded.view(4, -1)[2:]
    return mean.clone(), variance.clone()


def _fake_moments(x: Tensor, time_dim: int, backend: str) -> tuple[Tensor, Tensor]:
    mean = x.new_empty(x.shape[-1], dtype=state_dtype(x))
    return mean, mean.new_empty(mean.shape)


# The mean and the biased variance along all axes but the last, without gradients.
moments = registry.define(
    "channel_moments(Tensor x, int time_dim, str backend) -> (Tensor, Tensor)",
    _moments,
    _fake_moments,
)
