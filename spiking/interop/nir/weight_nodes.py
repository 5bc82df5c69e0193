"""Connections and pooling as NIR's nodes."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from spiking.interop.nir.expressions import Scaled, Weighted

_MOST_WEIGHTS = 2**26


def array(parameter: Tensor) -> Any:
    wide = torch.promote_types(parameter.dtype, torch.float32)
    return parameter.detach().cpu().to(wide).numpy().copy()


def folded(scaled: Scaled, own: Weighted) -> Weighted | None:
    """Weights with the scaling after them, such as batch norm. None for any other operation."""
    if own.operation not in ("linear", "cat") and not own.operation.startswith("conv"):
        return None
    scale, arguments, operation = scaled.scale, own.arguments, "scaled"
    channels = scale.view(own.made[0], -1)
    if own.operation in ("linear", "conv1d", "conv2d") and (channels == channels[:, :1]).all():
        weight, operation = arguments["weight"], own.operation
        if len(weight) == len(channels):
            arguments = {
                **arguments,
                "weight": weight * channels[:, 0].view(-1, *[1] * (weight.dim() - 1)),
            }
    return replace(
        own,
        operation=operation,
        arguments=arguments,
        function=lambda rows: own.function(rows) * scale,
        bias=own.bias * scale + scaled.shift,
    )


def with_its_padding(own: Weighted) -> Weighted:
    """A convolution takes in the zeros that were added ahead of it."""
    pad = own.input
    if own.operation not in ("conv1d", "conv2d") or not isinstance(pad, Weighted):
        return own
    if pad.operation != "pad" or pad.arguments["mode"] != "constant" or pad.made != own.given:
        return own
    sizes, axes = list(pad.arguments["pad"]), len(own.given) - 1
    if len(sizes) > 2 * axes or min(sizes) < 0:
        return own
    more = np.reshape(sizes + [0] * (2 * axes - len(sizes)), (-1, 2))[::-1]
    return replace(
        own,
        input=pad.input,
        given=pad.given,
        arguments={**own.arguments, "more": more},
        function=lambda rows: own.function(pad.function(rows)),
    )


def own_nodes(nir: Any, own: Weighted) -> list[Any] | None:
    """Of its own kind, or None if NIR's lacks one of its options."""
    name, bias = own.operation, own.bias.view(own.made[0], -1)
    if not (bias == bias[:, :1]).all():
        return None
    if name == "linear" and len(own.given) == 1:
        return [nir.Affine(array(own.arguments["weight"]), array(own.bias))]
    if name == f"conv{len(own.given) - 1}d" and name != "conv3d":
        weight, groups = own.arguments["weight"], own.arguments["groups"]
        # Readers differ on groups, so each becomes a block among zeros.
        full = weight.new_zeros(len(weight), own.given[0], *weight.shape[2:])
        for group, rows in enumerate(full.chunk(groups)):
            rows.chunk(groups, 1)[group].copy_(weight.chunk(groups)[group])
        return _convolution(nir, own, array(full), array(bias[:, 0]), _axes(own, weight.shape[2:]))
    if "pool" in name and len(own.given) in (2, 3) and (window := _window(own)):
        return _pooling(nir, own, *window)
    return None


class _Axis(NamedTuple):
    inputs: int
    outputs: int
    taps: int
    stride: int
    dilation: int
    before: int  # The padding.

    def excess(self, size: int, offset: int) -> int:
        """Positions beyond the last output, with the taps at `offset` in a kernel of `size`."""
        padded = self.inputs + 2 * self.padding(offset)
        return padded - (size - 1) * self.dilation - (self.outputs - 1) * self.stride - 1

    def padding(self, offset: int) -> int:
        return self.before + offset * self.dilation


def _each_axis(values: Any, own: Weighted) -> Any:
    return np.broadcast_to(values, len(own.given) - 1).copy()


def _axes(own: Weighted, taps: Sequence[int]) -> list[_Axis]:
    stride, dilation = (_each_axis(own.arguments[name], own) for name in ("stride", "dilation"))
    padding = own.arguments["padding"]
    if isinstance(padding, str):
        padding = dilation * (np.array(taps) - 1) // 2 * (padding == "same")
    before = _each_axis(padding, own) + own.arguments.get("more", np.zeros((1, 2), int))[:, 0]
    columns = own.given[1:], own.made[1:], taps, stride, dilation, before
    return [_Axis(*map(int, row)) for row in zip(*columns, strict=True)]


