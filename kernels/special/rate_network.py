"""Runs a whole network of integrate-and-fire layers, on constant input, in one CPU kernel."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from spiking.kernels.backends import cpu, packing
from spiking.kernels.connections.calls import RateLayer, RateNetwork

_DEPTH_MULTIPLE = 16  # The widest vector.
_BLOCK = 80  # kBlock of csrc/cpu/special/rate_network.h.


class Connection(NamedTuple):
    """A convolution, or without weights the mean of windows that do not overlap."""

    taps: Sequence[int]  # Along the rows and the columns, as are the next two.
    stride: Sequence[int]
    padding: Sequence[int] = (0, 0)
    weight: Tensor | None = None
    bias: Tensor | None = None


def run(
    x: Tensor, connections: Sequence[Connection], steps: int, kept_steps: int, first_charge: float
) -> tuple[Tensor, list[Tensor]]:
    """Neurons turn `x`, float32 `[batch, channels, rows, columns]`, into spikes, and follow every
    connection but the last, which must be a convolution.

    Returns the sum of its outputs so far, after each of the last `kept_steps`; and for each
    connection, the spikes that each of its inputs has had.
    """
    inputs = _padded(x.movedim(1, -1))
    _, rows, columns, depth = inputs.shape
    layers, biases = [RateLayer(rows, columns, depth, x.shape[1])], []
    for connection in connections:
        layers.append(last := _layer(layers[-1], connection))
        bias = x.new_zeros(last.channels) if connection.bias is None else connection.bias.float()
        biases.append(_padded(bias).repeat(last.rows * last.columns))
    sizes = [layer.rows * layer.columns * layer.depth for layer in layers]
    charges, counts = x.new_empty(kept_steps, len(x), sizes[-1]), x.new_zeros(len(x), sum(sizes))
    table = torch.frombuffer(bytearray().join(map(packing.pack, layers)), dtype=torch.uint8).clone()
    extent = len(layers), len(x), steps, kept_steps, first_charge
    cpu.launch(RateNetwork(table, *extent, inputs, torch.cat(biases), charges, counts), x)
    return _maps(charges, last), list(map(_maps, counts.split(sizes, 1), layers[:-1]))


def _maps(neurons: Tensor, layer: RateLayer) -> Tensor:
    maps: Tensor = neurons.unflatten(-1, (layer.rows, layer.columns, layer.depth))
    return maps[..., : layer.channels].movedim(-1, -3)


def _padded(values: Tensor, multiple: int = _DEPTH_MULTIPLE) -> Tensor:
    return functional.pad(values, (0, -values.shape[-1] % multiple)).contiguous()


def _layer(before: RateLayer, connection: Connection) -> RateLayer:
    down, across = zip(*connection[:3], strict=True)
    rows, columns = _outputs(before.rows, *down), _outputs(before.columns, *across)
    weight = connection.weight
    channels = before.channels if weight is None else len(weight)
    depth = channels + -channels % _DEPTH_MULTIPLE
    reach, order = _reach(before.columns, *across)
    if weight is not None:
        runs = _padded(weight[..., order].permute(2, 1, 3, 0).float()).flatten(2)
        weight = _padded(runs, _BLOCK).unflatten(2, (-1, _BLOCK)).movedim(2, 0).contiguous()
    taps, stride, padding = down
    window = taps, connection.taps[1], stride, padding
    return RateLayer(rows, columns, depth, channels, *window, reach, weight)


def _outputs(inputs: int, taps: int, stride: int, padding: int) -> int:
    return (inputs + 2 * padding - taps) // stride + 1


def _reach(inputs: int, taps: int, stride: int, padding: int) -> tuple[Tensor, list[int]]:
    """Each input's `Reach`, and an order of the taps that puts those of a reach in a row."""
    order = sorted(range(taps), key=lambda tap: (tap % stride, -tap))
    places = {tap: place for place, tap in enumerate(order)}
    reaches = []
    for position in range(padding, padding + inputs):
        first = max(0, -((taps - 1 - position) // stride))
        count = min(_outputs(inputs, taps, stride, padding), position // stride + 1) - first
        reaches.append(
            (first, count, places[position - first * stride]) if count > 0 else (0, 0, 0)
        )
    return torch.tensor(reaches, dtype=torch.int64), order
