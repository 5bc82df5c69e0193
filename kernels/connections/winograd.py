"""The input gradient of a 3x3 convolution on the CPU, with 25 products where 81 are usual.

This is F(3x3, 3x3) of Lavin and Gray, "Fast Algorithms for Convolutional Neural Networks". It is
as dense as the usual way, and differs from it by rounding.
"""

import torch
from torch import Tensor

from spiking.kernels.backends import cpu
from spiking.kernels.connections.calls import WinogradGradient
from spiking.kernels.connections.window import Window

_POINTS = 25
_FEWEST_CHANNELS, _FEWEST_PATCHES = 32, 64  # Below these, the transforms cost more than they save.


def input_gradient(grad_y: Tensor, weight: Tensor, window: Window) -> Tensor | None:
    """With its channels last; or None where this way does not apply, or does not pay."""
    usual = [*weight.shape[2:], *window.stride, *window.padding, *window.dilation, window.groups]
    if usual != [3, 3, *[1] * 7] or grad_y.dtype not in (torch.float32, torch.float64):
        return None
    (images, _, rows, columns), (outputs, inputs) = grad_y.shape, weight.shape[:2]
    total = images * -(-rows // 3) * -(-columns // 3)
    halves_the_products = 2 * _POINTS * total <= 9 * images * rows * columns
    if (
        min(outputs, inputs) < _FEWEST_CHANNELS
        or total < _FEWEST_PATCHES
        or not halves_the_products
    ):
        return None

    grad_x = cpu.new_output(grad_y, images, rows, columns, inputs)
    factors, done = (
        (grad_y.movedim(1, -1).contiguous(), weight.contiguous()),
        grad_y.new_empty((), dtype=torch.int64),
    )
    cpu.launch(
        WinogradGradient(images, rows, columns, inputs, outputs, *factors, grad_x, done), grad_x
    )
    # An infinity would spoil its whole patch, and not just its neighbours.
    return grad_x.movedim(-1, 1) if done else None
