"""A convolution or a linear layer on spikes, as a differentiable torch operation."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from spiking.kernels.backends import cpu
from spiking.kernels.connections import dense, products, spike_bits
from spiking.kernels.connections.calls import Checksum
from spiking.kernels.connections.products import Input
from spiking.kernels.connections.window import Window
from spiking.kernels.tensors import provenance, registry
from spiking.kernels.tensors.plain import is_batched, is_plain

_SETTINGS = (
    "str backend, ScalarType dtype, bool channels_last, int[] stride, int[] padding,"
    " int[] dilation, int groups"
)


def connect(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    window: Window,
    dtype: torch.dtype,
    backend: str,
    channels_last: bool = False,
) -> Tensor:
    """`dense.forward`, computed in `dtype`. Except on `cpu`, `x` must be 0 or 1."""
    channels_last = channels_last or any(_is_channels_last(tensor) for tensor in (x, weight))
    y: Tensor = forward(x, weight, bias, backend, dtype, channels_last, *window)[0]
    return y


def _is_channels_last(tensor: Tensor) -> bool:
    return tensor.dim() == 4 and tensor.stride(1) == 1 and not tensor.is_contiguous()


def _format(channels_last: bool) -> torch.memory_format:
    return torch.channels_last if channels_last else torch.contiguous_format


def _new(
    like: Tensor, shape: Sequence[int], dtype: torch.dtype, channels_last: bool = False
) -> Tensor:
    layout = _format(channels_last)
    return torch.empty(shape, dtype=dtype, device=like.device, memory_format=layout)


def _stored_as(tensor: Tensor, dtype: torch.dtype, channels_last: bool = False) -> Tensor:
    # Detached, since autograd forbids changing a function's output in place if that is a view.
    return tensor.to(dtype).contiguous(memory_format=_format(channels_last)).detach()


def _forward(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    backend: str,
    dtype: torch.dtype,
    channels_last: bool,
    *settings: Any,
) -> tuple[Tensor, Tensor, Tensor]:
    if backend == "cpu":
        bits, ones = spike_bits.pack_and_count(x.movedim(1, -1))
    else:
        bits, ones = spike_bits.pack(x.movedim(1, -1)), x.numel()
    packed = (
        Input(x, None, x.shape) if ones == spike_bits.NOT_SPIKES else Input(bits, ones, x.shape)
    )
    y = products.forward(packed, weight, bias, Window(*settings), dtype, backend, x)
    return _stored_as(y, dtype, channels_last), bits, torch.tensor(ones, device="cpu")


def _fake_forward(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    backend: str,
    dtype: torch.dtype,
    channels_last: bool,
    *settings: Any,
) -> tuple[Tensor, Tensor, Tensor]:
    size = Window(*settings).output_size(x.shape[2:], weight.shape[2:])
    return (
        _new(x, (x.shape[0], weight.shape[0], *size), dtype, channels_last),
        x.new_empty(spike_bits.byte_count(x.numel()), dtype=torch.uint8),
        torch.empty((), dtype=torch.int64, device="cpu"),
    )


def _backward(
    grad_y: Tensor,
    kept: Tensor | None,
    ones: int | None,
    shape: list[int],
    weight: Tensor,
    wanted: list[bool],
    backend: str,
    dtype: torch.dtype,
    channels_last: bool,
    *settings: Any,
) -> list[Tensor]:
    """`kept` is the input's bits if their number is given, and else the input."""
    window, grads = Window(*settings), []
    if wanted[0]:
        new_input = partial(_new, grad_y, shape, dtype, channels_last)
        grad_x = products.input_gradient(grad_y, new_input, weight.to(dtype), window, backend)
        grads.append(_stored_as(grad_x, dtype, channels_last))
    if wanted[1] and kept is not None:
        x = Input.of(kept, backend) if ones is None else Input(kept, ones, shape)
        grad_weight = products.weight_gradient(grad_y, x, weight, window, backend)
        if backend != "cpu" and ones is not None:  # Better NaN than a gradient that is wrong.
            grad_weight = grad_weight.masked_fill(spike_bits.are_spoiled(kept), torch.nan)
        grads.append(_stored_as(grad_weight, weight.dtype))
    if wanted[2]:
        grads.append(products.bias_gradient(grad_y, weight.dtype))
    return grads


def _fake_backward(
    grad_y: Tensor,
    kept: Tensor | None,
    ones: int | None,
    shape: list[int],
    weight: Tensor,
    wanted: list[bool],
    backend: str,
    dtype: torch.dtype,
    channels_last: bool,
    *settings: Any,
) -> list[Tensor]:
    grads = (
        _new(grad_y, shape, dtype, channels_last),
        weight.new_empty(weight.shape),
        weight.new_empty(weight.shape[0]),
    )
    return [grad for grad, needed in zip(grads, wanted, strict=True) if needed]


