"""Runs layers that know nothing of time."""

import torch
from torch import Tensor, nn

from spiking.layers.state import StatefulLayer


class TimeDistributed(nn.Sequential):
    """Ordinary layers over `[T, B, ...]` or `[B, T, ...]`, with all time steps as one batch.

    Args:
        *args: The layers, as for `nn.Sequential`. Batch norm among them sees all steps at once.

    Example:
        >>> spiking.TimeDistributed(torch.nn.Conv1d(2, 8, 3))(torch.randn(15, 4, 2, 9)).shape
        torch.Size([15, 4, 8, 7])
    """

    def forward(self, x: Tensor) -> Tensor:
        for layer in self.modules():
            if isinstance(layer, StatefulLayer):
                raise ValueError(
                    f"{type(layer).__name__} needs the time axis: put it outside TimeDistributed."
                )
        if x.dim() < 2:
            raise ValueError(f"x must have shape [time, batch, ...]; got {tuple(x.shape)}")
        y: Tensor = super().forward(x.flatten(0, 1))  # type: ignore[no-untyped-call]
        return y.reshape(*x.shape[:2], *y.shape[1:])


class ConvBlock(nn.Module):
    """A 2-D convolution and its neurons, with the channels last: `[T, B, rows, columns, C]`.

    That is the layout of the kernels and of `NormalisedLIF`. Time and batch may change places.

    Args:
        conv: A layer such as `SpikeConv2d`.
        neuron: A layer such as `LIF` or `NormalisedLIF`.

    Example:
        >>> block = spiking.ConvBlock(spiking.SpikeConv2d(2, 8, 3), spiking.LIF())
        >>> block(torch.randn(15, 4, 9, 9, 2)).shape
        torch.Size([15, 4, 7, 7, 8])
    """

    def __init__(self, conv: nn.Module, neuron: nn.Module) -> None:
        super().__init__()
        self.conv, self.neuron = conv, neuron

    def forward(self, maps: Tensor) -> Tensor:
        if maps.dim() != 5:
            expected = "[time, batch, rows, columns, channels]"
            raise ValueError(f"maps must have shape {expected}; got {tuple(maps.shape)}")
        spikes: Tensor = self.neuron(self._convolve(self.conv, maps))
        return spikes

    @staticmethod
    def _convolve(conv: nn.Module, maps: Tensor) -> Tensor:
        convolved: Tensor = conv(maps.flatten(0, 1).movedim(-1, 1))
        return torch.unflatten(convolved.movedim(1, -1), 0, maps.shape[:2])
