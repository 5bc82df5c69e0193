"""Attention among tokens of one number each: the CPU's kernel where it applies, else torch's."""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from spiking.kernels import backends
from spiking.kernels.backends import cpu
from spiking.kernels.tensors import registry
from spiking.kernels.tensors.plain import is_plain, transform_over


class ScalarAttention(NamedTuple):
    """As in csrc/cpu/special/attention_calls.h."""

    rows: int
    tokens: int
    scale: float
    parts: Tensor
    output: Tensor | None
    grad_output: Tensor | None
    grad_parts: Tensor | None
    done: Tensor


def attend(parts: Tensor, scale: float, backend: str) -> Tensor:
    """From `[..., 3, tokens]`, which are queries, keys and values, to `[..., tokens]`."""
    usual = not torch.compiler.is_compiling() and is_plain(parts) and parts.is_cpu
    usual = usual and parts.dtype in (torch.float32, torch.float64) and parts.numel() > 0
    if usual and backends.resolve(backend, "attention", parts.device, parts.dtype) == "cpu":
        parts = parts.contiguous()
        output = parts.new_empty(*parts.shape[:-2], parts.shape[-1])
        if _launch(parts, scale, output, None, None):
            attended: Tensor = _Attended.apply(parts, scale, [output])  # type: ignore[no-untyped-call]
            return attended
    if not torch.compiler.is_compiling() and transform_over():
        return _with_torch(parts, scale)[0]
    query, key, value = parts[None].flatten(0, -3)[None, ..., None].unbind(2)
    mixed = functional.scaled_dot_product_attention(query, key, value, scale=scale)
    return mixed.reshape(*parts.shape[:-2], parts.shape[-1])


def _launch(parts: Tensor, scale: float, *others: Tensor | None) -> bool:
    done = parts.new_empty((), dtype=torch.int64)
    fields: Any = parts.shape[:-2].numel(), parts.shape[-1], float(scale), parts, *others, done
    cpu.launch(ScalarAttention(*fields), parts)
    return bool(done)


class _Attended(torch.autograd.Function):
    """Gives its gradient to an output that is already there."""

    @staticmethod
    def forward(ctx: Any, parts: Tensor, scale: float, output: list[Tensor]) -> Tensor:
        ctx.scale = scale
        ctx.save_for_backward(parts)
        return output[0]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        (parts,) = ctx.saved_tensors
        if torch.is_grad_enabled() or not is_plain(grad):
            attend = partial(_with_torch, scale=ctx.scale)
            return *registry.gradients_of(attend, [parts], [True], [grad]), None, None  # type: ignore[return-value]
        parts = parts.contiguous()
        _launch(parts, ctx.scale, None, grad.contiguous(), found := torch.empty_like(parts))
        return found, None, None


def _with_torch(parts: Tensor, scale: float) -> list[Tensor]:
    """Unlike torch's fused attention, this has every kind of derivative."""
    query, key, value = parts.unbind(-2)
    shares = (scale * query[..., None] * key[..., None, :]).softmax(-1)
    return [(shares * value[..., None, :]).sum(-1)]
