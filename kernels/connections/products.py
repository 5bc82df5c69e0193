"""A connection's three products, each in the fastest way that applies.

The input is [images, channels, rows, columns], or [images, channels] for a linear layer.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from spiking.kernels.backends import cpu
from spiking.kernels.connections import dense, events, spike_bits, winograd
from spiking.kernels.connections.calls import Connections, SparseProduct
from spiking.kernels.connections.window import Window

# With so few spikes for each output, summing them again takes about as long as reading the output
# back, so a neuron that follows need not keep it.
_SPIKES_WORTH_SUMMING_AGAIN = 4
_FEWEST_SPARSE_ROWS, _FEWEST_SPARSE_WEIGHTS = 48, 2**18  # Below these, listing zeros does not pay.


class Input(NamedTuple):
    """`data` is bits, in the order of channels-last memory, if `ones` counts them; else values."""

    data: Tensor
    ones: int | None
    shape: Sequence[int]

    @staticmethod
    def of(x: Tensor, backend: str) -> "Input":
        """As bits, if it is on the CPU and all 0 or 1."""
        if backend == "cpu":
            bits, ones = spike_bits.pack_and_count(x.movedim(1, -1))
            if ones != spike_bits.NOT_SPIKES:
                return Input(bits, ones, x.shape)
        return Input(x, None, x.shape)

    def values(self, dtype: torch.dtype) -> Tensor:
        if self.ones is None:
            return self.data.to(dtype)
        images, channels, *size = self.shape
        return spike_bits.unpack(self.data, (images, *size, channels), dtype).movedim(-1, 1)

    def events(self, weight: Tensor, window: Window, backend: str) -> Connections | None:
        """None unless the event-driven kernels pay."""
        if self.ones is None or backend != "cpu":
            return None
        return events.describe(self.shape, weight, window, self.data, self.ones)

    def cheap_to_sum_again(self, weight: Tensor, window: Window, backend: str) -> bool:
        if self.ones is None or self.events(weight, window, backend) is None:
            return False
        return self.ones * weight[0].numel() <= _SPIKES_WORTH_SUMMING_AGAIN * math.prod(self.shape)


def forward(
    x: Input,
    weight: Tensor,
    bias: Tensor | None,
    window: Window,
    dtype: torch.dtype,
    backend: str,
    values: Tensor | None = None,
) -> Tensor:
    """`values`, if they are at hand, save unpacking the bits."""
    sparse = x.events(weight, window, backend)
    if sparse and (y := events.forward(sparse, weight, bias)) is not None:
        return y.movedim(-1, 1) if window.stride else y.flatten(1)
    values = x.values(dtype) if values is None else values.to(dtype)
    return dense.forward(values, weight.to(dtype), None if bias is None else bias.to(dtype), window)


def input_gradient(
    grad_y: Tensor, new_input: Callable[[], Tensor], weight: Tensor, window: Window, backend: str
) -> Tensor:
    """A dense product, by the fastest method for this window. `new_input` gives the layout."""
    if backend == "cpu":
        ones = {*weight.shape[2:], *window.stride, window.groups}
        if ones == {1} and not any(window.padding):  # One product, whose output can be ours.
            pixels, inputs = grad_y.movedim(1, -1), weight.shape[1]
            grad_x = cpu.new_output(grad_y, *pixels.shape[:-1], inputs)
            _multiply(pixels.flatten(0, -2), weight.flatten(1), grad_x.view(-1, inputs))
            return grad_x.movedim(-1, 1)
        if (faster := winograd.input_gradient(grad_y, weight, window)) is not None:
            return faster
    return dense.input_gradient(grad_y, new_input(), weight, window)


def _multiply(left: Tensor, right: Tensor, product: Tensor) -> None:
    large = len(left) >= _FEWEST_SPARSE_ROWS and right.numel() >= _FEWEST_SPARSE_WEIGHTS
    done = left.new_zeros((), dtype=torch.int64)
    if large and left.dtype == torch.float32:
        factors = left.contiguous(), right.contiguous()
        cpu.launch(SparseProduct(len(left), *right.shape, *factors, product, done), left)  # type: ignore[call-arg]
    if not done:
        torch.mm(left, right, out=product)


def weight_gradient(
    grad_y: Tensor, x: Input, weight: Tensor, window: Window, backend: str
) -> Tensor:
    """Event-driven if the input's spikes are sparse enough, and dense otherwise."""
    if sparse := x.events(weight, window, backend):
        grad = events.weight_gradient(sparse, grad_y.movedim(1, -1), weight.shape)
        if grad is not None:
            return grad
    return dense.weight_gradient(grad_y, x.values(grad_y.dtype), weight, window)


def bias_gradient(grad_y: Tensor, dtype: torch.dtype) -> Tensor:
    """The sum over all axes but the channels."""
    return grad_y.sum([0, *range(2, grad_y.dim())], dtype=dtype)
