"""Convolutional and linear layers for input that is 0 or 1."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from spiking.kernels import backends, connections
from spiking.kernels.connections.window import Window


class SpikeConv2d(nn.Conv2d):
    """`nn.Conv2d`, with its arguments and parameters, that is faster and smaller on spikes.

    On the CPU, the output and the weight's gradient are sums over the spikes that occurred, and
    the backward pass keeps one bit for each input. Any other input gives `nn.Conv2d`'s result too.

    Args:
        *args: Those of `nn.Conv2d`.
        backend: `"auto"` chooses by size and firing rate, `"cpu"` asks for our kernels, and
            `"reference"` for torch's.
        **kwargs: Those of `nn.Conv2d`.

    Shapes:
        `[images, channels, rows, columns]`, as for `nn.Conv2d`. Put time among the images.

    Example:
        >>> spiking.SpikeConv2d(2, 8, 3)((torch.rand(4, 2, 9, 9) < 0.1).float()).shape
        torch.Size([4, 8, 7, 7])
    """

    def __init__(self, *args: Any, backend: str = "auto", **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.backend = backends.check_name(backend)

    def forward(self, input: Tensor) -> Tensor:
        if (window := self._window()) is None:
            mode = "constant" if self.padding_mode == "zeros" else self.padding_mode
            input = functional.pad(input, self._reversed_padding_repeated_twice, mode)
            window = Window(self.stride, (0, 0), self.dilation, self.groups)
        return connections.conv2d(input, self.weight, self.bias, window, self.backend)

    def _window(self) -> Window | None:
        """None if the input must be padded beforehand."""
        left, right, top, bottom = self._reversed_padding_repeated_twice
        if self.padding_mode != "zeros" or (left, top) != (right, bottom):
            return None
        return Window(self.stride, (top, left), self.dilation, self.groups)


class SpikeLinear(nn.Linear):
    """`nn.Linear`, with its arguments and parameters: to it as `SpikeConv2d` is to `nn.Conv2d`.

    Args:
        *args: Those of `nn.Linear`.
        backend: As in `SpikeConv2d`.
        **kwargs: Those of `nn.Linear`.

    Shapes:
        `[..., in_features]` in, and `[..., out_features]` out.

    Example:
        >>> spiking.SpikeLinear(8, 32)((torch.rand(100, 4, 8) < 0.1).float()).shape
        torch.Size([100, 4, 32])
    """

    def __init__(self, *args: Any, backend: str = "auto", **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.backend = backends.check_name(backend)

    def forward(self, input: Tensor) -> Tensor:
        return connections.linear(input, self.weight, self.bias, self.backend)


def crossings(layer: Any, spikes: Tensor, size: Sequence[int] = ()) -> Tensor:
    """For each sample of spike counts, the connections crossed. Into a pool, it is one each.

    A transposed convolution needs the `size` of its output's maps.
    """
    fan = 1
    if hasattr(layer, "out_features"):
        fan = layer.out_features
    elif isinstance(layer, nn.Conv1d | nn.Conv2d | nn.Conv3d):
        ones = spikes.new_ones(layer.groups, *layer.weight.shape[1:])
        spikes, fan = layer._conv_forward(spikes, ones, None), layer.out_channels // layer.groups
    elif isinstance(layer, nn.ConvTranspose1d | nn.ConvTranspose2d | nn.ConvTranspose3d):
        ones, fan = spikes.new_ones(layer.in_channels, 1, *layer.kernel_size), layer.weight.shape[1]
        stride, padding, dilation = layer.stride, list(map(int, layer.padding)), layer.dilation
        window: tuple[Any, Any, Any] = stride, padding, layer.kernel_size
        extra = layer._output_padding(spikes, [*size], *window, len(size), [*dilation])
        spikes = torch.convolution(
            spikes, ones, None, stride, padding, dilation, True, extra, layer.groups
        )
    return fan * spikes.flatten(1).sum(1).round().long()
