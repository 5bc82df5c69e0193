"""A connection's three products, each in the fastest way that applies.

The input is [images, channels, rows, columns], or [images, channels] for a linear layer.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from spiking.kernels.backends import cpu
from spiking.kernels.backends.sums import sum_to_shape
from spiking.kernels.connections import dense, events, rows, scatter, spike_bits, winograd
from spiking.kernels.connections.calls import Connections, SparseProduct
from spiking.kernels.connections.window import Window

# With so few spikes for each output, summing them again takes about as long as reading the output
# back, so a neuron that follows need not keep it.
_SPIKES_WORTH_SUMMING_AGAIN = 4
_FEWEST_SPARSE_ROWS, _FEWEST_SPARSE_WEIGHTS = 48, 2**18  # Below these, listing zeros does not pay.
_FEW_PIXELS = 256
# The row kernel reads all weights again for each block of rows, so they must stay in the cache.
_MOST_CACHED_WEIGHTS = 2**20
_BUSY, _NARROW, _MANY_ROWS = 0.12, 32, 512
# From so many input channels on, spikes are better gathered by `events` than scattered.
_GATHERED, _GATHERED_FOR_GRADIENTS = 64, 16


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

    def suits_rows(self, weight: Tensor, window: Window, narrow: int = 0) -> bool:
        """Whether the row kernels beat the `events`: on many spikes, or for a narrow output."""
        if self.ones is None or not _is_one_product(weight, window) or weight.element_size() < 4:
            return False
        busy = self.ones > _BUSY * math.prod(self.shape) or len(weight) <= narrow
        count = math.prod(self.shape) // self.shape[1]
        return busy and count >= _MANY_ROWS and rows.repay_packing(count, weight)

    def scattered(
        self, weight: Tensor, window: Window, backend: str, gathers_from: int
    ) -> tuple[Connections, Tensor | None] | None:
        """The first arguments of `scatter`'s functions, if those are the fastest way."""
        if backend != "cpu" or not scatter.suits(weight, window):
            return None
        if self.ones is None:
            if self.data.dtype != weight.dtype or scatter.rate_of(self.data) > scatter.HIGHEST_RATE:
                return None
            return events.geometry(self.shape, weight, window), self.data.movedim(
                1, -1
            ).contiguous()
        gathered = self.shape[1] >= gathers_from and self.events(weight, window, backend)
        if gathered or self.ones > scatter.HIGHEST_RATE * math.prod(self.shape):
            return None
        return events.geometry(self.shape, weight, window, self.data.contiguous()), None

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
    own = x.scattered(weight, window, backend, _GATHERED) if dtype == weight.dtype else None
    if own and (y := scatter.forward(*own, weight, bias)) is not None:
        return y.movedim(-1, 1)
    sparse = None if x.suits_rows(weight, window, _NARROW) else x.events(weight, window, backend)
    if sparse and (y := events.forward(sparse, weight, bias)) is not None:
        return y.movedim(-1, 1) if window.stride else y.flatten(1)
    values = x.values(dtype) if values is None else values.to(dtype)
    if backend == "cpu" and _is_one_product(weight, window) and dtype == weight.dtype:
        pixels = values.movedim(1, -1)
        if rows.pay(flat := rows.as_rows(pixels), weight):
            y = rows.product(flat, weight.flatten(1).T, None if bias is None else bias.to(dtype))
            return y.view(*pixels.shape[:-1], -1).movedim(-1, 1)
    return dense.forward(values, weight.to(dtype), None if bias is None else bias.to(dtype), window)


def input_gradient(
    grad_y: Tensor, new_input: Callable[[], Tensor], weight: Tensor, window: Window, backend: str
) -> Tensor:
    """A dense product, by the fastest method for this window. `new_input` gives the layout."""
    if backend == "cpu" and _is_one_product(weight, window):
        pixels = grad_y.movedim(1, -1)
        flat, matrix = rows.as_rows(pixels), weight.flatten(1)
        grad_x = (
            rows.product(flat, matrix, None)
            if weight.numel() <= _MOST_CACHED_WEIGHTS and rows.pay(flat, weight)
            else _large_product(flat, matrix)
        )
        return grad_x.view(*pixels.shape[:-1], -1).movedim(-1, 1)
    methods = _scattered_input_gradient, winograd.input_gradient
    for method in methods if backend == "cpu" else ():
        if (faster := method(grad_y, weight, window)) is not None:
            return faster
    like = new_input()
    if backend == "cpu" and _has_tiny_maps(grad_y, weight, window):
        return _folded_input_gradient(grad_y, like.shape, weight, window)
    return dense.input_gradient(grad_y, like, weight, window)


