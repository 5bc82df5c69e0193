"""Batch norm in training on the CPU, for all steps at once. channel_rows.h has its kernels."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from spiking.kernels.backends import cpu
from spiking.kernels.ir.primitives import batch_norm_of_steps
from spiking.kernels.tensors import provenance, registry
from spiking.kernels.tensors.plain import is_batched

_ROWS_PER_PART, _SAMPLED_ROWS = 1024, 64


class ChannelRows(NamedTuple):
    """A tensor as [groups, rows, channels], with a value near each channel's mean."""

    groups: int
    rows: int
    channels: int
    parts: int
    x: Tensor
    centre: Tensor
    grad: Tensor | None


class ChannelSums(NamedTuple):
    """The two sums over the rows that either pass needs."""

    given: ChannelRows
    sums: Tensor


class ChannelAffine(NamedTuple):
    """`y = (x - centre) * slope + offset + grad * gain`."""

    given: ChannelRows
    slope: Tensor
    offset: Tensor
    gain: Tensor | None
    y: Tensor


def of_steps(
    x: Tensor, weight: Tensor | None, bias: Tensor | None, eps: float
) -> tuple[Tensor, Tensor, Tensor]:
    """As `batch_norm_of_steps`, which it leaves the work to unless the channels are last."""
    last = x.movedim(2, -1)
    if not last.is_contiguous():
        return batch_norm_of_steps(x, weight, bias, eps)
    y, mean, variance = _BatchNorm.apply(last, weight, bias, eps)  # type: ignore[no-untyped-call]
    return y.movedim(-1, 2), mean, variance


def of_batch(
    x: Tensor, weight: Tensor | None, bias: Tensor | None, eps: float
) -> tuple[Tensor, ...]:
    """As `batch_norm_of_batch`."""
    return tuple([each.squeeze(0) for each in of_steps(x.unsqueeze(0), weight, bias, eps)])


def _rows_of(x: Tensor, centre: Tensor, grad: Tensor | None = None) -> ChannelRows:
    rows = x[0].numel() // x.shape[-1]
    return ChannelRows(len(x), rows, x.shape[-1], -(-rows // _ROWS_PER_PART), x, centre, grad)


def _means(given: ChannelRows) -> Tensor:
    sums = given.x.new_zeros(given.groups, given.parts, 2, given.channels)
    cpu.launch(ChannelSums(given, sums), sums)
    return sums.double().cumsum(1)[:, -1].transpose(0, 1) / given.rows  # It adds in order.


def _affine(
    given: ChannelRows, slope: Tensor, offset: Tensor, gain: Tensor | None = None
) -> Tensor:
    y = cpu.new_output(given.x, *given.x.shape)
    slope, offset = (each.to(y.dtype).contiguous() for each in (slope, offset))
    cpu.launch(ChannelAffine(given, slope, offset, gain, y), y)
    return y


def _normalised(x: Tensor, mean: Tensor, gain: Tensor, offset: Tensor) -> Tensor:
    return _affine(_rows_of(x, mean), gain, offset)


class _BatchNorm(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Any, bias: Any, eps: float) -> tuple[Tensor, ...]:
        rows = x.view(len(x), -1, x.shape[-1])
        # Distances from a rough mean keep the variance from being lost in rounding.
        centre = rows[:, :: rows.shape[1] // _SAMPLED_ROWS + 1].mean(1).contiguous()
        shift, square = _means(given := _rows_of(x, centre))
        mean, variance = (centre + shift).to(x.dtype).contiguous(), (square - shift**2).clamp(min=0)
        inverse = (variance + eps).rsqrt()
        gain = (inverse if weight is None else inverse * weight).to(x.dtype).contiguous()
        offset = torch.zeros_like(mean) if bias is None else bias.expand_as(mean).clone()
        y = _normalised(x, mean, gain, offset)
        ctx.eps = eps
        ctx.save_for_backward(x, weight, bias, mean, inverse, gain)
        # A neuron that follows then need not keep its input.
        provenance.record(ctx, y, provenance.Origin(False, _normalised, (x, mean, gain, offset)))
        moments = mean.clone(), (variance * (given.rows / (given.rows - 1))).to(x.dtype)
        ctx.mark_non_differentiable(*moments)
        return y, *moments

    @staticmethod
    def backward(ctx: Any, grad_y: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
        (x, weight, bias, mean, inverse, gain), wanted = ctx.saved_tensors, ctx.needs_input_grad[:3]
        if torch.is_grad_enabled() or is_batched(grad_y):

            def again(x: Tensor, weight: Any, bias: Any) -> list[Tensor]:
                y = batch_norm_of_steps(x.movedim(-1, 2), weight, bias, ctx.eps)[0]
                return [y.movedim(2, -1)]

            return *registry.gradients_of(again, [x, weight, bias], wanted, [grad_y]), None
        plain, weighted = _means(given := _rows_of(x, mean, grad_y.contiguous()))
        slope, offset = -gain * inverse**2 * weighted, -gain * plain
        sums = zip((weighted * inverse, plain), (weight, bias), wanted[1:], strict=True)
        grads = [
            (given.rows * s).sum_to_size(t.shape).to(t.dtype) if on else None for s, t, on in sums
        ]
        return _affine(given, slope, offset, gain) if wanted[0] else None, *grads, None
