"""Does work only once where a tensor is the same at each step, as after `x.expand(steps, ...)`."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from spiking.kernels.ir.network import Call, Value
from spiking.kernels.ir.primitives import aten, product
from spiking.kernels.ir.rewriting import Writer


def without_repeats(call: Call, writer: Writer) -> Sequence[Value] | None:
    """A rule for taking one of the copies, and for weighting all of them."""
    if call.op in (aten.select.int, aten.unbind.int):
        if (*call.args, 0)[1] != 0 or (once := _repeated(call.args[0])) is None:
            return None
        return [writer.reshaped(once, each.shape) for each in call.results]
    if call.op not in (product, aten.convolution.default):
        return None
    x, (result,) = call.args[0], call.results
    whole = x.call.args[0] if x.call and x.call.op is aten.reshape.default else x
    if (
        (once := _repeated(whole)) is None
        or len(x.shape) < 2
        or x.shape[0] % (copies := whole.shape[0])
    ):
        return None
    one = writer.reshaped(once, (x.shape[0] // copies, *x.shape[1:]))
    made = writer.emit(
        call.op, [one, *call.args[1:]], result.like((one.shape[0], *result.shape[1:]))
    )
    return [writer.emit(in_copies, [made, copies], result)]


def in_copies(x: Tensor, copies: int) -> Tensor:
    """Unlike `repeat`, it keeps the layout."""
    if not x.is_cpu and x.is_contiguous():  # The gradient of `cat` takes a launch for each copy.
        return x.expand(copies, *x.shape).flatten(0, 1)
    return torch.cat([x] * copies)


def _repeated(value: Value) -> Value | None:
    """The tensor that each entry of the value's first axis is, up to a reshape."""
    call = value.call
    if call is None or call.op not in (aten.expand.default, aten.repeat.default):
        return None
    source: Value = call.args[0]
    padded = (1,) * (len(value.shape) - len(source.shape)) + source.shape
    fits = padded == (1, *value.shape[1:]) and math.prod(value.shape) > math.prod(padded)
    return source if fits else None