def _has_tiny_maps(grad_y: Tensor, weight: Tensor, window: Window) -> bool:
    """Whether oneDNN would take longer to rearrange the weights than to use them."""
    few = grad_y.numel() // len(weight) <= _FEW_PIXELS and weight.numel() >= _FEWEST_SPARSE_WEIGHTS
    return few and window.groups == 1 and weight.element_size() > 2


def _folded_input_gradient(
    grad_y: Tensor, shape: Sequence[int], weight: Tensor, window: Window
) -> Tensor:
    """One product with the weights as they lie gives each pixel's patch, and those are added up."""
    patches = rows.product(rows.as_rows(grad_y.movedim(1, -1)), weight.flatten(1), None)
    patches = patches.view(len(grad_y), -1, patches.shape[1]).mT
    sizes: Any = shape[2:], weight.shape[2:], window.dilation, window.padding, window.stride
    return functional.fold(patches, *sizes)


def _large_product(left: Tensor, right: Tensor) -> Tensor:
    """It leaves the matrix where it is, and skips the columns that dropout has made 0."""
    product, done = (
        cpu.new_output(left, len(left), right.shape[1]),
        left.new_zeros((), dtype=torch.int64),
    )
    large = len(left) >= _FEWEST_SPARSE_ROWS and right.numel() >= _FEWEST_SPARSE_WEIGHTS
    if large and left.dtype == torch.float32:
        factors = left.contiguous(), right.contiguous()
        cpu.launch(SparseProduct(len(left), *right.shape, *factors, product, done), left)  # type: ignore[call-arg]
    return product if done else torch.mm(left, right, out=product)


def _is_one_product(weight: Tensor, window: Window) -> bool:
    return {*weight.shape[2:], *window.stride, window.groups} == {1} and not any(window.padding)


def _scattered_input_gradient(grad_y: Tensor, weight: Tensor, window: Window) -> Tensor | None:
    """It is a convolution with the mirrored weights. After max pooling, its input is mostly 0."""
    sizes = zip(weight.shape[2:], window.dilation, window.padding, strict=True)
    mirrored = window._replace(padding=[(taps - 1) * gap - edge for taps, gap, edge in sizes])
    if set(window.stride) != {1} or min(mirrored.padding) < 0:
        return None
    weight = weight.transpose(0, 1)
    own = Input(grad_y, None, grad_y.shape).scattered(weight, mirrored, "cpu", _GATHERED)
    grad_x = scatter.forward(*own, weight.flip(2, 3), None) if own else None
    return None if grad_x is None else grad_x.movedim(-1, 1)


def weight_gradient(
    grad_y: Tensor, x: Input, weight: Tensor, window: Window, backend: str
) -> Tensor:
    """Event-driven if the input is sparse enough, and dense otherwise."""
    pixels = grad_y.movedim(1, -1)
    own = (
        x.scattered(weight, window, backend, _GATHERED_FOR_GRADIENTS)
        if grad_y.dtype == weight.dtype
        else None
    )
    if own and (grad := scatter.weight_gradient(*own, pixels, weight.shape)) is not None:
        return grad
    sparse = None if x.suits_rows(weight, window) else x.events(weight, window, backend)
    if sparse and (grad := events.weight_gradient(sparse, pixels, weight.shape)) is not None:
        return grad
    values = x.values(grad_y.dtype)
    single = backend == "cpu" and _is_one_product(weight, window)
    if single and rows.pay(flat := rows.as_rows(values.movedim(1, -1)), weight):
        outputs, inputs = weight.shape[:2]
        # The kernel skips the zeros of its first factor.
        if scatter.rate_of(flat) > scatter.HIGHEST_RATE:
            return rows.matrix_gradient(pixels, flat, (outputs, inputs), backend).view(weight.shape)
        return rows.matrix_gradient(flat, pixels, (inputs, outputs), backend).T.reshape(
            weight.shape
        )
    return dense.weight_gradient(grad_y, values, weight, window)


def bias_gradient(grad_y: Tensor, dtype: torch.dtype) -> Tensor:
    """The sum over all axes but the channels."""
    pixels = grad_y.movedim(1, -1)
    if grad_y.is_cpu and grad_y.dtype == dtype and dtype.itemsize > 2 and pixels.is_contiguous():
        return sum_to_shape(pixels, pixels.shape[-1:])
    return grad_y.sum([0, *range(2, grad_y.dim())], dtype=dtype)
