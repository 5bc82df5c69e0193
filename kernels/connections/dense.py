"""A convolution or a linear layer, and its gradients, as dense products.

They are the specification of the event-driven kernels, and run wherever those do not pay.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from spiking.kernels.connections.window import Window


def forward(x: Tensor, weight: Tensor, bias: Tensor | None, window: Window) -> Tensor:
    """The layer's output, by torch's own product or convolution."""
    if not window.stride:
        return functional.linear(x, weight, bias)
    return functional.conv2d(x, weight, bias, *window)


def input_gradient(grad_y: Tensor, like: Tensor, weight: Tensor, window: Window) -> Tensor:
    """`like` has the input's shape and layout. Its values are not read."""
    return gradients(grad_y, like, weight, window, (True, False))[0]


def weight_gradient(grad_y: Tensor, x: Tensor, weight: Tensor, window: Window) -> Tensor:
    """By torch's own product or convolution."""
    return gradients(grad_y, x, weight, window, (False, True))[1]


def gradients(
    grad_y: Tensor, x: Tensor, weight: Tensor, window: Window, wanted: tuple[bool, bool]
) -> Sequence[Tensor]:
    """The input's and the weight's, each None unless it is wanted."""
    grads: list[Any]
    if window.stride:
        geometry = *window[:3], False, [0, 0], window.groups
        backward = torch.ops.aten.convolution_backward
        grads = backward(grad_y, x, weight.to(x.dtype), None, *geometry, [*wanted, False])
    else:
        grads = [grad_y @ weight if wanted[0] else None, grad_y.T @ x if wanted[1] else None]
    return grads[:2]