def _convolution(nir: Any, own: Weighted, weight: Any, bias: Any, axes: list[_Axis]) -> list[Any]:
    """NIR's package reads only square kernels with equal padding, so others get zeros around them.

    Where that cannot give the right size, a second convolution cuts the excess off.
    """

    def node(inputs: Any, weight: Any, bias: Any, *window: Any) -> Any:
        if len(axes) == 2:
            return nir.Conv2d(tuple(inputs), weight, *map(tuple, window), 1, bias)
        return nir.Conv1d(inputs[0], weight, *(each[0] for each in window), 1, bias)

    def widened(size: int, offsets: Sequence[int], strides: Sequence[int]) -> Any:
        pairs = list(zip(axes, offsets, strict=True))
        zeros = [(0, 0), (0, 0), *((offset, size - axis.taps - offset) for axis, offset in pairs)]
        window = strides, [a.padding(o) for a, o in pairs], [axis.dilation for axis in axes]
        return node(own.given[1:], np.pad(weight, zeros), bias, *window)

    least, strides = max(axis.taps for axis in axes), [axis.stride for axis in axes]
    for size in range(least, 2 * least + 1):
        fitting = [
            [n for n in range(size - axis.taps + 1) if 0 <= axis.excess(size, n) < axis.stride]
            for axis in axes
        ]
        if all(fitting):
            return [widened(size, [each[0] for each in fitting], strides)]
    size = next(n for n in itertools.count(least) if all(a.excess(n, n - a.taps) > 0 for a in axes))
    excess = [axis.excess(size, size - axis.taps) for axis in axes]
    first = widened(size, [size - axis.taps for axis in axes], [1] * len(axes))
    identity = np.eye(len(weight), dtype=weight.dtype).reshape(len(weight), -1, *[1] * len(axes))
    corner = np.pad(identity, [(0, 0), (0, 0), *[(0, 1)] * len(axes)])
    sizes = first.output_type["output"][1:].tolist()
    return [first, node(sizes, corner, 0 * bias, strides, [0] * len(axes), excess)]


def _window(own: Weighted) -> tuple[Any, Any, Any] | None:
    """A pooling's size, stride and padding, if they are all that it depends on."""
    options, (given, made) = own.arguments, (np.array(each[1:]) for each in (own.given, own.made))
    if f"pool{len(given)}d" not in own.operation:
        return None
    if own.operation.startswith("adaptive"):
        return None if (given % made).any() else (given // made, given // made, 0 * given)
    size = _each_axis(options["kernel_size"], own)
    stride, padding = (
        _each_axis(options["stride"] or size, own),
        _each_axis(options["padding"], own),
    )
    plain = (_each_axis(options.get("dilation", 1), own) == 1).all()
    plain = plain and ((given + 2 * padding - size) // stride + 1 == made).all()
    plain = plain and (options.get("count_include_pad", True) or not padding.any())
    return (
        (size, stride, padding) if plain and options.get("divisor_override") in (None, 1) else None
    )


def _pooling(nir: Any, own: Weighted, size: Any, stride: Any, padding: Any) -> list[Any]:
    sums = "max" in own.operation or own.arguments.get("divisor_override") == 1
    if len(size) == 2:
        return [(nir.SumPool2d if sums else nir.AvgPool2d)(size, stride, padding)]
    weight = np.eye(own.given[0], dtype=np.float32)[..., None].repeat(size[0], 2)
    weight /= 1 if sums else size[0]
    axis = _Axis(own.given[1], own.made[1], int(size[0]), int(stride[0]), 1, int(padding[0]))
    return _convolution(nir, own, weight, 0 * weight[:, 0, 0], [axis])


def dense_node(nir: Any, own: Weighted) -> Any:
    """As a matrix on flat input. That of max pooling sums each window."""
    inputs, outputs = math.prod(own.given), math.prod(own.made)
    if inputs * outputs > _MOST_WEIGHTS:
        raise ValueError(
            f"has no node of its own here, and its {outputs} x {inputs} matrix is too large"
        )
    rows = torch.arange(inputs, device=own.bias.device)
    parts = (own.function((part[:, None] == rows).to(own.bias)) for part in rows.split(256))
    return nir.Affine(array(torch.cat([*parts]).T), array(own.bias))
