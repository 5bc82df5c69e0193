"""Gives the work around the loops to our CPU kernels, where those are faster than torch's."""

import math
import operator
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from spiking.kernels import connections
from spiking.kernels.backends import cpu
from spiking.kernels.backends.layout import memory_order
from spiking.kernels.connections import operators, pooling
from spiking.kernels.connections.calls import Axis
from spiking.kernels.connections.window import Window
from spiking.kernels.ir import primitives
from spiking.kernels.ir.network import STEPS, Call, Network, Value
from spiking.kernels.ir.primitives import Draw, aten
from spiking.kernels.ir.rewriting import Writer, rewritten
from spiking.kernels.norm import batch_norm
from spiking.kernels.special import draws

_FEWEST_ELEMENTS = 4096  # Below it, the way to a kernel takes longer than torch does.
_POOLED_AT_ONCE = 2**19
_NORMS: dict[Any, Any] = {
    primitives.batch_norm_of_batch: batch_norm.of_batch,
    primitives.batch_norm_of_steps: batch_norm.of_steps,
}


def with_cpu_operations(network: Network, backend: str) -> Network:
    """The same network, apart from rounding and from the layout of its tensors."""
    if backend not in ("auto", "cpu") or not cpu.instruction_set:
        return network
    read = {*network.outputs, *(each for call in network.calls for each in call.operands)}

    def rule(call: Call, writer: Writer) -> Sequence[Value] | None:
        kinds = {(each.dtype, each.device.type) for each in (*call.operands, *call.results[:1])}
        if kinds not in ({(torch.float32, "cpu")}, {(torch.float64, "cpu")}):
            return None
        shapes = [each.shape for each in (*call.operands, *call.results)]
        if not all(map(math.prod, shapes)) or max(map(_elements, shapes)) < _FEWEST_ELEMENTS:
            return None
        if call.name.startswith("batch_norm_of"):
            return writer.emit_all(_NORMS[call.op], call.args, [v.like() for v in call.results])
        if not read.isdisjoint(call.results[1:]) or (found := _replacement(call)) is None:
            return None
        return [writer.emit(*found, call.results[0]), *call.results[1:]]

    network = rewritten(network, rule)
    uses = Counter([*network.outputs, *(each for call in network.calls for each in call.operands)])
    return rewritten(network, partial(_pooled_at_once, uses))


def _pooled_at_once(uses: Counter[Value], call: Call, writer: Writer) -> list[Value] | None:
    """Between a convolution and its pooling, time may leave the batch and join it again."""
    source = call if call.op is pooling.max_pool else None
    while source is call or (source and source.op is aten.reshape.default):
        source = source.args[0].call if uses[source.args[0]] == 1 else None
    if source is None or not isinstance(source.op, EventConvolution):
        return None
    if source.results[0].shape != call.args[0].shape:
        return None
    return [writer.emit(PooledConvolution(source.op, call.args[1]), source.args, call.results[0])]


def _elements(shape: Sequence[int]) -> int:
    """With a guess for the length of time."""
    return math.prod(32 if size == STEPS else size for size in shape)