class _Connection(torch.autograd.Function):
    """Its last output is an anchor for x, of which only the bits are kept."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor | None, *settings: Any) -> Any:
        y, bits, ones = registry.below_autograd(forward, x, weight, bias, *settings)
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(bits, ones)
        # While torch.compile traces, nobody knows yet whether the input will be spikes.
        counted = int(ones) if type(ones) is Tensor else spike_bits.NOT_SPIKES
        ctx.settings, ctx.ones = settings, None if counted == spike_bits.NOT_SPIKES else counted
        kept, anchor, ctx.shape, ctx.dtype = x, None, x.shape, x.dtype
        if ctx.ones is not None:
            kept = bits
            if all(ctx.needs_input_grad[:2]):  # The bits end in zeros, which it can share.
                anchor = bits[-8:].view(x.dtype)[0].expand(x.shape).detach()
        ctx.save_for_backward(kept if ctx.needs_input_grad[1] else None, weight, anchor)
        window, backend = Window(*settings[3:]), settings[0]
        if (
            Input(kept, ctx.ones, x.shape).cheap_to_sum_again(weight, window, backend)
            and y.element_size() > 2
            and is_plain(y)
        ):
            remake, intact = (
                partial(_sum_again, x.shape, settings),
                partial(_has_checksum, _checksum(y)),
            )
            provenance.record(
                ctx, y, provenance.Origin(False, remake, (bits, weight, bias), intact)
            )
        return y, bits, ones, anchor

    @staticmethod
    def backward(ctx: Any, grad_y: Tensor | None, *others: Tensor | None) -> Any:
        (kept, weight, anchor), wanted = ctx.saved_tensors, ctx.needs_input_grad[:3]
        if grad_y is None:
            grads: list[Any] = [None] * 3
        elif torch.is_grad_enabled() or is_batched(grad_y):
            grads = _differentiable_gradients(ctx, grad_y, kept, weight, anchor)
        else:
            given = grad_y, kept, ctx.ones, ctx.shape, weight, wanted, *ctx.settings
            grads = list(registry.spread(registry.below_autograd(backward, *given), wanted))
        if (anchored := others[-1]) is not None:
            grads[0] = anchored if grads[0] is None else grads[0] + anchored
        return *grads, *[None] * len(ctx.settings)


def _differentiable_gradients(
    ctx: Any, grad_y: Tensor, kept: Tensor | None, weight: Tensor, anchor: Tensor | None
) -> list[Any]:
    dtype, window = ctx.settings[1], Window(*ctx.settings[3:])
    with torch.enable_grad():
        if kept is None or ctx.ones is not None:
            zero = weight.new_zeros((), dtype=ctx.dtype, requires_grad=True)
            x = zero.expand(ctx.shape) if anchor is None else anchor
            x = x if kept is None else x + Input(kept, ctx.ones, ctx.shape).values(ctx.dtype)
        else:
            x = kept
        bias = weight.new_zeros(len(weight), requires_grad=True)

    def connected(*factors: Tensor) -> list[Tensor]:
        x, weight, bias = (each.to(dtype) for each in factors)
        return [dense.forward(x, weight, bias, window)]

    return registry.gradients_of(connected, [x, weight, bias], ctx.needs_input_grad[:3], [grad_y])


def _checksum(y: Tensor) -> int:
    found = y.new_empty((), dtype=torch.int64)
    cpu.launch(Checksum(y, y.nbytes // 4, found), y)
    return int(found)


def _has_checksum(checksum: int, y: Tensor) -> bool:
    return is_plain(y) and _checksum(y) == checksum


def _sum_again(
    shape: Sequence[int], settings: Sequence[Any], bits: Tensor, weight: Tensor, bias: Tensor | None
) -> Tensor:
    y: Tensor = forward(Input(bits, 0, shape).values(weight.dtype), weight, bias, *settings)[0]
    return y


# Programs that torch.export has saved know the ops by these names.
forward = registry.define(
    f"synapses_forward(Tensor x, Tensor weight, Tensor? bias, {_SETTINGS})"
    " -> (Tensor, Tensor, Tensor)",
    _forward,
    _fake_forward,
)
backward = registry.define(
    "synapses_backward(Tensor grad_y, Tensor? kept, int? ones, SymInt[] shape, Tensor weight,"
    f" bool[] wanted, {_SETTINGS}) -> Tensor[]",
    _backward,
    _fake_backward,
)
registry.differentiate(forward, lambda *given: _Connection.apply(*given)[:3])  # type: ignore[no-untyped-call]
