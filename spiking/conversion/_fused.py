"""Describes a converted network to the CPU kernel that runs all of it."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from spiking import IF
from spiking.kernels import backends
from spiking.kernels.special.rate_network import Connection
from spiking.kernels.tensors.plain import is_plain


def connections(
    layers: Sequence[Any], shapes: Sequence[Sequence[int]], x: Tensor
) -> dict[int, Connection] | None:
    """By their places, or None if the layers must run one by one.

    `shapes` has the layers' outputs', without the batch.
    """
    backend = backends.resolve(layers[0].backend, "lif", x.device, x.dtype)
    if backend != "cpu" or x.element_size() != 4 or x.dim() > 4:
        return None
    if torch.compiler.is_compiling() or not is_plain(x):  # Whoever is watching must see the layers.
        return None
    found, maps, spiking = {}, as_maps(shapes[0]), True
    for place, layer in enumerate(layers[1:], 1):
        if isinstance(layer, IF):
            spiking = True
        elif not isinstance(layer, nn.Flatten) or len(shapes[place]) > 1:
            connection = _connection(layer, maps, shapes[place - 1])
            if connection is None or not spiking:
                return None
            found[place] = connection
            maps, spiking = as_maps(shapes[place]), False
    return None if spiking or found[max(found)].weight is None else found


def as_maps(shape: Sequence[int]) -> tuple[int, ...]:
    """Channels, rows and columns."""
    return shape[0], *_pair(shape[1:], 1)


def _pair(values: Sequence[int], neutral: int) -> tuple[int, ...]:
    return (neutral,) * (2 - len(values)) + tuple(values)


def _connection(layer: Any, maps: Sequence[int], before: Sequence[int]) -> Connection | None:
    if isinstance(layer, nn.Linear) and len(before) == 1:
        return Connection(maps[1:], (1, 1), (0, 0), layer.weight.unflatten(1, maps), layer.bias)
    if isinstance(layer, nn.Conv1d | nn.Conv2d):
        plain = {layer.groups, *layer.dilation} == {1} and layer.padding_mode == "zeros"
        margins = layer._reversed_padding_repeated_twice
        if not plain or margins[::2] != margins[1::2] or len(before) != layer.weight.dim() - 1:
            return None
        taps, padding = _pair(layer.kernel_size, 1), _pair(margins[::-2], 0)
        weight = layer.weight.reshape(*layer.weight.shape[:2], *taps)
        return Connection(taps, _pair(layer.stride, 1), padding, weight, layer.bias)
    if isinstance(layer, nn.AvgPool1d | nn.AvgPool2d):
        axes = 2 if isinstance(layer, nn.AvgPool2d) else 1
        taps, stride, padding = (
            (size,) * axes if isinstance(size, int) else tuple(size)
            for size in (layer.kernel_size, layer.stride, layer.padding)
        )
        plain = not (layer.ceil_mode or any(padding) or getattr(layer, "divisor_override", None))
        if plain and taps == stride and len(taps) == len(before) - 1 == axes:
            return Connection(_pair(taps, 1), _pair(taps, 1))
    return None