def _replacement(call: Call) -> tuple[Any, Sequence[Any]] | None:
    if call.op is primitives.product:
        return event_product, call.args
    if call.op is aten.mean.dim and call.args[1] and not call.kwargs:
        return _mean, call.args
    if call.op is aten.convolution.default:
        x, weight, bias, stride, padding, dilation, transposed, _, groups = call.args
        if transposed or groups != 1 or len(x.shape) not in (3, 4):
            return None
        sizes = [
            _two(each, one, len(x.shape))
            for each, one in ((stride, 1), (padding, 0), (dilation, 1))
        ]
        return EventConvolution(Window(*sizes)), [x, weight, bias]  # type: ignore[arg-type]
    if call.op is aten.max_pool2d_with_indices.default and len(call.args[0].shape) == 4:
        x, taps, *given = call.args
        stride, padding, dilation = [*given, *[[], [0], [1]][len(given) :]][:3]
        settings = [_two(each, 0, 4) for each in (taps, stride or taps, padding, dilation)]
        axes = tuple(map(Axis, x.shape[2:], call.results[0].shape[2:], *settings))
        usual = math.prod(settings[0]) <= pooling.MOST_TAPS and settings[3] == (1, 1)
        return (pooling.max_pool, [x, axes]) if usual else None
    if call.op is aten.avg_pool2d.default and len(call.args[0].shape) == 4 and not call.kwargs:
        x, taps, *given = call.args
        stride, padding = [*given, *[[], [0]][len(given) :]][:2]
        taps, stride = _two(taps, 0, 4), _two(stride or taps, 0, 4)
        tiles = (
            taps == stride and not any(padding) and not any(map(operator.mod, x.shape[2:], taps))
        )
        return (pooling.average_pool, [x, taps]) if tiles and len(given) < 5 else None
    return _fast_draw(call) if isinstance(call.op, Draw) else None


def _two(sizes: Sequence[int], neutral: int, rank: int) -> tuple[int, ...]:
    """For rows and columns. A signal is a map of one row."""
    return (neutral, sizes[0]) if rank == 3 else (sizes[0], sizes[-1])


def _fast_draw(call: Call) -> tuple[Any, Sequence[Any]] | None:
    draw, (result,) = call.op, call.results
    strides = draw.blank.strides if draw.blank else draw.strides
    in_order = torch.empty(result.shape, device="meta").stride()
    if strides not in (None, in_order) or "memory_format" in call.kwargs:
        return None
    probability = None
    if draw.op is aten.bernoulli_.float:
        probability = float((*call.args, 0.5)[0])
    elif call.name == "bernoulli":
        if draw.op is not aten.bernoulli.default or strides is None or result.requires_grad:
            return None
    elif call.name not in ("rand", "rand_like") and (call.name != "uniform" or call.args):
        return None
    if not draws.equals_torch(result.dtype, probability, bool(call.operands)):
        return None
    fast = draws.FastDraw(result.shape, result.dtype, probability, call.kwargs.get("generator"))
    return fast, call.operands


def _mean(x: Tensor, axes: Sequence[int], keepdim: bool = False) -> Tensor:
    """Its gradient is one small tensor repeated, where torch's own would fill a large one."""
    total = x.sum(list(axes), keepdim)
    return total / (x.numel() // total.numel())


def event_product(x: Tensor, matrix: Tensor, bias: Tensor | None = None) -> Tensor:
    """As `product`. It takes the rows in their order in memory, so that none has to be copied."""
    if x.is_contiguous():
        return connections.linear(x, matrix.t(), bias, "auto")
    order = [*(axis for axis in memory_order(x, 0) if axis != x.dim() - 1), x.dim() - 1]
    y = connections.linear(x.permute(order), matrix.t(), bias, "auto")
    return y.permute(sorted(range(x.dim()), key=order.__getitem__))


@dataclass(frozen=True)
class EventConvolution:
    """A convolution of maps or signals, whose result has its channels last in memory."""

    window: Window
    __name__ = "event_convolution"

    def __call__(self, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        if x.dim() == 3:
            return self(x.unsqueeze(2), weight.unsqueeze(2), bias).squeeze(2)
        x = x.contiguous(memory_format=torch.channels_last)
        return operators.connect(x, weight, bias, self.window, x.dtype, "cpu", True)


@dataclass(frozen=True)
class PooledConvolution:
    """It takes a few images at a time, so that the maps between the two are never all in memory."""

    convolution: EventConvolution
    axes: Sequence[Axis]
    __name__ = "pooled_convolution"

    def __call__(self, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        per_image = len(weight) * math.prod(each.inputs for each in self.axes)
        parts = x.split(max(1, max(_POOLED_AT_ONCE, 16 * weight.numel()) // per_image))
        pooled = [
            pooling.max_pool(self.convolution(each, weight, bias), self.axes) for each in parts
        ]
        return torch.cat(pooled) if len(pooled) > 1 else pooled[0]
