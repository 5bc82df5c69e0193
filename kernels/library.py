"""Registers the fused operations with torch, as `torch.ops.spiking.*`."""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import torch
from torch import Tensor

from spiking.kernels.layout import sum_to_shape

# torch.library.custom_op does the same, but its checks cost 30 microseconds a call.
_library = torch.library.Library("spiking", "DEF")


def define(schema: str, run: Callable[..., Any], fake: Callable[..., Any]) -> Any:
    name = _library.define(schema, tags=(torch.Tag.needs_fixed_stride_order,))
    _library.impl(name, run, "CompositeExplicitAutograd")
    torch.library.register_fake(f"spiking::{name}", fake, lib=_library)
    return getattr(torch.ops.spiking, name).default


def differentiate(
    forward_op: Any, backward_op: Any, save: Callable[..., None], backward: Callable[..., Any]
) -> None:
    torch.library.register_autograd(forward_op, backward, setup_context=save, lib=_library)
    torch.library.register_autograd(backward_op, _refuse_second_derivative, lib=_library)


def split(coefficient: Tensor | float) -> tuple[Tensor | None, float]:
    """A schema has no unions, and making tensors of numbers would cost a GPU a copy per call."""
    return (coefficient, 0.0) if isinstance(coefficient, Tensor) else (None, coefficient)


def summed(
    per_neuron: Sequence[Any], inputs: Sequence[Any], wanted: Sequence[bool], like: Tensor
) -> list[Tensor]:
    """Gradients in their inputs' shapes. An op cannot return None, so unwanted ones are empty."""
    return [
        sum_to_shape(grad, tensor.shape) if needed else like.new_empty(0)
        for grad, tensor, needed in zip(per_neuron, inputs, wanted, strict=True)
    ]


def fake_summed(inputs: Sequence[Any], wanted: Sequence[bool], like: Tensor) -> list[Tensor]:
    return [
        tensor.new_empty(tensor.shape) if needed else like.new_empty(0)
        for tensor, needed in zip(inputs, wanted, strict=True)
    ]


def gradients(results: tuple[Tensor, ...], wanted: tuple[bool, ...]) -> tuple[Tensor | None, ...]:
    """One entry for every input of the forward op, whose tensors come first."""
    return tuple(results[index] if needed else None for index, needed in enumerate(wanted))


def _refuse_second_derivative(ctx: Any, *grads: Tensor) -> NoReturn:
    raise RuntimeError('The fused kernels have no second derivative: use backend="reference".')
